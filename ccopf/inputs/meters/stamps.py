"""Find a sheet's time columns and read a time for each row."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta, tzinfo

import numpy as np
import pandas as pd

from ccopf.files.faults import shown
from ccopf.inputs.meters import dates
from ccopf.inputs.meters.clock import DAY, skipped_times, step_text, time_text, usual_step, zone_named
from ccopf.inputs.meters.headers import date_parts, names_end, names_time, words
from ccopf.inputs.meters.layout import Layout, Request
from ccopf.inputs.meters.sheet import Sheet, as_text, combinations, texts
from cosim.errors import InputError

_OF_DAY = re.compile(r"\d{1,2}:\d\d.*")
_ZERO_OFFSET = re.compile(r"(z|utc|gmt|\+00(:?00)?)$", re.IGNORECASE)
_ZONE_IN_TITLE = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z])(?: ?[-+−] ?[\d:]+)?")
_SAMPLED_CELLS = 20
_SERIAL_1970 = 25569  # a spreadsheet's number for 1970-01-01


@dataclass(frozen=True)
class Stamps:
    """For each row, in seconds: the clock time (NaN where unreadable) and its offset from UTC."""

    clock: np.ndarray
    offset: np.ndarray | None
    label: str | None = None  # whether they "start" or "end" each interval, if the user or the file says so
    zone: tzinfo | None = None
    uses_start: bool = False  # whether the file lacks dates or their year, which `--start` then supplies

    def only(self, rows: np.ndarray) -> "Stamps":
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, clock=self.clock[rows], offset=offset)


def time_columns(sheet: Sheet, stated: list[int] | None) -> tuple[list[int], list[int]]:
    """The columns that together give the time, if any do; and all columns of times, which are not meters."""
    names, places = sheet.header.names, range(len(sheet.header.names))
    samples = [sheet.sample(place)[:_SAMPLED_CELLS] for place in places]

    def mostly(place: int, test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(cell)) for cell in samples[place]) > len(samples[place])

    named = [p for p in places if names_time(names[p]) or names[p].lower() in ("hour", "hour ending")]
    # Eight digits may as well be a meter's number, so they are a date only under a name that says so.
    dated = [p for p in places if mostly(p, dates.looks_dated) and (p in named or not mostly(p, str.isdigit))]
    clocks = [p for p in places if p not in dated and mostly(p, _OF_DAY.fullmatch)]
    hours = [p for p in named if p not in dated + clocks and mostly(p, dates.time_of_day)]
    serial_times = [p for p in named if mostly(p, lambda cell: _from_number(cell) is not None)]
    if stated is not None:
        return stated, [*dated, *clocks, *hours, *serial_times]
    if not dated and (parts := date_parts(names)):
        return list(parts.values()), clocks

    counters = [p for p in places if p in named or names[p].lower() in ("minute", "step", "t")]
    counters = [p for p in counters if all(re.fullmatch(r"\d{1,4}([.,]\d+)?", cell) for cell in samples[p])]
    if not sheet.header.is_named and len(names) > 1 and _counts_up(samples[0]):
        sheet.note("its first column only counts up, and was left out")
        counters = [0]
    if not dated and any(samples) and (clocks or {*named} <= {*counters}):
        return clocks[:1], clocks + counters

    main = min(dated or named or [0], key=lambda p: _drawbacks(sheet, p, p in named, bool(clocks)))
    times_of_day = clocks + hours
    if not times_of_day and len({*samples[main]}) == 1:
        times_of_day = [p for p in places if _numbers_the_hours(sheet.sample(p))]
    times_of_day = [p for p in times_of_day if p != main]
    chosen = [main]
    if times_of_day and not _has_time_of_day(sheet, main):
        chosen.append(min(times_of_day, key=lambda p: names_end(names[p])))
    return chosen, [*dated, *times_of_day, *serial_times]


def _drawbacks(sheet: Sheet, place: int, is_named_as_time: bool, has_clock_column: bool) -> tuple[bool, ...]:
    """What speaks against a column as the file's time, the gravest first. The least of these keys wins."""
    title, sample = sheet.header.names[place], sheet.sample(place)[:_SAMPLED_CELLS]
    has_time_of_day = _has_time_of_day(sheet, place)
    is_utc = bool({"utc", "gmt"} & {*words(title)}) or all(_ZERO_OFFSET.search(cell) for cell in sample)
    is_local = any(word.startswith("local") for word in words(title))
    is_constant = has_clock_column and len({*sample}) == 1  # such as the time of a revision
    return (
        not (has_time_of_day or has_clock_column),
        is_utc,
        not is_local,
        names_end(title),
        not has_time_of_day or is_constant,
        not is_named_as_time,
    )


