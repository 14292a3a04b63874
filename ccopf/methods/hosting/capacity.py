"""Find the first level of PV that breaks a rule. The capacity is the level before it.

1. Predict that level. Run a sketch there, and correct the prediction with it.
2. Run a pass at that level and at the one before. If either is not as predicted, predict again.
3. Run each lower level that might break a rule too, the most doubtful first. One-phase systems can break a
   rule that later ones mend, and so can a regulator that comes to rest a step higher.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ccopf.inputs.new_pv import Growth
from ccopf.methods.hosting.predictor import BreakPredictor
from ccopf.methods.hosting.response import Responses
from ccopf.methods.hosting.strategy import Strategy
from ccopf.methods.hosting.trials import Break, Pass, Sketch, Trials

_MOST_SKETCHES = 3
"""In step 1, so that the sketches together cost less than one pass."""
_CLEARLY_BROKEN_PU = 0.003
"""An excess in a sketch that is taken to be more than the sketch's own error."""
_PASSES_BEFORE_HALVING = 4
"""If the predictions have not found the level by then, every other pass halves what is left to search."""
_PASSES_FOR_DOUBTS, _POWER_FLOWS_FOR_DOUBTS = 12, 50_000
"""Step 3 may cost this many passes, or this many power flows if that is more."""


@dataclass(frozen=True)
class Capacity:
    """The hosting capacity of one placement or one plant, and the limit that sets it."""

    level: int
    kw: float
    broken_at_kw: float
    """The kW of the next level: 0 if a rule is broken with no new PV, and NaN if no level breaks one."""
    first_break: Break | None
    """None if every level meets the rules."""
    pv_kwh_per_day: float
    curtailed_kwh_per_day: float
    """Both energies are those of the `Pass` at the capacity, or NaN if a rule is broken with no new PV."""
    unsolved: float
    """The share of the samples that have no power flow at the capacity."""
    hunting: list[str]
    """The elements whose controls hunt in some sample, at the capacity or at the next level."""
    levels_in_doubt: int
    """How many lower levels might break a rule narrowly, but were too many to run."""
    passes: float
    """The cost of the search: its power flows, divided by the number of samples."""


