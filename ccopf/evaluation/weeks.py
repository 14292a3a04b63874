"""The risk of a rule that must hold in each seven consecutive days."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ccopf.evaluation.risk import ChanceConstraint

WEEK_DAYS = 7
_SEASON_DAYS = 28


def has_a_whole_week(dates: pd.DatetimeIndex) -> bool:
    """Whether any seven of these days are consecutive."""
    spans = dates[WEEK_DAYS - 1 :] - dates[: max(len(dates) - WEEK_DAYS + 1, 0)]
    return bool((spans.days == WEEK_DAYS - 1).any())


def weekly_shares(counts: np.ndarray, rows: np.ndarray, dates: pd.DatetimeIndex) -> np.ndarray:
    """The share of violations in the seven days from each of `dates`: days × constraints, as `counts` is.

    A day that is missing counts as a usual one with no violation. But where the data hold no whole week, that
    would dilute every share, so the days that there are stand for it.
    """
    first = np.arange(len(dates))
    end = dates.searchsorted(dates + pd.Timedelta(days=WEEK_DAYS))
    broken, readings = (np.insert(np.cumsum(by_day, axis=0), 0, 0, axis=0) for by_day in (counts, rows))
    days = WEEK_DAYS if has_a_whole_week(dates) else (end - first).max()
    missing = (days - (end - first)) * np.median(rows)
    return (broken[end] - broken[first]) / (readings[end] - readings[first] + missing)[:, None]


@dataclass(frozen=True)
class WeeklyConstraint(ChanceConstraint):
    """The share is at most `eps` in every week of the days at `dates`."""

    dates: pd.DatetimeIndex = field(kw_only=True)

    def risk(self, counts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The worst week's share. With a confidence, also the bound for a new week of the worst season."""
        risk = weekly_shares(counts, rows, self.dates).max(axis=0)
        if self.confidence is not None:
            new_week = ChanceConstraint(self.eps, self.confidence, WEEK_DAYS)
            last = max(len(rows) - _SEASON_DAYS, 0)
            for start in {*range(0, last, WEEK_DAYS), last}:
                season = slice(start, start + _SEASON_DAYS)
                risk = np.maximum(risk, new_week.risk(counts[season], rows[season]))
        return risk

    def allowed(self, worst_days: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """By bisection on the number of worst samples that break each limit."""
        depth, width = worst_days.shape
        cells = worst_days * width + np.arange(width)
        holding, breaking = np.zeros(width, int), np.full(width, depth)
        while (breaking - holding > 1).any():
            tried = (holding + breaking) // 2
            counts = np.bincount(cells[np.arange(depth)[:, None] < tried], minlength=len(rows) * width)
            holds = self.risk(counts.reshape(len(rows), width), rows) <= self.eps
            holding, breaking = np.where(holds, tried, holding), np.where(holds, breaking, tried)
        return holding