def _has_time_of_day(sheet: Sheet, place: int) -> bool:
    """Whether a column of dates has any time but midnight."""
    return any(parts[1].strip("0:") for parts in map(dates.split, sheet.sample(place)) if parts)


def _numbers_the_hours(cells: list[str]) -> bool:
    """Whether cells run from 0 to 23, or from 1 to 24."""
    counts = [[str(first + hour) for hour in range(_SAMPLED_CELLS)] for first in (0, 1)]
    return cells[:_SAMPLED_CELLS] in counts and len({*cells}) == 24


def _counts_up(cells: list[str]) -> bool:
    steps = np.diff(pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(float))
    return len(steps) > 10 and bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.01))


def read_stamps(
    sheet: Sheet, frame: pd.DataFrame, places: list[int], request: Request, known: Layout
) -> Stamps:
    """Read each row's time from the columns at `places`. Times that cannot be read become faults."""
    zone = zone_named(known.zone) if known.zone else None
    label: str | None = known.time_marks or request.time_label
    samples = sheet.sample(places[0])[:_SAMPLED_CELLS] if len(places) == 1 else [""]
    is_time_of_day = all(re.fullmatch(r"\d{1,2}:\d\d[:\d ]*([ap]m)?", cell.lower()) for cell in samples)
    if not places or is_time_of_day:
        return Stamps(_from_start(sheet, frame, places, request), None, label, zone, uses_start=True)

    title, date_format = sheet.header.names[places[-1]], known.dates or request.date_format
    if len(places) == 1 and frame[places[0]].dtype.kind == "M":
        written = Stamps(*_from_datetimes(frame[places[0]]))
    else:
        codes, cells = combinations([_start_cells(frame[place]) for place in places], len(frame))
        order = "month-first" if date_parts([sheet.header.names[p] for p in places]) else date_format
        written = _from_text(sheet, [_joined(own) for own in cells], order, request).only(codes)
    clock, label = written.clock, label or written.label or _label_by_title(sheet, places)
    if len(places) > 1 and label == "end":
        clock = _with_days_closed(clock)

    stated = "" if date_format is None else f" in the format {shown(date_format)}"
    for at in sheet.faults.first(np.isnan(clock)):
        cell = " ".join(as_text(frame[place].iloc[at]) for place in places).strip()
        text = f"{shown(cell)} is not a date and time{stated}" if cell else "the time is missing"
        advice = "a day has no hour 25" if cell.endswith(" 25") else "write it like 2024-06-30 13:45"
        sheet.faults.add(frame.index[at], title or "time", f"{text} ({advice})")
    return _with_offsets(sheet, frame.index, title, replace(written, clock=clock, label=label, zone=zone))


def _label_by_title(sheet: Sheet, places: list[int]) -> str | None:
    """Whether the titles say that times "start" or "end" their intervals."""
    title = sheet.header.names[places[-1]]
    if names_end(title):
        return "end"
    # Whole days in UTC may run from 01:00 to midnight on the local clock, which would pass for end times.
    is_local_beside_utc = "local" in title.lower() and sum(map(names_time, sheet.header.names)) > len(places)
    return "start" if "start" in words(title) or is_local_beside_utc else None


