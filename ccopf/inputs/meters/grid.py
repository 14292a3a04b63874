"""Put rows in time order on a regular step, with one row for each time."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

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

    @cached_property
    def lengths(self) -> np.ndarray:
        return clocks.lengths(self.elapsed, self.step)


@dataclass(frozen=True)
class Readings:
    """What every file comes to: kW and kvar, (times, meters), with NaN for gaps."""

    timeline: Timeline
    values: np.ndarray
    meters: list[str]
    rows: np.ndarray | None = None  # the row of each time, where a time has only one

    @property
    def kw_meters(self) -> list[str]:
        """The `meters` without the columns of kvar, which come last."""
        return [meter for meter in self.meters if not meter.endswith(KVAR)]

    def only(self, times: np.ndarray) -> "Readings":
        kept = np.flatnonzero(times)
        rows = (
            slice(kept[0], kept[-1] + 1) if kept[-1] - kept[0] < len(kept) else kept
        )  # a view, if it can be
        line = replace(self.timeline, clock=self.timeline.clock[rows], elapsed=self.timeline.elapsed[rows])
        return Readings(line, self.values[rows], self.meters, None if self.rows is None else self.rows[rows])

    def without(self, meters: Collection[str]) -> "Readings":
        kept = [place for place, meter in enumerate(self.meters) if meter not in meters]
        if len(kept) == len(self.meters):
            return self
        return replace(self, values=self.values[:, kept], meters=[self.meters[place] for place in kept])


def _merge_repeats(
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
    series: np.ndarray,
    count: int,
) -> tuple[Timeline, np.ndarray, np.ndarray]:
    """The timeline, the values as (times, series, titles), and the row number of each time and series, or 0.

    `series` numbers each row's meter and kind, of `count`, and is negative where that is unknown.
    This is the last step that finds faults in rows, so it reports them all.
    """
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
    line, exists = _starts(sheet, clock, offset, series, stamps)
    if not exists.all():
        sheet.notes.append(
            f"{sheet.name}: left out times that {stamps.zone} skips, in rows {listing(np.unique(rows[~exists]).tolist())}. "
            "If the file keeps to standard time all year, give its zone as an offset, such as +01:00."
        )
        values, rows, series = values[exists], rows[exists], series[exists]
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
    kept = _merge_repeats(sheet, slot * count + series, values, rows, titles)
    sheet.faults.check()

    check_size(sheet.name, len(times), count)
    if count == 1:
        table = (values if np.array_equal(kept, np.arange(len(values))) else values[kept])[:, None, :]
    else:
        table = np.full((len(times), count, len(titles)), np.nan)
        table[slot[kept], series[kept]] = values[kept]
    local, row_of = np.full(len(times), clock.min()), np.zeros((len(times), count), np.int32)
    np.maximum.at(local, slot, clock)  # meters in different zones: any choice that ignores row order
    row_of[slot[kept], series[kept]] = rows[kept]
    if line.labelled_by_end:  # where the step is longer, an interval starts that much earlier
        earlier = clocks.lengths(-times[::-1], step)[::-1] - step
        local, times = local - earlier, times - earlier
    return replace(line, clock=local, elapsed=times), table, row_of


def _starts(
    sheet: Sheet, clock: np.ndarray, offset: np.ndarray | None, series: np.ndarray, stamps: Stamps
) -> tuple[Timeline, np.ndarray]:
    """With an entry for each row whose time exists, in the rows' order; and which rows those are."""
    times, exists = np.unique(clock if offset is None else clock - offset), np.ones(len(clock), bool)
    if len(times) < 2:
        sheet.faults.check()
        raise InputError(f"{sheet.name} has readings at only one time; it needs a date and time in each row")
    step, zone = clocks.usual_step(times), stamps.zone
    second_if_ends = clocks.second_pass(clock - step, series, step) if offset is None else ~exists
    second_if_starts = clocks.second_pass(clock, series, step) if offset is None else ~exists
    # Times label ends if whole days run from one step past midnight to midnight, or if the hour that clocks
    # repeat runs from one step past the hour.
    first_steps = (step, clocks.lengths(times, step)[0])
    closes_days = step < DAY and clock.min() % DAY in first_steps and clock.max() % DAY == 0
    ends = stamps.label == "end"
    if not stamps.label and (closes_days or (second_if_ends.any() and not second_if_starts.any())):
        ends = True
        sheet.notes.append(
            f"{sheet.name} seems to label intervals by their end, so its times were moved "
            f"{clocks.step_text(step)} earlier. If they are starts, give --time-label start."
        )
    # The end of the last interval before clocks change may be given by the old clock, or by the new.
    utc = None if offset is None else clock - offset - ends * step
    if zone and offset is None:
        ways = [
            clocks.in_utc(clock - early, series, zone) + early - ends * step for early in {0, ends * step}
        ]
        utc = max(ways, key=lambda own: len(np.unique(own[~np.isnan(own)])))
    # Steps of over an hour keep to the clock when it changes, and so are not regular in UTC.
    if utc is not None and (step <= clocks.HOUR or len(np.unique(utc % step)) == 1):
        exists = ~np.isnan(utc)
        utc = utc[exists].astype("int64")
        local = clocks.on_the_clock(utc, zone) if zone else clock - ends * step
        return Timeline(local, utc, True, step, ends), exists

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
    return Timeline(clock, elapsed, False, step, ends), exists


def on_one_step(sheet: Sheet, readings: Readings) -> Readings:
    """Where the step changes, the mean power over each interval of the longest."""
    line, longest = readings.timeline, int(readings.timeline.lengths.max())
    if longest == line.step or (longest % line.lengths).any():
        return readings
    into = (line.elapsed - line.elapsed[line.lengths.argmax()]) % longest
    starts, first = np.unique(line.elapsed - into, return_index=True)
    means = np.add.reduceat(readings.values * (line.lengths / longest)[:, None], first)
    means[np.add.reduceat(line.lengths, first) != longest] = np.nan
    sheet.notes.append(
        f"{sheet.name} changes its step, so its readings of {clocks.step_text(line.step)} were averaged to "
        f"{clocks.step_text(longest)}."
    )
    line = replace(line, clock=(line.clock - into)[first], elapsed=starts, step=longest)
    return Readings(line, means, readings.meters)
