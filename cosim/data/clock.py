"""How the times of samples map onto OpenDSS's clock, which counts hours from the start of a run."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

_JUST_BEFORE_THE_END = 0.999


@dataclass(frozen=True)
class Clock:
    """OpenDSS solves an interval at its end: the first point of an hourly shape is that of hour 1."""

    origin: pd.Timestamp
    """OpenDSS's hour 0."""
    step_hours: float
    real_times: bool = True
    """Real intervals are solved just before their end, so that a capacitor timed for 17:00 is not on in the
    interval that ends then. Times that stand for the feeder's own shapes are solved as OpenDSS solves those.
    """

    @classmethod
    def of(cls, time: pd.DatetimeIndex, from_new_year: bool = False, real_times: bool = True) -> "Clock":
        """It starts at the first midnight. A feeder's own shapes go by the date, so start on 1 January."""
        step = float(np.median(np.diff(time.to_numpy())) / np.timedelta64(1, "h")) if len(time) > 1 else 1.0
        first = time[0].normalize()
        return cls(first.replace(month=1, day=1) if from_new_year else first, step, real_times)

    def hours(self, time: pd.Index) -> np.ndarray:
        """When OpenDSS solves the intervals that start at `time`."""
        lag_seconds = 3600 * self.step_hours * (_JUST_BEFORE_THE_END if self.real_times else 1)
        return (np.asarray((time - self.origin).total_seconds()) + round(lag_seconds, 6)) / 3600
