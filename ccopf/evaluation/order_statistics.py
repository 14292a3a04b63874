"""Exact order statistics of a stream, without keeping the stream."""

import numpy as np

_COLUMNS_AT_ONCE = 256


class Tail:
    """The `depth` largest values of each of `width` columns, and the rows that they came from."""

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

    def worst(self) -> tuple[np.ndarray, np.ndarray]:
        """Values and rows, both rank × columns, largest first."""
        self._prune(in_order=True)
        return self._values[:, : self._held].T, self._rows[:, : self._held].T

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
