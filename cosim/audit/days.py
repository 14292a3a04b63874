"""Pick the samples that an audit runs."""

import numpy as np
import pandas as pd

from cosim.data.samples import Samples
from cosim.feeder.capacitors import CapacitorControls

_DAYS = 3
"""Enough for controls to carry their state over midnight twice, at a small cost beside the study's."""
_DAYS_WITH_A_SIGNAL = 7
"""A capacitor that follows a shape may keep other hours at the weekend."""


def audit_samples(samples: Samples, capacitors: CapacitorControls) -> Samples:
    """The first consecutive days: a sample an hour, and the first after each timed switching."""
    day = np.asarray((samples.index.normalize() - samples.index[0].normalize()).days)
    days, wanted = np.unique(day), _DAYS_WITH_A_SIGNAL if capacitors.signals else _DAYS
    runs = np.split(days, np.flatnonzero(np.diff(days) > 1) + 1)
    chosen_days = max((run[:wanted] for run in runs), key=len)
    if len(chosen_days) == 1:  # no two days are consecutive
        chosen_days = days[:wanted]
    chosen = samples.take(np.isin(day, chosen_days))

    hours = samples.opendss_clock.hours(chosen.index)
    is_kept = ~pd.Index(chosen.index.floor("h")).duplicated()
    for switching_hour in capacitors.switching_hours:
        is_kept[1:] |= np.diff((hours - switching_hour) // 24) > 0
    return chosen.take(is_kept)
