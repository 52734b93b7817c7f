"""Loading the user's own functions, and keeping their modules apart from ours and from one another."""

import hashlib
import importlib
import importlib.util
import os
import sys
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from rismec_env import InputError

_OUR_PACKAGES = {"agents": "runs.py", "baselines": "solution.py"}  # each with a file that it holds
_folders: set[Path] = set()


def import_callable(spec: str) -> Any:
    """The object behind "module:name" or "folder/file.py:name". Modules are also sought in the current folder."""
    where, _, name = spec.rpartition(":")
    if not where:
        raise InputError(f"{spec!r} must be written module:function")
    try:
        found = reduce(getattr, name.split("."), _import(where))
    except (ImportError, AttributeError, TypeError, SyntaxError, FileNotFoundError) as error:
        raise InputError(f"cannot load {spec}: {error}") from None
    if not (callable(found) or hasattr(found, "predict")):
        raise InputError(f"{spec} is not a function")
    return found


def _import(where: str) -> ModuleType:
    path = Path(where if where.endswith(".py") else f"{where}.py").resolve()
    _enter(path.parent if where.endswith(".py") else Path(os.getcwd()).resolve())
    if not where.endswith(".py") and not path.is_file():
        return importlib.import_module(where)
    name = path.stem
    if name in _OUR_PACKAGES or (name in sys.modules and _file_of(sys.modules[name]) != path):
        name += "_" + hashlib.sha256(bytes(path)).hexdigest()[:8]
    if name not in sys.modules:
        spec: Any = importlib.util.spec_from_file_location(name, path)
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _file_of(module: object) -> Path | None:
    file = getattr(module, "__dict__", {}).get("__file__")
    return Path(file).resolve() if isinstance(file, str) else None


def _enter(folder: Path) -> None:
    """Put `folder` first, and forget the modules of earlier folders that it has its own versions of."""
    for name, module in list(sys.modules.items()):
        top = name.partition(".")[0]
        if top in _OUR_PACKAGES or not ((folder / f"{top}.py").exists() or (folder / top).is_dir()):
            continue
        file = _file_of(module)
        if file and any(file == old / f"{top}.py" or old / top in file.parents for old in _folders - {folder}):
            del sys.modules[name]
    _folders.add(folder)
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
    importlib.invalidate_caches()


def require_our_package(name: str) -> None:
    """`agents` and `baselines` are common names, and a user's module can hide ours."""
    spec = importlib.util.find_spec(name) if name in _OUR_PACKAGES else None
    places = [] if spec is None else list(spec.submodule_search_locations or [])
    if spec is not None and not any((Path(place) / _OUR_PACKAGES[name]).is_file() for place in places):
        raise InputError(
            f"{spec.origin or places[0]} hides rismec's own package {name}: rename it, or work in another folder"
        )
