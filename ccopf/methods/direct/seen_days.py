"""Check settings on every day seen, and bring the search's working set into line with that.

A few thousand drawn samples miss the rare extremes of a year, and say little of each day or week. They also
give regulators another history than whole days do. So the search only steers by them, and this check decides.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.evaluation.limits import Limits
from ccopf.evaluation.no_worse import no_worse_than
from ccopf.evaluation.statistics import RunStatistics
from ccopf.evaluation.tally import LimitStatus, Tally, tallies_by_period
from ccopf.methods.direct.constraints import Constraint, constraints_of
from ccopf.methods.task import Task
from cosim.data.block import Block
from cosim.data.controls import Controls
from cosim.data.samples import Samples

logger = logging.getLogger(__name__)

_NEAREST_LIMITS = 100
"""On each side of each rule, the worst readings of this many limits are added to the working set."""
_VERY_NEAREST_LIMITS, _WORST_DAYS = 8, 5
"""For the very nearest limits, the worst readings of several days are added: any may become the worst."""


RuleCheck = tuple[LimitStatus, np.ndarray]
"""The status of one rule in one period, and each limit's share of readings beyond its critical one."""


@dataclass(frozen=True)
class AllDaysCheck:
    """What OpenDSS made of some settings on every day seen."""

    evaluation: RunStatistics
    findings: list[list[RuleCheck]]
    """periods × rules"""
    worst_rows: np.ndarray

    @property
    def periods(self) -> list[LimitStatus]:
        return [LimitStatus.of_all([own for own, _ in rules]) for rules in self.findings]

    @property
    def standing(self) -> LimitStatus:
        return LimitStatus.worst_of(self.periods)

    @property
    def vuf_pct(self) -> float:
        return float(self.evaluation.vuf_pct.sum())


class SeenDays:
    """`today` is the check of today's settings, which also tells which limits are broken already."""

    def __init__(self, task: Task, samples: Samples, today: Controls, name: str) -> None:
        self._task, self._samples, self._period_of = task, samples, today.period_of
        as_ruled = [task.evaluator.limits] * len(task.periods)
        evaluation, tallies = self._run(task.evaluator, as_ruled, today, name)
        self._evaluator = task.evaluator.beside(evaluation)
        self.limits = no_worse_than(tallies, task.confidence, task.evaluator.tolerance(today).in_a_search)
        """By period."""
        self.today_with_overloads_excused = evaluation
        if any(limits.excused for limits in self.limits):
            self.today_with_overloads_excused, tallies = self._run(
                self._evaluator, self.limits, today, f"{name}, with what is overloaded excused,"
            )
        self.today = self._judged(evaluation, tallies, None)

    def check(self, controls: Controls, binding: np.ndarray | None, name: str) -> AllDaysCheck:
        """`binding` (periods × limits) says which limits held the search back. `name` is for the log."""
        return self._judged(*self._run(self._evaluator, self.limits, controls, name), binding)

    def with_the_worst_of(self, check: AllDaysCheck, working: Samples) -> Samples:
        """The working set, with the worst readings of a check added."""
        is_kept = self._samples.index.isin(working.index)
        is_kept[check.worst_rows] = True
        return self._samples.take(is_kept)

    def constraints(
        self, check: AllDaysCheck, working: Samples, run: Block, spare_pu: float = 0.0
    ) -> list[Constraint]:
        """Constraints on the working set, shifted so that its `run` agrees with the `check` on every day."""
        period, findings = self._period_of(working.index), chain(*check.findings)
        constraints = constraints_of(self.limits, working.index, period, self._task.confidence)
        return [
            own.calibrated(run, standing.excess, share_beyond, spare_pu)
            for own, (standing, share_beyond) in zip(constraints, findings, strict=True)
        ]

    def _run(
        self, evaluator: Evaluator, limits: Sequence[Limits], controls: Controls, name: str
    ) -> tuple[RunStatistics, list[list[Tally]]]:
        samples = self._samples
        logger.info("checking %s on every day seen: %d samples", name, len(samples))
        tallies = tallies_by_period(limits, samples.index, self._period_of(samples.index))
        evaluation = evaluator.evaluate(
            samples, controls, Activity.MONTE_CARLO, "checking", [*chain(*tallies)]
        )
        if evaluation.failed == len(samples):
            raise evaluator.monte_carlo.no_power_flow()
        return evaluation, tallies

    def _judged(
        self, evaluation: RunStatistics, tallies: list[list[Tally]], binding: np.ndarray | None
    ) -> AllDaysCheck:
        findings: list[list[RuleCheck]] = []
        rows = []
        for period, of_period in enumerate(tallies):
            findings.append([])
            for tally, (_, columns) in zip(of_period, self.limits[period].with_columns(), strict=True):
                found = tally.standing(
                    self._task.confidence, None if binding is None else binding[period, columns]
                )
                findings[-1].append(found)
                rows += _worst_rows(tally, found[0])
        return AllDaysCheck(evaluation, findings, np.concatenate(rows))


def _worst_rows(tally: Tally, standing: LimitStatus) -> list[np.ndarray]:
    rows = []
    for side in tally.limits.rule.sides:
        limits = tally.limits.on_side(side)
        nearest = limits[np.argsort(-standing.excess[limits], kind="stable")]
        rows.append(tally.worst_rows(nearest[:_NEAREST_LIMITS], days=1))
        rows.append(tally.worst_rows(nearest[:_VERY_NEAREST_LIMITS], days=_WORST_DAYS))
    return rows
