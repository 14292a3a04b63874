"""The days of a study's data: which are whole, and which only repeat another."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

_WHOLE = 0.8
"""A day is whole if it has this share of a usual day's readings, as measured."""


@dataclass(frozen=True)
class Days:
    """The days of a table of readings. Arrays are by day, except `of_row`, which gives each row's day."""

    dates: pd.DatetimeIndex
    of_row: np.ndarray
    digests: np.ndarray
    """A hash of the day's readings, which identifies the day even under another date."""
    is_mostly_measured: np.ndarray
    lacks_hours: np.ndarray
    """Whether two hours in a row are missing or filled in, which other days have."""

    @classmethod
    def of(
        cls, time: pd.DatetimeIndex, tables: Sequence[np.ndarray], filled: np.ndarray | None = None
    ) -> "Days":
        """`tables` are rows × readings. `filled` is the share of each row's readings that fill a gap."""
        of_row, dates = pd.factorize(time.normalize())
        filled = np.zeros(len(time)) if filled is None else filled
        order, ends = np.argsort(of_row, kind="stable"), np.cumsum(np.bincount(of_row))
        digests = [
            hashlib.sha256(b"".join(table[rows].tobytes() for table in tables)).hexdigest()[:12]
            for rows in np.split(order, ends[:-1])
        ]
        by_hour = np.bincount(24 * of_row + time.hour, filled <= 1 - _WHOLE, 24 * len(dates)).reshape(-1, 24)
        is_lacking = by_hour < np.quantile(by_hour, 0.75, axis=0) / 2
        return cls(
            dates,
            of_row,
            np.array(digests),
            is_mostly_measured=np.bincount(of_row, filled) <= (1 - _WHOLE) * np.bincount(of_row),
            lacks_hours=(is_lacking[:, 1:] & is_lacking[:, :-1]).sum(axis=1) > 0,
        )

    @property
    def usual_rows(self) -> int:
        return int(np.quantile(np.bincount(self.of_row), 0.75, method="higher"))

    @property
    def has_most_rows(self) -> np.ndarray:
        """By day: whether it has most of a usual day's readings, be they measured or filled in."""
        return np.bincount(self.of_row) >= _WHOLE * self.usual_rows

    @property
    def whole(self) -> np.ndarray:
        """The positions of the days that have most of a usual day's readings, measured and not filled in."""
        return np.flatnonzero(self.has_most_rows & self.is_mostly_measured)

    @property
    def complete(self) -> np.ndarray:
        """The positions of the whole days that lack no stretch of hours."""
        return self.whole[~self.lacks_hours[self.whole]]

    @property
    def unique(self) -> np.ndarray:
        """The positions of the complete days that no other repeats. Only these can test anything."""
        measured = np.flatnonzero(self.is_mostly_measured)
        is_repeated = pd.Index(self.digests[measured]).duplicated(keep=False)
        return np.intersect1d(self.complete, measured[~is_repeated])
