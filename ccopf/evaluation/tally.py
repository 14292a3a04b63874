"""Count how often a run breaks one rule, block by block."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ccopf.evaluation.figures import Compliance, Extreme
from ccopf.evaluation.limits import Limits, RuleLimits, ranks_of
from ccopf.evaluation.order_statistics import WorstSamples
from ccopf.evaluation.readings import Readings
from ccopf.evaluation.risk import ChanceConstraint, Confidence, margin_for_new_days
from ccopf.evaluation.rules import Rule, Side
from ccopf.evaluation.weeks import WEEK_DAYS, WeeklyConstraint, weekly_shares
from cosim.data.block import Block

LARGEST_EXCESS_PU = 0.5
"""Stands in for the excess of a sample with no power flow, which is infinite."""


@dataclass(frozen=True)
class LimitStatus:
    """Whether some controls meet some limits on the days seen, and by how much."""

    meets: bool
    risk: float
    """The worst limit's share of readings beyond it; with a confidence, the bound on that share."""
    excess: np.ndarray
    """By limit: how far beyond it the *critical* reading is, which is the worst that must be within it."""

    @property
    def fails_too_often(self) -> bool:
        """Whether the samples with no power flow break a limit by themselves. Its excess is then infinite."""
        return not np.isfinite(self.excess).all()

    @property
    def lack_pu(self) -> float:
        """The sum of the excesses of the broken limits."""
        return float(np.clip(self.excess, 0, LARGEST_EXCESS_PU).sum())

    @property
    def miss_pu(self) -> float:
        """The excess of the worst limit, or 0 if all are met."""
        return 0.0 if self.meets else float(np.clip(self.excess.max(), 0, LARGEST_EXCESS_PU))

    def rank(self, cost: float) -> tuple[bool, float]:
        """The least is the best: the cheapest that meets the limits, or else the nearest miss."""
        return (False, cost) if self.meets else (True, self.lack_pu)

    @classmethod
    def of_all(cls, rules: "list[LimitStatus]") -> "LimitStatus":
        """The status of all rules together, from that of each."""
        excess = np.concatenate([rule.excess for rule in rules])
        return cls(all(rule.meets for rule in rules), max(rule.risk for rule in rules), excess)

    @classmethod
    def worst_of(cls, periods: "list[LimitStatus]") -> "LimitStatus":
        return replace(cls.of_all(periods), excess=np.max([period.excess for period in periods], axis=0))


def chance_of(rule: Rule, readings: Readings, confidence: Confidence) -> ChanceConstraint:
    if rule.per and rule.share:
        return WeeklyConstraint(rule.share, *confidence, dates=readings.dates)
    return ChanceConstraint(rule.share, *confidence, rule.joint)


