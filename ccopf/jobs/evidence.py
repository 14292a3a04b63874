"""What the samples that a result is judged on can bear."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ccopf.evaluation.rules import Rule
from ccopf.evaluation.weeks import WEEK_DAYS, has_a_whole_week
from ccopf.inputs.profiles.split import LONG_DAYS
from ccopf.inputs.reading import Inputs
from ccopf.results.facts import LEAST_NEW_DAYS, Evidence
from cosim.data.samples import Samples

_RUNNING = 0.01
"""Of its rated kW."""
_NO_NIGHT = 0.9
"""No sun shines for more than this share of the time."""


def evidence(inputs: Inputs, judged: Samples, fitted: pd.DatetimeIndex, rules: Sequence[Rule]) -> Evidence:
    """`fitted` are the dates that the settings were found on, as far as that is known."""
    days, dates = inputs.days, judged.index.normalize().unique()
    whole = days.dates[days.whole].intersection(dates)
    return Evidence(
        new_days=days.new(dates, fitted),
        days_needed=2 * WEEK_DAYS if len(days.whole) >= LONG_DAYS else LEAST_NEW_DAYS,
        fitted_days=list(dates.intersection(fitted).strftime("%Y-%m-%d")),
        lacks_a_week=any(rule.per for rule in rules) and not has_a_whole_week(whole),
        step_minutes=round(60 * judged.opendss_clock.step_hours, 6),
        running_at_night=_running_at_night(inputs, judged),
    )


def _running_at_night(inputs: Inputs, judged: Samples) -> list[str]:
    inverters, hour = inputs.feeder.inverters, judged.index.hour
    if hour.nunique() < 20 and judged.opendss_clock.step_hours <= 1:  # the data may lack the nights
        return list(inverters.index[(judged.inverters.column < 0) & (inverters["kw"] > 0)])
    # Hour by hour, which keeps the arrays of a year small.
    rated_kw, running = inverters["max_kw"].to_numpy(float), np.zeros(len(inverters))
    for own in np.unique(hour):
        kw = judged.take(hour == own).pv_kw(inverters)
        running += (kw > _RUNNING * rated_kw).sum(axis=0)
    return list(inverters.index[running > _NO_NIGHT * len(judged)])
