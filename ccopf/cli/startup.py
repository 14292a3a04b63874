"""Make a short run quick. These change the whole process, so only the command line uses them."""

import atexit
import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType
from typing import Any

_NOT_USED = ("scipy.stats", "scipy.integrate", "scipy.spatial", "matplotlib.pyplot", "matplotlib.pylab")
"""Pyomo imports these as soon as it sees their packages, which takes longer than a small study."""
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
"""Imports make many objects and little garbage, so frequent collections only cost time."""
_MALLOC_OPTIONS = {-1: 32 << 20, -2: 4 << 20, -3: 32 << 20}
"""glibc's M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, in bytes. With these, glibc reuses the memory of
one block of samples for the next, instead of asking the system for fresh pages every time. A pad of 64 MB
would keep each thread's freed heaps for good, and one pool for all threads would make them wait in turn.
"""


class _Deferred(ModuleType):
    """Stands in for a module until something is asked of it."""

    def __getattr__(self, name: str) -> Any:
        if name == "__file__":  # `inspect` asks every module for it
            raise AttributeError(name)
        self.withdraw()
        return getattr(import_module(self.__name__), name)

    def withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]


@contextmanager
def quick_start() -> Iterator[None]:
    """Defer unused imports, and leave the garbage collector and the allocator less to do."""
    deferred, thresholds = [_Deferred(name) for name in _NOT_USED], gc.get_threshold()
    for module in deferred:
        sys.modules.setdefault(module.__name__, module)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would take turns with OpenDSS's
    if sys.platform == "linux":
        with suppress(AttributeError):
            for option, size in _MALLOC_OPTIONS.items():
                ctypes.CDLL(None).mallopt(option, size)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        for module in deferred:
            module.withdraw()
