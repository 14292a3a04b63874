"""Which elements are past their ratings, and whether the settings are the cause."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccopf.evaluation.risk import Confidence
from ccopf.evaluation.statistics import RunStatistics
from ccopf.methods.solution import Baseline
from ccopf.results.final_runs import FinalRuns
from ccopf.results.result_json import Overload

Peaks = dict[str, float]
"""By element: its highest loading, in percent."""


class Overloads(NamedTuple):
    made_worse: list[Overload]
    """The elements whose peak the settings take past the rating, or further past it."""
    before: list[Overload]
    """Those that are overloaded today, and still are."""
    ended: list[Overload]
    """Those that break a rule on loading today, and no longer do."""
    within_the_rule: list[Overload]
    """The others that are past their rating at times, but no more often than a rule allows."""


def overloads(runs: FinalRuns, tolerance: float) -> Overloads:
    """Sort the overloaded elements by comparing their peaks with today's on the same days.

    A peak that grows by no more than the share `tolerance` is no worse. With no baseline for today, every
    overload counts as made worse.
    """
    ruled, excused, still_beyond = _under_the_rules(list(runs.sets.values()))
    peaks, today, unity = _peaks(runs)
    on_days_judged, found = _highest([runs.judged]), Overloads([], [], [], [])
    for element, peak in sorted(peaks.items(), key=lambda pair: -pair[1]):
        overload = Overload(
            element=element,
            peak_pct=peak,
            unity_pf_peak_pct=unity.get(element),
            today_peak_pct=today.get(element),
            judged_peak_pct=on_days_judged.get(element),
            under_a_rule=element in ruled,
        )
        was = (today or unity).get(element)
        is_worse = peak > 100 and (was is None or was <= 100 or peak > (1 + tolerance) * was)
        if is_worse:
            found.made_worse.append(overload)
        if element in excused:
            (found.before if element in still_beyond else found.ended).append(overload)
        elif peak > 100 and not is_worse and element not in still_beyond:
            (found.within_the_rule if element in ruled else found.before).append(overload)
    return found


def _under_the_rules(ours: Sequence[RunStatistics]) -> tuple[set[str], set[str], set[str]]:
    """The elements that a rule on loading covers, those that break it today, and those that still do."""
    ruled, excused, still_beyond = set[str](), set[str](), set[str]()
    for tally in (tally for run in ours for tally in run.tallies if tally.limits.rule.quantity == "loading"):
        limits = tally.limits
        places = np.array(limits.quantity.places)[limits.place]
        ruled.update(places)
        excused.update(places[limits.excused])
        if limits.own_shares is None:
            excess = tally.standing(Confidence())[0].excess
            still_beyond.update(places[limits.values(excess) > (limits.rule.max or 0)])
    return ruled, excused, still_beyond


def _peaks(runs: FinalRuns) -> tuple[Peaks, Peaks, Peaks]:
    """Under these settings, today's, and unity power factor.

    The days seen count too where their loading was measured, which it is under a rule on loading.
    """
    # Where today is unity power factor, one run on the days seen stands for both.
    today_seen = runs.today_in_sample or runs.unity_in_sample
    unity_seen = runs.unity_in_sample or runs.today_in_sample
    return (
        _highest([runs.judged, runs.in_sample if today_seen else None]),
        _of_a_baseline(runs.baselines.get("today"), today_seen),
        _of_a_baseline(runs.baselines.get("unity_pf"), unity_seen),
    )


def _of_a_baseline(judged: RunStatistics | None, seen: Baseline | None) -> Peaks:
    return _highest([judged, seen.evaluation if seen else None]) if judged else {}


def _highest(runs: Sequence[RunStatistics | None]) -> Peaks:
    peaks: Peaks = {}
    for run in filter(None, runs):
        for element, peak in run.loading()["peak_pct"].items():
            peaks[element] = max(peak, peaks.get(element, 0))
    return peaks
