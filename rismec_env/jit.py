"""Compilation of inner loops with numba, cached on disk."""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import register_jitable
from numpy.typing import NDArray

from rismec_env.errors import note

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])


# Compiled code allocates nothing, and so needs no reference counts, which would double the time to compile it.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_note_once = cache(note)


class _Cache(FunctionCache):
    """A damaged or unwritable cache costs a compile, and nothing more."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = None
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
        if compiled is None:
            _note_once("note: rismec is compiling its inner loops. This happens once, and takes up to half a minute")
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            _NoCache().load_overload(signature, None)


class _NoCache(NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        _note_once(
            "note: compiled code cannot be saved, so each run compiles: set NUMBA_CACHE_DIR to a writable folder"
        )


def source_digest(package: Path, pattern: bytes = b"") -> str:
    """A digest of the package's source files, or of those that match a pattern."""
    sources = (path.read_bytes().replace(b"\r\n", b"\n") for path in sorted(package.rglob("*.py")))
    return hashlib.sha256(b"\0".join(source for source in sources if re.search(pattern, source))).hexdigest()


@cache
def _kernel_digest(package: str) -> str:
    return source_digest(Path(sys.modules[package].__path__[0]), rb"@kernel|subroutine|record_type")[:6]


def kernel(function: Function, reorder_sums: bool = False) -> Function:
    """Compile an entry point from Python. It writes its results into arrays that it is given.

    numba's cache notices edits to a function's own file only, so it could run a stale callee. A digest of all
    compiled sources in each cache file's name prevents that. `reorder_sums` lets sums vectorise.
    """
    packages = {"rismec_env", function.__module__.partition(".")[0]} - {"__main__"}
    function.__qualname__ += "_" + "".join(map(_kernel_digest, sorted(packages)))
    compiled = numba.njit(function, nogil=True, fastmath={"reassoc"} if reorder_sums else False, **_OPTIONS)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:  # no folder can be written to
        compiled._cache = _NoCache()
    return cast(Function, compiled)


class _LinkOnly(JITCodeLibrary):
    """Code that only becomes part of kernels. numba would optimise and assemble it again at each level of calls."""

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # which keeps a copy
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class _SubroutineCompiler(Compiler):
    def __init__(self, typing_context: Any, context: Any, library: Any, *others: Any) -> None:
        super().__init__(typing_context, context, _LinkOnly(context.codegen(), "subroutine"), *others)


def subroutine(function: Function, **options: Any) -> Function:
    """Let kernels call a function. Called from Python it stays as it is, so a formula also serves whole arrays."""
    register = register_jitable(no_cfunc_wrapper=True, pipeline_class=_SubroutineCompiler, **_OPTIONS, **options)
    return cast(Function, register(function))


def loose_subroutine(function: Function) -> Function:
    """A `subroutine` whose last digits do not matter, so that its arithmetic may be reordered and fused."""
    return subroutine(function, fastmath={"contract", "arcp", "reassoc", "nsz"})


def pointer_to(compiled: Any, *example: Any) -> Any:
    """A kernel, for arguments like `example`, as an argument of other kernels. They then do not compile it again."""
    signature = tuple(map(numba.typeof, example))
    compiled.compile(signature)
    pointer = numba.types.CompileResultWAP(compiled.overloads[signature])
    pointer._numba_type_ = numba.typeof(pointer)
    return pointer


def prepared(compiled: Any, *arguments: Any) -> Callable[[], None]:
    """A kernel's call on these very arrays, without the look at their types that every usual call takes."""
    return partial(compiled.compile(tuple(map(numba.typeof, arguments))), *arguments)


def record_type(floats: str, **others: Any) -> np.dtype[Any]:
    """Named fields for arrays that compiled code shares with Python. `floats` holds names between spaces."""
    return np.dtype([*((name, float) for name in floats.split()), *others.items()], align=True)


def named(records: Array) -> Any:
    """A view whose fields read as attributes, as they do in compiled code."""
    return records.view(np.recarray)


# Taken on import, so that it describes the code that runs, whatever is edited later.
SOURCE_DIGEST = source_digest(Path(__file__).parent)
