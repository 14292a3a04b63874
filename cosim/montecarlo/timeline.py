"""Give acting controls the history that they would have in one unbroken run.

Where a tap or a capacitor rests depends on what came before. So samples run in stretches of days, within
which the controls keep their state, and each stretch is led in by the day before it. Stretches depend on the
data alone, so they can run on any number of workers.
"""

import numpy as np
import pandas as pd

from cosim.feeder.capacitors import CapacitorControls
from cosim.opendss import edits

_STRETCH_SAMPLES = 360
_LEAD_IN_SAMPLES = 24
_JUST_AFTER_HOURS = 1e-6


def stretch_starts(time: pd.DatetimeIndex) -> np.ndarray:
    """The first row of each stretch. They are about equally long, and start with a day."""
    days, count = _day_starts(time), max(len(time) // _STRETCH_SAMPLES, 1)
    wanted = np.arange(count) * len(time) / count
    return np.unique(days[np.abs(days - wanted[:, None]).argmin(axis=1)])


def lead_in_rows(time: pd.DatetimeIndex, start: int) -> np.ndarray:
    """Some rows of the day before row `start`, or of more days if it has few. The first day has its own."""
    days = np.append(_day_starts(time), len(time))
    end = start or days[min(int(np.searchsorted(days, _LEAD_IN_SAMPLES)), len(days) - 1)]
    first = days[max(np.searchsorted(days, end - _LEAD_IN_SAMPLES, side="right") - 1, 0)]
    return np.unique(np.linspace(end - 1, first, _LEAD_IN_SAMPLES).round().astype(int))


def missed_switchings(
    hours: np.ndarray, step_hours: float, capacitors: CapacitorControls
) -> dict[int, list[str]]:
    """By row: commands that show timed capacitors the switching times in the gap before it.

    OpenDSS closes one that stays on overnight only if it sees a time between its ON hour and midnight.
    """
    if not capacitors.switching_hours:
        return {}
    times, commands = np.array(capacitors.switching_hours) + _JUST_AFTER_HOURS, {}
    actions = sum(capacitors.steps.values())
    gaps = np.diff(hours)
    for row in np.flatnonzero((gaps > 1.5 * step_hours) | (gaps < 0)).tolist():
        hours_ago = (hours[row + 1] - times) % 24
        order = np.argsort(-hours_ago)
        missed = times[order][hours_ago[order] < (gaps[row] if gaps[row] > 0 else 24)]
        commands[row + 1] = edits.clock_passing(missed.tolist(), actions)
    return commands


def _day_starts(time: pd.DatetimeIndex) -> np.ndarray:
    day = time.normalize()
    return np.flatnonzero(np.append(True, day[1:] != day[:-1]))
