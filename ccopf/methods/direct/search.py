"""The direct method from start to finish."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from ccopf.evaluation.tally import Standing
from ccopf.methods.direct import tolerances
from ccopf.methods.direct.checking import Answer, checked
from ccopf.methods.direct.fleet import groups
from ccopf.methods.direct.levers import find_levers
from ccopf.methods.direct.points import operating_points
from ccopf.methods.direct.problem import Problem, Round
from ccopf.methods.direct.rounds import Rounds
from ccopf.methods.direct.stages import Stage, as_curves, idle, stages_of
from ccopf.methods.direct.start import Start
from ccopf.methods.direct.trust_region import improve, last_of
from ccopf.methods.outcome import Outcome
from ccopf.methods.task import Task
from ccopf.opf.stability import loop_gain
from cosim.data.controls import Controls, Regulation
from cosim.data.rules import VoltVar


class Search:
    """Searches of one task may differ in their levers, and then share unity power factor's run."""

    def __init__(self, task: Task) -> None:
        self._task = task

    @cached_property
    def _unity(self) -> Start:
        return Start.of(self._task)

    def best(self) -> Outcome:
        """The cheapest settings found that meet the limits, or else the nearest miss."""
        task, rounds = self._task, Rounds(self._task.evaluator)
        unity, answer = self._run(task, rounds, only_to_meet=False)
        problem, found, evaluator = answer.problem, answer.round, task.evaluator
        if unity.check and answer.check:
            before, after = unity.check.evaluation, answer.check.evaluation
        else:
            before = evaluator.summarise(problem.samples, unity.round.controls, unity.round.run)
            after = evaluator.beside(before).summarise(problem.samples, found.controls, found.run)
        curves = [rule.curves for rule in found.controls.rules if isinstance(rule, VoltVar)]
        gains = [loop_gain(own, problem.model.kva, problem.model.sensed_per_kvar) for own in curves]
        return Outcome(
            controls=found.controls,
            in_sample=after,
            limits=self._unity.limits,
            standing=answer.standing,
            first=unity.standing,
            points=operating_points(task, problem, found),
            history=sorted(row._replace(chosen=row.iteration == found.number) for row in rounds.history),
            stopped=None,
            loop_gain=max(gains, default=None),
            unity=before,
            last_run=None if answer.standing.meets else (problem.samples, found.run),
        )

    def nearest_with(self, regulators: bool, taps: Sequence[str]) -> tuple[Controls, Standing]:
        """With these levers: the first settings found that meet the limits, or else the nearest miss."""
        settings = self._task.settings.model_copy(update={"regulators": regulators, "taps": tuple(taps)})
        _, answer = self._run(replace(self._task, settings=settings), Rounds(self._task.evaluator), True)
        return answer.round.controls, answer.standing

    def _run(self, task: Task, rounds: Rounds, only_to_meet: bool) -> tuple[Answer, Answer]:
        """Unity power factor, and the answer."""
        settings, monte_carlo = task.settings, task.evaluator.monte_carlo
        levers = find_levers(
            monte_carlo, Regulation(str(settings.controls)), settings.regulators, settings.taps
        )
        # Threads slow products of this size down, and make their rounding depend on the cores.
        with threadpool_limits(1, "blas"):
            # 1. Run unity power factor.
            start = self._unity
            problem = start.problem(task, levers)
            stages = stages_of(
                problem, settings.mode, groups(monte_carlo.feeder.grid, settings.per), only_to_meet
            )
            no_prices = np.zeros((len(task.periods), len(start.limits)))
            first = rounds.record(
                problem, idle(problem, stages[0]), start.controls, start.run, no_prices, "unity power factor"
            )
            # 2. Improve on it, stage by stage.
            best = last_of(_through(stages, problem, first, rounds), stages[-1])
            unity = _as_unity(problem, stages[-1], first)
            if start.seen_days is None:
                return Answer(problem, unity), Answer(problem, best)
            # 3. Check the answer on every day seen, and mend what it missed.
            before = Answer(problem, unity, start.seen_days.unity)
            return before, checked(start.seen_days, before, best, stages[-1], rounds)


def _through(stages: Sequence[Stage], problem: Problem, unity: Round, rounds: Rounds) -> Iterator[Round]:
    """The best round so far of the last stage, after each that OpenDSS runs."""
    best = _as_unity(problem, stages[0], unity)
    for stage in stages:
        unity = _as_unity(problem, stage, unity)
        if stage.fleet.mode.placing:
            curves = as_curves(problem, stage, best.choice)
            start = rounds.run(problem, stage, curves, best.prices, tolerances.MOST_ROUNDS)
        else:  # a miss without levers has spent its kvar on the limits, and is a poor start with them
            start = best if best.standing.meets else unity
        for found in improve(problem, stage, start, rounds):
            # Where stability keeps curves from holding the fixed kvar, no curve at all may be better.
            is_harmful = unity.standing.meets and found.vuf_pct > unity.vuf_pct
            best = unity if is_harmful or unity.rank < found.rank else found
            if stage is stages[-1]:
                yield best


def _as_unity(problem: Problem, stage: Stage, unity: Round) -> Round:
    """The same round, in the terms of a stage."""
    choice = idle(problem, stage)
    return replace(unity, choice=choice, controls=problem.controls(stage.fleet, choice))
