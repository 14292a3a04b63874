"""Where a search starts or ends: some settings, and how well they meet the rules on the days seen."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from ccopf.evaluation.evaluator import Activity
from ccopf.evaluation.limits import Limits
from ccopf.evaluation.no_worse import no_longer_excused, no_worse_than, within_the_rule
from ccopf.evaluation.tally import LimitStatus, tallies_by_period
from ccopf.methods.direct.constraints import Constraint, by_period, constraints_of
from ccopf.methods.direct.seen_days import AllDaysCheck, SeenDays
from ccopf.methods.task import Task
from cosim.data.block import Block
from cosim.data.controls import Controls
from cosim.data.samples import Samples


@dataclass(frozen=True)
class Position:
    controls: Controls
    samples: Samples
    """The working set."""
    run: Block
    constraints: Sequence[Constraint]
    check: AllDaysCheck | None
    """The check on every day seen, if the task needs one."""
    limits: Limits
    """The limits of the first period. The other periods have theirs at the same places."""
    seen_days: SeenDays | None
    """Made for today's settings, like the limits, since what is overloaded today only has to get no worse."""

    @classmethod
    def today(cls, task: Task, controls: Controls, name: str) -> "Position":
        """`name` is for the log."""
        if task.seen is not None:
            seen_days = SeenDays(task, task.seen, controls, name)
            return cls._checked(task, controls, task.samples, seen_days, seen_days.today, name)
        run, period = _run(task, task.samples, controls, name), controls.period_of(task.samples.index)
        limits = _limits_beside(run, task, period, task.evaluator.tolerance(controls).in_a_search)
        constraints = constraints_of(limits, task.samples.index, period, task.confidence)
        return cls(controls, task.samples, run, constraints, None, limits[0], None)

    def at(self, task: Task, controls: Controls, name: str) -> "Position":
        """Other settings, under the same limits."""
        if self.seen_days is None:
            return replace(self, controls=controls, run=_run(task, self.samples, controls, name))
        check = self.seen_days.check(controls, None, name)
        return self._checked(task, controls, self.samples, self.seen_days, check, name)

    def moved_to(
        self, controls: Controls, samples: Samples, run: Block, check: AllDaysCheck | None
    ) -> "Position":
        """Settings that a search has run and checked."""
        constraints = self.constraints
        if self.seen_days and check:
            constraints = self.seen_days.constraints(check, samples, run)
        return replace(
            self, controls=controls, samples=samples, run=run, constraints=constraints, check=check
        )

    def holding_what_is_mended(self, task: Task) -> "Position":
        """An overload that these settings have ended is excused no longer, so that later ones keep it so."""
        excess = self.standing.excess
        mended = np.concatenate([within_the_rule(own, excess[at]) for own, at in self.limits.with_columns()])
        if not mended.any():
            return self

        def tightened(limits: Limits) -> Limits:
            return Limits(tuple(no_longer_excused(own, mended[at]) for own, at in limits.with_columns()))

        if self.seen_days is None:
            constraints = [
                replace(own, limits=no_longer_excused(own.limits, mended[own.at[1]]))
                for own in self.constraints
            ]
            return replace(self, limits=tightened(self.limits), constraints=constraints)
        seen_days = copy.copy(self.seen_days)
        seen_days.limits = [tightened(limits) for limits in seen_days.limits]
        return replace(self, seen_days=seen_days).at(task, self.controls, "the overloads that are mended")

    @cached_property
    def periods(self) -> list[LimitStatus]:
        if self.check:
            return self.check.periods
        standings = [own.standing(self.run, np.zeros(len(own.limits), bool)) for own in self.constraints]
        return by_period(self.constraints, standings)

    @property
    def standing(self) -> LimitStatus:
        return LimitStatus.worst_of(self.periods)

    @classmethod
    def _checked(
        cls,
        task: Task,
        controls: Controls,
        samples: Samples,
        seen_days: SeenDays,
        check: AllDaysCheck,
        name: str,
    ) -> "Position":
        samples = seen_days.with_the_worst_of(check, samples)
        run = _run(task, samples, controls, name)
        constraints = seen_days.constraints(check, samples, run)
        return cls(controls, samples, run, constraints, check, seen_days.limits[0], seen_days)


def _run(task: Task, samples: Samples, controls: Controls, name: str) -> Block:
    run = task.evaluator.run(samples, controls, Activity.MONTE_CARLO, f"round 1, {name}")
    if not run.converged.any():
        raise task.evaluator.monte_carlo.no_power_flow()
    return run


def _limits_beside(today: Block, task: Task, period: np.ndarray, tolerance: float) -> list[Limits]:
    """By period."""
    limits = [task.evaluator.limits] * len(task.periods)
    if not task.evaluator.limits.need_today:
        return limits
    tallies = tallies_by_period(limits, task.samples.index, period)
    for tally in chain(*tallies):
        tally.add(today)
    return no_worse_than(tallies, task.confidence, tolerance)
