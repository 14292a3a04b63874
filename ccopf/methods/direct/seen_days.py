"""Check settings on every day seen, and bring the search's working set into line with that.

A few thousand drawn samples miss the rare extremes of a year, and say little of each day or week. They also
give regulators another history than whole days do. So the search only steers by them, and this check decides.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ccopf.evaluation.evaluator import Activity
from ccopf.evaluation.statistics import Evaluation
from ccopf.evaluation.tally import Standing, Tally
from ccopf.methods.direct.constraints import NO_WORSE, Constraint, by_period, constraints_of
from ccopf.methods.task import Task
from cosim.data.block import Block
from cosim.data.controls import Controls
from cosim.data.samples import Samples

logger = logging.getLogger(__name__)

_NEAREST_LIMITS = 100
"""On each side of each rule, so many limits bring their worst reading into the working set."""
_VERY_NEAREST_LIMITS, _WORST_DAYS = 8, 5
"""And so many bring that of each of their worst days, one of which may become the worst."""


@dataclass(frozen=True)
class Check:
    """What OpenDSS made of some settings on every day seen. Its lists are by constraint."""

    evaluation: Evaluation
    standings: list[Standing]
    shares_beyond: list[np.ndarray]
    """By limit: the share of the readings that are worse than the critical one."""
    worst_rows: np.ndarray
    standing: Standing
    """In the worst period."""

    @property
    def vuf_pct(self) -> float:
        return float(self.evaluation.vuf_pct.sum())


class SeenDays:
    """`unity` is the check of unity power factor, which also tells which limits were broken before."""

    def __init__(self, task: Task, samples: Samples, unity: Controls) -> None:
        self._task, self._samples, self._evaluator = task, samples, task.evaluator
        self._period_of = unity.period_of
        self._constraints = self._constraints_on(samples)
        before = self.check(unity, None, "unity power factor")
        self._evaluator = task.evaluator.beside(before.evaluation)
        standings = []
        for i, (constraint, standing) in enumerate(zip(self._constraints, before.standings, strict=True)):
            limits = constraint.limits
            if limits.quantity.excuses_what_was:
                excused = limits.no_worse_than(standing.excess, NO_WORSE)
                excess = excused.excess(limits.values(standing.excess)[:, None])[:, 0]
                standing = Standing(bool((excess <= 0).all()), min(standing.risk, limits.rule.share), excess)
                self._constraints[i] = replace(constraint, limits=excused)
            standings.append(standing)
        worst = Standing.worst_of(by_period(self._constraints, standings))
        self.unity = replace(before, standings=standings, standing=worst)

    def check(self, controls: Controls, binding: np.ndarray | None, name: str) -> Check:
        """`binding` (periods × limits) says which limits held the search back. `name` is for the log."""
        samples, constraints = self._samples, self._constraints
        logger.info("checking %s on every day seen: %d samples", name, len(samples))
        tallies = [Tally(own.limits, samples.index, own.rows, ranks=True) for own in constraints]
        evaluation = self._evaluator.evaluate(samples, controls, Activity.MONTE_CARLO, "checking", tallies)
        if evaluation.failed == len(samples):
            raise self._evaluator.monte_carlo.no_power_flow()
        standings, shares, rows = [], [], []
        for constraint, tally in zip(constraints, tallies, strict=True):
            own_binding = None if binding is None else binding[constraint.at]
            standing, share_beyond = tally.standing(self._task.confidence, own_binding)
            standings.append(standing)
            shares.append(share_beyond)
            rows += _worst_rows(tally, standing)
        worst = Standing.worst_of(by_period(constraints, standings))
        return Check(evaluation, standings, shares, np.concatenate(rows), worst)

    def with_the_worst_of(self, check: Check, working: Samples) -> Samples:
        """The working set, with the worst readings of a check added."""
        is_kept = self._samples.index.isin(working.index)
        is_kept[check.worst_rows] = True
        return self._samples.take(is_kept)

    def constraints(
        self, check: Check, working: Samples, run: Block, spare_pu: float = 0.0
    ) -> list[Constraint]:
        """Those under which the `run` of the working set stands as the `check` did, less some spare room."""
        found = zip(self._constraints_on(working), check.standings, check.shares_beyond, strict=True)
        return [own.calibrated(run, standing.excess, share, spare_pu) for own, standing, share in found]

    def _constraints_on(self, samples: Samples) -> list[Constraint]:
        period = self._period_of(samples.index)
        return constraints_of(self._task.evaluator.limits, samples.index, period, self._task.confidence)


def _worst_rows(tally: Tally, standing: Standing) -> list[np.ndarray]:
    rows = []
    for side in tally.limits.rule.sides:
        limits = tally.limits.on_side(side)
        nearest = limits[np.argsort(-standing.excess[limits], kind="stable")]
        rows.append(tally.worst_rows(nearest[:_NEAREST_LIMITS], days=1))
        rows.append(tally.worst_rows(nearest[:_VERY_NEAREST_LIMITS], days=_WORST_DAYS))
    return rows
