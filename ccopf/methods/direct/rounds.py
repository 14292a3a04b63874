"""Run choices of settings in OpenDSS, and keep their history."""

import logging
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.evaluation.progress import duration
from ccopf.methods.direct.choice import Choice
from ccopf.methods.direct.cost import total_vuf
from ccopf.methods.direct.fleet import Fleet
from ccopf.methods.direct.problem import Problem, Round
from ccopf.methods.direct.stages import Stage
from ccopf.methods.solution import Iteration
from cosim.data.block import Block, hunting_elements
from cosim.data.controls import Controls
from cosim.data.samples import Samples
from cosim.montecarlo.stepper import TooManyFailures

logger = logging.getLogger(__name__)


class _LastRun(NamedTuple):
    samples: Samples
    fleet: Fleet
    choice: Choice
    run: Block

    def is_of(self, samples: Samples, fleet: Fleet, choice: Choice) -> bool:
        is_same_problem = samples is self.samples and fleet is self.fleet
        return is_same_problem and np.array_equal(choice.flat, self.choice.flat)


class Rounds:
    """The rounds of one search."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.next_number = evaluator, 1
        self.history: list[Iteration] = []
        self.hunting: dict[str, None] = {}
        """The elements whose controls hunted under some of the settings tried."""
        self._last_ended = time.perf_counter()
        self._last: _LastRun | None = None

    def run(
        self,
        problem: Problem,
        stage: Stage,
        choice: Choice,
        prices: np.ndarray,
        most_left: int,
        stops_on_failures: bool = False,
    ) -> Round:
        """Run a choice and judge it. `most_left` is for the log: how many more rounds the stage may take.

        If it `stops_on_failures`, it raises `TooManyFailures` as soon as many samples have failed.
        """
        evaluator = self.evaluator
        if stops_on_failures:
            evaluator = replace(evaluator, monte_carlo=evaluator.monte_carlo.giving_up_early())
        controls, task = problem.controls(stage.fleet, choice), f"{stage.name}, round {self.next_number}"
        # Taps and set voltages have few positions, so a small step can round to the same settings again.
        if self._last is None or not self._last.is_of(problem.samples, stage.fleet, choice):
            try:
                run = evaluator.run(problem.samples, controls, Activity.MONTE_CARLO, task)
            except TooManyFailures as failures:
                logger.info("the settings tried are dropped: with them, the feeder does not come to rest")
                self.hunting |= dict.fromkeys(failures.args)
                raise
            self.hunting |= dict.fromkeys(hunting_elements(run.hunting))
            self._last = _LastRun(problem.samples, stage.fleet, choice, run)
        took = duration(time.perf_counter() - self._last_ended)
        remark = f"{stage.name}: up to {most_left} more rounds of about {took}"
        return self.record(problem, choice, controls, self._last.run, prices, remark)

    def record(
        self,
        problem: Problem,
        choice: Choice,
        controls: Controls,
        run: Block,
        prices: np.ndarray,
        remark: str,
    ) -> Round:
        """Judge what OpenDSS has run as the next round."""
        with self.evaluator.effort.timed(Activity.OPF):
            found = problem.judged(self.next_number, choice, controls, run, prices)
        number, period_of_sample = found.number, controls.period_of(problem.samples.index)
        for i, (start, standing) in enumerate(zip(controls.starts, found.periods, strict=True)):
            unbalance_pct = run.unbalance_pct[period_of_sample == i]
            figures = found.cost, standing.risk, total_vuf(unbalance_pct), standing.miss_pu
            self.history.append(Iteration(start, number, *figures, samples=len(unbalance_pct)))
        state = "limits met" if found.standing.meets else f"limits missed by {found.standing.miss_pu:.5f} pu"
        logger.info("round %d: %s, total VUF %.3f %% (%s)", number, state, found.vuf_pct, remark)
        self.next_number, self._last_ended = number + 1, time.perf_counter()
        return found