def _with_days_closed(clock: np.ndarray) -> np.ndarray:
    """End times in which 00:00 becomes 24:00, if the file writes it last under that same day's date."""
    is_midnight, days_back = clock % DAY == 0, -np.diff(clock, prepend=np.nan) / DAY
    closes_a_day = is_midnight & (days_back > 0.5) & (days_back < 1)
    return clock + DAY * is_midnight if closes_a_day.any() else clock


def _with_offsets(sheet: Sheet, rows: pd.Index, title: str, stamps: Stamps) -> Stamps:
    """`stamps` with an offset from UTC in every row or in none. The column's title may supply it."""
    offset = np.full(len(rows), np.nan) if stamps.offset is None else stamps.offset
    zoned, plain = ~np.isnan(offset), np.isnan(offset) & ~np.isnan(stamps.clock)
    if (ahead := _offset_in_title(title)) is not None:
        _note_daylight_saving(sheet, title, stamps.clock[plain])
        return replace(stamps, offset=np.where(zoned, offset, ahead.total_seconds()))
    says_utc = re.search(r"\b(UTC|GMT)\b(?![+-])", sheet.header.titles) and "local" not in title.lower()
    if says_utc and not zoned.any() and not stamps.zone:
        sheet.note("it mentions UTC, but its times were taken as the local clock; its layout can give a zone")
    if zoned.any() and plain.any():
        odd = zoned if zoned.sum() < plain.sum() else plain
        for at in sheet.faults.first(odd):
            text = "only some times have an offset from UTC; give one in every row or in none"
            sheet.faults.add(rows[at], title or "time", text)
        stamps, zoned = replace(stamps, clock=np.where(odd, np.nan, stamps.clock)), zoned & ~odd
    return replace(stamps, offset=offset if zoned.any() else None)


def _offset_in_title(title: str) -> timedelta | None:
    """The offset from UTC that a title such as "Time (GMT+1)" states."""
    found = _ZONE_IN_TITLE.search(" ".join([title.lower(), *words(title)]))
    try:
        return zone_named(found[0]).utcoffset(None) if found else None
    except ValueError:
        return None


def _note_daylight_saving(sheet: Sheet, title: str, clock: np.ndarray) -> None:
    """Warn if times under a fixed offset skip the hour in which clocks go forward."""
    times = np.sort(pd.unique(clock)).astype("int64")
    if len(times) > 1 and len(skipped := skipped_times(times, usual_step(times))):
        sheet.note(
            f"{title!r} was read as a fixed offset from UTC, but the hour from {time_text(skipped[0])} is "
            "missing, as when clocks go forward. If the times follow daylight saving, remove the offset from "
            'the title, and give a zone in the layout, such as zone = "Europe/Amsterdam"'
        )


def _from_start(sheet: Sheet, frame: pd.DataFrame, places: list[int], request: Request) -> np.ndarray:
    """The times of a file with no dates. With times of day, a new day starts whenever the time goes back."""
    start, step = request.start, request.step
    if start is not None and places:
        codes, cells = texts(frame[places[0]])
        times = [dates.time_of_day(cell) if cell else None for cell in cells]
        seconds = np.array([time[0] if time else np.nan for time in times])[codes]
        for at in sheet.faults.first(np.isnan(seconds)):
            sheet.faults.add(frame.index[at], sheet.header.names[places[0]], "this is not a time of day")
        day = (pd.Series(seconds).ffill().diff() < -DAY / 2).cumsum().to_numpy()
        return start.normalize().timestamp() + seconds + DAY * day
    if start is None or step is None:
        needed = "--start 2024-06-30" if places else "--start 2024-06-30 and --step 30min"
        raise InputError(
            f"{sheet.name} has no column of times with dates. Give its clock, such as {needed}; or if it has "
            f'some, name them in --{request.kind}-layout, such as time = ["Year", "Month", "Day", "Hour"]'
        )
    sheet.note(f"it has no times, so its rows are {step_text(int(step.total_seconds()))} apart from {start}")
    return start.timestamp() + step.total_seconds() * np.arange(len(frame))


