"""Exact order statistics: the worst samples of each limit."""

import copy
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
    """The `depth` largest values of each of `width` columns of a stream, without keeping the stream.

    Each column collects the values above its floor. When it is full, it keeps the `depth` largest, and the
    least of those becomes the floor. So most values are looked at once, and never sorted.
    """

    def __init__(self, depth: int, width: int) -> None:
        self._depth, self._spare, self._seen = depth, max(depth // 2, 64), 0
        self._values = np.full((width, depth + self._spare), -np.inf)
        self._rows = np.zeros(self._values.shape, np.int32)
        self._held, self._floor = np.zeros(width, int), np.full(width, -np.inf)

    def add(self, values: np.ndarray) -> None:
        """`values` is samples × columns."""
        for start in range(0, len(values), self._spare):
            part = values[start : start + self._spare].T
            column, row = np.divmod(np.flatnonzero(part > self._floor[:, None]), part.shape[1])
            arriving = np.bincount(column, minlength=len(part))
            self._prune(np.flatnonzero(self._held + arriving > self._values.shape[1]))
            place = np.arange(len(column)) + (self._held + arriving - arriving.cumsum())[column]
            self._values[column, place], self._rows[column, place] = part[column, row], self._seen + row
            self._held, self._seen = self._held + arriving, self._seen + part.shape[1]

    def ranked(self) -> Ranked:
        values, places = ranked(self._values, min(self._depth, self._seen))
        return Ranked(values, np.take_along_axis(self._rows.T, places, axis=0))

    def least(self) -> np.ndarray:
        """The last row of the values that `ranked` gives."""
        depth = min(self._depth, self._seen)
        return np.partition(self._values, -depth)[:, -depth]

    def lowered(self, by: np.ndarray) -> "WorstSamples":
        """The same, with each column's values lower by so much."""
        other = copy.copy(self)
        other._values, other._floor = self._values - by[:, None], self._floor - by
        return other

    def _prune(self, full: np.ndarray) -> None:
        for start in range(0, len(full), _COLUMNS_AT_ONCE):
            columns = full[start : start + _COLUMNS_AT_ONCE]
            kept = columns[:, None], np.argpartition(self._values[columns], self._spare)[:, self._spare :]
            self._values[columns, : self._depth] = self._values[kept]
            self._rows[columns, : self._depth] = self._rows[kept]
            self._values[columns, self._depth :] = -np.inf
        self._held[full], self._floor[full] = self._depth, self._values[full, 0]
