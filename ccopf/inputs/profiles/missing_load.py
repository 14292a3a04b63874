"""Find meter data that show less load than there is. A feeder would then pass its limits too easily."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ccopf.inputs.profiles.source import Origin, Source
from ccopf.settings import Settings
from cosim import Feeder
from cosim.errors import listing

_LEAST_PEAK_OF_ALL, _LEAST_PEAK_OF_ONE = 0.2, 0.05
"""Of the feeder file's kW. Real loads reach this at some time; multipliers read as kW do not."""
_FLAT_DAYS = 0.2
"""The share of the days on which a meter's reading may stand still before it is doubted."""
_LEAST_READINGS_A_DAY = 4
"""With fewer, a reading that stays the same for a day is no sign of a fault."""
_FULL_LOAD = 0.9
"""A constant reading of this share of a load's size, or more, hides next to no load."""


class DoubtfulMeters(NamedTuple):
    sentences: list[str]
    share: float
    """The share of the metered load that they stand for, by the feeder file's kW and the days in doubt."""


def loads_too_small(feeder: Feeder, load: Source, settings: Settings) -> str:
    """A sentence with no full stop, if the metered loads are far below the feeder file's; or nothing."""
    peak_kw, file_kw = _peak_kw(load).sum(), _file_kw(feeder, load).sum()
    if _size_is_stated(settings) or peak_kw >= _LEAST_PEAK_OF_ALL * file_kw:
        return ""
    return (
        f"The load profiles look far too small: their peaks add up to {round(peak_kw, 2):,g} kW, where the "
        f"feeder file has {file_kw:,.0f} kW. They must be in kW, not multipliers. If they are right, state "
        "their unit with --load-unit"
    )


def doubtful_meters(
    feeder: Feeder, time: pd.DatetimeIndex, load: Source, settings: Settings
) -> DoubtfulMeters:
    """The loads whose meters look dead or stuck, or seem to hold multipliers where the others hold kW."""
    names, file_kw = feeder.loads.index[load.origins == Origin.METERS], _file_kw(feeder, load)
    if names.empty:
        return DoubtfulMeters([], 0.0)
    peak_kw = _peak_kw(load)
    lowest_kw, highest_kw, readings = _daily_range(time, load)
    is_low = np.abs(highest_kw) < _FULL_LOAD * np.maximum(file_kw, peak_kw)
    is_flat = (lowest_kw == highest_kw) & is_low
    is_dead = is_flat & (highest_kw == 0)
    is_stuck = is_flat & ~is_dead & (readings >= _LEAST_READINGS_A_DAY)[:, None]

    sentences, share_of_days = [], np.zeros(len(names))
    for on_day, symptom in (
        (is_dead, "read exactly 0 for whole days, as a dead meter would"),
        (is_stuck, "repeat one reading for whole days, as a stuck meter would"),
    ):
        count, days = on_day.sum(axis=0), len(on_day)
        doubted = np.flatnonzero(count >= _FLAT_DAYS * days)
        share_of_days[doubted] += count[doubted] / days
        if len(doubted):
            named = [f"{names[i]} ({count[i]} of {days} days)" for i in doubted]
            sentences.append(f"These loads {symptom}: {listing(named)}.")

    tiny = np.flatnonzero((peak_kw < _LEAST_PEAK_OF_ONE * file_kw) & (share_of_days == 0))
    if len(tiny) and not _size_is_stated(settings) and not loads_too_small(feeder, load, settings):
        share_of_days[tiny] = 1
        named = [f"{names[i]} (peak {peak_kw[i]:.3g} of {file_kw[i]:g} kW)" for i in tiny]
        sentences.append(
            f"These loads stay far below their kW in the feeder file, as multipliers would: {listing(named)}."
        )
    return DoubtfulMeters(sentences, float(share_of_days @ file_kw / (file_kw.sum() or 1)))


def _size_is_stated(settings: Settings) -> bool:
    """Whoever states the unit or a scale has thought about the size."""
    return bool(settings.load_unit) or settings.load_scale != 1


def _file_kw(feeder: Feeder, load: Source) -> np.ndarray:
    return np.abs(feeder.loads["kw"].to_numpy(float))[load.origins == Origin.METERS]


def _peak_kw(load: Source) -> np.ndarray:
    peaks = np.maximum(load.values.max(axis=0), -load.values.min(axis=0))
    return np.abs(_by_metered_load(peaks, load))


def _daily_range(time: pd.DatetimeIndex, load: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lowest and the highest kW (days × metered loads), and the number of readings on each day."""
    days = pd.DataFrame(load.values, copy=False).groupby(time.normalize())
    lowest, highest = (_by_metered_load(ends.to_numpy(), load) for ends in (days.min(), days.max()))
    return lowest, highest, days.size().to_numpy()


def _by_metered_load(by_column: np.ndarray, load: Source) -> np.ndarray:
    """In kW, from values whose last axis is the source's columns."""
    metered = load.origins == Origin.METERS
    return by_column[..., load.wiring.column[metered]] * load.wiring.scale[metered]
