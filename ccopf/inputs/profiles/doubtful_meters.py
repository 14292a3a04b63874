"""Find meter data that show less load or PV than there is. A feeder would then pass its limits too easily.

Sound data can look the same: an empty house reads like a dead meter. So the user can vouch for a meter.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from ccopf.inputs.profiles.assign import KINDS, devices_of
from ccopf.inputs.profiles.days import Days
from ccopf.inputs.profiles.source import Origin, Source
from ccopf.settings import Settings
from cosim import Feeder, InputError
from cosim.errors import listing, suggestion

_LEAST_PEAK_OF_ALL = {"Load": 0.2, "PVSystem": 0.3}
"""Of the feeder file's kW. Real loads and PV reach this at some time; multipliers read as kW do not."""
_LEAST_PEAK_OF_ONE = 0.1
"""Of the peak that is to be expected of a device, going by its size and by the other meters."""
_NEXT_TO_NOTHING = 0.01
"""Of a device's peak. A dead meter may read a little noise, and not exactly 0."""
_FULL_LOAD = 0.9
"""A constant reading of this share of a load's peak, or more, hides next to no load."""
_LEAST_READINGS_A_DAY = 4
"""With fewer, a reading that stays the same for a day is no sign of a fault."""
_DAYS_IN_A_ROW, _SHARE_IN_A_ROW, _SHARE_IN_ALL = 3, 0.1, 1 / 3
"""How many days make a fault. Both tests let a business close at weekends."""


class _Meters(NamedTuple):
    """Metered devices of one kind. The daily arrays are days × devices."""

    names: pd.Index
    file_kw: np.ndarray
    daily_peak_kw: np.ndarray
    is_constant: np.ndarray
    """By day: whether the meter gives several readings, all the same."""
    is_whole_day: np.ndarray
    """A part of a day may be all night, and is no sign of a fault."""

    @property
    def peak_kw(self) -> np.ndarray:
        return self.daily_peak_kw.max(axis=0)

    @property
    def expected_peak_kw(self) -> np.ndarray:
        """The feeder file's kW, lowered in proportion if even the best meters stay below theirs."""
        has_a_size = self.file_kw > 0
        shares = self.peak_kw[has_a_size] / self.file_kw[has_a_size]
        good_share = np.quantile(shares, 0.9, method="higher") if len(shares) else 1
        return self.file_kw * min(good_share, 1)


def doubts_on_the_meters(
    feeder: Feeder, days: Days, sources: dict[str, Source], settings: Settings
) -> list[str]:
    """A sentence for each kind of fault that the meters seem to have. `sources` are by kind of device."""
    _refuse_unknown_names(feeder, settings.trust_meters)
    sentences = []
    for kind in KINDS:
        trusted = _trusted(kind, devices_of(feeder, kind), settings.trust_meters)
        switched_off = sources[kind].wiring.scale == 0
        to_check = (sources[kind].origins == Origin.METERS) & ~trusted & ~switched_off
        if to_check.any():
            meters = _meters_of(feeder, kind, to_check, days, sources[kind])
            sentences += _all_too_small(kind, meters) + _single_faults(kind, meters)
    return sentences


def _trusted(kind: str, devices: pd.Index, names: tuple[str, ...]) -> np.ndarray:
    """By device: whether one of the names is its own, with or without its class, or is "all"."""
    bare_names = [name.removeprefix(f"{kind.lower()}.") for name in names]
    return devices.isin(bare_names) | ("all" in names)


def _refuse_unknown_names(feeder: Feeder, names: tuple[str, ...]) -> None:
    def is_known(name: str) -> bool:
        return any(_trusted(kind, devices_of(feeder, kind), (name,)).any() for kind in KINDS)

    if unknown := [name for name in names if not is_known(name)]:
        known = [name for kind in KINDS for name in devices_of(feeder, kind)]
        raise InputError(
            f"trust_meters (--trust-meters): {feeder.path} has no load or inverter {listing(unknown)} "
            f"({suggestion(unknown[0], known)})."
        )


