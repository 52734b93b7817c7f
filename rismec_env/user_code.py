"""Users' own code: importing it when they ask for that, naming it, keeping its source, and showing its mistakes."""

import ast
import hashlib
import importlib
import importlib.util
import inspect
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache, partial, reduce
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import NamedTuple
from weakref import WeakKeyDictionary

import cloudpickle

from rismec_env.errors import InputError, warn

OUR_PACKAGES = ("rismec_env", "baselines", "agents", "rismec_cli")
COPIES = "user_code"  # the subfolder in which runs and results keep the user's modules
_OUR_FOLDERS = [Path(__file__).resolve().parents[1] / package for package in OUR_PACKAGES]
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib")).resolve()
# Common names that a user's module may share, each with a file that our package holds.
_COMMON_NAMES = {"agents": "runs.py", "baselines": "solution.py"}
_HEADING = "In your code:"


class Source(NamedTuple):
    file: Path
    text: bytes


Sources = dict[str, Source]  # by the module's name

_folders: set[Path] = set()
_named: list[ModuleType] = []  # all that `import_module` gave
_first_read: WeakKeyDictionary[ModuleType, tuple[ModuleSpec | None, bytes]] = WeakKeyDictionary()
_importing: ContextVar[str | None] = ContextVar("importing", default=None)


# Importing. `pkgutil.resolve_name` takes no file, and cannot keep a user's agents.py apart from our package.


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
    except SystemExit as error:
        raise InputError(f'importing {where} calls sys.exit: put that under if __name__ == "__main__":') from error
    except (ImportError, FileNotFoundError, TypeError, ValueError) as error:
        if user_lines(error):  # the module was found, and the mistake is in it
            raise
        raise InputError(f"cannot load {where}: {error}") from None
    if module not in _named:
        _named.append(module)
        _sources_from([module.__name__])  # read now, before the user edits them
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
    _enter(path.parent if is_file else Path.cwd().resolve())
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
    tops = {name.partition(".")[0] for name in list(sys.modules)} - _COMMON_NAMES.keys()
    held = {top for top in tops if (folder / f"{top}.py").exists() or (folder / top).is_dir()}
    for name, module in list(sys.modules.items()):
        top = name.partition(".")[0]
        if top not in held:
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


# Naming


def file_of(module: object) -> Path | None:
    file = getattr(module, "__dict__", {}).get("__file__")
    return Path(file).resolve() if isinstance(file, str) else None


def _is_ours(path: Path) -> bool:
    return any(folder in path.parents for folder in _OUR_FOLDERS)


def is_users_file(path: Path) -> bool:
    installed = _STANDARD_LIBRARY in path.parents or {"site-packages", "dist-packages"} & set(path.parts)
    return not installed and not _is_ours(path) and path.is_file()


def _definition(item: object) -> object:
    """The function or class behind a partial application or an instance."""
    while isinstance(item, partial):
        item = item.func
    return item if hasattr(item, "__qualname__") else type(item)


def module_of(item: object) -> ModuleType | None:
    return sys.modules.get(getattr(_definition(item), "__module__", None) or "")


def package_of(item: object) -> str:
    return getattr(item, "__module__", "").partition(".")[0]


def name_of(item: object) -> str:
    """As "module:name". What a script defines goes by the script's name, under which it can be imported."""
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


def require_function(role: str, item: object, *parameters: str, or_more: bool = False) -> Callable[..., object]:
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
        (signature.bind_partial if or_more else signature.bind)(*parameters)
    except TypeError:
        taken = ", ".join(signature.parameters)
        raise InputError(f"the {role} {name_of(item)} takes ({taken}), but must be {wanted}") from None
    return item


# Sources. Their import statements say which belong together, so the answer does not depend on what else is loaded.


def users_sources(*objects: object) -> Sources:
    """The user's modules that were named to this process or define `objects`, and those of theirs that they import."""
    modules = [*_named, *filter(None, map(module_of, objects))]
    names = [module.__name__ for module in modules if sys.modules.get(module.__name__) is module]
    return _sources_from([package for name in _sources_from(names) for package in _with_packages(name)])


def copy_modules(folder: Path, sources: Sources | None = None) -> None:
    """Write `sources`, by default `users_sources()`, into `folder`, so that they can be imported from there."""
    for name, (file, text) in (users_sources() if sources is None else sources).items():
        depth = name.count(".") + 1 + (file.name == "__init__.py")
        target = folder.joinpath(*file.parts[-depth:])
        if target.exists() and target.read_bytes() != text:  # a file of that name from another folder
            target = folder / f"{name}.py"
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(text)


