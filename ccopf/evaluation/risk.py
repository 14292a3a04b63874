"""How often limits are broken, and how sure one can be of that. The day is the independent unit.

Counts are days × constraints, and `rows` holds the number of samples of each day.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ccopf.evaluation.order_statistics import Ranked

INTERVAL_LEVEL = 0.95
_WORST_DAYS = 5
"""The tail of a daily maximum is estimated from so many days."""


class Confidence(NamedTuple):
    """How sure a study must be that its rules hold on new days, and on how many."""

    level: float | None = None
    horizon_days: int = 1


@dataclass(frozen=True)
class ChanceConstraint:
    """The `risk` of each limit, or with `joint` of all together, is at most `eps`."""

    eps: float
    confidence: float | None = None
    horizon_days: int = 1
    joint: bool = False

    def risk(self, counts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The share of violating samples; with a confidence, a bound on that share over days to come.

        The bound is mean + t·sd·√(1/n + 1/H) of the n daily shares, for a horizon of H days.
        """
        daily = counts / rows[:, None]
        return self._bound(counts.sum(axis=0), daily.sum(axis=0), (daily**2).sum(axis=0), rows)

    def critical_ranks(self, worst: Ranked, day: np.ndarray, binding: np.ndarray) -> np.ndarray:
        """For each limit, the rank of the worst sample that must still be within it, given each sample's day.

        `worst` ranks the excesses. A `binding` limit holds the optimiser back, so under a joint constraint it
        will use up whatever it is allowed; the others are expected to stay as they are.
        """
        if not self.joint:
            return self.allowed(day[worst.rows], np.bincount(day))
        breaking = np.where(binding, len(worst.values), (worst.values > 0).sum(axis=0))
        return np.full(len(breaking), self.allowed_jointly(worst.rows, breaking, day))

    def allowed(self, worst_days: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """How many of its worst samples may break each limit, given their days (rank × constraints)."""
        depth, width = worst_days.shape
        if self.confidence is None:
            return np.full(width, min(self.most(int(rows.sum())), depth - 1))
        daily, total, squares = np.zeros((len(rows), width)), np.zeros(width), np.zeros(width)
        allowed, holding, each = np.zeros(width, int), np.ones(width, bool), np.arange(width)
        for rank, day in enumerate(worst_days[:-1], start=1):
            step = 1 / rows[day]
            total, squares = total + step, squares + step * (2 * daily[day, each] + step)
            daily[day, each] += step
            holding &= self._bound(np.full(width, rank), total, squares, rows) <= self.eps
            allowed += holding
        return allowed

    def allowed_jointly(self, worst_rows: np.ndarray, breaking: np.ndarray, day: np.ndarray) -> int:
        """The most samples that each limit may lose, so that all those samples together are within ε.

        `worst_rows` is rank × constraints; limit c is expected to lose no more than `breaking[c]` anyway.
        """
        depth, rows = len(worst_rows), np.bincount(day)
        rank, limit = np.nonzero(np.arange(depth)[:, None] < breaking)
        first_lost_at = np.full(len(day), depth)
        np.minimum.at(first_lost_at, worst_rows[rank, limit], rank)
        lost = np.zeros((len(rows), depth + 1))
        np.add.at(lost, (day, first_lost_at), 1)
        holds = self.risk(lost.cumsum(axis=1)[:, : depth - 1], rows) <= self.eps
        return int(np.logical_and.accumulate(holds).sum())

    def most(self, samples: int) -> int:
        """⌊ε·M⌋, safe against rounding."""
        count = int(self.eps * samples) + 1
        while count / samples > self.eps:
            count -= 1
        return count

    def _bound(
        self, count: np.ndarray, total: np.ndarray, squares: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        share, n = count / rows.sum(), len(rows)
        if self.confidence is None:
            return share
        deviation = np.sqrt(np.maximum(squares - total**2 / n, 0) / (n - 1))
        t = special.stdtrit(n - 1, (1 + self.confidence) / 2)
        return np.maximum(share, total / n + t * deviation * np.sqrt(1 / n + 1 / self.horizon_days))


def margin_for_new_days(daily_worst: np.ndarray, confidence: Confidence) -> np.ndarray:
    """How far the worst value of the days to come may pass the worst of the n days seen (n × constraints).

    The top of a daily maximum's distribution is taken as exponential, with a scale that is the mean by which
    the k worst days exceed the next. One of H new days then passes the worst seen by c scales with odds of
    about (H/n)·(1 + c/k)^−k. The margin sets those to (1 − C)/C. That is approximate.
    """
    assert confidence.level is not None
    days = len(daily_worst)
    top = -np.sort(-daily_worst, axis=0)[:_WORST_DAYS]
    k = len(top) - 1
    with np.errstate(invalid="ignore"):  # a day with no power flow has no maximum
        scale = np.nan_to_num((top[:-1] - top[-1]).mean(axis=0), posinf=0)
    odds = confidence.horizon_days / days * confidence.level / (1 - confidence.level)
    return max(k * (odds ** (1 / k) - 1), 0) * scale


def interval(counts: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
    """A 95 % interval for the long-run share of one constraint, from its violations on each day.

    It is Korn and Graubard's: Clopper–Pearson, on the number of independent samples that would give the
    scatter seen between days, lowered further for how few days that scatter rests on.
    """
    days, samples, tail = len(rows), rows.sum(), (1 - INTERVAL_LEVEL) / 2
    if days < 2:
        return 0.0, 1.0
    share = counts.sum() / samples
    variance = days / (days - 1) * np.sum((counts - share * rows) ** 2) / samples**2
    effective = min(share * (1 - share) / variance, samples) if variance > 0 else samples
    effective *= (special.ndtri(tail) / special.stdtrit(days - 1, tail)) ** 2
    broken, held = share * effective, (1 - share) * effective
    low = special.betaincinv(broken, held + 1, tail) if share > 0 else 0.0
    high = special.betaincinv(broken + 1, held, 1 - tail) if share < 1 else 1.0
    return float(low), float(high)
