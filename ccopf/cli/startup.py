"""Make a short run quick. These change the whole process, so only the command line uses them."""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

_NOT_USED = ("scipy.stats", "scipy.integrate", "scipy.spatial", "matplotlib.pyplot", "matplotlib.pylab")
"""Pyomo imports these as soon as it sees their packages, which takes longer than a small study."""
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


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
    """Defer unused imports, and spare the garbage collector from searching the libraries again and again."""
    deferred, thresholds = [_Deferred(name) for name in _NOT_USED], gc.get_threshold()
    for module in deferred:
        sys.modules.setdefault(module.__name__, module)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        for module in deferred:
            module.withdraw()
