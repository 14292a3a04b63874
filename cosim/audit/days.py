"""Pick the samples that an audit runs."""

import numpy as np
import pandas as pd

from cosim.data.samples import Samples
from cosim.feeder.capacitors import CapacitorControls

_DAYS = 3
_DAYS_WITH_A_SIGNAL = 7
"""A capacitor that follows a shape may keep other hours at the weekend."""


def audit_samples(samples: Samples, capacitors: CapacitorControls) -> Samples:
    """The first consecutive days: a sample an hour, and the first after each timed switching."""
    day = np.asarray((samples.index.normalize() - samples.index[0].normalize()).days)
    days, wanted = np.unique(day), _DAYS_WITH_A_SIGNAL if capacitors.signals else _DAYS
    runs = np.split(days, np.flatnonzero(np.diff(days) > 1) + 1)
    longest = max((run[:wanted] for run in runs), key=len)
    chosen = samples.take(np.isin(day, longest if len(longest) > 1 else days[:wanted]))

    hours = samples.opendss_clock.hours(chosen.index)
    is_kept = ~pd.Index(chosen.index.floor("h")).duplicated()
    for switching_hour in capacitors.switching_hours:
        is_kept[1:] |= np.diff((hours - switching_hour) // 24) > 0
    return chosen.take(is_kept)
