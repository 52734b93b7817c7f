"""The formats of plots, and importing matplotlib."""

import os
import sys
from contextlib import suppress
from importlib.util import find_spec

PLOT_FORMATS = ("png", "pdf", "svg")


def plot_files(*stems: str) -> list[str]:
    return [f"{stem}.{kind}" for stem in stems for kind in PLOT_FORMATS]


def import_matplotlib() -> None:
    """It works even where `MPLBACKEND` names a backend that is not installed, as a notebook's shell passes on."""
    backend = os.environ.get("MPLBACKEND")
    if "matplotlib" in sys.modules or not backend:
        return
    del os.environ["MPLBACKEND"]
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with suppress(ValueError, ImportError):
        if not backend.startswith("module://") or find_spec(backend.removeprefix("module://")):
            matplotlib.rcParams["backend"] = backend
