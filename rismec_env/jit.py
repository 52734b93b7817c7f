"""Compiling inner loops with numba, whose cache keeps them on disk.

Three of numba's private parts are used, all in this file, and so pyproject.toml bounds its version. Each saves users
much, measured for `solve_oracle` on the default network:

- `JITCodeLibrary` and `Compiler`: 14 s of the 36 s that the first solve would compile for.
- `CompileResultWAP`, with `_numba_type_`: 6 s in every process that solves, and a fifth of a single draw's time.
- The option `_nrt`: 15% of each solve.
"""

import hashlib
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import cache, wraps
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Protocol, TypeAlias, TypeVar, cast, get_type_hints, overload
from weakref import WeakSet

import numba
import numpy as np
from numba import extending
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numpy.typing import DTypeLike
from platformdirs import user_cache_path

from rismec_env.arrays import Array
from rismec_env.errors import note
from rismec_env.fingerprint import tuple_like

Columns: TypeAlias = np.recarray[Any, Any]  # an array of records whose fields read as attributes
Expression: TypeAlias = Any  # of cvxpy, or one of its constraints; cvxpy is imported on use
NumbaObject: TypeAlias = Any  # numba has no annotations
Function = TypeVar("Function", bound=Callable[..., Any])
Entry = TypeVar("Entry")

INTERPRETED = bool(numba.config.DISABLE_JIT)  # NUMBA_DISABLE_JIT=1, for stepping through the model in a debugger
_PACKAGES = Path(__file__).parents[1]
# Each package with kernels, and the packages whose code they can read. Those of `agents` read only their own file
# there, and numba notices edits to that.
_READABLE = {"rismec_env": ("rismec_env",), "baselines": ("rismec_env", "baselines"), "agents": ("rismec_env",)}
# No kernel reads these folders and modules, so an edit there costs no compile. tests/test_compilation.py checks that.
NEVER_COMPILED = {
    "rismec_env": (
        *("files", "models", "budget", "decision", "family", "fields", "model_checks", "scenario", "simulation"),
        *("steps", "units", "user_code", "propagation/channels", "propagation/fading", "propagation/sources"),
        *("envs/actions", "envs/env", "envs/episode_kinds", "envs/episodes", "envs/frame", "envs/model_env"),
        *("envs/queue_env", "envs/rendering", "envs/rewards", "envs/specs", "envs/vector_env"),
    ),
    "baselines": ("envs", "models", "paper", "queues/schedulers", "queues/units", "scoring", "solvers"),
}
_note_once = cache(note)
_kernels: WeakSet[Callable[..., Any]] = WeakSet()


def source_files(package: Path, left_out: Iterable[str] = ()) -> list[Path]:
    """All but those of the folders and modules `left_out`."""
    skipped = {path for name in left_out for path in [package / f"{name}.py", *(package / name).rglob("*.py")]}
    return sorted(set(package.rglob("*.py")) - skipped)


def source_digest(package: Path, left_out: Iterable[str] = ()) -> str:
    texts = (path.read_bytes().replace(b"\r\n", b"\n") for path in source_files(package, left_out))
    return hashlib.sha256(b"\0".join(texts)).hexdigest()


# Taken on import, so that it describes the code that runs, whatever is edited later.
SOURCE_DIGEST = source_digest(Path(__file__).parent)


@cache
def cache_folder(package: str) -> Path | None:
    """numba notices edits to a kernel's own file only, so the folder is named for all that the kernel can read."""
    if package not in _READABLE:  # a user's kernel, which may read anything
        return None
    digest = "-".join(source_digest(_PACKAGES / name, NEVER_COMPILED[name])[:16] for name in _READABLE[package])
    folder = Path(numba.config.CACHE_DIR or user_cache_path("rismec") / "compiled") / digest
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        for file in folder.rglob("*.nb[ic]"):
            if not file.stat().st_size:  # a crash can leave one, and numba would raise on it from then on
                file.unlink(missing_ok=True)
    except OSError:
        _note_once(
            "note: compiled code cannot be saved, so each run compiles: set NUMBA_CACHE_DIR to a writable folder"
        )
        return None
    return folder


class _CompilingNote(event.Listener):
    def on_start(self, started: NumbaObject) -> None:
        if started.data["dispatcher"].py_func in _kernels:  # and not another library's code
            _note_once("note: rismec is compiling its inner loops. This happens once, and takes up to half a minute")

    def on_end(self, ended: NumbaObject) -> None:
        pass


event.register("numba:compile", _CompilingNote())


class _LinkOnlyLibrary(JITCodeLibrary):
    """Leaves a subroutine's code to the kernels that link it. numba would assemble it again at each level of calls."""

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # which keeps a copy
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class _LinkOnlyCompiler(Compiler):
    def __init__(self, typing: NumbaObject, context: NumbaObject, _: NumbaObject, *others: NumbaObject) -> None:
        super().__init__(typing, context, _LinkOnlyLibrary(context.codegen(), "subroutine"), *others)


_OPTIONS = {
    "error_model": "numpy",  # a division by zero gives an infinity or a NaN
    "_nrt": False,  # compiled code allocates nothing, and reference counts are slow to compile and to keep
}
_SUBROUTINE_OPTIONS = _OPTIONS | {"pipeline_class": _LinkOnlyCompiler, "no_cfunc_wrapper": True}
_LOOSE_MATH = {"contract", "arcp", "reassoc", "nsz"}


