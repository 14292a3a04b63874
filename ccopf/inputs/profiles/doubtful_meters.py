"""Find meter data that show less load or PV than there is. A feeder would then pass its limits too easily.

Sound data can look the same: an empty house reads like a dead meter. So the user can vouch for a meter.
"""

from collections import defaultdict
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from ccopf.inputs.profiles.assign import KINDS, devices_of
from ccopf.inputs.profiles.days import Days
from ccopf.inputs.profiles.source import Origin, Source
from cosim import Feeder, InputError
from cosim.errors import listing, suggestion

_LEAST_PEAK_OF_ALL = {"Load": 0.2, "PVSystem": 0.3}
"""Of the feeder file's kW. Real loads and PV reach this at some time; multipliers read as kW do not."""
_LEAST_PEAK_OF_ONE = 0.1
"""Of a device's size."""
_NEXT_TO_NOTHING = 0.01
"""Of a device's size. A dead meter may read a little noise, and not exactly 0."""
_FLAT = 0.02
"""Of a day's peak. The rounding of a running total makes a constant power vary by up to this much."""
_AS_FILED = 0.1
"""A meter that stays within this share of its kW in the feeder file belongs to a constant load."""
_LEAST_READINGS_A_DAY = 4
"""With fewer, a reading that stays the same for a day is no sign of a fault."""
_MIDDAY_HOURS = range(10, 14)
_LONG_SPELL_DAYS, _SHARE_IN_LONG_SPELLS = 3, 0.1
"""A symptom is a fault if spells of at least so many days add up to this share of the days."""
_SHARE_IN_ALL = 1 / 3
"""It is a fault too if it shows on over this share of the days."""

_DEAD = "read next to nothing for whole days, as a dead meter would"
_REVERSED = "export day and night, as a reversed meter would"
_STUCK = "repeat one reading for whole days, as a stuck meter would"
_TOO_SMALL = "stay far below their kW in the feeder file, as a meter in another unit would"


class MeterFindings(NamedTuple):
    """A sentence for each kind of fault that the meters seem to have."""

    doubtful: list[str]
    trusted: list[str]
    """Those that the user has vouched for. They are still told, since the data may have changed since."""


class _Meters(NamedTuple):
    """The metered devices of one kind. The daily arrays are days × devices."""

    kind: str
    names: pd.Index
    file_kw: np.ndarray
    peak_kw: np.ndarray
    """The largest reading of all, of either sign."""
    dates: pd.DatetimeIndex
    """The days on which a fault can show."""
    readings_a_day: np.ndarray
    daily_lowest_kw: np.ndarray
    daily_highest_kw: np.ndarray

    @property
    def size_kw(self) -> np.ndarray:
        """The kW in the feeder file, or the meter's own peak if that is higher.

        A file may give ratings that no device reaches. So its kW are lowered in proportion, until the meter
        that comes nearest to its own just reaches it. A device with no kW is taken to be like the others.
        """
        file_kw = np.abs(self.file_kw)
        shares = self.peak_kw[file_kw > 0] / file_kw[file_kw > 0]
        lowered_kw = file_kw * min(shares.max(initial=0), 1)
        return np.maximum(np.where(file_kw > 0, lowered_kw, np.median(self.peak_kw)), self.peak_kw)


def examine_meters(
    feeder: Feeder, time: pd.DatetimeIndex, days: Days, sources: dict[str, Source], trust: tuple[str, ...]
) -> MeterFindings:
    """`sources` are by kind of device, and `trust` has the names in the option trust_meters."""
    trusted_devices = _devices_named(feeder, trust)
    doubtful, trusted = list[str](), list[str]()
    for kind in KINDS:
        switched_off = sources[kind].wiring.scale == 0
        is_metered = (sources[kind].origins == Origin.METERS) & ~switched_off
        if not is_metered.any():
            continue
        meters = _meters_of(feeder, kind, is_metered, time, days, sources[kind])
        is_trusted = np.array([f"{kind}.{name}" in trusted_devices for name in meters.names])
        if _are_too_small(meters, np.ones_like(is_trusted)):
            is_explained = not _are_too_small(meters, ~is_trusted)  # by the meters that are trusted
            (trusted if is_explained else doubtful).append(_too_small_in_words(meters))
        doubtful += _single_faults(meters, ~is_trusted)
        trusted += _single_faults(meters, is_trusted)
    return MeterFindings(doubtful, [f"Accepted under --trust-meters. {sentence}" for sentence in trusted])


def _devices_named(feeder: Feeder, names: tuple[str, ...]) -> set[str]:
    """The devices, as Class.name, that the `names` stand for. A name may lack its class, or be "all"."""
    meanings = defaultdict(list)
    for kind in KINDS:
        for name in devices_of(feeder, kind):
            for spelling in (name, f"{kind.lower()}.{name}", "all"):
                meanings[spelling].append(f"{kind}.{name}")
    for name in names:
        if name not in meanings:
            raise InputError(
                f"trust_meters (--trust-meters): {feeder.path} has no load or inverter {name} "
                f"({suggestion(name, list(meanings))})."
            )
        if name != "all" and len(meanings[name]) > 1:
            raise InputError(
                f"trust_meters (--trust-meters): {name} is the name of a load and of an inverter. "
                f"Write {' or '.join(meanings[name])}, or both."
            )
    return {device for name in names for device in meanings[name]}


