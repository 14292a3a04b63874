"""A problem on a few of its samples, for the long early steps on a large feeder.

A few samples put each limit's critical reading in a slightly different place than all samples do. So their
limits are shifted until the two agree: at first by the run that the search starts from, and later by the
prediction, which covers every sample at no cost in power flows.
"""

from dataclasses import replace

import numpy as np

from ccopf.methods.direct import tolerances
from ccopf.methods.direct.problem import Problem, Round
from ccopf.methods.direct.stages import Stage, as_start

_LEAST_NODES = 1000
"""On a smaller feeder, choosing the settings takes as long as the power flows do."""
_SAMPLES_A_PERIOD = 360
"""The cost is predicted on about as many, and 5 % of them are still 18 readings."""
_LEAST_SAVING = 3
"""Thinning adds a round or two, so it must divide the number of samples by at least this."""


def is_worth_thinning(problem: Problem, nodes: int) -> bool:
    return nodes >= _LEAST_NODES and len(problem.samples) >= _LEAST_SAVING * _size(problem)


class Thinned:
    """The `problem` on a few samples, and the `first` round on those. Making it takes no power flow."""

    def __init__(self, whole: Problem, first: Round) -> None:
        self._whole, self._first_of_whole = whole, first
        samples = whole.samples.thinned(_size(whole))
        run = first.run.take(whole.samples.index.isin(samples.index))
        period = whole.start.period_of(samples.index)
        constraints = [own.on_fewer(samples.index, period) for own in whole.constraints]
        self.problem = replace(whole, samples=samples, constraints=constraints).shifted(run, first.excess)
        self.first = self.problem.judged(first.number, first.choice, first.controls, run, first.prices)

    def corrected_at(self, found: Round, stage: Stage) -> tuple[Problem, Round]:
        """The problem and the round `found`, with the limits shifted to agree with all samples there."""
        of_all = _predicted_excess(self._whole, self._first_of_whole, stage, found)
        of_few = _predicted_excess(self.problem, self.first, stage, found)
        with np.errstate(invalid="ignore"):
            drift = np.nan_to_num(of_all - of_few, posinf=0, neginf=0)
        # Only the limits that bind get spare room: another may be just as near, with no setting to move it.
        is_binding = found.prices > 0
        spare_pu = tolerances.SPARE_PU * is_binding
        problem = self.problem.shifted(found.run, found.excess + drift + spare_pu)
        return problem, problem.judged(found.number, found.choice, found.controls, found.run, found.prices)


def _predicted_excess(problem: Problem, first: Round, stage: Stage, found: Round) -> np.ndarray:
    """periods × limits: at the settings of `found`, as predicted from the first round."""
    step = problem.step_from(as_start(problem, stage, first), stage.fleet, cushion=0)
    return step.predict(found.choice, found.prices).excess


def _size(problem: Problem) -> int:
    return _SAMPLES_A_PERIOD * len(problem.start.starts)
