"""Turn the model's optimum into settings that devices can take.

Levers have positions, and a tap's are far apart. They are rounded by a short branch and bound: round a few,
tune the rest again, and go on until none is free; then try the other side of each coarse rounding.
"""

from collections.abc import Sequence

import numpy as np

from ccopf.methods.direct import tolerances
from ccopf.methods.direct.choice import Region
from ccopf.methods.direct.levers import Lever
from ccopf.methods.direct.step import Forecast, Step

_FINE_PU = 5e-4
"""Rounding a lever by less than this hardly matters."""
_MOST_BRANCHES = 4

Held = dict[int, float]
"""The positions of some levers, by their number."""


def best_real_settings(step: Step, start: Forecast, region: Region) -> Forecast:
    """`start` is the forecast of what OpenDSS ran. After each rounding, the rest is tuned again."""
    found, mode = _with_real_levers(step, start, region), step.fleet.mode
    if mode.placing:
        placed = found.choice._replace(inverters=mode.published(found.choice.inverters))
        region = region.holding(dict(enumerate(placed.levers))).with_settings_of(placed, mode.placing)
        rounded = step.forecast(region.nearest(placed.flat), found.prices)
        found = step.minimised(rounded, region, tolerances.PASSES_AFTER_ROUNDING)
    settings = mode.published(found.choice.inverters)
    if step.steadiness:
        settings = step.steadiness.enforced(settings)
    return step.forecast(found.choice._replace(inverters=settings), found.prices)


def _with_real_levers(step: Step, start: Forecast, region: Region) -> Forecast:
    relaxed = step.minimised(start, region)
    if np.array_equal(region.low.levers, region.high.levers):
        return step.mended(relaxed, region)

    def worth(forecast: Forecast) -> float:
        """The least is the best."""
        was_run = np.array_equal(forecast.choice.levers, start.choice.levers)
        misses = np.clip(forecast.excess - (0 if was_run else tolerances.MENDABLE_PU), 0, 1)
        return forecast.cost + tolerances.HIGHEST_PRICE * float(misses.sum())

    # Keeping the levers is a candidate, so that a near miss is mended and not given up.
    best, best_worth = start, np.inf
    if start.excess.max() < tolerances.NEAR_PU:
        best = _holding(step, start, region, dict(enumerate(start.choice.levers)))
        best_worth = worth(best)

    branches, tried = [(relaxed, Held())], 0
    while branches and tried <= _MOST_BRANCHES:
        branches.sort(key=lambda branch: worth(branch[0]), reverse=True)
        found, held = branches.pop()
        tried += 1
        while worth(found) < (1 - tolerances.WORTHWHILE) * best_worth:  # rounding further gains nothing
            if held:
                found = _holding(step, found, region, held)
            if len(held) == len(step.levers):
                if worth(found) < best_worth:
                    best, best_worth = found, worth(found)
                break
            nearest, other_side = _next_roundings(step.levers, found.choice.levers, held)
            if other_side:
                branches.append((found, held | other_side))
            held = held | nearest
    if not step.is_precise:
        return best
    # The branches were tuned only enough to compare them.
    region = region.holding(dict(enumerate(best.choice.levers)))
    return min(best, step.mended(step.minimised(best, region), region), key=worth)


def _next_roundings(levers: Sequence[Lever], values: np.ndarray, held: Held) -> tuple[Held, Held]:
    """Positions for the half of the free levers that are nearest to one.

    Also returns the same with the furthest of those on its other side, unless that hardly matters.
    """
    positions = {i: lever.nearest(values[i]) for i, lever in enumerate(levers) if i not in held}
    off_pu = {i: abs(positions[i][0] - values[i]) / levers[i].per_unit for i in positions}
    count = max(len(positions) // 2, 1, sum(off < _FINE_PU for off in off_pu.values()))
    chosen = sorted(positions, key=off_pu.__getitem__)[:count]
    nearest, furthest = {i: positions[i][0] for i in chosen}, chosen[-1]
    return nearest, nearest | {furthest: positions[furthest][-1]} if off_pu[furthest] > _FINE_PU else {}


def _holding(step: Step, near: Forecast, region: Region, held: Held) -> Forecast:
    region = region.holding(held)
    levers = np.clip(near.choice.levers, region.low.levers, region.high.levers)
    rounded = step.forecast(near.choice._replace(levers=levers), near.prices)
    found = step.minimised(rounded, region, tolerances.PASSES_AFTER_ROUNDING)
    return step.mended(found, region) if len(held) == len(step.levers) else found
