"""How good a test of the settings the days judged are: how many are new, and whether they have PV."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ccopf.evaluation.rules import Rule
from ccopf.evaluation.weeks import WEEK_DAYS, has_a_whole_week
from ccopf.inputs.given import Fitted
from ccopf.inputs.profiles.split import LONG_DAYS
from ccopf.inputs.reading import Inputs
from ccopf.results.result_json import LEAST_NEW_DAYS, Evidence
from cosim.data.samples import Samples

_RUNNING = 0.01
"""An inverter that gives more than this share of its rated kW counts as running."""
_NO_NIGHT = 0.9
"""No sun shines for more than this share of the time."""
_HOURS_WITH_A_NIGHT = 20
"""Data that cover so many hours of the clock must include some night."""


def evidence(inputs: Inputs, judged: Samples, fitted: Fitted, rules: Sequence[Rule]) -> Evidence:
    days, inverters = inputs.days, inputs.feeder.inverters
    is_judged = days.dates.isin(judged.index.normalize())
    is_of_a_fitted_date = days.dates.isin(pd.DatetimeIndex(fitted.dates))
    is_fitted = is_of_a_fitted_date | np.isin(days.digests, fitted.digests)
    complete = days.complete[is_judged[days.complete]]
    running = _running(judged, inverters)
    running_when_drawn = running if judged is inputs.samples else _running(inputs.samples, inverters)
    return Evidence(
        new_days=len(np.unique(days.digests[complete[~is_fitted[complete]]])),
        days_needed=2 * WEEK_DAYS if len(days.whole) >= LONG_DAYS else LEAST_NEW_DAYS,
        fitted_days=list(days.dates[is_judged & is_of_a_fitted_date].strftime("%Y-%m-%d")),
        copied_days=int((is_judged & is_fitted & ~is_of_a_fitted_date).sum()),
        fitted_digests=list(fitted.digests),
        fitted_days_unknown=fitted.are_unknown,
        lacks_a_week=any(rule.per for rule in rules) and not has_a_whole_week(days.dates[complete]),
        step_minutes=round(60 * judged.opendss_clock.step_hours, 6),
        days_with_sun=int(running.any(axis=1).sum()),
        running_at_night=_running_at_night(judged, running, inverters),
        never_running=list(inverters.index[running_when_drawn.any() & ~running.any()]),
    )


def fitted_to(inputs: Inputs, held_out: Samples) -> Fitted:
    """All the days that a solve has seen."""
    is_seen = ~inputs.days.dates.isin(held_out.index.normalize())
    dates, digests = inputs.days.dates[is_seen], inputs.days.digests[is_seen & inputs.days.is_mostly_measured]
    return Fitted(tuple(dates.strftime("%Y-%m-%d")), tuple(dict.fromkeys(digests.tolist())))


def _running(samples: Samples, inverters: pd.DataFrame) -> pd.DataFrame:
    """days × inverters: in how many samples each gives power."""
    least_kw, dates = _RUNNING * inverters["max_kw"].to_numpy(float), samples.index.normalize()
    counts = [
        (samples.take(dates == date).pv_kw(inverters) > least_kw).sum(axis=0) for date in dates.unique()
    ]
    return pd.DataFrame(counts, columns=inverters.index)


def _running_at_night(judged: Samples, running: pd.DataFrame, inverters: pd.DataFrame) -> list[str]:
    """The inverters that give power in nearly every sample."""
    has_no_night = running.sum() > _NO_NIGHT * len(judged)
    if judged.index.hour.nunique() < _HOURS_WITH_A_NIGHT and judged.opendss_clock.step_hours <= 1:
        # The data may cover only the daytime, so only an inverter with no profile is suspect.
        has_no_night &= judged.inverters.column < 0
    return list(inverters.index[has_no_night])
