"""Compilation of inner loops with numba, cached on disk.

Every use of numba's private parts is in this file, and each has a public way to fall back on. The savings are in
processor time, for `solve_oracle` on the default network with numba 0.68, with and without the one part:

- `FunctionCache`: 21 s after each edit to a file that no compiled code reads.
- `JITCodeLibrary` and `Compiler`: 14 s of the 36 s that the first solve would compile for.
- `CompileResultWAP`: 6 s in every process that solves.
- The attribute `_numba_type_`: a fifth of the time for a single draw.
- The option `_nrt`: 15% of each solve.
"""

import hashlib
import math
import pkgutil
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload, register_jitable
from numpy.typing import DTypeLike, NDArray

from rismec_env.errors import note
from rismec_env.fingerprint import fingerprint, tuple_like

Array = NDArray[Any]
Record: TypeAlias = Any  # an entry of an array of a `record_type`, or a `named` array: its fields read as attributes
Values: TypeAlias = Any  # one number in compiled code; from Python also an array or a torch tensor
Tensor: TypeAlias = Any  # of torch, which this package does not import
Expression: TypeAlias = Any  # of cvxpy, or one of its constraints; cvxpy is imported on use
NumbaObject: TypeAlias = Any  # numba has no annotations
Function = TypeVar("Function", bound=Callable[..., Any])

INTERPRETED = bool(numba.config.DISABLE_JIT)  # NUMBA_DISABLE_JIT=1, for stepping through the model in a debugger
_note_once = cache(note)
_NOT_SAVED = "note: compiled code cannot be saved, so each run compiles: set NUMBA_CACHE_DIR to a writable folder"


def source_digest(package: Path) -> str:
    """A digest of the package's source files."""
    sources = (path.read_bytes().replace(b"\r\n", b"\n") for path in sorted(package.rglob("*.py")))
    return hashlib.sha256(b"\0".join(sources)).hexdigest()


# Taken on import, so that it describes the code that runs, whatever is edited later.
SOURCE_DIGEST = source_digest(Path(__file__).parent)


def _private(path: str, *attributes: str) -> NumbaObject:
    """One of numba's private classes, or None if this numba lacks it or one of these attributes of it."""
    try:
        found = pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return None
    return found if all(hasattr(found, attribute) for attribute in attributes) else None


_FunctionCache = _private("numba.core.caching:FunctionCache", "load_overload", "save_overload", "flush")
_Compiler = _private("numba.core.compiler:Compiler")
_Library = _private("numba.core.codegen:JITCodeLibrary", "_optimize_final_module", "_get_module_for_linking")
_Pointer = _private("numba.types:CompileResultWAP")

# A division by zero gives an infinity or a NaN, as in NumPy.
_OPTIONS: dict[str, object] = {"error_model": "numpy"}
# Compiled code allocates nothing, and so needs no reference counts, which are slow to compile and to keep.
if _private("numba.core.cpu:CPUTargetOptions", "_nrt"):
    _OPTIONS["_nrt"] = False


def _link_only_options() -> dict[str, object]:
    """Leave a subroutine's code to the kernels that link it. numba would assemble it again at each level of calls."""
    if not (_Compiler and _Library):
        return {}

    class LinkOnly(_Library):  # type: ignore[valid-type, misc]
        def _optimize_final_module(self) -> None:
            if not (hasattr(self, "_finalized") and hasattr(self, "_final_module")):
                super()._optimize_final_module()
                return
            self._finalized = True
            self._get_module_for_linking()  # which keeps a copy
            self._finalized = False
            for function in self._final_module.functions:
                if not function.is_declaration:
                    function.linkage = "available_externally"

    class LinkOnlyCompiler(_Compiler):  # type: ignore[valid-type, misc]
        def __init__(self, typing: NumbaObject, context: NumbaObject, _: NumbaObject, *others: NumbaObject) -> None:
            super().__init__(typing, context, LinkOnly(context.codegen(), "subroutine"), *others)

    return {"pipeline_class": LinkOnlyCompiler, "no_cfunc_wrapper": True}


_SUBROUTINE_OPTIONS = _OPTIONS | _link_only_options()


def _field_names(kind: NumbaObject) -> list[object]:
    """Of the named tuples in a signature. numba's cache tells those apart by their class and their entries' types."""
    entries = kind if isinstance(kind, tuple) else getattr(kind, "types", ())
    return [getattr(kind, "fields", None) if entries else None, *map(_field_names, entries)]


