"""Importing users' modules, and keeping them apart from ours and from one another."""

import hashlib
import importlib
import importlib.util
import os
import sys
from contextvars import ContextVar
from functools import reduce
from pathlib import Path
from types import ModuleType

import cloudpickle

from rismec_env.errors import InputError
from rismec_env.user_code.sources import file_of, remember_named
from rismec_env.user_code.tracebacks import user_lines

# Common names that a user's module may share, each with a file that our package holds.
_COMMON_NAMES = {"agents": "runs.py", "baselines": "solution.py"}
_folders: set[Path] = set()
_importing: ContextVar[str | None] = ContextVar("importing", default=None)


def import_object(spec: str) -> object:
    """The object behind "module:name" or "folder/file.py:name"."""
    where, _, name = spec.rpartition(":")
    if not where:
        raise InputError(f"{spec!r} must be written module:name")
    return attribute_of(import_module(where), name, spec)


def attribute_of(module: ModuleType, name: str, spec: str) -> object:
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError as error:
        raise InputError(f"cannot load {spec}: {error}") from None


def module_name(where: str) -> str:
    """What a module is called, whether it was given by name or as a file."""
    return Path(where).stem if where.endswith(".py") else where


def import_module(where: str) -> ModuleType:
    """A module by its name, which is also sought in the current folder, or by its file."""
    try:
        module = _import(where)
    except SyntaxError as error:
        place = f"{error.filename}, line {error.lineno}: {(error.text or '').strip()}"
        raise InputError(f"cannot load {where}: {error.msg} in {place}") from None
    except (ImportError, FileNotFoundError, TypeError, ValueError) as error:
        if user_lines(error):  # the module was found, and the mistake is in it
            raise
        raise InputError(f"cannot load {where}: {error}") from None
    remember_named(module)
    return module


def import_definitions(where: str) -> ModuleType:
    """`import_module`, for a module that is wanted only for what it defines, and may be a script that trains."""
    token = _importing.set(where)
    try:
        return import_module(where)
    finally:
        _importing.reset(token)


def require_not_importing(action: str) -> None:
    if where := _importing.get():
        raise InputError(f'importing {where} would {action}: put that call under if __name__ == "__main__":')


def _import(where: str) -> ModuleType:
    is_file = where.endswith(".py")
    path = Path(where if is_file else f"{where}.py").resolve()
    _enter(path.parent if is_file else Path(os.getcwd()).resolve())
    script = sys.modules["__main__"]
    if file_of(script) == path:  # importing the running script would run it again
        return script
    if not is_file and not path.is_file():
        return importlib.import_module(where)
    name = path.stem
    taken = name in _COMMON_NAMES or (name in sys.modules and file_of(sys.modules[name]) != path)
    if taken:
        name += "_" + hashlib.sha256(bytes(path)).hexdigest()[:8]
    if name not in sys.modules:
        _execute(name, path)
    if taken:  # no other process could import it by that name
        cloudpickle.register_pickle_by_value(sys.modules[name])
    return sys.modules[name]


def _execute(name: str, path: Path) -> None:
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(sys.modules[name])
    except BaseException:
        del sys.modules[name]
        raise


def _enter(folder: Path) -> None:
    """Put `folder` first, and forget the modules of earlier folders that it has its own versions of."""
    for name, module in list(sys.modules.items()):
        top = name.partition(".")[0]
        if top in _COMMON_NAMES or not ((folder / f"{top}.py").exists() or (folder / top).is_dir()):
            continue
        file = file_of(module)
        if file and any(file == old / f"{top}.py" or old / top in file.parents for old in _folders - {folder}):
            del sys.modules[name]
    _folders.add(folder)
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
    importlib.invalidate_caches()


def require_our_package(name: str) -> None:
    """`agents` and `baselines` are common names, and a user's module can hide ours."""
    spec = importlib.util.find_spec(name) if name in _COMMON_NAMES else None
    places = [] if spec is None else list(spec.submodule_search_locations or [])
    if spec is not None and not any((Path(place) / _COMMON_NAMES[name]).is_file() for place in places):
        raise InputError(
            f"{spec.origin or places[0]} hides rismec's own package {name}: rename it, or work in another folder"
        )
