"""Exact order statistics: the worst samples of each limit."""

from typing import NamedTuple

import numpy as np

_COLUMNS_AT_ONCE = 256


class Ranked(NamedTuple):
    """Both are rank × columns, with the largest value first."""

    values: np.ndarray
    rows: np.ndarray
    """The sample that each value came from."""

    def at(self, ranks: np.ndarray) -> np.ndarray:
        """Each column's value at its own rank."""
        return self.values[ranks, np.arange(len(ranks))]


def ranked(columns: np.ndarray, depth: int) -> Ranked:
    """The `depth` largest values of each of `columns` (columns × samples), which are all at hand."""
    first = max(columns.shape[1] - depth, 0)
    rows = np.argpartition(columns, first)[:, first:]
    values = np.take_along_axis(columns, rows, axis=1)
    order = np.argsort(-values, kind="stable")
    return Ranked(*(np.take_along_axis(array, order, axis=1).T for array in (values, rows)))


class WorstSamples:
    """The `depth` largest values of each of `width` columns of a stream, without keeping the stream."""

    def __init__(self, depth: int, width: int) -> None:
        self._depth, self._held, self._seen = depth, 0, 0
        capacity = depth + max(depth // 2, 64)
        self._values, self._rows = np.empty((width, capacity)), np.empty((width, capacity), np.int32)

    def add(self, values: np.ndarray) -> None:
        while len(values):
            if self._held == self._values.shape[1]:
                self._prune(in_order=False)
            count = min(len(values), self._values.shape[1] - self._held)
            self._values[:, self._held : self._held + count] = values[:count].T
            self._rows[:, self._held : self._held + count] = np.arange(self._seen, self._seen + count)
            self._held, self._seen, values = self._held + count, self._seen + count, values[count:]

    def ranked(self) -> Ranked:
        self._prune(in_order=True)
        return Ranked(self._values[:, : self._held].T, self._rows[:, : self._held].T)

    def _prune(self, in_order: bool) -> None:
        kept = min(self._depth, self._held)
        for start in range(0, len(self._values), _COLUMNS_AT_ONCE):
            values, rows = (
                a[start : start + _COLUMNS_AT_ONCE, : self._held] for a in (self._values, self._rows)
            )
            order = np.argsort(-values, kind="stable") if in_order else np.argpartition(-values, kept)
            for array in (values, rows):
                array[:, :kept] = np.take_along_axis(array, order[:, :kept], axis=1)
        self._held = kept