class _DiskCache:
    """numba's cache, with a fingerprint of all that a kernel calls and reads in the names of its files.

    By itself it notices edits to the kernel's own file only. A damaged or unwritable cache costs just a compile.
    """

    cache_path = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = function.__qualname__
        self.files: dict[NumbaObject, NumbaObject] = {}  # by signature

    def load_overload(self, signature: NumbaObject, context: NumbaObject) -> NumbaObject:
        # Taken at the first call, when all that the kernel reads has been defined.
        digest = fingerprint(self.function, _field_names(signature), _OWN_SOURCE, sorted(_SUBROUTINE_OPTIONS))
        self.function.__qualname__ = f"{self.name}_{digest[:16]}"
        compiled = None
        try:
            self.files[signature] = _FunctionCache(self.function)
            compiled = self.files[signature].load_overload(signature, context)
        except Exception:  # no folder can be written to, or a damaged file, whose unpickling can raise anything
            with suppress(KeyError, OSError):
                self.files[signature].flush()
        if compiled is None:
            _note_once("note: rismec is compiling its inner loops. This happens once, and takes up to half a minute")
        return compiled

    def save_overload(self, signature: NumbaObject, compiled: NumbaObject) -> None:
        try:
            self.files[signature].save_overload(signature, compiled)
        except Exception:
            _note_once(_NOT_SAVED)

    def flush(self) -> None:
        for files in self.files.values():
            files.flush()


_OWN_SOURCE = Path(__file__).read_bytes()
_package_digest = cache(source_digest)


def _with_public_cache(function: Callable[..., Any], options: dict[str, object]) -> NumbaObject:
    """The files are named before the kernel's module has run to its end, so any edit to its package renews them."""
    package = sys.modules.get(str(function.__module__).partition(".")[0])
    if folders := list(getattr(package, "__path__", ())):
        digest = fingerprint(function, SOURCE_DIGEST, [_package_digest(Path(folder)) for folder in folders])
        function.__qualname__ += f"_{digest[:16]}"
        try:
            return numba.njit(function, cache=True, **options)
        except RuntimeError:
            _note_once(_NOT_SAVED)
    return numba.njit(function, **options)


def kernel(function: Function, reorder_sums: bool = False) -> Function:
    """Compile an entry point from Python. It writes its results into arrays that it is given.

    `reorder_sums` lets sums vectorise.
    """
    if INTERPRETED:
        return _interpreted_kernel(function)
    own_options = {"nogil": True, "fastmath": {"reassoc"} if reorder_sums else False}
    vars(function)["compile_options"] = own_options
    compiled = numba.njit(function, **_OPTIONS, **own_options)
    if _FunctionCache and hasattr(compiled, "_cache"):
        compiled._cache = _DiskCache(function)
    else:
        compiled = _with_public_cache(function, _OPTIONS | own_options)
    return cast(Function, compiled)


def subroutine(function: Function, **options: object) -> Function:
    """Let kernels call a function. Called from Python it stays as it is, so a formula also serves whole arrays."""
    vars(function)["compile_options"] = options
    if INTERPRETED:
        _use_numpys_math(function)
    return cast(Function, register_jitable(**_SUBROUTINE_OPTIONS, **options)(function))


def loose_subroutine(function: Function) -> Function:
    """A `subroutine` whose last digits do not matter, so that its arithmetic may be reordered and fused."""
    return subroutine(function, fastmath={"contract", "arcp", "reassoc", "nsz"})


def compiled_as(compiled_form: Callable[..., Any]) -> Callable[[Function], Function]:
    """For a function that only Python can run: kernels that call it get `compiled_form` in its place."""

    def register(function: Function) -> Function:
        vars(function)["compiled_form"] = compiled_form
        overload(function, jit_options=_SUBROUTINE_OPTIONS, strict=False)(lambda *_: compiled_form)
        return function

    return register


def pointer_to(compiled: NumbaObject, *example: object) -> NumbaObject:
    """A kernel, for arguments like `example`, as an argument of other kernels. They then do not compile it again."""
    if INTERPRETED:
        return compiled
    arguments = tuple(map(numba.typeof, example))
    compiled.compile(arguments)
    result = compiled.overloads[arguments]
    if _Pointer is None:  # a C callback, which takes a second compile in each run
        options = _OPTIONS | {"fastmath": compiled.targetoptions["fastmath"]}
        return numba.cfunc(result.signature, **options)(compiled.py_func)
    pointer = _Pointer(result)
    pointer._numba_type_ = numba.typeof(pointer)  # or numba works the type out again in every call
    return pointer


def record_type(floats: str, **others: DTypeLike) -> np.dtype[Any]:
    """Named fields for arrays that compiled code shares with Python. `floats` holds names between spaces."""
    return np.dtype([*((name, float) for name in floats.split()), *others.items()], align=True)


def named(records: Array) -> Record:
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
