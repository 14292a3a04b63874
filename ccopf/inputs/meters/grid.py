"""Put rows in time order on a regular step, with one row for each time."""

from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ccopf.inputs.meters import clock as clocks
from ccopf.inputs.meters.clock import DAY, HOUR
from ccopf.inputs.meters.columns import KVAR
from ccopf.inputs.meters.sheet import Sheet, check_size
from ccopf.inputs.meters.stamps import Stamps
from ccopf.inputs.meters.table import Table
from cosim.errors import InputError, listing


@dataclass(frozen=True)
class Timeline:
    """The starts of a file's intervals in time order, and its step, all in seconds."""

    clock: np.ndarray
    elapsed: np.ndarray  # rises strictly, also when clocks go back
    is_utc: bool  # whether `elapsed` is UTC
    step: int
    labelled_by_end: bool = False

    @cached_property
    def lengths(self) -> np.ndarray:
        return clocks.lengths(self.elapsed, self.step)


@dataclass(eq=False)
class Part:
    """One term of the sum that gives a meter's kW or kvar: one column, in one kind of row."""

    meter: str
    is_kvar: bool
    title: str
    sign: int
    readings: np.ndarray  # by time, in the file's unit
    rows: np.ndarray  # by time: the row's number in the file, or 0 if there is no row
    position: int  # among all series and columns of the `Arranged` values
    stated_unit: str | None  # by its title or its cells
    unit: str = "kW"
    is_assumed: bool = False  # whether neither the user nor its own title or cells state the unit
    is_total: bool = False
    may_be_total: bool = False  # it rises like a running total, but has no unit and was read as kW

    @property
    def is_energy(self) -> bool:
        return self.unit.endswith("h")


@dataclass(frozen=True)
class Readings:
    """Mean power as (times, columns), with NaN for gaps. The meters' kW come first, then any kvar."""

    timeline: Timeline
    values: np.ndarray
    columns: list[str]  # a meter's name; for its kvar, followed by KVAR
    rows: np.ndarray | None = None  # the row of each time, where a time has only one

    @cached_property
    def meters(self) -> list[str]:
        return [column for column in self.columns if not column.endswith(KVAR)]

    @cached_property
    def mostly_empty(self) -> dict[str, str]:
        """The columns with readings at under half of the times, each with that count in words."""
        blank = np.isnan(self.values)
        times, filled = int((~blank.all(axis=1)).sum()), len(blank) - blank.sum(axis=0)
        counts = zip(self.columns, filled.tolist(), strict=True)
        return {column: f"{count:,} of {times:,} times" for column, count in counts if 2 * count < times}

    def where(self, at: int | np.integer) -> str:
        time = clocks.time_text(self.timeline.clock[at])
        return time if self.rows is None else f"{time}, row {self.rows[at]}"

    def only(self, times: np.ndarray) -> "Readings":
        kept = np.flatnonzero(times)
        rows = slice(kept[0], kept[-1] + 1) if np.ptp(kept) < len(kept) else kept  # a slice copies nothing
        line = replace(self.timeline, clock=self.timeline.clock[rows], elapsed=self.timeline.elapsed[rows])
        return Readings(line, self.values[rows], self.columns, None if self.rows is None else self.rows[rows])

    def of(self, columns: list[str]) -> "Readings":
        if columns == self.columns:
            return self
        return replace(
            self, values=self.values[:, pd.Index(self.columns).get_indexer(columns)], columns=columns
        )


class _Rows(NamedTuple):
    values: np.ndarray  # (rows, columns)
    numbers: np.ndarray  # of the rows in the file
    places: list[int]  # of the columns in the file


class Arranged(NamedTuple):
    """A file's numbers in time order. A series is all the rows of one meter and one kind."""

    timeline: Timeline
    values: np.ndarray  # (times, series, columns)
    rows: np.ndarray  # (times, series): the row's number in the file, or 0 if there is no row


def arrange(table: Table, places: list[int], series: np.ndarray, count: int) -> Arranged:
    """Arrange the columns at `places`. `series` gives each row's series, of `count`, or -1 if unknown."""
    sheet, places = table.sheet, list(table.intervals) or places
    rows = _Rows(sheet.numbers(table.frame, places), table.frame.index.to_numpy(), places)
    if not table.intervals:
        return _arrange(sheet, rows, table.stamps, series, count)
    # Lay the days end to end, with a column for each series. Then each row is one time, as in any other file.
    at, seconds = np.flatnonzero(~np.isnan(table.stamps.clock) & (series >= 0)), [*table.intervals.values()]
    days, day = np.unique(table.stamps.clock[at], return_inverse=True)
    kept = _one_row_each(sheet, rows, day * count + series[at], at)
    check_size(sheet.name, len(days) * len(seconds), count)
    values = np.full((len(days), len(seconds), count), np.nan)
    row_numbers = np.zeros((len(days), count), np.int32)
    values[day[kept], :, series[at[kept]]] = rows.values[at[kept]]
    row_numbers[day[kept], series[at[kept]]] = rows.numbers[at[kept]]
    last_rows = row_numbers.max(axis=1).repeat(len(seconds))
    by_time = _Rows(values.reshape(-1, count), last_rows, places[:1] * count)
    stamps = replace(table.stamps, clock=np.add.outer(days, seconds).ravel())
    line, values, _ = _arrange(sheet, by_time, stamps, np.zeros(len(stamps.clock), int), 1)
    day_of_time = np.searchsorted(days, line.clock, "right") - 1
    return Arranged(line, values.reshape(-1, count, 1), row_numbers[day_of_time])