class CapacitySearch:
    """Finds hosting capacities under one strategy. `start` is that strategy's run with no new PV.

    `sketched_excess` is the excess in a sketch with no new PV, if one has been run already.
    """

    def __init__(
        self,
        trials: Trials,
        responses: Responses,
        strategy: Strategy,
        start: Sketch,
        sketched_excess: np.ndarray | None = None,
    ) -> None:
        self.trials, self._responses, self.strategy, self.start = trials, responses, strategy, start
        self._sketched_excess = sketched_excess

    def calibrate(self) -> np.ndarray:
        """By limit: what to add to a sketch's excess to get that of a pass, as measured with no new PV.

        The first call may run a sketch. Make it before copies go to the workers, or each would run its own.
        """
        if self._sketched_excess is None:
            self._sketched_excess = self.trials.run_sketch(self.strategy).excess
        return self.start.excess - self._sketched_excess

    def under(self, strategy: Strategy) -> "CapacitySearch":
        """The search under another strategy. If a sketch clearly breaks a rule, no pass is run for it."""
        if not self.trials.sketches_save_time:
            return CapacitySearch(self.trials, self._responses, strategy, self.trials.run_pass(strategy))
        sketch = self.trials.run_sketch(strategy)
        start = self._corrected(sketch)
        if start.excess.max() <= _CLEARLY_BROKEN_PU:
            start = self.trials.run_pass(strategy)
        return CapacitySearch(self.trials, self._responses, strategy, start, sketch.excess)

    def sketch(self, growth: Growth, level: int) -> Sketch:
        """Sketch one level, and correct its excess to what a pass would give."""
        return self._corrected(self.trials.run_sketch(self.strategy, growth, level))

    def predictor(self, growth: Growth) -> BreakPredictor:
        return BreakPredictor(self.trials, self._responses, self.strategy, self.start, growth)

    def capacity(self, growth: Growth) -> Capacity:
        if not self.start.meets_the_rules:
            return Capacity(
                level=0,
                kw=0.0,
                broken_at_kw=0.0,
                first_break=self.start.broken,
                pv_kwh_per_day=np.nan,
                curtailed_kwh_per_day=np.nan,
                unsolved=self.start.unsolved,
                hunting=self.start.hunting,
                levels_in_doubt=0,
                passes=0.0,
            )
        power_flows, samples = self.trials.evaluator.effort.power_flows, len(self.trials.samples)
        predictor, power_flows_before = self.predictor(growth), power_flows.total()

        # 1. Predict the first break, and correct the prediction with sketches.
        sketches: dict[int, Sketch] = {}
        level = _likeliest_level(predictor, [self.start], growth)
        most_sketches = _MOST_SKETCHES if self.trials.sketches_save_time else 0
        while level and level not in sketches and len(sketches) < most_sketches:
            sketches[level] = self.sketch(growth, level)
            level = _likeliest_level(predictor, [self.start, *sketches.values()], growth)

        # 2, 3. Decide the levels on either side of the break, and then the lower levels in doubt.
        decided: dict[int, Sketch] = {0: self.start}
        in_doubt: list[int] = []
        passes_for_doubts = max(_PASSES_FOR_DOUBTS, _POWER_FLOWS_FOR_DOUBTS // samples)
        while level is not None:
            decided[level] = self._decide(growth, level, sketches.get(level))
            level, in_doubt = _next_to_decide(predictor, decided, growth)
            if in_doubt and passes_for_doubts:
                level = in_doubt[0]
                passes_for_doubts -= 1

        broken = _first_broken(decided, growth)
        takes_it_all = broken > growth.last
        at_capacity = cast(Pass, decided[broken - 1])  # only a pass can show that a level meets the rules
        hunting_beyond = [] if takes_it_all else decided[broken].hunting
        return Capacity(
            level=at_capacity.level,
            kw=float(growth.kw[at_capacity.level]),
            broken_at_kw=np.nan if takes_it_all else float(growth.kw[broken]),
            first_break=None if takes_it_all else decided[broken].broken,
            pv_kwh_per_day=at_capacity.pv_kwh_per_day,
            curtailed_kwh_per_day=at_capacity.curtailed_kwh_per_day,
            unsolved=at_capacity.unsolved,
            hunting=list(dict.fromkeys([*at_capacity.hunting, *hunting_beyond])),
            levels_in_doubt=len(in_doubt),
            passes=(power_flows.total() - power_flows_before) / samples,
        )

    def _corrected(self, sketch: Sketch) -> Sketch:
        return replace(sketch, excess=sketch.excess + self.calibrate())

    def _decide(self, growth: Growth, level: int, sketch: Sketch | None) -> Sketch:
        """Run a pass at this level, unless a sketch proves that the level breaks a rule."""
        if sketch is None and self.trials.sketches_save_time and self.trials.sketches_can_show_a_break:
            sketch = self.sketch(growth, level)
        if sketch is not None and sketch.broken:
            return sketch
        return self.trials.run_pass(self.strategy, growth, level)


def _likeliest_level(predictor: BreakPredictor, runs: list[Sketch], growth: Growth) -> int | None:
    """The level to run first: the predicted first break, or the level before it."""
    first, predicted = predictor.first_break(runs, growth.last + 1)
    return _least_certain([first - 1, first], predicted.expected_pu, growth)


def _least_certain(levels: list[int], excess_pu: dict[int, float], growth: Growth) -> int | None:
    """The level whose predicted excess is nearest 0. If it is not as predicted, the other need not be run."""
    levels = [level for level in levels if 0 < level <= growth.last]
    return min(levels, key=lambda level: abs(excess_pu.get(level, np.inf)), default=None)


def _first_broken(decided: dict[int, Sketch], growth: Growth) -> int:
    """The lowest level that is known to break a rule, or else one beyond the last."""
    return min((level for level, run in decided.items() if run.broken), default=growth.last + 1)


def _next_to_decide(
    predictor: BreakPredictor, decided: dict[int, Sketch], growth: Growth
) -> tuple[int | None, list[int]]:
    """The level that must be run next; or else None, and the levels in doubt with the most doubtful first."""
    broken = _first_broken(decided, growth)
    highest_good = max(level for level in decided if level < broken)
    is_the_turn_to_halve = len(decided) > _PASSES_BEFORE_HALVING and len(decided) % 2 == 1
    if is_the_turn_to_halve and broken - highest_good > 1:
        return (highest_good + broken) // 2, []
    first, predicted = predictor.first_break(list(decided.values()), broken, known=list(decided))
    if first < highest_good:  # a break that later systems mend
        return first, []
    undecided = [level for level in (first - 1, first) if level not in decided]
    next_level = _least_certain(undecided, predicted.expected_pu, growth)
    if next_level is not None:
        return next_level, []
    in_doubt = [level for level, excess in predicted.at_worst_pu.items() if excess > 0]
    return None, sorted(in_doubt, key=lambda level: -predicted.at_worst_pu[level])