def digest_of(module: ModuleType | None) -> str | None:
    """Of the source of a module and of the user's modules that it imports. None if it has no file."""
    file = file_of(module)
    if module is None or file is None or not file.is_file():
        return None
    sources = _sources_from([module.__name__]) or {module.__name__: Source(file, file.read_bytes())}
    for source in sources.values():
        if source.file.read_bytes() != source.text:
            warn(f"the source of {source.file.stem} has changed since it was imported: this process runs the old one")
    texts = sorted(source.text.replace(b"\r\n", b"\n") for source in sources.values())
    return hashlib.sha256(b"\0".join(texts)).hexdigest()[:16]


def _sources_from(names: Iterable[str]) -> Sources:
    found: Sources = {}
    waiting = list(names)
    for name in waiting:
        if name not in found and (source := _users_source(name)):
            found[name] = source
            waiting += _imported_by(name, source)
    return found


def _users_source(name: str) -> Source | None:
    """As rismec first read it, so that a later edit is not taken for the code that runs. A reload counts."""
    module = sys.modules.get(name)
    spec = _spec_of(name) if module is None else getattr(module, "__spec__", None)
    file = Path(spec.origin).resolve() if spec and spec.origin and module is None else file_of(module)
    if file is None or not is_users_file(file):
        return None
    if module is None:  # such as one that a function imports when it is called
        return Source(file, file.read_bytes())
    if module not in _first_read or _first_read[module][0] is not spec:
        loader = getattr(spec, "loader", None)
        _first_read[module] = spec, loader.text if isinstance(loader, _SourceLoader) else file.read_bytes()
    return Source(file, _first_read[module][1])


def _spec_of(name: str) -> ModuleSpec | None:
    """As `importlib.util.find_spec`, which would import the packages on the way."""
    package = name.rpartition(".")[0]
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None)
    if not package:
        return importlib.util.find_spec(name)
    parent = _spec_of(package)
    if parent is None or not parent.submodule_search_locations:
        return None
    return PathFinder.find_spec(name.rpartition(".")[2], list(parent.submodule_search_locations))


@lru_cache(1024)  # scoring asks again for each piece of work
def _imported_by(name: str, source: Source) -> tuple[str, ...]:
    """Some of the names may be those of a module's attributes."""
    package = name if source.file.name == "__init__.py" else name.rpartition(".")[0]
    names: list[str] = []
    with suppress(SyntaxError, ValueError, ImportError):  # a compiled module, or a mistake that its import will show
        for statement in ast.walk(ast.parse(source.text)):
            if isinstance(statement, ast.Import):
                names += [module for alias in statement.names for module in _with_packages(alias.name)]
            elif isinstance(statement, ast.ImportFrom):
                module = importlib.util.resolve_name("." * statement.level + (statement.module or ""), package)
                names += [module, *(f"{module}.{alias.name}" for alias in statement.names)]
    return tuple(names)


def _with_packages(name: str) -> list[str]:
    """For "a.b", it is "a" and "a.b"."""
    return [name.rsplit(".", levels)[0] for levels in range(name.count("."), -1, -1)]


class SourceImporter:
    """First in another process's `sys.meta_path`, it imports these sources, whatever their files now hold."""

    def __init__(self, sources: Sources) -> None:
        self.sources = sources

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        source = self.sources.get(name)
        if source is None:
            is_folder = any(other.startswith(f"{name}.") for other in self.sources)  # one with no __init__.py
            return (
                ModuleSpec(name, None, is_package=True) if is_folder and not PathFinder.find_spec(name, path) else None
            )
        if source.file.suffix != ".py":
            return None
        return importlib.util.spec_from_file_location(name, source.file, loader=_SourceLoader(name, source))


class _SourceLoader(SourceFileLoader):
    def __init__(self, name: str, source: Source) -> None:
        super().__init__(name, str(source.file))
        self.text = source.text

    def get_code(self, name: str) -> CodeType:
        return self.source_to_code(self.text, self.path)


# Mistakes


def user_lines(error: BaseException | None) -> str:
    """The calls in the user's files that led to `error` or to its cause, or "" if there were none."""
    if error is None:
        return ""
    for note in getattr(error, "__notes__", ()):
        if note.startswith(_HEADING):
            return str(note)
    named = set(map(file_of, _named))  # a module that the user names is their code, even if it is installed
    calls = [(Path(call.filename).resolve(), call) for call in traceback.extract_tb(error.__traceback__)]
    own = [call for file, call in calls if is_users_file(file) or (file in named and not _is_ours(file))]
    if not own:
        return user_lines(error.__cause__)
    return f"{_HEADING}\n{''.join(traceback.format_list(own)).rstrip()}"


@contextmanager
def keeping_user_lines() -> Iterator[None]:
    """For a worker process. An error loses its traceback on the way back, but keeps its notes."""
    try:
        yield
    except Exception as error:
        if lines := user_lines(error):
            error.add_note(lines)
        raise