def _meters_of(feeder: Feeder, kind: str, chosen: np.ndarray, days: Days, source: Source) -> _Meters:
    column, scale = source.wiring.column[chosen], np.abs(source.wiring.scale[chosen])
    by_day = pd.DataFrame(source.values, copy=False).groupby(days.of_row)
    lowest, highest = (ends.to_numpy()[:, column] for ends in (by_day.min(), by_day.max()))
    readings = by_day.size().to_numpy()
    file_kw = feeder.loads["kw"] if kind == "Load" else feeder.inverters["max_kw"]
    return _Meters(
        names=devices_of(feeder, kind)[chosen],
        file_kw=np.abs(file_kw.to_numpy(float))[chosen],
        daily_peak_kw=np.maximum(highest, -lowest) * scale,
        is_constant=(lowest == highest) & (readings >= _LEAST_READINGS_A_DAY)[:, None],
        is_whole_day=days.has_most_rows,
    )


def _all_too_small(kind: str, meters: _Meters) -> list[str]:
    peak_kw, file_kw = meters.peak_kw.sum(), meters.file_kw.sum()
    if peak_kw >= _LEAST_PEAK_OF_ALL[kind] * file_kw:
        return []
    return [
        f"The {'load' if kind == 'Load' else 'PV'} profiles look far too small: their peaks add up to "
        f"{round(peak_kw, 2):,g} kW, where the feeder file has {file_kw:,.0f} kW. Check their unit and "
        "scale, and that they are not multipliers."
    ]


def _single_faults(kind: str, meters: _Meters) -> list[str]:
    """Each device is named once, for the first of these that fits: dead, stuck, or far too small.

    A stuck PV meter gives power at night, which the verdict reports by itself.
    """
    size_kw = np.maximum(meters.expected_peak_kw, meters.peak_kw)
    daily_kw, is_constant = meters.daily_peak_kw[meters.is_whole_day], meters.is_constant[meters.is_whole_day]
    should_run = (meters.file_kw > 0) | (meters.peak_kw > 0)
    is_dead = (daily_kw <= _NEXT_TO_NOTHING * size_kw) & should_run
    is_stuck = is_constant & (daily_kw < _FULL_LOAD * size_kw) & (kind == "Load")
    is_too_small = meters.peak_kw < _LEAST_PEAK_OF_ONE * meters.expected_peak_kw

    dead, stuck, too_small, days = [], [], [], len(is_dead)
    for i, name in enumerate(meters.names):
        if _is_a_fault(is_dead[:, i]):
            dead.append(f"{name} ({is_dead[:, i].sum()} of {days} days)")
        elif _is_a_fault(is_stuck[:, i]):
            stuck.append(f"{name} ({is_stuck[:, i].sum()} of {days} days)")
        elif is_too_small[i]:
            too_small.append(f"{name} (peak {meters.peak_kw[i]:.3g} of {meters.file_kw[i]:g} kW)")
    symptoms = {
        "read next to nothing for whole days, as a dead meter would": dead,
        "repeat one reading for whole days, as a stuck meter would": stuck,
        "stay far below their kW in the feeder file, as a meter in another unit would": too_small,
    }
    these = "These loads" if kind == "Load" else "These inverters"
    return [f"{these} {symptom}: {listing(named)}." for symptom, named in symptoms.items() if named]


def _is_a_fault(on_day: np.ndarray) -> bool:
    """Whether a symptom shows on too many days to be ordinary."""
    spells = [len(list(days)) for shows, days in groupby(on_day) if shows]
    in_a_row = sum(length for length in spells if length >= _DAYS_IN_A_ROW)
    return in_a_row >= _SHARE_IN_A_ROW * len(on_day) or sum(spells) > _SHARE_IN_ALL * len(on_day)