def _start_cells(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """A column's cells, with periods such as 13:00-13:15 cut to their start. An offset hardly varies."""
    codes, cells = texts(column)
    periods = [re.fullmatch(r"(.*\d:\d\d) ?- ?(\d\d?:\d\d)", cell) for cell in cells[:200]]
    if len({period[2] for period in periods if period}) > 3:
        return codes, [cell.rpartition("-")[0].strip() or cell for cell in cells]
    return codes, cells


def _joined(cells: tuple[str, ...]) -> str:
    """A row's time as one text: from one cell, a date and a time, or a date in parts with an hour."""
    if len(cells) == 1:
        return cells[0]
    if len(cells) == 2 or dates.split(cells[0]):
        day, time = re.sub(r"[T ]0?0:00(:00)?$", "", cells[0]), cells[1:]
    elif 4 in (len(cells[0]), len(cells[2])):
        day, time = "-".join(cells[:3]), cells[3:] or ("0",)
    else:
        day, time = f"{cells[0]}/{cells[1]}", (*cells[2:], "00")[:2]
    return f"{day} {':'.join([time[0] or '?', *(part.zfill(2) for part in time[1:])])}"


def _from_datetimes(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    def seconds(times: pd.Series) -> np.ndarray:
        known = times.dt.year.between(dates.YEARS[0], dates.YEARS[-1]).to_numpy(bool, na_value=False)
        return np.where(known, np.round(times.to_numpy("datetime64[ms]").astype("int64") / 1000), np.nan)

    if column.dt.tz is None:
        return seconds(column), np.full(len(column), np.nan)
    clock = seconds(column.dt.tz_localize(None))
    return clock, clock - seconds(column.dt.tz_convert("UTC").dt.tz_localize(None))


def _from_text(sheet: Sheet, cells: list[str], pattern: str | None, request: Request) -> Stamps:
    """The time of each cell. They are end times if days run up to 24:00 and not from 00:00."""
    parts = [dates.split(cell) for cell in cells]
    written = dict.fromkeys(part[0] for part in parts if part)
    days = dates.days(written, dates.stated_order(pattern) if pattern else None, sheet.name)
    lacks_year = bool(written) and all(map(dates.lacks_year, written))
    if lacks_year:
        days, year = dates.in_a_year(days, request.start and request.start.year)
        sheet.note(f"it names no year, so {year} was assumed")
    read: list[tuple[int, int | None] | None] = []
    of_day = set()
    for cell, part in zip(cells, parts, strict=True):
        if part and (day := days[part[0]]) is not None and (time := dates.time_of_day(part[1])):
            read.append((day * DAY + time[0], time[1]))
            of_day.add(time[0])
        else:
            read.append(_from_number(cell))
    if pattern and "%" in pattern and None in read:
        retried = dates.by_pattern(cells, pattern)
        if retried.count(None) < read.count(None):
            read = retried
    clock, offset = np.array([stamp or (None, None) for stamp in read], dtype=float).reshape(-1, 2).T
    return Stamps(clock, offset, "end" if DAY in of_day and 0 not in of_day else None, uses_start=lacks_year)


def _from_number(cell: str) -> tuple[int, int | None] | None:
    """A spreadsheet's day number, or Unix time in seconds or milliseconds, from 1990 to 2060."""
    if not re.fullmatch(r"[0-9]{5,13}([.,][0-9]+)?", cell):
        return None
    number = float(cell.replace(",", "."))
    for seconds, offset in (((number - _SERIAL_1970) * DAY, None), (number, 0), (number / 1000, 0)):
        if 20 * 365 * DAY < seconds < 90 * 365 * DAY:
            return round(seconds), offset
    return None
