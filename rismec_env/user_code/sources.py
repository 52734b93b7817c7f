"""Telling users' code from libraries, naming it, and sending it to other processes."""

import ast
import hashlib
import importlib.util
import inspect
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial, reduce
from pathlib import Path
from types import ModuleType

import cloudpickle

from rismec_env.errors import InputError

OUR_PACKAGES = ("rismec_env", "baselines", "agents", "rismec_cli")
_OUR_FOLDERS = [Path(__file__).resolve().parents[2] / package for package in OUR_PACKAGES]
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib")).resolve()
_named_files: set[Path] = set()
_pickling = threading.Lock()


def file_of(module: object) -> Path | None:
    file = getattr(module, "__dict__", {}).get("__file__")
    return Path(file).resolve() if isinstance(file, str) else None


def remember_named(module: ModuleType) -> None:
    """A module that the user names is their code, even if it is installed."""
    if file := file_of(module):
        _named_files.add(file)


def is_users_file(path: Path) -> bool:
    if not path.is_file() or any(folder in path.parents for folder in _OUR_FOLDERS):
        return False
    installed = _STANDARD_LIBRARY in path.parents or {"site-packages", "dist-packages"} & set(path.parts)
    return path in _named_files or not installed


def _definition(item: object) -> object:
    """The function or class behind a partial application or an instance."""
    while isinstance(item, partial):
        item = item.func
    return item if hasattr(item, "__qualname__") else type(item)


def module_of(item: object) -> ModuleType | None:
    return sys.modules.get(getattr(_definition(item), "__module__", None) or "")


def name_of(item: object) -> str:
    """ "module:name". What a script defines goes by the script's name, under which it can be imported."""
    definition = _definition(item)
    module = getattr(definition, "__module__", None)
    if module == "__main__" and (script := file_of(sys.modules["__main__"])):
        module = script.stem
    return f"{module}:{getattr(definition, '__qualname__', '')}"


def importable_name(item: object) -> str:
    """The "module:name" that gives this very object. Where there is none, as for a lambda, the name holds a "<"."""
    where, _, name = name_of(item).rpartition(":")
    module = module_of(item)
    with suppress(AttributeError):
        if reduce(getattr, name.split("."), module) is item:
            return f"{where}:{name}"
    for variable, value in vars(module).items() if module else ():
        if value is item and not variable.startswith("_"):
            return f"{where}:{variable}"
    return f"{where}:{name}" if "<" in name else f"{where}:<{name}>"


def _users_modules(start: ModuleType) -> list[ModuleType]:
    """`start`, and those of the user's modules that it draws on."""
    found = [start]
    for module in found:
        for other in _drawn_on(module):
            file = file_of(other)
            if other is not None and other not in found and file and is_users_file(file):
                found.append(other)
    return found


def _drawn_on(module: ModuleType) -> Iterator[ModuleType | None]:
    """The modules behind its names. A constant does not tell where it came from, so its imports are read too."""
    for value in list(vars(module).values()):
        if inspect.ismodule(value):
            yield value
        elif inspect.isclass(value) or inspect.isfunction(value):
            yield module_of(value)
    file = file_of(module)
    if file is None or not is_users_file(file):
        return
    with suppress(SyntaxError, ValueError, ImportError):
        for statement in ast.parse(file.read_bytes()).body:
            if isinstance(statement, ast.ImportFrom):
                name = "." * statement.level + (statement.module or "")
                yield sys.modules.get(importlib.util.resolve_name(name, module.__package__))


def digest_of(module: ModuleType | None) -> str | None:
    """Of the source of a module and of the user's modules that it draws on. None if it has no file."""
    if module is None or file_of(module) is None:
        return None
    files = [file for file in map(file_of, _users_modules(module)) if file and file.is_file()]
    sources = sorted(file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:16]


def pickled_with_code(item: object, *functions: object) -> bytes:
    """A pickle that carries the user's code behind `functions`: a worker may lack it, or hold an older version."""
    starts = [module for module in map(module_of, functions) if module is not None]
    modules = {module for start in starts for module in _users_modules(start)}
    with _pickling:
        known = cloudpickle.list_registry_pickle_by_value()
        added = [m for m in modules if m.__name__ not in known and (file := file_of(m)) and is_users_file(file)]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            return bytes(cloudpickle.dumps(item))
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


def require_function(role: str, item: object, *parameters: str) -> Callable[..., object]:
    """Return `item` if it can be called with these positional arguments, and else say what it must look like."""
    wanted = f"a function of ({', '.join(parameters)})"
    if inspect.isclass(item):
        raise InputError(f"the {role} {name_of(item)} is a class: give {wanted}, or an instance that can be so called")
    if not callable(item):
        raise InputError(f"the {role} must be {wanted}, and not a {type(item).__name__}")
    try:
        signature = inspect.signature(getattr(item, "forward", item))  # a torch module takes what its forward does
    except ValueError:  # some built-ins have none
        return item
    try:
        signature.bind(*parameters)
    except TypeError:
        taken = ", ".join(signature.parameters)
        raise InputError(f"the {role} {name_of(item)} takes ({taken}), but must be {wanted}") from None
    return item
