"""Compilation of inner loops with numba, cached on disk."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

from rismec_env.errors import note

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])


class _Cache(FunctionCache):
    """A damaged or unwritable cache costs a compile, and nothing more."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            _note_no_cache()


@cache
def _note_no_cache() -> None:
    note("note: compiled code cannot be saved, so each run compiles again: set NUMBA_CACHE_DIR to a writable folder")


class _NoCache(numba.core.caching.NullCache):
    def save_overload(self, signature: Any, compiled: Any) -> None:
        _note_no_cache()


def source_digest(package: Path, holding: bytes = b"") -> str:
    """A digest of the package's source files, or of those that hold a text."""
    sources = (path.read_bytes().replace(b"\r\n", b"\n") for path in sorted(package.rglob("*.py")))
    return hashlib.sha256(b"\0".join(source for source in sources if holding in source)).hexdigest()


def make_compiler(digest: str) -> Callable[[Function], Function]:
    """Return a decorator for kernels that call one another across the files behind `digest`.

    numba's cache notices edits to a function's own file only, so after an upgrade it could run a stale
    callee. A digest of all the sources in each cache file's name prevents that.
    """

    def compile_kernel(function: Function) -> Function:
        function.__qualname__ += "_" + hashlib.sha256(digest.encode()).hexdigest()[:8]
        # No fastmath: with it, a kernel rounds differently when it is freshly compiled and when it is loaded.
        compiled = numba.njit(function, nogil=True, error_model="numpy")
        try:
            compiled._cache = _Cache(function)
        except RuntimeError:  # no folder can be written to
            compiled._cache = _NoCache()
        return cast(Function, compiled)

    return compile_kernel


# Both are taken on import, so that they describe the code that runs, whatever is edited later.
SOURCE_DIGEST = source_digest(Path(__file__).parent)
KERNEL_DIGEST = source_digest(Path(__file__).parent, b"@kernel")
kernel = make_compiler(KERNEL_DIGEST)