def _meters_of(
    feeder: Feeder, kind: str, chosen: np.ndarray, time: pd.DatetimeIndex, days: Days, source: Source
) -> _Meters:
    column, scale = source.wiring.column[chosen], source.wiring.scale[chosen]
    by_day = pd.DataFrame(source.values, copy=False).groupby(days.of_row)
    ends_kw = np.array([ends.to_numpy()[:, column] * scale for ends in (by_day.min(), by_day.max())])
    can_show_a_fault = np.ones(len(days.dates), bool)
    if kind == "PVSystem":  # a part of a day may be all night
        has_midday = np.bincount(days.of_row, time.hour.isin(_MIDDAY_HOURS)) > 0
        can_show_a_fault = days.has_most_rows | has_midday
    file_kw = feeder.loads["kw"] if kind == "Load" else feeder.inverters["max_kw"]
    return _Meters(
        kind=kind,
        names=devices_of(feeder, kind)[chosen],
        file_kw=file_kw.to_numpy(float)[chosen],
        peak_kw=np.abs(ends_kw).max(axis=(0, 1)),
        dates=days.dates[can_show_a_fault],
        readings_a_day=by_day.size().to_numpy()[can_show_a_fault],
        daily_lowest_kw=ends_kw.min(axis=0)[can_show_a_fault],
        daily_highest_kw=ends_kw.max(axis=0)[can_show_a_fault],
    )


def _are_too_small(meters: _Meters, chosen: np.ndarray) -> bool:
    least_kw = _LEAST_PEAK_OF_ALL[meters.kind] * np.abs(meters.file_kw[chosen]).sum()
    return bool(meters.peak_kw[chosen].sum() < least_kw)


def _too_small_in_words(meters: _Meters) -> str:
    return (
        f"The {'load' if meters.kind == 'Load' else 'PV'} profiles look far too small: their peaks add up to "
        f"{round(meters.peak_kw.sum(), 2):,g} kW, where the feeder file has "
        f"{np.abs(meters.file_kw).sum():,.0f} kW. Check their unit and scale, and that they are not "
        "multipliers or daily means."
    )


def _single_faults(meters: _Meters, chosen: np.ndarray) -> list[str]:
    """A sentence for each symptom. A device is named once, for the first symptom that it has."""
    daily_symptoms, named = _daily_symptoms(meters), defaultdict(list)
    is_too_small = meters.peak_kw < _LEAST_PEAK_OF_ONE * meters.size_kw
    for i in np.flatnonzero(chosen):
        name = meters.names[i]
        symptoms = [key for key, on_day in daily_symptoms.items() if _is_a_fault(on_day[:, i], meters.dates)]
        if symptoms:
            on_day = daily_symptoms[symptoms[0]][:, i]
            named[symptoms[0]].append(f"{name} ({on_day.sum()} of {len(on_day)} days)")
        elif is_too_small[i]:
            named[_TOO_SMALL].append(f"{name} (peak {meters.peak_kw[i]:.3g} of {meters.file_kw[i]:g} kW)")
    these = "These loads" if meters.kind == "Load" else "These inverters"
    return [f"{these} {symptom}: {listing(devices)}." for symptom, devices in named.items()]


def _daily_symptoms(meters: _Meters) -> dict[str, np.ndarray]:
    """For each symptom, days × devices: whether it shows."""
    lowest_kw, highest_kw, file_kw = meters.daily_lowest_kw, meters.daily_highest_kw, meters.file_kw
    peak_kw = np.maximum(highest_kw, -lowest_kw)
    is_dead = peak_kw <= _NEXT_TO_NOTHING * meters.size_kw
    has_enough_readings = (meters.readings_a_day >= _LEAST_READINGS_A_DAY)[:, None]
    is_flat = (highest_kw - lowest_kw <= _FLAT * peak_kw) & has_enough_readings
    is_constant_load = np.isclose(peak_kw, np.abs(file_kw), rtol=_AS_FILED).all(axis=0)
    return {
        _DEAD: is_dead,
        _REVERSED: (highest_kw <= 0) & ~is_dead & (file_kw >= 0),  # a negative load is meant to export
        _STUCK: is_flat & ~is_constant_load,
    }


def _is_a_fault(on_day: np.ndarray, dates: pd.DatetimeIndex) -> bool:
    """Whether a symptom shows on too many days, in long spells or in all."""
    is_weekend = dates.day_of_week >= 5
    closes_at_weekends = is_weekend.sum() > 2 and on_day[is_weekend].all() and not on_day.all()
    if closes_at_weekends:  # as a business may, so only its weekdays are counted
        on_day = on_day[~is_weekend]
    spells = [len(list(days)) for shows, days in groupby(on_day) if shows]
    in_long_spells = sum(length for length in spells if length >= _LONG_SPELL_DAYS)
    if in_long_spells and in_long_spells >= _SHARE_IN_LONG_SPELLS * len(on_day):
        return True
    return sum(spells) > _SHARE_IN_ALL * len(on_day)
