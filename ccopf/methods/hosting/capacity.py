"""Find the first level of PV that breaks a rule. The capacity is the level before it.

1. Predict that level. Run a sketch there, and predict again from that.
2. Decide that level and the one before, by a pass. If either surprises, predict again from those decided.
3. One-phase systems can break a rule that later ones mend, and so can a regulator that comes to rest a step
   higher. So run each earlier level that is in doubt too, the most doubtful first.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ccopf.evaluation.limits import Limit
from ccopf.inputs.new_pv import Growth
from ccopf.methods.hosting.forecast import Forecast
from ccopf.methods.hosting.response import Responses
from ccopf.methods.hosting.strategy import Strategy
from ccopf.methods.hosting.trials import Pass, Sketch, Trials

_NO_LEVEL = 0
"""In place of the next level to run, when there is none. Level 0 is always known."""
_MOST_SKETCHES = 3
_SKETCHES_IN_A_PASS = 4
"""A sketch is worth running only if it costs less than this part of a pass."""
_CLEARLY_BROKEN_PU = 0.003
_PASSES_BEFORE_HALVING = 4
"""If the forecast has not found the level by then, every other pass halves what is left to search."""
_PASSES_FOR_DOUBTS, _POWER_FLOWS_FOR_DOUBTS = 12, 50_000
"""Levels that are only in doubt may cost so many passes, or so many power flows if that is more."""


class Break(NamedTuple):
    """Of the limits that a level breaks, the one that is furthest out."""

    limit: Limit
    excess_pu: float
    is_overloaded_today: bool
    is_for_lack_of_a_power_flow: bool


@dataclass(frozen=True)
class Capacity:
    level: int
    kw: float
    broken_at_kw: float
    """That of the next level. It is 0 if a rule is broken with no new PV, and NaN if every level holds."""
    first_break: Break | None
    """None if every level holds."""
    pv_kwh_per_day: float
    curtailed_kwh_per_day: float
    """These two are as in its `Pass`, or NaN if a rule is broken with no new PV."""
    levels_in_doubt: int
    """Lower levels that are predicted to hold only narrowly, and were too many to run."""
    passes: float
    """What it took to find: all its power flows, over the number of samples."""


class CapacitySearch:
    """Under one strategy. `start` is its run with no new PV."""

    def __init__(self, trials: Trials, responses: Responses, strategy: Strategy, start: Sketch) -> None:
        self.trials, self._responses, self.strategy, self.start = trials, responses, strategy, start
        self._sketches = (
            _MOST_SKETCHES if len(trials.samples) >= _SKETCHES_IN_A_PASS * len(trials.watched.rows) else 0
        )

    @cached_property
    def _correction(self) -> np.ndarray:
        """By limit: what a sketch's excess lacks of a pass's. It is taken with no new PV."""
        return self.start.excess - self.trials.run_sketch(self.strategy).excess

    def calibrate(self) -> None:
        """Run the sketch with no new PV now, so that the copies which go to the workers need not."""
        _ = self._correction

    def under(self, strategy: Strategy) -> "CapacitySearch":
        """The search for another strategy. One that is clearly broken with no new PV is spared its pass."""
        if self._sketches:
            sketch = self._corrected(self.trials.run_sketch(strategy))
            if sketch.excess.max() > _CLEARLY_BROKEN_PU:
                return CapacitySearch(self.trials, self._responses, strategy, sketch)
        return CapacitySearch(self.trials, self._responses, strategy, self.trials.run_pass(strategy))

    def sketch(self, growth: Growth, level: int) -> Sketch:
        return self._corrected(self.trials.run_sketch(self.strategy, growth, level))

    def _corrected(self, sketch: Sketch) -> Sketch:
        return replace(sketch, excess=sketch.excess + self._correction)

    def forecast(self, growth: Growth) -> Forecast:
        return Forecast(self.trials, self._responses, self.strategy, self.start, growth)

    def capacity(self, growth: Growth) -> Capacity:
        if not self.start.holds:
            return Capacity(0, 0.0, 0.0, self._break(self.start), np.nan, np.nan, 0, 0.0)
        flows = self.trials.evaluator.effort.power_flows
        forecast, flows_before = self.forecast(growth), flows.total()

        sketches: dict[int, Sketch] = {}
        level = _likeliest(forecast, [self.start], growth)
        while level not in sketches and len(sketches) < self._sketches:
            sketches[level] = self.sketch(growth, level)
            level = _likeliest(forecast, [self.start, *sketches.values()], growth)

        decided: dict[int, Sketch] = {0: self.start}
        in_doubt: list[int] = []
        passes_for_doubts = max(_PASSES_FOR_DOUBTS, _POWER_FLOWS_FOR_DOUBTS // len(self.trials.samples))
        while level != _NO_LEVEL:
            decided[level] = self._decide(growth, level, sketches)
            level, in_doubt = _next_to_decide(forecast, decided, growth)
            if in_doubt and passes_for_doubts:
                level, passes_for_doubts = in_doubt[0], passes_for_doubts - 1

        broken, kw = _first_broken(decided, growth), [*growth.kw.tolist(), np.nan]
        cost = (flows.total() - flows_before) / len(self.trials.samples)
        held = cast(Pass, decided[broken - 1])
        return Capacity(
            level=held.level,
            kw=kw[held.level],
            broken_at_kw=kw[broken],
            first_break=self._break(decided.get(broken)),
            pv_kwh_per_day=held.pv_kwh_per_day,
            curtailed_kwh_per_day=held.curtailed_kwh_per_day,
            levels_in_doubt=len(in_doubt),
            passes=cost,
        )

    def _break(self, run: Sketch | None) -> Break | None:
        if run is None or run.broken is None:
            return None
        limits, position = self.trials.limits, run.broken.limit
        return Break(
            limits.named(position),
            run.broken.excess,
            is_overloaded_today=bool(np.concatenate([own.excused for own in limits.by_rule])[position]),
            is_for_lack_of_a_power_flow=run.unsolved > min(rule.share for rule in limits.rules),
        )

    def _decide(self, growth: Growth, level: int, sketches: dict[int, Sketch]) -> Sketch:
        """A pass, unless a sketch shows the level to be broken. A new sketch is added to `sketches`."""
        if self._sketches and self.trials.sketches_can_show_a_break and level not in sketches:
            sketches[level] = self.sketch(growth, level)
        if level in sketches and sketches[level].broken:
            return sketches[level]
        return self.trials.run_pass(self.strategy, growth, level)


def _likeliest(forecast: Forecast, runs: list[Sketch], growth: Growth) -> int:
    first, predicted = forecast.first_break(runs, growth.last + 1)
    return _less_certain([first - 1, first], predicted.excess, growth)


def _less_certain(levels: list[int], excess: dict[int, float], growth: Growth) -> int:
    """Of the last level to hold and the first to break. If that one surprises, the other is not needed."""
    levels = [level for level in levels if 0 < level <= growth.last]
    return min(levels, key=lambda level: abs(excess.get(level, np.inf)), default=_NO_LEVEL)


def _first_broken(decided: dict[int, Sketch], growth: Growth) -> int:
    return min((level for level, own in decided.items() if own.broken), default=growth.last + 1)


def _next_to_decide(forecast: Forecast, decided: dict[int, Sketch], growth: Growth) -> tuple[int, list[int]]:
    """A level that must be run. Or else none, and the earlier levels in doubt, the most doubtful first."""
    broken = _first_broken(decided, growth)
    held = max(level for level in decided if level < broken)
    is_the_turn_to_halve = len(decided) > _PASSES_BEFORE_HALVING and len(decided) % 2 == 1
    if is_the_turn_to_halve and broken - held > 1:
        return (held + broken) // 2, []
    first, predicted = forecast.first_break(list(decided.values()), broken, known=list(decided))
    if first < held:  # a break that later systems mend
        return first, []
    undecided = [level for level in (first - 1, first) if level not in decided]
    if (level := _less_certain(undecided, predicted.excess, growth)) != _NO_LEVEL:
        return level, []
    in_doubt = [level for level, excess in predicted.at_worst.items() if excess > 0]
    return _NO_LEVEL, sorted(in_doubt, key=lambda level: -predicted.at_worst[level])
