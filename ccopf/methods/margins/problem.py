"""The paper's chance-constrained problem for one period: an OPF with margins, judged in OpenDSS."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ccopf.evaluation.band import Sides, VoltageBand
from ccopf.evaluation.risk import ChanceConstraint
from ccopf.evaluation.statistics import RunStatistics
from ccopf.evaluation.tally import LARGEST_EXCESS_PU, LimitStatus
from ccopf.methods.period import Period
from ccopf.methods.solution import Iteration
from ccopf.opf.opf import OpfFailed, Point

logger = logging.getLogger(__name__)

_BINDING_PU = 1e-5
"""A voltage this near its bound is at the bound, within the solver's tolerance."""


@dataclass(frozen=True)
class Attempt:
    """One solution of the OPF, and how its setpoints did in OpenDSS over the samples."""

    point: Point
    evaluation: RunStatistics
    standing: LimitStatus
    binding: np.ndarray
    """By limit: whether the OPF has reached its bound."""
    needed: np.ndarray
    """By limit: the margin, in pu, that the samples show to be needed."""

    @property
    def rank(self) -> tuple[bool, float]:
        return self.standing.rank(self.point.objective)


@dataclass(frozen=True)
class Problem:
    """The two steps that both methods repeat: solve the OPF with margins, and judge its setpoints."""

    period: Period
    limits: VoltageBand
    kvar_bounds: Sides
    chance: ChanceConstraint
    evaluate: Callable[[np.ndarray, str], RunStatistics]
    """Runs the period's samples in OpenDSS at some setpoints, under a name for the log."""
    label: str = ""
    """What its lines in the log start with."""

    def solve(self, margins: np.ndarray) -> Point:
        return self.period.solve_opf(self.limits.tightened(margins), self.kvar_bounds)

    def judge(self, point: Point, task: str) -> Attempt:
        evaluation = self.evaluate(point.kvar, task)
        if evaluation.failed == len(self.period.samples):
            raise self.period.monte_carlo.no_power_flow()
        room = self.limits.by_limit(
            point.voltage_pu - point.bounds.v_low, point.bounds.v_high - point.voltage_pu
        )
        binding, worst = room < _BINDING_PU, evaluation.worst.ranked()
        excess = worst.at(self.chance.critical_ranks(worst, evaluation.day, binding))
        risk = evaluation.risk(self.chance)
        needed = np.clip(excess - self.limits.excess(point.voltage_pu), 0, LARGEST_EXCESS_PU)
        return Attempt(point, evaluation, LimitStatus(risk <= self.chance.eps, risk, excess), binding, needed)


class Attempts:
    """One method's attempts at a problem. Only the best is kept in full."""

    best: Attempt
    first: LimitStatus
    """How the solution with no voltage margins meets the limits."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._chosen = problem, 0
        self._history: list[Iteration] = []
        self.stopped: str | None = None
        """Why the method stopped early, if it did."""

    def judge(self, point: Point) -> Attempt:
        number = len(self._history) + 1
        task = f"{self._problem.label}iteration {number}"
        attempt = self._problem.judge(point, task)
        if number == 1:
            self.first = attempt.standing
        if number == 1 or attempt.rank < self.best.rank:
            self.best, self._chosen = attempt, number
        risk, vuf = attempt.standing.risk, float(attempt.evaluation.vuf_pct.sum())
        period = self._problem.period
        miss_pu, samples = attempt.standing.miss_pu, len(period.samples)
        self._history.append(
            Iteration(period.start, number, point.objective, risk, vuf, miss_pu, samples=samples)
        )
        logger.info("%s: risk %.4f, total VUF %.3f %%", task, risk, vuf)
        return attempt

    @property
    def history(self) -> list[Iteration]:
        return [row._replace(chosen=row.iteration == self._chosen) for row in self._history]

    @contextmanager
    def until_the_solver_fails(self) -> Iterator[None]:
        """A failure after the first attempt ends the method, which keeps its best attempt so far."""
        try:
            yield
        except OpfFailed as failure:
            if not self._history:
                raise
            self.stopped = str(failure)
