"""Python runs this as each process of the test suite starts, since conftest.py puts its folder on PYTHONPATH.

torch and numba make millions of objects that live to the end. Searching them for cycles, on import and again on exit,
would take over a third of a short process's time.
"""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
