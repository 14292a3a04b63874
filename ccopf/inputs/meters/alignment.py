"""Bring load and PV onto one index."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from ccopf.inputs.meters import clock as clocks
from ccopf.inputs.meters.clock import DAY, on_one_line, step_text, time_text, to_index, to_seconds
from ccopf.inputs.meters.layout import Unclear, layout_text
from ccopf.inputs.meters.profile import Profile
from cosim.errors import InputError


def align(
    load: Profile | None, pv: Profile | None
) -> tuple[pd.DataFrame | None, pd.DataFrame | None, tuple[str, ...]]:
    """The tables of load and PV at the times that both cover, and all notes for the user.

    The finer profile is averaged over the intervals of the coarser. Files that both have offsets are
    matched by instant, and others by their clocks.
    """
    given = [profile for profile in (load, pv) if profile is not None]
    notes = [note for profile in given for note in profile.notes]
    if all(map(_in_utc, given)):
        taken = "is in UTC, which was taken as the local clock. If it is not, give a zone in its layout"
        notes += [f"{profile.name} {taken}." for profile in given]
    if load is None or pv is None:
        return None if load is None else load.table, None if pv is None else pv.table, tuple(notes)

    load, pv = _in_the_zone_of(pv, load), _in_the_zone_of(load, pv)
    load_times, pv_times = _comparable(load, pv)
    if pv_times[0] >= load_times[-1] + load.step or pv_times[-1] + pv.step <= load_times[0]:
        pv = _in_the_years_of(load, pv, notes)
    given, times = [load, pv], _on_one_line(load, pv, notes)
    coarse, fine = (pv, load) if pv.step > load.step else (load, pv)
    step = _step(coarse)
    covered, averaged = _average(fine.table.to_numpy(), times[fine], _step(fine), times[coarse], step)
    if not covered.any():
        raise InputError(
            f"load and PV have no time in common: {_span(load)}, and {_span(pv)}. "
            "Give files for the same days of the year, and check --date-format"
        )
    starts = times[coarse][covered]
    if fine.step != coarse.step:
        steps = f"from {step_text(_step(fine))} to {step_text(step)}"
        notes.append(f"{fine.name} was averaged {steps}, the step of {coarse.name}.")
    elif (starts[0] - times[fine][0]) % step:
        notes.append(f"{fine.name} was averaged over the intervals of {coarse.name}, which are shifted.")
    for profile, other in ((load, pv), (pv, load)):
        unused = len(profile.table) - math.ceil(len(starts) * step / _step(profile))
        if unused > 0:
            dropped = f"dropped {unused:,} of {len(profile.table):,} times"
            notes.append(f"{profile.name}: {dropped}, for lack of matching readings here or in {other.name}.")

    clock = to_seconds(coarse.table.index)[covered]
    if load.utc is not None and pv.utc is not None:
        local = pv if _in_utc(load) else load
        offsets = {profile: _offsets(profile, times[profile], starts) for profile in given}
        clock = starts + offsets[local]
        if not np.array_equal(offsets[load], offsets[pv]):
            notes.append(f"Load and PV differ in time zone; times follow the clock of {local.name}.")
    values = {coarse: coarse.table.to_numpy()[slice(None) if covered.all() else covered], fine: averaged}
    load_kw, pv_kw = (pd.DataFrame(values[p], to_index(clock), p.table.columns, copy=False) for p in given)
    return load_kw, pv_kw, tuple(dict.fromkeys(notes))


def _in_the_zone_of(other: Profile, profile: Profile) -> Profile:
    """`profile` on the clock of `other`, if that has a zone but no regular UTC, as at steps over an hour."""
    zone = other.summary["layout_used"].get("zone")
    if not zone or other.utc is not None or profile.utc is None:
        return profile
    clock = to_index(clocks.on_the_clock(to_seconds(profile.utc), clocks.zone_named(zone)))
    return replace(profile, table=profile.table.set_axis(clock), utc=None)


def _comparable(load: Profile, pv: Profile) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    if load.utc is not None and pv.utc is not None:
        return load.utc, pv.utc
    return load.table.index, pv.table.index


def _in_the_years_of(load: Profile, pv: Profile, notes: list[str]) -> Profile:
    """The PV of the same month, day and time in each of the load's years, from the first year that has it."""
    wanted, own = _comparable(load, pv)
    moved = []
    for year in range(wanted[0].year, wanted[-1].year + 1):
        for own_year in np.unique(own.year).tolist():
            rows = np.flatnonzero(own.year == own_year)
            times = own[rows] + pd.DateOffset(years=year - own_year)
            moved.append(pd.Series(rows, times)[times.day == own[rows].day])  # not 29 February
    rows = pd.concat(moved)
    is_wanted = (rows.index > wanted[0] - pv.step) & (rows.index < wanted[-1] + load.step)
    rows = rows[is_wanted & ~rows.index.duplicated()].sort_index()
    if rows.empty:
        return pv
    notes.append(
        f"Load and PV have no time in common ({_span(load)}, and {_span(pv)}), so they were matched by "
        "month, day and time. The load does not follow that weather."
    )
    clock = rows.index + (pv.table.index - own)[rows.to_numpy()]
    utc = rows.index if _in_utc(pv) or (load.utc is not None and pv.utc is not None) else None
    return replace(pv, table=pv.table.iloc[rows.to_numpy()].set_axis(clock), utc=utc)


