"""A digest and a copy of code: of a function, the constants that it reads, and the functions that it calls, in turn.

They are for users' harvesters and models. A digest of files would not do: a notebook has none, a constant may change
while the program runs, and stored runs hold this digest of their harvester.
"""

import dis
import hashlib
import pickle
import sys
from collections.abc import Iterable, Iterator
from functools import cache, partial
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np
from numba.extending import register_jitable

# Nobody edits these to try an idea, and numba has its own versions of their functions. So their names are enough.
_LIBRARIES = frozenset({"numpy", "scipy", "numba", "llvmlite", "cvxpy", "torch", *sys.stdlib_module_names})
# A global name and the attributes that follow it, such as ("variables", "UPLINK").
DottedName = tuple[str, ...]
Copied = TypeVar("Copied")


def fingerprint(*values: object) -> str:
    """It is the same in every process, and does not depend on comments, line numbers or the rest of a file."""
    return hashlib.sha256(_describe(values, {}).encode()).hexdigest()


def snapshot(value: Copied) -> Copied:
    """A copy of a user's functions with their constants as they are now, which no later edit can reach.

    Compiled code, NumPy and worker processes all run the one copy of a harvester, so they cannot disagree about its
    curve. Compiled code can call each function of the copy, whether or not the original was a `subroutine`.
    """
    return cast(Copied, _copy(value, {}))


def _from_library(value: object) -> bool:
    """Whether a module or a function belongs to Python itself or to a library such as NumPy."""
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(name).partition(".")[0] in _LIBRARIES


def _globals_read(function: FunctionType) -> Iterator[tuple[DottedName, object]]:
    """Each global value that a function reads. Of a module that is no library, it is the attribute that is read."""
    for name, *attributes in _dotted_names(function.__code__):
        if name not in function.__globals__:  # a built-in function, such as `min`
            continue
        path = [name]
        value = function.__globals__[name]
        for attribute in attributes:
            if not isinstance(value, ModuleType) or _from_library(value) or not hasattr(value, attribute):
                break
            path.append(attribute)
            value = getattr(value, attribute)
        yield tuple(path), value


def _python_function(value: object) -> object:
    """The function behind one of numba's decorators. Anything else stays as it is."""
    if type(value).__module__.partition(".")[0] == "numba":
        return getattr(value, "__wrapped__", value)
    return value


def tuple_like(original: Any, entries: Iterable[object]) -> tuple[object, ...]:
    """Other entries, in a named tuple of the same class if `original` is one."""
    return original._make(entries) if hasattr(original, "_make") else tuple(entries)


@cache
def _dotted_names(code: CodeType) -> list[DottedName]:
    names: list[DottedName] = []
    after_global = False
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            names.append((instruction.argval,))
            after_global = True
        elif after_global and instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            names[-1] += (instruction.argval,)
        elif instruction.opname != "EXTENDED_ARG":
            after_global = False
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += _dotted_names(constant)
    return sorted(set(names))


@cache
def _describe_code(code: CodeType) -> str:
    return fingerprint(code.co_code, code.co_consts, code.co_names, code.co_varnames, code.co_freevars)


def _describe_function(function: FunctionType, seen: dict[FunctionType, int]) -> str:
    if function in seen:
        return f"function {seen[function]}"
    seen[function] = len(seen)
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    defaults = function.__defaults__, function.__kwdefaults__
    read = [value for _, value in _globals_read(function)]
    options = getattr(function, "compile_options", None)
    return _describe_code(function.__code__) + _describe((closure, defaults, read, options), seen)


def _compilable_attributes(module: ModuleType) -> dict[str, object]:
    """Of a module that is passed on whole, so that any of them may be read."""
    kinds = int | float | complex | tuple | np.ndarray | np.generic | FunctionType
    return {name: value for name, value in vars(module).items() if isinstance(_python_function(value), kinds)}


def _describe(value: object, seen: dict[FunctionType, int]) -> str:
    """`seen` numbers the functions so far, so that each is described once."""
    if value is None or isinstance(value, int | float | complex | str | bytes | np.dtype):
        return repr(value)
    if isinstance(value, tuple | list):
        entries = ",".join([_describe(entry, seen) for entry in value])
        return f"{getattr(value, '_fields', '')}({entries})"
    if isinstance(value, dict):
        return _describe(list(value.items()), seen)
    if isinstance(value, set | frozenset):
        return repr(sorted(_describe(entry, seen) for entry in value))
    if isinstance(value, np.ndarray | np.generic):
        return f"{value.dtype!r}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, CodeType):
        return _describe_code(value)
    if isinstance(value, partial):
        return _describe((value.func, value.args, value.keywords), seen)
    if isinstance(value, ModuleType):
        return value.__name__ if _from_library(value) else _describe(_compilable_attributes(value), seen)
    if isinstance(value, type):  # compiled code reads a named tuple's fields and an enum's members
        members = {name: member.value for name, member in getattr(value, "__members__", {}).items()}
        return _describe((value.__name__, getattr(value, "_fields", None), members), seen)
    value = _python_function(getattr(value, "compiled_form", value))
    if isinstance(value, FunctionType) and not _from_library(value):
        return _describe_function(value, seen)
    if hasattr(value, "__name__"):
        return f"{getattr(value, '__module__', '')}.{value.__name__}"
    try:
        return hashlib.sha256(pickle.dumps(value)).hexdigest()
    except (pickle.PicklingError, TypeError, AttributeError):
        return repr(value)


def _copy(value: Any, copies: dict[FunctionType, FunctionType]) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, tuple):
        return tuple_like(value, (_copy(entry, copies) for entry in value))
    function = _python_function(value)
    if not isinstance(function, FunctionType) or _from_library(function) or _is_ours(function):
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
    for path, value in _globals_read(function):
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
