"""A copy of a user's harvester with its constants as they are now, which no later edit can reach.

Compiled code, NumPy and worker processes all run the one copy, so they cannot disagree about the curve.
"""

from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import register_jitable

from rismec_env.devices.harvesters.harvester import Harvester
from rismec_env.fingerprint import DottedName, from_library, globals_read, python_function, tuple_like


def snapshot(harvester: Harvester) -> Harvester:
    """Compiled code can call each of the copy's functions, whether or not the original was a `subroutine`."""
    copy: Harvester = _copy(harvester, {})
    return copy


def _copy(value: Any, copies: dict[FunctionType, FunctionType]) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, tuple):
        return tuple_like(value, (_copy(entry, copies) for entry in value))
    function = python_function(value)
    if not isinstance(function, FunctionType) or from_library(function) or _is_ours(function):
        return value
    return copies.get(function) or _copy_function(function, copies)


def _is_ours(function: FunctionType) -> bool:
    return str(function.__module__).partition(".")[0] == "rismec_env"


def _copy_function(function: FunctionType, copies: dict[FunctionType, FunctionType]) -> FunctionType:
    namespace = {"__name__": function.__module__, "__builtins__": __builtins__}
    old_cells = function.__closure__ or ()
    cells = tuple(CellType() for _ in old_cells)
    copy = FunctionType(function.__code__, namespace, function.__name__, closure=cells)
    copies[function] = copy  # before what it reads, which may call it in turn
    copy.__defaults__ = _copy(function.__defaults__, copies)
    copy.__kwdefaults__ = function.__kwdefaults__
    vars(copy)["compile_options"] = getattr(function, "compile_options", None)
    for cell, old_cell in zip(cells, old_cells, strict=True):
        cell.cell_contents = _copy(old_cell.cell_contents, copies)
    whole = set()  # a module that is passed on whole is the user's own object, so nothing may be put into it
    for path, value in globals_read(function):
        if path[0] not in whole:
            _put(namespace, path, _copy(value, copies))
        if len(path) == 1:
            whole.add(path[0])
    register_jitable(error_model="numpy")(copy)
    return copy


def _put(namespace: dict[str, Any], path: DottedName, value: object) -> None:
    """A user's module is replaced by one that holds only what is read of it."""
    for name in path[:-1]:
        namespace = vars(namespace.setdefault(name, ModuleType(f"copy of {name}")))
    namespace[path[-1]] = value