def kernel(function: Function, reorder_sums: bool = False) -> Function:
    """Compile an entry point from Python. It writes its results into arrays that it is given.

    `reorder_sums` lets sums vectorise.
    """
    if INTERPRETED:
        return _interpreted_kernel(function)
    own_options = {"nogil": True, "fastmath": {"reassoc"} if reorder_sums else False}
    vars(function)["compile_options"] = own_options
    _kernels.add(function)
    folder = cache_folder(function.__module__.partition(".")[0])
    usual_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)  # which numba reads as it decorates
    try:
        return cast(Function, numba.njit(function, cache=folder is not None, **_OPTIONS, **own_options))
    finally:
        numba.config.CACHE_DIR = usual_folder


def subroutine(function: Function, **options: object) -> Function:
    """Let kernels call a function. Called from Python it stays as it is, so a formula also serves whole arrays."""
    vars(function)["compile_options"] = options  # part of the fingerprint of a user's harvester
    if INTERPRETED:
        _use_numpys_math(function)
    return cast(Function, extending.register_jitable(**_SUBROUTINE_OPTIONS, **options)(function))


def loose_subroutine(function: Function) -> Function:
    """A `subroutine` whose last digits do not matter, so that its arithmetic may be reordered and fused."""
    return subroutine(function, fastmath=_LOOSE_MATH)


def inlined(function: Function) -> Function:
    """A `loose_subroutine` that becomes part of its caller. Passing a workspace in calls adds a fifth to a solve."""
    return subroutine(function, forceinline=True, fastmath=_LOOSE_MATH)


def compiled_as(compiled_form: Callable[..., Any]) -> Callable[[Function], Function]:
    """For a function that only Python can run: kernels that call it get `compiled_form` in its place."""

    def register(function: Function) -> Function:
        vars(function)["compiled_form"] = compiled_form
        extending.overload(function, jit_options=_SUBROUTINE_OPTIONS, strict=False)(lambda *_: compiled_form)
        return function

    return register


def pointer_to(compiled: NumbaObject, *example: object) -> NumbaObject:
    """A kernel, for arguments like `example`, as an argument of other kernels. They then do not compile it again."""
    if INTERPRETED:
        return compiled
    arguments = tuple(map(numba.typeof, example))
    compiled.compile(arguments)
    pointer = numba.types.CompileResultWAP(compiled.overloads[arguments])
    pointer._numba_type_ = numba.typeof(pointer)  # or numba works the type out again in every call
    return pointer


class Records(Protocol[Entry]):
    """An array of records with one axis."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Entry]: ...
    def __setitem__(self, index: int, entry: Entry, /) -> None: ...
    @overload
    def __getitem__(self, index: int, /) -> Entry: ...
    @overload
    def __getitem__(self, index: slice, /) -> "Records[Entry]": ...


class RecordTable(Protocol[Entry]):
    """An array of records with two axes."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def flat(self) -> Iterator[Entry]: ...
    def __len__(self) -> int: ...
    @overload
    def __getitem__(self, index: tuple[int, int], /) -> Entry: ...
    @overload
    def __getitem__(self, index: int, /) -> Records[Entry]: ...


def record_of(fields: type, **arrays: DTypeLike) -> np.dtype[Any]:
    """The dtype of records that compiled code shares with Python, from a class that lists their fields.

    The class is never instantiated. It lets mypy check the fields. `arrays` gives the type and shape of array fields.
    """
    return record_type("", **get_type_hints(fields) | arrays)


def record_type(floats: str, **others: DTypeLike) -> np.dtype[Any]:
    """`record_of` for fields that no class lists. `floats` holds names between spaces."""
    return np.dtype([*((name, float) for name in floats.split()), *others.items()], align=True)


def named(records: Array) -> Columns:
    """A view whose fields read as attributes, as they do in compiled code."""
    return records.view(np.recarray)


def _interpreted_kernel(function: Function) -> Function:
    """Run by Python as numba would run it: fields read as attributes, and no arithmetic raises or warns."""
    _use_numpys_math(function)

    @wraps(function)
    def run(*arguments: object, **keywords: object) -> object:
        with np.errstate(all="ignore"):
            return function(*map(_all_named, arguments), **{key: _all_named(item) for key, item in keywords.items()})

    return cast(Function, run)


class _FieldsFirst(np.void):  # type: ignore[misc]
    """A record whose fields hide NumPy's attributes, such as `device` and `size`. In `np.record` it is the reverse."""

    def __getattribute__(self, name: str) -> Any:
        if name in (super().__getattribute__("dtype").fields or ()):
            return self[name]
        return super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


class _RecordArray(np.ndarray[Any, Any]):
    def __getattr__(self, name: str) -> Any:
        if name not in (self.dtype.names or ()):
            raise AttributeError(name)
        return np.asarray(self)[name]


def _all_named(value: Any) -> object:
    if isinstance(value, tuple):
        return tuple_like(value, map(_all_named, value))
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.view((_FieldsFirst, value.dtype)).view(_RecordArray)
    if isinstance(value, np.void):
        return np.asarray(value).view((_FieldsFirst, value.dtype))[()]
    return np.float64(value) if type(value) is float else value


def _use_numpys_math(function: Callable[..., Any]) -> None:
    """Python's `math` raises where compiled code gets an infinity or a NaN, and so does a division by its results."""
    if function.__globals__.get("math") is math:
        forgiving = {name: getattr(np, name) for name in ("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos")}
        function.__globals__["math"] = SimpleNamespace(**vars(math) | forgiving)