def _arrange(sheet: Sheet, given: _Rows, stamps: Stamps, series: np.ndarray, count: int) -> Arranged:
    """Arrange rows that each hold one time. No later step finds faults in rows, so this raises them all."""
    at, (values, rows, _) = np.flatnonzero(~np.isnan(stamps.clock) & (series >= 0)), given
    line = _starts(sheet, stamps.only(at), series[at])
    clock, elapsed, step = line.clock, line.elapsed, line.step
    is_skipped = elapsed == clocks.NEVER
    if is_skipped.any():
        advice = "If the file keeps to standard time all year, give its zone as an offset, such as +01:00"
        skipped = listing(np.unique(rows[at[is_skipped]]).tolist())
        sheet.note(f"left out times that {stamps.zone} skips, in rows {skipped}. {advice}")
    off_step = (elapsed % step != pd.Series(elapsed % step).mode()[0]) & ~is_skipped
    is_empty = off_step & np.isnan(values).all(axis=1)[at]
    if is_empty.any():
        sheet.note(f"left out rows with no reading, off the step: {listing(rows[at[is_empty]].tolist())}")
    for wrong in sheet.faults.first(off_step & ~is_empty):
        text = f"{clocks.time_text(clock[wrong])} is off the file's regular step of {clocks.step_text(step)}"
        sheet.faults.add(rows[at[wrong]], None, f"{text}; correct the time, or resample the file to one step")
    clock, elapsed, at = (own[~is_skipped & ~is_empty] for own in (clock, elapsed, at))
    times, slot = np.unique(elapsed, return_inverse=True)
    kept = _one_row_each(sheet, given, slot * count + series[at], at)
    sheet.faults.check()

    check_size(sheet.name, len(times), count)
    cells, chosen = (slot[kept], series[at[kept]]), at[kept]
    if count == 1 and np.array_equal(chosen, np.arange(len(values))):
        table = values[:, None, :]
    else:
        table = np.full((len(times), count, values.shape[1]), np.nan)
        table[cells] = values[chosen]
    local, row_numbers = np.full(len(times), clock.min()), np.zeros((len(times), count), np.int32)
    np.maximum.at(local, slot, clock)  # meters in different zones: any choice that ignores row order
    row_numbers[cells] = rows[chosen]
    # Where the step is longer, an interval that is labelled by its end starts that much earlier.
    earlier = clocks.lengths(-times[::-1], step)[::-1] - step if line.labelled_by_end else 0
    return Arranged(replace(line, clock=local - earlier, elapsed=times - earlier), table, row_numbers)


