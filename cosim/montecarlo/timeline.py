"""Give acting controls the history that they would have in one unbroken run.

Where a tap or a capacitor rests depends on what came before. So samples run in stretches of days, within
which the controls keep their state, and each stretch is led in by the day before it. Stretches depend on the
data and the feeder alone, so they can run on any number of workers.
"""

import numpy as np
import pandas as pd

from cosim.feeder.capacitors import CapacitorControls
from cosim.opendss import edits

_STRETCH_SAMPLES = 360
_MANY_NODES, _LEAST_STRETCHES = 4000, 4
"""On so large a feeder even one usual stretch takes many seconds, so it is shared among several workers."""
_LEAD_IN_SAMPLES = 24
_SLACK_HOURS = 1e-7
"""Against rounding, where a control's hour falls right on a step."""


def stretch_starts(time: pd.DatetimeIndex, nodes: int) -> np.ndarray:
    """The first row of each stretch. They are about equally long, and start with a day."""
    days, count = _day_starts(time), max(len(time) // _STRETCH_SAMPLES, 1)
    if nodes >= _MANY_NODES and len(time) >= _STRETCH_SAMPLES:
        count = max(count, _LEAST_STRETCHES)
    wanted = np.arange(count) * len(time) / count
    return np.unique(days[np.abs(days - wanted[:, None]).argmin(axis=1)])


def lead_in_rows(time: pd.DatetimeIndex, start: int) -> np.ndarray:
    """Rows spread evenly over the day before row `start`, or over as many whole days as have enough rows."""
    midnights = np.append(_day_starts(time), len(time))
    end = start
    if start == 0:  # nothing comes before the first day, so it is its own lead-in
        end = midnights[midnights >= min(_LEAD_IN_SAMPLES, len(time))][0]
    first = midnights[midnights <= max(end - _LEAD_IN_SAMPLES, 0)][-1]
    return np.unique(np.linspace(end - 1, first, _LEAD_IN_SAMPLES).round().astype(int))


def missed_switchings(
    hours: np.ndarray, step_hours: float, capacitors: CapacitorControls
) -> dict[int, list[str]]:
    """By row: commands that show timed capacitors the times at which they would have switched before it.

    OpenDSS closes a bank with on=17 off=6 only if it sees a time from 17:00 to midnight. So between samples
    at 15:00 and at 02:00, it must be shown 17:00.
    """
    if not capacitors.switching_hours:
        return {}
    # An unbroken run switches at the first of its steps that is not before the control's hour.
    timed = np.array(capacitors.switching_hours)
    times = (timed + (hours[0] - timed + _SLACK_HOURS) % step_hours - _SLACK_HOURS).round(6)
    gaps = np.diff(hours)
    gaps[gaps < 0] = 24  # the clock goes back when the first day has led itself in
    commands, actions = {}, sum(capacitors.steps.values())
    for row in (np.flatnonzero(gaps > 1.5 * step_hours) + 1).tolist():
        hours_ago = (hours[row] - times) % 24
        missed = [times[i] for i in np.argsort(-hours_ago) if hours_ago[i] < gaps[row - 1]]
        commands[row] = edits.clock_passing(map(float, missed), actions)
    return commands


def _day_starts(time: pd.DatetimeIndex) -> np.ndarray:
    day = time.normalize()
    return np.flatnonzero(np.append(True, day[1:] != day[:-1]))
