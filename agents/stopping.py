"""Stopping a run without losing its work."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def stopping_gently(stop: threading.Event) -> Iterator[None]:
    """Ctrl-C or SIGTERM sets `stop`, so that the work can be saved. Only a second Ctrl-C stops at once.

    A seed of a group may get one of each: Ctrl-C from the terminal, and SIGTERM from the group's process.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    interrupts = 0

    def request_stop(number: int, _: object) -> None:
        nonlocal interrupts
        interrupts += number == signal.SIGINT
        if interrupts > 1:
            raise KeyboardInterrupt
        stop.set()

    previous = {number: signal.signal(number, request_stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