def _one_row_each(sheet: Sheet, given: _Rows, keys: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The position in `at` of each key's first row. Duplicates fill its blanks, or conflict as faults."""
    _, first, group, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    (values, rows, places), involved = given, np.flatnonzero(counts[group] > 1)
    repeats, kept = values[at[involved]], at[first[group[involved]]]
    agreed = pd.DataFrame(repeats).groupby(kept).transform("first").to_numpy()
    differs = (repeats != agreed) & ~np.isnan(repeats)
    for i in sheet.faults.first(differs.any(axis=1)):
        column = differs[i].argmax()
        text = f"{repeats[i, column]:.12g} conflicts with {agreed[i, column]:.12g} in its duplicate"
        text += f", row {rows[kept[i]]}; keep one row for each time and meter"
        sheet.faults.add(rows[at[involved[i]]], sheet.header.names[places[column]], text)
    values[kept] = agreed
    if len(first) < len(keys):
        sheet.note(f"dropped duplicate rows that agree ({len(keys) - len(first):,})")
    return first


def _starts(sheet: Sheet, stamps: Stamps, series: np.ndarray) -> Timeline:
    """The start of each row's interval, still in the order of the rows."""
    clock, zone = _without_jitter(sheet, stamps.clock.astype("int64")), stamps.zone
    written_utc = None if stamps.offset is None else clock - stamps.offset.astype("int64")
    times = np.unique(clock if written_utc is None else written_utc)
    if len(times) < 2:
        sheet.faults.check()
        raise InputError(f"{sheet.name} has readings at only one time; it needs a date and time in each row")
    step = clocks.usual_step(times)

    ends = stamps.label == "end"
    if not stamps.label:
        ends = _days_end_at_midnight(clock, times, step)
        ends = ends or (written_utc is None and _repeats_by_ends(clock, series, step))
        if ends:
            sheet.note(
                f"its times seem to end their intervals, and were moved {clocks.step_text(step)} earlier. "
                "If not, give --time-label start"
            )
    to_start = step if ends else 0

    if written_utc is not None:
        utc = written_utc - to_start
    elif zone:
        utc = _starts_in_utc(clock, series, zone, to_start)
    else:
        return _starts_by_the_clock(sheet, clock, series, step, ends)
    # Steps of over an hour keep to the clock when it changes, and so are not regular in UTC.
    if step > HOUR and len(np.unique(utc % step)) > 1:
        return _starts_by_the_clock(sheet, clock, series, step, ends)
    local = clocks.on_the_clock(utc, zone) if zone else clock - to_start
    return Timeline(local, utc, is_utc=True, step=step, labelled_by_end=ends)


def _without_jitter(sheet: Sheet, clock: np.ndarray) -> np.ndarray:
    late = clocks.jitter(clock)
    if late.any():
        sheet.note(f"moved times that were a few seconds off the step ({np.count_nonzero(late):,})")
    return clock - late


def _days_end_at_midnight(clock: np.ndarray, times: np.ndarray, step: int) -> bool:
    """Whether times run from one interval past midnight to a midnight, as whole days' end times do."""
    first_length = clocks.lengths(times, step)[0]
    return bool(step < DAY and clock.min() % DAY == first_length and clock.max() % DAY == 0)


def _starts_in_utc(clock: np.ndarray, series: np.ndarray, zone: tzinfo, to_start: int) -> np.ndarray:
    """The starts in UTC, for clock times in `zone` that come `to_start` seconds after them."""
    by_new_clock = clocks.in_utc(clock, series, zone, less=to_start)
    if not to_start:
        return by_new_clock
    # An interval that ends as clocks change may be labelled by either clock. The wrong one loses times.
    by_old_clock = clocks.in_utc(clock - to_start, series, zone, less=0)
    return max(by_new_clock, by_old_clock, key=lambda utc: len(np.unique(utc[utc != clocks.NEVER])))


def _repeats_by_ends(clock: np.ndarray, series: np.ndarray, step: int) -> bool:
    """Whether the hour that clocks repeat is written from one step past the hour, such as 02:15 to 03:00."""
    as_ends = clocks.second_pass(clock - step, series, step).any()
    return bool(as_ends and not clocks.second_pass(clock, series, step).any())


def _starts_by_the_clock(
    sheet: Sheet, clock: np.ndarray, series: np.ndarray, step: int, ends: bool
) -> Timeline:
    """The starts for a file with no zone, where only the order of the rows shows a repeated hour."""
    by_old_clock = ends and clocks.second_pass(clock - step, series, step).any()
    if by_old_clock:
        clock = clock - step
    second = clocks.second_pass(clock, series, step)
    hours = np.unique(clock[second] // HOUR)
    for hour in hours:
        meaning = "this was taken as the end of daylight saving, with the two hours in the order of the rows"
        sheet.note(f"it holds the hour from {clocks.time_text(hour * HOUR)} twice; {meaning}")
    elapsed = clocks.unfold(clock, second, hours)
    if ends and not by_old_clock:  # the second 02:00 then ends an interval that began just before 03:00
        clock, elapsed = clock - step + HOUR * (second & (clock % HOUR == 0)), elapsed - step
    return Timeline(clock, elapsed, False, step, ends)


def on_one_step(sheet: Sheet, readings: Readings) -> Readings:
    """If the file's step changes, average the finer readings over intervals of its longest step."""
    line, longest = readings.timeline, int(readings.timeline.lengths.max())
    if longest == line.step or (longest % line.lengths).any():
        return readings
    into = (line.elapsed - line.elapsed[line.lengths.argmax()]) % longest
    starts, first = np.unique(line.elapsed - into, return_index=True)
    means = np.add.reduceat(readings.values * (line.lengths / longest)[:, None], first)
    means[np.add.reduceat(line.lengths, first) != longest] = np.nan
    steps = f"from {clocks.step_text(line.step)} to {clocks.step_text(longest)}"
    sheet.note(f"its step changes, so the finer readings were averaged {steps}")
    line = replace(line, clock=(line.clock - into)[first], elapsed=starts, step=longest)
    return Readings(line, means, readings.columns)
