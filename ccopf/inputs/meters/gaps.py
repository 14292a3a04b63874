"""Remove the gaps in a study's meters: zero PV at night, leave out empty meters, fill or drop the rest."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from ccopf.inputs.meters import clock as clocks
from ccopf.inputs.meters.clock import DAY, step_text, time_text
from ccopf.inputs.meters.columns import KVAR
from ccopf.inputs.meters.grid import Readings, Timeline
from ccopf.inputs.meters.sheet import check_size
from cosim.errors import InputError, listing

_LIT, _TWILIGHT = 0.02, 0.5
"""Shares of the peak: above the first the sun is up, and the readings beside a night are below the second."""
_NEAR_DAYS = 7  # within a week either way, some day is bright and the nights are about as long
LIKE_DAYS = 14  # a gap is filled from at most this far away, so that the season is the same


def with_nights(name: str, readings: Readings, notes: list[str]) -> Readings:
    """PV that is missing at night is 0, on each day for which its meter has readings."""
    line = readings.timeline
    is_regular = len(line.clock) == _times_in(line)
    if DAY % line.step or line.step > 2 * clocks.HOUR or (is_regular and not np.isnan(readings.values).any()):
        return readings
    whole = _on_every_step(name, readings, whole_days=True)
    kw, clock = whole.values, whole.timeline.clock
    day, slot = clock // DAY - clock[0] // DAY, clock % DAY // line.step
    light = np.zeros((day.max() + 1, DAY // line.step))
    peaks = np.maximum(np.fmax.reduce(kw, axis=0, initial=0), 1e-9)
    np.maximum.at(light, (day, slot), np.fmax.reduce(kw / peaks, axis=1, initial=0))
    brightest = pd.DataFrame(light).rolling(2 * _NEAR_DAYS + 1, min_periods=1, center=True).max()
    is_night = np.array([_night(near) for near in brightest.to_numpy()])
    has_day = pd.DataFrame(~np.isnan(kw)).groupby(day).transform("any").to_numpy()
    dark = np.isnan(kw) & is_night[day, slot][:, None] & has_day
    inside = (whole.timeline.elapsed >= line.elapsed[0]) & (whole.timeline.elapsed <= line.elapsed[-1])
    if not dark[inside].any():
        return readings
    kw[dark] = 0
    notes.append(f"{name}: PV that is missing at night was taken as 0 ({dark.any(axis=1).sum():,} times).")
    return whole.only(~np.isnan(kw).all(axis=1))


def _night(light: np.ndarray) -> np.ndarray:
    """By time of day: the longest stretch with no sun, if the sun fades into it on both sides."""
    dark, lit = np.zeros(len(light), bool), np.flatnonzero(light > _LIT)
    if len(lit):
        lengths = np.diff(lit, append=lit[0] + len(light))
        dusk, length = lit[lengths.argmax()], lengths.max()
        if max(light[dusk], light[(dusk + length) % len(light)]) < _TWILIGHT * light.max():
            dark[np.arange(dusk + 1, dusk + length) % len(light)] = True
    return dark


def usable(name: str, readings: Readings, meters: Collection[str], notes: list[str]) -> Readings:
    """The kW and kvar of `meters`, without those that are mostly empty."""
    empty = readings.mostly_empty
    asked = [meter for meter in readings.columns if meter.removesuffix(KVAR) in meters]
    counts = [f"{meter} ({empty[meter]})" for meter in asked if meter in empty]
    kept = [meter for meter in asked if not empty.keys() & {meter, meter.removesuffix(KVAR)}]
    if not kept:
        raise InputError(f"{name}: its meters are mostly empty, or cover different times: {listing(counts)}")
    if counts:
        notes.append(f"{name}: left out meters that are wholly or mostly empty: {listing(counts, 20)}.")
    return readings.of(kept)


def whole_times(name: str, readings: Readings, was_filled: bool, notes: list[str]) -> tuple[np.ndarray, int]:
    """A mask of the times at which every meter has a reading, and the number of times that are dropped."""
    blank = np.isnan(readings.values)
    whole, lacking = ~blank.any(axis=1), blank.sum(axis=0)
    most_first = np.argsort(-lacking, kind="stable")
    worst = listing([f"{readings.columns[p]} ({lacking[p]:,})" for p in most_first if lacking[p]])
    advice = "" if was_filled else " To fill gaps from similar days, use --gaps fill."
    if not whole.any():
        raise InputError(f"{name} has no time at which every meter has a reading. Gaps: {worst}.{advice}")
    expected = _times_in(readings.timeline)
    absent, partial = expected - len(whole), int((~whole).sum())
    if absent or partial:
        causes = [f"{absent:,} with no row"] if absent else []
        causes += [f"{partial:,} with no reading for {worst}"] if partial else []
        dropped = f"dropped {absent + partial:,} of {expected:,} times as gaps"
        notes.append(f"{name}: {dropped}: {'; '.join(causes)}.{advice}")
    return whole, absent + partial


def filled(name: str, readings: Readings, notes: list[str]) -> tuple[Readings, np.ndarray]:
    """A copy with its gaps filled from similar days, and a mask of the values that were filled."""
    whole = _on_every_step(name, readings)
    was_blank = np.isnan(whole.values)
    for column in whole.values.T:
        fill_from_like_days(column, whole.timeline.clock, LIKE_DAYS)
    is_filled = was_blank & ~np.isnan(whole.values)
    if is_filled.any():
        notes.append(f"{name}: filled {is_filled.sum():,} of {is_filled.size:,} readings from similar days.")
    return whole, is_filled


def fill_from_like_days(column: np.ndarray, clock: np.ndarray, reach_days: int) -> None:
    """Fill gaps in place from the same time on the nearest day, if possible of its kind (weekend or not)."""
    day, measured = clock // DAY, np.flatnonzero(~np.isnan(column))
    is_weekend = (day + 3) % 7 >= 5
    for kind_of_day in (is_weekend, 0):
        # Two rows are close in this key only if they share their time of day and their kind of day.
        key = (2 * (clock % DAY) + kind_of_day) * 10**6 + day
        donors, gaps = measured[np.argsort(key[measured], kind="stable")], np.flatnonzero(np.isnan(column))
        after = np.searchsorted(key[donors], key[gaps])
        either = donors[np.clip([after - 1, after], 0, len(donors) - 1)]
        apart = np.abs(key[either] - key[gaps])
        near = apart.min(axis=0) <= reach_days
        column[gaps[near]] = column[np.choose(apart.argmin(axis=0), either)[near]]


def _times_in(line: Timeline) -> int:
    count = int(line.elapsed[-1] - line.elapsed[0]) // line.step + 1
    return count - (0 if line.is_utc else len(clocks.skipped_times(line.clock, line.step)))


def _on_every_step(name: str, readings: Readings, whole_days: bool = False) -> Readings:
    """A copy with an empty row for each time that the file lacks."""
    line, step = readings.timeline, readings.timeline.step
    first, last = line.elapsed[[0, -1]]
    if whole_days:
        first -= line.clock[0] % DAY // step * step
        last += (DAY - 1 - line.clock[-1] % DAY) // step * step
    check_size(name, int(last - first) // step, len(readings.columns))
    elapsed = np.arange(first, last + 1, step)
    before = np.maximum(np.searchsorted(line.elapsed, elapsed, side="right") - 1, 0)
    clock = elapsed + (line.clock - line.elapsed)[before]
    exists = line.is_utc | ~np.isin(clock, clocks.skipped_times(line.clock, step))
    elapsed, clock = elapsed[exists], clock[exists]
    values = np.full((len(elapsed), len(readings.columns)), np.nan)
    values[np.searchsorted(elapsed, line.elapsed)] = readings.values
    return replace(readings, timeline=replace(line, clock=clock, elapsed=elapsed), values=values, rows=None)


def check_steps(name: str, readings: Readings, is_energy: bool, notes: list[str]) -> None:
    """A longer step must not pass for gaps, since its energy would be spread over too short a time."""
    if change := _longer_step(readings, brief=False):
        raise InputError(f"{name}: {change}; resample the file to one step")
    if is_energy and (change := _longer_step(readings, brief=True)):
        notes.append(f"{name}: {change}. If those are not gaps, their kW is too high; resample the file.")


def _longer_step(readings: Readings, brief: bool) -> str | None:
    line, blank = readings.timeline, np.isnan(readings.values)
    subjects = {"the file": np.ones(len(blank), bool)}
    subjects |= {f"meter {readings.columns[p]}": ~blank[:, p] for p in np.flatnonzero(blank.any(axis=0))}
    for subject, present in subjects.items():
        if found := clocks.other_step(line.elapsed[present], line.step, brief):
            time, longer = time_text(line.clock[present][found[0]]), step_text(found[1])
            return f"from {time}, {subject} has a step of {longer}, but {step_text(line.step)} elsewhere"
    return None
