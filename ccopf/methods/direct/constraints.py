"""The rules as the search holds them: each in each period of the day, on the samples that the search runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pandas as pd

from ccopf.evaluation.limits import Limits, RuleLimits, ranks_of
from ccopf.evaluation.order_statistics import Ranked, ranked
from ccopf.evaluation.readings import Readings
from ccopf.evaluation.risk import ChanceConstraint, Confidence
from ccopf.evaluation.tally import LimitStatus, chance_of
from cosim.data.block import Block

_WINDOW = 1 / 3
"""A quantile is smoothed over the order statistics within this share of its rank."""


@dataclass(frozen=True)
class Tails:
    """The worst readings of some limits, and the rank of each one's critical reading."""

    limits: np.ndarray
    """Their positions among the rule's limits, rising."""
    worst: Ranked
    critical: np.ndarray

    @property
    def excess(self) -> np.ndarray:
        return self.worst.at(self.critical)

    def windows(self, limits: np.ndarray, size: int) -> np.ndarray:
        """limits × `size`: the readings with a power flow that are ranked around each critical one."""
        columns = np.searchsorted(self.limits, limits)
        critical = self.critical[columns, None]
        ranks = np.round(critical + np.maximum(_WINDOW * critical, 1) * np.linspace(-1, 1, size)).astype(int)
        failed = np.isinf(self.worst.values[:, columns]).sum(axis=0)[:, None]
        return self.worst.rows[np.clip(ranks, failed, len(self.worst.rows) - 1), columns[:, None]]


@dataclass(frozen=True)
class Constraint:
    """One rule in one period."""

    limits: RuleLimits
    at: tuple[int, slice]
    """Where its limits stand in an array of periods × all limits."""
    rows: np.ndarray
    """The period's samples."""
    readings: Readings
    chance: ChanceConstraint
    ranks: np.ndarray | None = None
    """The rank of each limit's critical reading, if that is fixed beforehand. Otherwise `chance` decides."""

    def excess(self, limits: np.ndarray, values: np.ndarray) -> np.ndarray:
        """limits × readings, from the values at the places of those `limits` in the period's samples.

        A reading with no power flow is infinitely far beyond every limit.
        """
        excess = self.limits.excess(self.readings.means(values), limits)
        excess[:, np.isnan(excess[:1]).any(axis=0)] = np.inf
        return excess

    def tails(self, limits: np.ndarray, excess: np.ndarray, binding: np.ndarray) -> Tails:
        """Rank the readings of some `limits` by their `excess`. `binding` is a mask over all limits."""
        most = self.chance.most(len(self.readings)) if self.ranks is None else self.ranks[limits].max()
        worst = ranked(excess, most + 2 + int(_WINDOW * most))
        if self.ranks is not None:
            return Tails(limits, worst, self.ranks[limits])
        allowed = Ranked(*(part[: most + 1] for part in worst))
        return Tails(limits, worst, self.chance.critical_ranks(allowed, self.readings.day, binding[limits]))

    def standing(self, run: Block, binding: np.ndarray) -> LimitStatus:
        every = np.arange(len(self.limits))
        excess = self.excess(every, self.limits.quantity.values(run)[self.rows].T[self.limits.place])
        critical = self.tails(every, excess, binding).excess
        beyond = np.atleast_2d((excess > 0).any(axis=0)) if self.chance.joint else excess > 0
        if self.ranks is not None:
            risk = float(beyond.mean(axis=1).max()) if self.limits.own_shares is None else 0.0
            return LimitStatus(bool((critical <= 0).all()), risk, critical)
        midnights = np.flatnonzero(np.diff(self.readings.day, prepend=-1))
        by_day = np.add.reduceat(beyond, midnights, axis=1, dtype=np.int32).T
        risk = float(self.chance.risk(by_day, self.readings.by_day).max())
        return LimitStatus(risk <= self.chance.eps, risk, critical)

    def on_fewer(self, time: pd.DatetimeIndex, period: np.ndarray) -> "Constraint":
        """The same constraint on fewer samples. `period` is that of each sample at `time`."""
        rule, rows = self.limits.rule, np.flatnonzero(period == self.at[0])
        readings = Readings(time[rows], rule.window)
        shares = (
            np.full(len(self.limits), rule.share) if self.ranks is None else self.ranks / len(self.readings)
        )
        chance = chance_of(rule, readings, Confidence())
        return Constraint(self.limits, self.at, rows, readings, chance, ranks_of(shares, len(readings)))

    def shifted(self, run: Block, excess: np.ndarray) -> "Constraint":
        """The constraint with each limit moved, so that it has this `excess` in the `run`."""
        own = self.standing(run, np.zeros(len(excess), bool)).excess
        with np.errstate(invalid="ignore"):
            shift = np.nan_to_num(own - excess, posinf=0, neginf=0)
        return replace(self, limits=replace(self.limits, bound=self.limits.values(shift)))

    def calibrated(
        self, run: Block, excess: np.ndarray, share_beyond: np.ndarray, spare_pu: float
    ) -> "Constraint":
        """Made to agree with a check on every day seen, which had the same settings as `run`.

        That check gave each limit's `excess`, and the share of all readings beyond its critical one. Here the
        same share lies beyond the critical reading, and the limit moves until the excess is the same too.
        A limit that was broken moves in by `spare_pu` more.
        """
        same_ranks = replace(self, ranks=ranks_of(share_beyond, len(self.readings)))
        return same_ranks.shifted(run, excess + spare_pu * (excess > 0))


def constraints_of(
    limits: Sequence[Limits], time: pd.DatetimeIndex, period: np.ndarray, confidence: Confidence
) -> list[Constraint]:
    """One constraint for each rule in each period's `limits`. `period` is that of each sample at `time`."""
    constraints = []
    for i, of_period in enumerate(limits):
        rows = np.flatnonzero(period == i)
        for own, columns in of_period.with_columns():
            readings = Readings(time[rows], own.rule.window)
            chance = chance_of(own.rule, readings, confidence)
            constraints.append(
                Constraint(own, (i, columns), rows, readings, chance, own.own_ranks(len(readings)))
            )
    return constraints


def by_period(constraints: Sequence[Constraint], standings: Sequence[LimitStatus]) -> list[LimitStatus]:
    """The status of each period, from that of each constraint."""
    periods = groupby(zip(constraints, standings, strict=True), key=lambda pair: pair[0].at[0])
    return [LimitStatus.of_all([standing for _, standing in pairs]) for _, pairs in periods]
