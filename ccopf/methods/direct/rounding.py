"""Turn the model's optimum into settings that devices can take.

Levers have positions, and a tap's are far apart. They are rounded by a short branch and bound: round a few,
tune the rest again, and go on until none is free; then try the other side of each coarse rounding.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ccopf.methods.direct import tolerances
from ccopf.methods.direct.choice import Region
from ccopf.methods.direct.levers import Lever
from ccopf.methods.direct.step import PredictedRound, Step

_FINE_PU = 5e-4
"""Rounding a lever by less than this hardly matters."""
_MANY_INVERTERS, _FINE_BESIDE_A_DEAD_BAND_PU = 200, 2.5e-3
"""With so many, each tuning takes seconds. If regulators act, a rounding that is this small beside their
dead bands then gets no tuning of its own.
"""
_MOST_OTHER_SIDES = 4

Held = dict[int, float]
"""The positions of some levers, by their number."""


class _Branch(NamedTuple):
    """Levers to hold, and the predicted round from before the last of them was rounded."""

    found: PredictedRound
    held: Held


def best_real_settings(step: Step, start: PredictedRound, region: Region) -> PredictedRound:
    """`start` is the predicted round of what OpenDSS ran. After each rounding, the rest is tuned again."""
    found, mode = _with_real_levers(step, start, region), step.fleet.mode
    if mode.placing:
        placed = found.choice._replace(inverters=mode.published(found.choice.inverters))
        region = region.holding(dict(enumerate(placed.levers))).with_settings_of(placed, mode.placing)
        rounded = step.predict(region.nearest(placed.flat), found.prices)
        found = step.minimised(rounded, region, tolerances.PASSES_AFTER_ROUNDING)
    settings = mode.published(found.choice.inverters)
    if step.steadiness:
        settings = step.steadiness.enforced(settings)
    return step.predict(found.choice._replace(inverters=settings), found.prices)


def _with_real_levers(step: Step, start: PredictedRound, region: Region) -> PredictedRound:
    # 1. Minimise with the levers as continuous. No rounding can do better than that.
    relaxed = step.minimised(start, region)
    if np.array_equal(region.low.levers, region.high.levers):
        return step.mended(relaxed, region)
    worth = partial(_worth, levers_run=start.choice.levers)

    # 2. Keep the levers as a candidate, so that a near miss is mended and not given up.
    candidates = []
    if start.excess.max() < tolerances.NEAR_PU:
        candidates.append(_holding(step, start, region, dict(enumerate(start.choice.levers))))

    # 3. Round towards the nearest positions.
    candidates = _explored(step, region, [_Branch(relaxed, {})], candidates, worth)

    # 4. That holds first the levers that need not move, so none is left to make up for a coarse tap. If the
    #    limits are lost by rounding alone, start again from the lever that is furthest from a position.
    if relaxed.excess.max() < tolerances.NEAR_PU < min(candidates, key=worth).excess.max():
        branches = [
            _Branch(relaxed, held) for held in _sides_of_the_furthest(step.levers, relaxed.choice.levers)
        ]
        candidates = _explored(step, region, branches, candidates, worth)
    best = min(candidates, key=worth)

    # 5. The candidates were tuned only enough to compare them.
    if step.is_precise:
        region = region.holding(dict(enumerate(best.choice.levers)))
        best = min(best, step.mended(step.minimised(best, region), region), key=worth)
    return best


def _explored(
    step: Step,
    region: Region,
    branches: list[_Branch],
    candidates: list[PredictedRound],
    worth: Callable[[PredictedRound], float],
) -> list[PredictedRound]:
    """The candidates, with those of some dives: down the branches and their other sides, the best first."""
    for _ in range(1 + _MOST_OTHER_SIDES):
        if branches:
            *branches, most_promising = sorted(branches, key=lambda branch: worth(branch.found), reverse=True)
            to_beat = (1 - tolerances.WORTHWHILE) * min(map(worth, candidates), default=np.inf)
            rounded, others = _dive(step, region, most_promising, worth, to_beat)
            candidates = [*candidates, rounded] if rounded else candidates
            branches += others
    return candidates


def _dive(
    step: Step, region: Region, branch: _Branch, worth: Callable[[PredictedRound], float], to_beat: float
) -> tuple[PredictedRound | None, list[_Branch]]:
    """Round until all levers are held, or `to_beat` is out of reach. Also returns the branches not taken."""
    (found, held), others = branch, list[_Branch]()
    while worth(found) < to_beat:
        if held:
            found = _holding(step, found, region, held)
        if len(held) == len(step.levers):
            return found, others
        nearest, other_side = _next_roundings(step, found.choice.levers, held)
        if other_side:
            others.append(_Branch(found, held | other_side))
        held = held | nearest
    return None, others


def _worth(predicted: PredictedRound, levers_run: np.ndarray) -> float:
    """The least is the best. With levers that OpenDSS has not run, a tiny miss may be the model's error."""
    forgiven_pu = 0 if np.array_equal(predicted.choice.levers, levers_run) else tolerances.MENDABLE_PU
    return predicted.cost + tolerances.HIGHEST_PRICE * float(
        np.clip(predicted.excess - forgiven_pu, 0, 1).sum()
    )


def _next_roundings(step: Step, values: np.ndarray, held: Held) -> tuple[Held, Held]:
    """Positions for the half of the free levers that are nearest to one.

    Also returns the same with the furthest of those on its other side, unless that hardly matters.
    """
    levers, has_many_inverters = step.levers, len(step.fleet.group) >= _MANY_INVERTERS
    fine_pu = _FINE_BESIDE_A_DEAD_BAND_PU if has_many_inverters and not step.is_precise else _FINE_PU
    positions = {i: lever.nearest(values[i]) for i, lever in enumerate(levers) if i not in held}
    off_pu = {i: abs(positions[i][0] - values[i]) / levers[i].per_unit for i in positions}
    count = max(len(positions) // 2, 1, sum(off < fine_pu for off in off_pu.values()))
    chosen = sorted(positions, key=off_pu.__getitem__)[:count]
    nearest, furthest = {i: positions[i][0] for i in chosen}, chosen[-1]
    return nearest, nearest | {furthest: positions[furthest][-1]} if off_pu[furthest] > fine_pu else {}


def _sides_of_the_furthest(levers: Sequence[Lever], values: np.ndarray) -> list[Held]:
    off_pu = [
        abs(own.nearest(value)[0] - value) / own.per_unit for own, value in zip(levers, values, strict=True)
    ]
    furthest = int(np.argmax(off_pu))
    return [{furthest: position} for position in levers[furthest].nearest(values[furthest])]


def _holding(step: Step, near: PredictedRound, region: Region, held: Held) -> PredictedRound:
    region = region.holding(held)
    levers = np.clip(near.choice.levers, region.low.levers, region.high.levers)
    rounded = step.predict(near.choice._replace(levers=levers), near.prices)
    found = step.minimised(rounded, region, tolerances.PASSES_AFTER_ROUNDING)
    return step.mended(found, region) if len(held) == len(step.levers) else found