def _step(profile: Profile) -> int:
    return int(profile.step.total_seconds())


def _in_utc(profile: Profile) -> bool:
    """Whether the clock is UTC. A named zone that happens to equal it, as London's can, does not count."""
    is_by_name = "/" in profile.summary["layout_used"].get("zone", "")
    return profile.utc is not None and profile.utc.equals(profile.table.index) and not is_by_name


def _offsets(profile: Profile, instants: np.ndarray, at: np.ndarray) -> np.ndarray:
    """A profile's offsets from UTC in the intervals that hold the instants `at`."""
    return (to_seconds(profile.table.index) - instants)[np.searchsorted(instants, at, side="right") - 1]


def _span(profile: Profile) -> str:
    first, last = to_seconds(profile.table.index[[0, -1]])
    return f"{profile.name} runs from {time_text(first)} to {time_text(last)}"


def _on_one_line(load: Profile, pv: Profile, notes: list[str]) -> dict[Profile, np.ndarray]:
    """Each profile's times in seconds, rising, and equal where the two mean the same moment."""
    if load.utc is not None and pv.utc is not None:
        return {load: to_seconds(load.utc), pv: to_seconds(pv.utc)}
    if _in_utc(pv):
        _check_noon(load, pv)
    for zoned, plain in ((load, pv), (pv, load)):
        if zoned.utc is not None:
            notes.append(
                f"{zoned.name} {'is in UTC' if _in_utc(zoned) else 'has offsets from UTC'} and {plain.name} "
                "names no zone, so their times were matched as written. If the clocks differ, give a zone."
            )
    lines = on_one_line([to_seconds(profile.table.index) for profile in (load, pv)])
    times = {load: lines[0], pv: lines[1]}
    for profile, line in times.items():
        if (np.diff(line) <= 0).any():
            raise InputError(f"{profile.name} mixes time zones; give offsets from UTC in both files")
    return times


def _check_noon(load: Profile, pv: Profile) -> None:
    """Refuse PV in UTC that peaks far from noon, since the load is then unlikely to be in UTC too."""
    middles, power = to_seconds(pv.table.index + pv.step / 2), pv.kw.to_numpy().sum(axis=1)
    mean = (power * np.exp(2j * np.pi * middles / DAY)).sum() / max(power.sum(), 1e-9)
    noon = np.angle(mean) * 12 / np.pi % 24
    if abs(mean) > 0.5 and np.ptp(middles) > 0.8 * DAY and not 9.5 <= noon <= 15:
        doubt = f"{pv.name} is in UTC, with the sun highest at about {noon:.0f}:00"
        keys = load.summary["layout_used"] | {"zone": f"{round(12.25 - noon):+03}:00"}
        advice = f"{load.name} has no zone. Give it one: a name such as America/Denver, an offset, or UTC."
        raise Unclear(f"{doubt}, and {advice}", layout_text("load", keys, load.summary["assumed"]))


def _average(
    kw: np.ndarray, times: np.ndarray, step: int, starts: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """Which intervals (`starts`, `length`) the readings cover wholly, and the mean power in those."""
    if step == length and np.array_equal(times, starts):
        return np.ones(len(starts), bool), kw
    from scipy.sparse import csr_array

    first = np.searchsorted(times, starts - step, side="right")
    counts = np.searchsorted(times, starts + length) - first
    interval = np.repeat(np.arange(len(starts)), counts)
    reading = np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
    shift = times[reading] - starts[interval]
    overlap = np.minimum(shift + step, length) - np.maximum(shift, 0)
    covered = np.bincount(interval, overlap, len(starts)) == length
    # Weights in whole steps keep the usual case, where steps nest, a plain sum and one division.
    weights = csr_array((overlap / step, (interval, reading)), shape=(len(starts), len(times)))
    return covered, (weights[covered] @ kw) / (length / step)
