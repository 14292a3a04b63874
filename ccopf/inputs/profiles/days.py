"""The days of a study's data: which are whole, and which only repeat another."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

_WHOLE = 0.8
"""A day is whole if it has this share of a usual day's readings, as measured."""
_FILLED = -1


@dataclass(frozen=True)
class Days:
    """All but `of_row` are by day."""

    dates: pd.DatetimeIndex
    of_row: np.ndarray
    content: np.ndarray
    """A number that is the same for days whose readings are, or `_FILLED`."""

    @classmethod
    def of(
        cls, time: pd.DatetimeIndex, tables: Sequence[np.ndarray], filled: np.ndarray | None = None
    ) -> "Days":
        """`tables` are rows × readings. `filled` is the share of each row's readings that fill a gap."""
        of_row, dates = pd.factorize(time.normalize())
        order, ends = np.argsort(of_row, kind="stable"), np.cumsum(np.bincount(of_row))
        digests = [
            hashlib.sha256(b"".join(table[rows].tobytes() for table in tables)).hexdigest()
            for rows in np.split(order, ends[:-1])
        ]
        content = pd.factorize(np.array(digests))[0]
        if filled is not None:
            content[np.bincount(of_row, filled) > (1 - _WHOLE) * np.bincount(of_row)] = _FILLED
        return cls(dates, of_row, content)

    @property
    def usual_rows(self) -> int:
        return int(np.quantile(np.bincount(self.of_row), 0.75, method="higher"))

    @property
    def whole(self) -> np.ndarray:
        """Their positions."""
        has_its_rows = np.bincount(self.of_row) >= _WHOLE * self.usual_rows
        return np.flatnonzero(has_its_rows & (self.content != _FILLED))

    @property
    def unique(self) -> np.ndarray:
        """The positions of the whole days that no other day repeats. Only these can test anything."""
        return np.intersect1d(self.whole, np.flatnonzero(~pd.Index(self.content).duplicated(keep=False)))

    def new(self, judged: pd.DatetimeIndex, fitted: pd.DatetimeIndex) -> int:
        """How many different whole days the `judged` dates hold that the `fitted` ones do not."""
        contents = self.content[self.whole][self.dates[self.whole].isin(judged)]
        return len(np.setdiff1d(contents, self.content[self.dates.isin(fitted)]))
