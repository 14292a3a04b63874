"""What a rule counts: the samples themselves, or their means over windows of the clock."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse


def first_rows(time: pd.DatetimeIndex, window: pd.Timedelta | None) -> np.ndarray:
    """Where each reading begins. Windows start at midnight, and a sample belongs to that of its start."""
    if window is None:
        return np.arange(len(time))
    starts = time.floor(window)
    return np.flatnonzero(np.append(True, starts[1:] != starts[:-1]))


class Readings:
    """The readings of samples at `time`. A window that lacks some samples has the mean of the rest."""

    def __init__(self, time: pd.DatetimeIndex, window: pd.Timedelta | None) -> None:
        self.edges = np.append(first_rows(time, window), len(time))
        """Reading i has the rows from `edges[i]` up to `edges[i + 1]`."""
        self.time = time[self.edges[:-1]]
        self.day, self.dates = pd.factorize(self.time.normalize())
        self.by_day = np.bincount(self.day)

    def __len__(self) -> int:
        return len(self.time)

    @property
    def are_samples(self) -> bool:
        return len(self) == self.edges[-1]

    @cached_property
    def averaging(self) -> sparse.csr_array:
        """readings × samples"""
        sizes, samples = np.diff(self.edges), self.edges[-1]
        return sparse.csr_array((np.repeat(1 / sizes, sizes), np.arange(samples), self.edges))

    def means(self, values: np.ndarray, readings: slice = slice(None)) -> np.ndarray:
        """… × `readings`, from … × the samples of those readings."""
        if self.are_samples:
            return values
        starts, ends = self.edges[:-1][readings], self.edges[1:][readings]
        return np.add.reduceat(values, starts - starts[0], axis=-1) / (ends - starts)

    def rows(self, readings: np.ndarray) -> np.ndarray:
        """The samples of some readings."""
        return self.averaging[readings].indices