class Tally:
    """The count for samples at `time`, or only for their `rows`. With `ranks`, it can give a `standing`.

    A reading with no power flow is beyond every limit.
    """

    def __init__(
        self, limits: RuleLimits, time: pd.DatetimeIndex, rows: np.ndarray | None = None, *, ranks: bool
    ) -> None:
        self.limits, self.rows = limits, np.arange(len(time)) if rows is None else rows
        self.readings = Readings(time[self.rows], limits.rule.window)
        shape = (len(self.readings.dates), len(limits))
        self._beyond, self._beyond_anywhere = np.zeros(shape, np.int32), np.zeros((shape[0], 1), np.int32)
        self._daily_worst, self._daily_worst_reading = np.full(shape, -np.inf), np.zeros(shape, np.int32)
        self._own_ranks = limits.own_ranks(len(self.readings))
        if self._own_ranks is None:
            depth = ChanceConstraint(limits.rule.share).most(len(self.readings)) + 1
        else:
            depth = self._own_ranks.max() + 1
        self._worst = WorstSamples(depth, len(limits) if ranks else 0)
        self._ranks, self._samples_seen, self._readings_done = ranks, 0, 0
        self._unfinished = np.empty((len(limits), 0))
        """limits × the samples of a reading that goes on in the next block."""

    def add(self, block: Block) -> None:
        first, end = self.rows.searchsorted([self._samples_seen, self._samples_seen + len(block)])
        values = self.limits.quantity.values(block).T[self.limits.place]
        if end - first < len(block):
            values = values[:, self.rows[first:end] - self._samples_seen]
        if self._unfinished.size:
            values = np.hstack([self._unfinished, values])
        self._samples_seen += len(block)

        edges = self.readings.edges
        complete = slice(self._readings_done, int(edges.searchsorted(end, side="right")) - 1)
        used = edges[complete.stop] - edges[complete.start]
        self._unfinished, self._readings_done = values[:, used:].copy(), complete.stop
        if used:
            self._count(self.limits.excess(self.readings.means(values[:, :used], complete)), complete)

    def _count(self, excess: np.ndarray, readings: slice) -> None:
        """`excess` is limits × `readings`."""
        failed, days, each = np.isnan(excess[0]), self.readings.day[readings], np.arange(len(excess))
        excess[:, failed] = -np.inf
        beyond = (excess > 0) | failed
        starts = np.flatnonzero(np.diff(days, prepend=-1))
        for day, start, end in zip(days[starts], starts, [*starts[1:], len(days)], strict=True):
            self._beyond[day] += np.count_nonzero(beyond[:, start:end], axis=1)
            self._beyond_anywhere[day] += beyond[:, start:end].any(axis=0).sum()
            worst = start + excess[:, start:end].argmax(axis=1)
            is_worse = excess[each, worst] > self._daily_worst[day]
            self._daily_worst[day, is_worse] = excess[each, worst][is_worse]
            self._daily_worst_reading[day, is_worse] = readings.start + worst[is_worse]
        if self._ranks:
            excess[:, failed] = np.inf
            self._worst.add(excess.T)

    def with_excused(self, limits: RuleLimits) -> "Tally":
        """This finished count, as it would be under `limits` that are raised for the excused places.

        That needs no new run. A raised limit is above its critical reading, so every reading that is still
        beyond it is among the worst ones, which were kept.
        """
        # 1. Each excess falls by as much as its limit was raised.
        raised_by = self.limits.excess(limits.bound[:, None])[:, 0]
        other = copy.copy(self)
        other.limits = limits
        other._worst = self._worst.lowered(raised_by)
        other._daily_worst = self._daily_worst - raised_by

        # 2. Count each excused limit anew, by day, from its worst readings.
        worst = other._worst.ranked()
        other._beyond = self._beyond.copy()
        for limit in np.flatnonzero(limits.excused):
            still_beyond = worst.rows[worst.values[:, limit] > 0, limit]
            days = self.readings.day[still_beyond]
            other._beyond[:, limit] = np.bincount(days, minlength=len(self.readings.dates))
        return other

    @property
    def shares(self) -> np.ndarray:
        """By limit: the share of all readings that are beyond it."""
        return self._beyond.sum(axis=0) / len(self.readings)

    def standing(
        self, confidence: Confidence, binding: np.ndarray | None = None
    ) -> tuple[LimitStatus, np.ndarray]:
        """The rule's status, and by limit the share of all readings that are worse than the critical one."""
        rule, readings, worst = self.limits.rule, self.readings, self._worst.ranked()
        if self._own_ranks is not None:
            excess = worst.at(self._own_ranks)
            return LimitStatus(bool((excess <= 0).all()), 0.0, excess), self._own_ranks / len(readings)
        chance = chance_of(rule, readings, confidence)
        binding = np.zeros(len(self.limits), bool) if binding is None else binding
        ranks = chance.critical_ranks(worst, readings.day, binding)
        risk = chance.risk(self._beyond_anywhere if rule.joint else self._beyond, readings.by_day).max()
        excess, meets = worst.at(ranks), risk <= rule.share
        if confidence.level and allows_nothing(rule, readings, confidence):
            excess = excess + margin_for_new_days(self._daily_worst, confidence)
            meets = (excess <= 0).all()
        return LimitStatus(bool(meets), float(risk), excess), ranks / len(readings)

    def worst_rows(self, limits: np.ndarray, days: int) -> np.ndarray:
        """The samples of the worst reading on each of the worst `days` of some limits."""
        worst_days = np.argsort(-self._daily_worst[:, limits], axis=0, kind="stable")[:days]
        return self.rows[self.readings.rows(np.unique(self._daily_worst_reading[worst_days, limits]))]

    def compliance(self, position: int, side: Side) -> Compliance:
        """The table row for one side of the rule, which has this `position` among the study's rules."""
        limits, readings, rule = self.limits, self.readings, self.limits.rule
        by_week = rule.per is not None and limits.own_shares is None
        shares = (
            weekly_shares(self._beyond, readings.by_day, readings.dates) if by_week else self.shares[None]
        )
        share, worst = shares.max(axis=0), self._daily_worst.max(axis=0)
        allowed = np.full(len(limits), rule.share) if limits.own_shares is None else limits.own_shares

        of_side = limits.on_side(side)
        broken = of_side[share[of_side] > allowed[of_side]]
        not_excused = of_side[~limits.excused[of_side]]
        candidates = next(some for some in (broken, not_excused, of_side) if len(some))
        at = max(candidates, key=lambda limit: (share[limit], worst[limit]))

        shown_share = self._beyond_anywhere.sum() / len(readings) if rule.joint else share[at]
        own = self._extreme(at)
        furthest = max(broken, key=worst.__getitem__, default=at)
        return Compliance(
            rule=position,
            side=side,
            limit=limits.bound[at],
            allowed=allowed[at],
            share=shown_share,
            where=limits.quantity.places[limits.place[at]],
            holds=bool(shown_share <= allowed[at]),
            excused=bool(limits.excused[at]),
            places_broken=len(broken),
            worst=own.value if own else None,
            when=own.when if own else None,
            further=self._extreme(furthest) if worst[furthest] > worst[at] else None,
            week=f"{readings.dates[shares[:, at].argmax()]:%Y-%m-%d}" if by_week and share[at] else None,
        )

    def _extreme(self, limit: int) -> Extreme | None:
        """Its reading that is furthest out; or None if some reading has no power flow."""
        limits, day = self.limits, self._daily_worst[:, limit].argmax()
        if not np.isfinite(self._daily_worst[day, limit]):
            return None
        return Extreme(
            where=limits.quantity.places[limits.place[limit]],
            value=limits.values(self._daily_worst[day])[limit],
            when=f"{self.readings.time[self._daily_worst_reading[day, limit]]:%Y-%m-%d %H:%M}",
        )


