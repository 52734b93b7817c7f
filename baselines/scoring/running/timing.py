"""Timing a method without the compiling, or the loading of compiled code, that its first calls bring about."""

import threading
import time

from numba.core import event


class _CompilerTime(event.Listener, threading.local):
    """Each thread's seconds in numba's compiler, or waiting for it."""

    seconds = 0.0
    depth = 0

    def on_start(self, _: object) -> None:
        if self.depth == 0:
            self.seconds -= time.perf_counter()
        self.depth += 1

    def on_end(self, _: object) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.seconds += time.perf_counter()


_compiler = _CompilerTime()
event.register("numba:compiler_lock", _compiler)


def working_time() -> float:
    """A clock, in seconds, that stands still while this thread compiles."""
    return time.perf_counter() - _compiler.seconds
