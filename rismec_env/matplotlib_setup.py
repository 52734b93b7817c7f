"""Importing matplotlib where `MPLBACKEND` names a backend that is not installed, as a notebook's shell passes on."""

import os
import sys
from contextlib import suppress
from importlib.util import find_spec


def import_matplotlib() -> None:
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