def critical_excess(limits: RuleLimits, which: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The critical excess of some limits, from their `values` (limits × samples), sample by sample.

    That ignores a rule's means, weeks and confidence, so only its change from one run to another counts.
    """
    excess = np.nan_to_num(limits.excess(values, which), nan=LARGEST_EXCESS_PU)
    shares = np.full(len(limits), limits.rule.share) if limits.own_shares is None else limits.own_shares
    ranks = excess.shape[1] - 1 - ranks_of(shares[which], excess.shape[1])
    return np.sort(excess, axis=1)[np.arange(len(which)), ranks]


def tallies_by_period(
    limits: Sequence[Limits], time: pd.DatetimeIndex, period: np.ndarray
) -> list[list[Tally]]:
    """periods × rules, from each period's `limits`, for samples at `time` that fall in each `period`."""
    return [
        [Tally(own, time, np.flatnonzero(period == i), ranks=True) for own in of_period.by_rule]
        for i, of_period in enumerate(limits)
    ]


def allows_nothing(rule: Rule, readings: Readings, confidence: Confidence) -> bool:
    """Whether its share comes to less than one reading, in a week or in the days that a confidence is for."""
    days = WEEK_DAYS if rule.per else confidence.horizon_days
    return bool(rule.share * days * np.median(readings.by_day) < 1)
