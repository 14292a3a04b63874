"""Which elements are past their ratings, and whether the settings are the cause."""

from collections.abc import Mapping, Sequence

import numpy as np

from ccopf.evaluation.statistics import Evaluation
from ccopf.results.facts import Overload


def overloads(
    ours: Sequence[Evaluation], baselines: Mapping[str, Evaluation], tolerance: float
) -> tuple[list[Overload], list[Overload]]:
    """Those whose peak the settings take past its rating, or further past it; and those overloaded before.

    `ours` are the runs on the days seen and held out; the peaks are the last one's, as the baselines' are.
    A peak may grow by the share `tolerance`. With no baseline for today, all are among the first.
    """
    ruled, excused = set[str](), set[str]()
    for limits in (
        tally.limits for run in ours for tally in run.tallies if tally.limits.rule.quantity == "loading"
    ):
        places = np.array(limits.quantity.places)[limits.place]
        ruled.update(places)
        excused.update(places[limits.excused])
    peaks = ours[-1].loading()["peak_pct"].sort_values(ascending=False, kind="stable")
    of_baselines = {name: run.loading()["peak_pct"].to_dict() for name, run in baselines.items()}
    today, unity = of_baselines.get("today", {}), of_baselines.get("unity_pf", {})

    made_worse, before = [], []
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
            made_worse.append(overload)
        if element in excused or (peak > 100 and not is_worse and element not in ruled):
            before.append(overload)
    return made_worse, before
