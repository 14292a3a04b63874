"""Which elements are past their ratings, and whether the settings are the cause."""

from collections.abc import Sequence

import numpy as np

from ccopf.evaluation.statistics import Evaluation
from ccopf.results.facts import Overload


def overloads(
    ours: Sequence[Evaluation], unity: Evaluation | None, tolerance: float
) -> tuple[list[Overload], list[Overload]]:
    """Those whose peak the settings take past its rating, or further past it; and those overloaded before.

    `ours` are the runs on the days seen and held out; the peaks are the last one's, as `unity` is.
    A peak may grow by the share `tolerance`. Without `unity`, every overloaded element is among the first.
    """
    ruled, excused = set[str](), set[str]()
    for limits in (
        tally.limits for run in ours for tally in run.tallies if tally.limits.rule.quantity == "loading"
    ):
        places = np.array(limits.quantity.places)[limits.place]
        ruled.update(places)
        excused.update(places[limits.excused])
    peaks = ours[-1].loading()["peak_pct"].sort_values(ascending=False, kind="stable")
    peaks_before = unity.loading()["peak_pct"].to_dict() if unity else {}

    made_worse, before = [], []
    for element, peak in peaks.items():
        was = peaks_before.get(element)
        overload = Overload(
            element=element, peak_pct=peak, unity_pf_peak_pct=was, under_a_rule=element in ruled
        )
        is_worse = peak > 100 and (was is None or was <= 100 or peak > (1 + tolerance) * was)
        if is_worse:
            made_worse.append(overload)
        if element in excused or (peak > 100 and not is_worse and element not in ruled):
            before.append(overload)
    return made_worse, before
