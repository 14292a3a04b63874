"""Which elements are past their ratings, and whether the settings are the cause."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ccopf.evaluation.risk import Confidence
from ccopf.evaluation.statistics import RunStatistics
from ccopf.results.result_json import Overload


class Overloads(NamedTuple):
    made_worse: list[Overload]
    """The elements whose peak the settings take past the rating, or further past it."""
    before: list[Overload]
    """Those that are overloaded today, and still are."""
    ended: list[Overload]
    """Those that break a rule on loading today, and no longer do."""


def overloads(
    ours: Sequence[RunStatistics], baselines: Mapping[str, RunStatistics], tolerance: float
) -> Overloads:
    """Sort the overloaded elements by comparing the peaks of our last run with today's on the same days.

    `ours` are the runs on the days seen and on the held-out days. A peak that grows by no more than the share
    `tolerance` is no worse. With no baseline for today, every overload counts as made worse.
    """
    ruled, excused, still_beyond = set[str](), set[str](), set[str]()
    for tally in (tally for run in ours for tally in run.tallies if tally.limits.rule.quantity == "loading"):
        limits = tally.limits
        places = np.array(limits.quantity.places)[limits.place]
        ruled.update(places)
        excused.update(places[limits.excused])
        if limits.own_shares is None:
            excess = tally.standing(Confidence())[0].excess
            still_beyond.update(places[limits.values(excess) > (limits.rule.max or 0)])
    peaks = ours[-1].loading()["peak_pct"].sort_values(ascending=False, kind="stable")
    of_baselines = {name: run.loading()["peak_pct"].to_dict() for name, run in baselines.items()}
    today, unity = of_baselines.get("today", {}), of_baselines.get("unity_pf", {})

    found = Overloads([], [], [])
    for element, peak in peaks.items():
        was = (today or unity).get(element)
        overload = Overload(
            element=element,
            peak_pct=peak,
            unity_pf_peak_pct=unity.get(element),
            today_peak_pct=today.get(element),
            under_a_rule=element in ruled,
        )
        is_worse = peak > 100 and (was is None or was <= 100 or peak > (1 + tolerance) * was)
        if is_worse:
            found.made_worse.append(overload)
        if element in excused and element not in still_beyond:
            found.ended.append(overload)
        elif element in excused or (peak > 100 and not is_worse and element not in ruled):
            found.before.append(overload)
    return found
