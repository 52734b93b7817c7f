"""Reporting progress."""

from collections.abc import Callable

Advance = Callable[[int], object]  # hears how many more decisions were made


def no_progress(count: int) -> None:
    """For work that nobody watches."""
