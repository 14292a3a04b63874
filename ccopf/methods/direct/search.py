"""The direct method from start to finish."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from ccopf.evaluation.evaluator import Evaluator
from ccopf.evaluation.figures import LEAST_VUF_GAIN_PCT
from ccopf.evaluation.quantities import Voltage
from ccopf.evaluation.statistics import RunStatistics
from ccopf.methods.direct.checking import CheckedRound, checked
from ccopf.methods.direct.fleet import groups
from ccopf.methods.direct.improving import on_a_few_samples_first, stage_by_stage
from ccopf.methods.direct.levers import Lever, find_levers
from ccopf.methods.direct.points import operating_points
from ccopf.methods.direct.position import Position
from ccopf.methods.direct.rounds import Rounds
from ccopf.methods.direct.setting_up import problem_at
from ccopf.methods.direct.stages import as_start, idle, stages_of
from ccopf.methods.direct.thinning import is_worth_thinning
from ccopf.methods.solution import Baseline, Iteration, Solution
from ccopf.methods.task import Task
from ccopf.methods.today import as_filed, at_unity
from ccopf.opf.stability import loop_gain
from cosim.data.controls import Controls, Regulation
from cosim.data.inverters import Capability
from cosim.data.moves import Move
from cosim.data.regulators import Regulator
from cosim.data.rules import VoltVar

_UNITY = "unity power factor"
_SHIFTS_TRIED_VOLTS = range(1, 7)
"""Over the usual range of a set voltage, in steps of half a usual dead band."""


@dataclass(frozen=True)
class SearchResult:
    """Where a search ended, and how it got there."""

    position: Position
    in_sample: RunStatistics
    history: list[Iteration] = field(default_factory=list)
    loop_gain: float | None = None


class Search:
    """Searches of one task may differ in what they choose, and then share today's run."""

    def __init__(self, task: Task) -> None:
        self._task, self._feeder = task, task.evaluator.monte_carlo.feeder
        self._hunting: dict[str, None] = {}
        self._capability = Capability(task.settings.inverters)
        self._regulation = Regulation(str(task.settings.controls))

    def found_today(self) -> SearchResult:
        """Today's settings, judged as any others are: what they overload only has to get no worse."""
        position = self.today
        if position.seen_days:
            return SearchResult(position, position.seen_days.today_with_overloads_excused)
        return SearchResult(position, self._in_sample(position))

    def best_from(self, start: Position) -> SearchResult:
        """The cheapest of all the settings that the study may choose, or else the nearest miss."""
        levers = self.levers(self._task.settings.regulators, self._task.settings.taps)
        unity = self._unity if start is self.today else self.without_kvar(start)
        return self.onward(unity, levers, sets_inverters=not self._feeder.inverters.empty)

    def beside_unity(self, found: SearchResult) -> Solution:
        """The `solution`, with unity power factor among its baselines."""
        unity = self._unity
        solution = replace(self.solution(found), first=unity.standing)
        if unity is self.today:
            return replace(solution, unity=solution.today, today=None)
        return replace(solution, unity=Baseline(self._in_sample(unity), unity.standing.meets))

    def nearest_with(self, regulators: bool, taps: Sequence[str], moves: tuple[Move, ...]) -> Position:
        """Search with these levers until the limits are first met; or else give the nearest miss."""
        start, levers = self._unity, self.levers(regulators, taps)
        if moves:
            start = start.at(self._task, replace(start.controls, moves=moves), "the moves")
        return self.onward(start, levers, not self._feeder.inverters.empty, only_to_meet=True).position

    def past_the_capacitors(
        self, start: Position, missed: SearchResult, levers: Sequence[Lever]
    ) -> SearchResult:
        """After a miss, try all set voltages shifted together, and search again from the best of those.

        The prediction does not foresee a capacitor switching, so a search can stop short at that point.
        """
        vregs = [lever for lever in levers if isinstance(lever.device, Regulator)]
        standing = missed.position.standing
        worst = missed.position.limits.named(int(standing.excess.argmax()))
        if not vregs or not self._feeder.capacitors.steps or worst.rule.kind is not Voltage:
            return missed
        best = missed.position
        for volts in _SHIFTS_TRIED_VOLTS:
            shift = -volts if worst.side == "max" else volts
            settings = [own for lever in vregs for own in lever.at(lever.nearest(lever.was + shift)[0])]
            controls = replace(start.controls, grid_settings=tuple(settings))
            shifted = start.at(self._task, controls, f"the set voltages shifted by {shift:+g} V")
            if shifted.standing.meets or shifted.standing.lack_pu < best.standing.lack_pu:
                best = shifted
            if best.standing.meets:
                break
        return missed if best is missed.position else self.onward(best, levers, sets_inverters=False)

    def take_hunting(self) -> list[str]:
        """The elements whose controls hunted under some of the settings tried since the last call."""
        elements, self._hunting = list(self._hunting), {}
        return elements

    def levers(self, regulators: bool, taps: Sequence[str]) -> list[Lever]:
        return find_levers(self._task.evaluator.monte_carlo, self._regulation, regulators, taps)

    def without_kvar(self, position: Position) -> Position:
        """The same regulator settings, taps and moves, with the inverters at unity power factor."""
        if not self._feeder.own_settings.differ_from_unity:
            return position
        controls = at_unity(self._feeder, replace(position.controls, capability=self._capability))
        return position.at(self._task, controls, _UNITY)

    def onward(
        self,
        start: Position,
        levers: Sequence[Lever],
        sets_inverters: bool,
        only_to_meet: bool = False,
        spares_visits: bool = False,
    ) -> SearchResult:
        """Improve on `start`. If it `sets_inverters`, they must be at unity power factor there.

        If it `spares_visits`, inverters that would give next to no kvar are left at unity power factor.
        """
        if not levers and not sets_inverters:
            return SearchResult(start, self._in_sample(start))
        task, rounds = self._task, Rounds(self._task.evaluator)
        # Threads slow products of this size down, and make their rounding depend on the cores.
        with threadpool_limits(1, "blas"):
            # 1. Set the problem up, with `start` as its first round.
            problem = problem_at(start, task, levers, sets_inverters)
            grid = self._feeder.moved(start.controls.moves).grid
            group = groups(grid, task.settings.per) if sets_inverters else np.empty(0, int)
            stages = stages_of(problem, task.settings.mode, group, only_to_meet)
            no_prices = np.zeros((len(task.periods), len(start.limits)))
            first = rounds.record(
                problem, idle(problem, stages[0]), start.controls, start.run, no_prices, "start"
            )
            answer = CheckedRound(problem, as_start(problem, stages[-1], first), start.check)
            if not _is_in_order(start):
                # 2. Improve on it, stage by stage.
                is_large = is_worth_thinning(problem, len(grid.nodes))
                improved = on_a_few_samples_first if is_large else stage_by_stage
                best, stage = improved(stages, problem, first, rounds, spares_visits)
                # 3. Check the answer on every day seen, and mend what it missed.
                if start.seen_days:
                    answer = checked(start.seen_days, answer, best, stage, rounds)
                else:
                    answer = CheckedRound(problem, best)

        self._hunting |= rounds.hunting
        found, model = answer.round, problem.model
        position = start.moved_to(found.controls, answer.problem.samples, found.run, answer.check)
        curves = [rule.curves for rule in found.controls.rules if isinstance(rule, VoltVar)]
        return SearchResult(
            position,
            self._in_sample(position),
            sorted(row._replace(chosen=row.iteration == found.number) for row in rounds.history),
            max((loop_gain(own, model.kva, model.sensed_per_kvar) for own in curves), default=None),
        )

    def solution(self, found: SearchResult) -> Solution:
        position, today = found.position, self.today
        return Solution(
            controls=position.controls,
            in_sample=found.in_sample,
            limits=position.limits,
            standing=position.standing,
            first=today.standing,
            points=operating_points(self._task, position),
            history=found.history,
            stopped=None,
            loop_gain=found.loop_gain,
            today=Baseline(self._today_in_sample, today.standing.meets),
            last_run=None if position.standing.meets else (position.samples, position.run),
        )

    @cached_property
    def today(self) -> Position:
        starts = tuple(period.start for period in self._task.periods)
        controls = as_filed(self._feeder, Controls((), starts, self._capability, self._regulation))
        name = "today's settings" if self._feeder.own_settings.differ_from_unity else _UNITY
        return Position.today(self._task, controls, name)

    @cached_property
    def _unity(self) -> Position:
        return self.without_kvar(self.today)

    @cached_property
    def _today_in_sample(self) -> RunStatistics:
        return _evaluation(self.today, self._task.evaluator)

    def _in_sample(self, position: Position) -> RunStatistics:
        return _evaluation(position, self._task.evaluator.beside(self._today_in_sample))


def _evaluation(position: Position, evaluator: Evaluator) -> RunStatistics:
    if position.check:
        return position.check.evaluation
    return evaluator.summarise(position.samples, position.controls, position.run)


def _is_in_order(position: Position) -> bool:
    """Whether the limits are met, with too little unbalance for any gain to be worth having."""
    run = position.run
    return position.standing.meets and run.vuf_pct[run.converged].mean(axis=0).max() < LEAST_VUF_GAIN_PCT
