"""Compilation of inner loops with numba, cached on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])


def make_compiler(*sources: Path) -> Callable[[Function], Function]:
    """Return a decorator for kernels that call one another across the files `sources`.

    numba's cache notices edits to a function's own file only, so after an upgrade it could run a stale
    callee. A digest of all the sources in each cache file's name prevents that.
    """
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()[:8]

    def compile_kernel(function: Function) -> Function:
        function.__qualname__ += f"_{digest}"
        # No fastmath: with it, a kernel rounds differently when it is freshly compiled and when it is loaded.
        return cast(Function, numba.njit(function, cache=True, nogil=True, error_model="numpy"))

    return compile_kernel


KERNEL_SOURCES = (Path(__file__), *(Path(__file__).parent / "kernels").glob("*.py"))
kernel = make_compiler(*KERNEL_SOURCES)
