"""Put rows in time order on a regular step, with one row for each time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ccopf.inputs.meters import clock as clocks
from ccopf.inputs.meters.sheet import Sheet, check_size
from ccopf.inputs.meters.stamps import Stamps
from cosim.errors import InputError


@dataclass(frozen=True)
class Timeline:
    """The starts of a file's intervals in time order, and its step, all in seconds."""

    clock: np.ndarray
    elapsed: np.ndarray  # rises strictly, also when clocks go back
    is_utc: bool  # whether `elapsed` is UTC
    step: int


@dataclass(frozen=True)
class Readings:
    """What every layout comes to: values, (times, meters), in the file's units and with NaN for gaps."""

    timeline: Timeline
    values: np.ndarray
    meters: list[str]
    units: Sequence[str | None]
    rows: np.ndarray | None = None  # the row of each time, where a time has only one


def merge_repeats(
    sheet: Sheet, keys: np.ndarray, values: np.ndarray, rows: np.ndarray, titles: Sequence[str]
) -> np.ndarray:
    """Positions of one row for each key, in the keys' order. Repeats that disagree become faults.

    A blank cell of a kept row takes the number of its repeat, in `values` itself.
    """
    _, first, group, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    if len(first) == len(keys):
        return first
    involved = np.flatnonzero(counts[group] > 1)
    repeats, kept = values[involved], first[group[involved]]
    agreed = pd.DataFrame(repeats).groupby(kept).transform("first").to_numpy()
    differs = (repeats != agreed) & ~np.isnan(repeats)
    for at in sheet.faults.first(differs.any(axis=1)):
        place = differs[at].argmax()
        sheet.faults.add(
            rows[involved[at]],
            titles[place],
            f"{repeats[at, place]:.12g} conflicts with {agreed[at, place]:.12g} in its duplicate, "
            f"row {rows[kept[at]]}; keep one row for each time and meter",
        )
    values[kept] = agreed
    sheet.notes.append(f"{sheet.name}: dropped duplicate rows that agree ({len(keys) - len(first):,}).")
    return first


def arrange(
    sheet: Sheet,
    stamps: Stamps,
    values: np.ndarray,
    rows: np.ndarray,
    titles: Sequence[str],
    series: np.ndarray | None = None,
) -> tuple[Timeline, np.ndarray, np.ndarray]:
    """The timeline, the values as (times, series, titles), and a row number for each time.

    `series` numbers each row's meter in a long layout, and is negative where that is unknown.
    This is the last step that finds faults in rows, so it reports them all.
    """
    series = np.zeros(len(rows), int) if series is None else series
    count = int(series.max()) + 1
    usable = ~np.isnan(stamps.clock) & (series >= 0)
    if not usable.all():
        values, rows, series = values[usable], rows[usable], series[usable]
    clock = stamps.clock[usable].astype("int64")
    offset = None if stamps.offset is None else stamps.offset[usable].astype("int64")
    clock, elapsed, is_utc, step = _starts(sheet, clock, offset, series, stamps.label_ends)

    phase = elapsed % step
    phases, counts = np.unique(phase, return_counts=True)
    for at in sheet.faults.first(phase != phases[counts.argmax()]):
        text = f"{clocks.time_text(clock[at])} is off the file's regular step of {clocks.step_text(step)}"
        sheet.faults.add(rows[at], None, f"{text}; correct the time, or resample the file to one step")
    times, slot = np.unique(elapsed, return_inverse=True)
    kept = merge_repeats(sheet, slot * count + series, values, rows, titles)
    sheet.faults.check()

    check_size(sheet.name, len(times), count)
    if count == 1:
        table = (values if np.array_equal(kept, np.arange(len(values))) else values[kept])[:, None, :]
    else:
        table = np.full((len(times), count, len(titles)), np.nan)
        table[slot[kept], series[kept]] = values[kept]
    local, row_of = np.full(len(times), clock.min()), np.empty(len(times), int)
    np.maximum.at(local, slot, clock)  # meters in different zones: any choice that ignores row order
    row_of[slot[kept]] = rows[kept]
    return Timeline(local, times, is_utc, step), table, row_of


def _starts(
    sheet: Sheet, clock: np.ndarray, offset: np.ndarray | None, series: np.ndarray, label_ends: bool
) -> tuple[np.ndarray, np.ndarray, bool, int]:
    """Each row's start on the clock and in elapsed time, whether the latter is UTC, and the step."""
    times = np.unique(clock if offset is None else clock - offset)
    if len(times) < 2:
        sheet.faults.check()
        raise InputError(f"{sheet.name} has readings at only one time; it needs a date and time in each row")
    step = clocks.usual_step(times)
    if offset is not None and step > clocks.HOUR and len(np.unique(times % step)) > 1:
        offset = None  # long steps keep to the clock when it changes
    if label_ends:
        clock = clock - step
        sheet.notes.append(
            f"{sheet.name} labels intervals by their end, so its times were moved "
            f"{clocks.step_text(step)} earlier."
        )
    if offset is not None:
        return clock, clock - offset, True, step
    second = clocks.second_pass(clock, series, step)
    hours = np.unique(clock[second] // clocks.HOUR)
    sheet.notes.extend(
        f"{sheet.name} holds the hour from {clocks.time_text(hour * clocks.HOUR)} twice; this was taken "
        "as the end of daylight saving, with the two hours in the order of the rows."
        for hour in hours
    )
    return clock, clocks.unfold(clock, second, hours), False, step
