"""Put rows in time order on a regular step, with one row for each time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ccopf.inputs.meters import clock as clocks
from ccopf.inputs.meters.columns import KVAR
from ccopf.inputs.meters.dates import DAY
from ccopf.inputs.meters.sheet import Sheet, check_size
from ccopf.inputs.meters.stamps import Stamps
from cosim.errors import InputError, listing


@dataclass(frozen=True)
class Timeline:
    """The starts of a file's intervals in time order, and its step, all in seconds."""

    clock: np.ndarray
    elapsed: np.ndarray  # rises strictly, also when clocks go back
    is_utc: bool  # whether `elapsed` is UTC
    step: int
    labelled_by_end: bool = False


@dataclass(frozen=True)
class Readings:
    """What every layout comes to: values, (times, meters), in the file's units and with NaN for gaps."""

    timeline: Timeline
    values: np.ndarray
    meters: list[str]
    units: Sequence[str | None]
    rows: np.ndarray | None = None  # the row of each time, where a time has only one

    @property
    def kw_meters(self) -> list[str]:
        """The `meters` without the columns of kvar, which come last."""
        return [meter for meter in self.meters if not meter.endswith(KVAR)]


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
    count: int = 1,
) -> tuple[Timeline, np.ndarray, np.ndarray]:
    """The timeline, the values as (times, series, titles), and a row number for each time.

    `series` numbers each row's meter in a long layout, of `count`, and is negative where that is unknown.
    This is the last step that finds faults in rows, so it reports them all.
    """
    series = np.zeros(len(rows), int) if series is None else series
    usable = ~np.isnan(stamps.clock) & (series >= 0)
    if not usable.all():
        values, rows, series = values[usable], rows[usable], series[usable]
    clock = stamps.clock[usable].astype("int64")
    offset = None if stamps.offset is None else stamps.offset[usable].astype("int64")
    if (late := clocks.jitter(clock)).any():
        clock = clock - late
        sheet.notes.append(
            f"{sheet.name}: moved times that were a few seconds off the step ({np.count_nonzero(late):,})."
        )
    line = _starts(sheet, clock, offset, series, stamps.label)
    clock, elapsed, step = line.clock, line.elapsed, line.step

    phases, counts = np.unique(elapsed % step, return_counts=True)
    off_step = elapsed % step != phases[counts.argmax()]
    if off_step.any() and (empty := off_step & np.isnan(values).all(axis=1)).any():
        sheet.notes.append(
            f"{sheet.name}: left out rows with no reading, off the step: {listing(rows[empty].tolist())}."
        )
        clock, elapsed, values, rows, series, off_step = (
            part[~empty] for part in (clock, elapsed, values, rows, series, off_step)
        )
    for at in sheet.faults.first(off_step):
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
    return replace(line, clock=local, elapsed=times), table, row_of


def _starts(
    sheet: Sheet, clock: np.ndarray, offset: np.ndarray | None, series: np.ndarray, label: str | None
) -> Timeline:
    """With an entry for each row, in the rows' order."""
    times = np.unique(clock if offset is None else clock - offset)
    if len(times) < 2:
        sheet.faults.check()
        raise InputError(f"{sheet.name} has readings at only one time; it needs a date and time in each row")
    step = clocks.usual_step(times)
    if offset is not None and step > clocks.HOUR and len(np.unique(times % step)) > 1:
        offset = None  # long steps keep to the clock when it changes
    second_if_ends = clocks.second_pass(clock - step, series, step) if offset is None else np.zeros(1, bool)
    second_if_starts = clocks.second_pass(clock, series, step) if offset is None else second_if_ends
    # Times label ends if whole days run from one step past midnight to midnight, or if the hour that clocks
    # repeat runs from one step past the hour.
    closes_days = step < DAY and clock.min() % DAY == step and clock.max() % DAY == 0
    ends = (
        label == "end"
        if label
        else bool(closes_days or (second_if_ends.any() and not second_if_starts.any()))
    )
    if ends:
        sheet.notes.append(
            f"{sheet.name} labels intervals by their end, so its times were moved "
            f"{clocks.step_text(step)} earlier."
            + " If they are starts, give --time-label start."
            * (not label)
        )
    if offset is not None:
        return Timeline(clock - ends * step, clock - ends * step - offset, True, step, ends)

    # The end of the last interval before clocks go back may be given by the old clock, or by the new.
    by_old_clock = ends and second_if_ends.any()
    second, clock = (second_if_ends, clock - step) if by_old_clock else (second_if_starts, clock)
    hours = np.unique(clock[second] // clocks.HOUR)
    sheet.notes.extend(
        f"{sheet.name} holds the hour from {clocks.time_text(hour * clocks.HOUR)} twice; this was taken "
        "as the end of daylight saving, with the two hours in the order of the rows."
        for hour in hours
    )
    elapsed = clocks.unfold(clock, second, hours)
    if ends and not by_old_clock:
        clock, elapsed = clock - step + clocks.HOUR * (second & (clock % clocks.HOUR == 0)), elapsed - step
    return Timeline(clock, elapsed, False, step, ends)
