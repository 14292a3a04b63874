"""Find a sheet's time columns and read a time for each row."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ccopf.files.tables import shown
from ccopf.inputs.meters import dates
from ccopf.inputs.meters.headers import names_end, names_time, words
from ccopf.inputs.meters.request import Request
from ccopf.inputs.meters.sheet import Sheet, as_text, texts
from cosim.errors import InputError, listing

_OF_DAY = re.compile(r"\d{1,2}:\d\d.*")
_ZERO_OFFSET = re.compile(r"(z|utc|gmt|\+00(:?00)?)$", re.IGNORECASE)
_SERIAL_1970 = 25569  # a spreadsheet's number for 1970-01-01


@dataclass(frozen=True)
class TimeColumns:
    """Positions of the date or date and time, of a separate time of day, and of all that tell time."""

    main: int
    of_day: int | None
    every: list[int]

    @property
    def used(self) -> list[int]:
        return [self.main] if self.of_day is None else [self.main, self.of_day]


@dataclass(frozen=True)
class Stamps:
    """For each row, in seconds: the clock time (NaN where unreadable) and its offset from UTC."""

    clock: np.ndarray
    offset: np.ndarray | None
    label: str | None = None
    """Whether they are each interval's "start" or "end", if the user or the file says so."""


def find_time_columns(sheet: Sheet) -> TimeColumns:
    names = sheet.header.names
    samples = [sheet.sample(place)[:20] for place in range(len(names))]

    def mostly(place: int, test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(cell)) for cell in samples[place]) > len(samples[place])

    places = range(len(names))
    named = [p for p in places if names_time(names[p]) or names[p].lower() in ("hour", "hour ending")]
    # Eight digits may as well be a meter's number, so they are a date only under a name that says so.
    dated = [p for p in places if mostly(p, dates.looks_dated) and (p in named or not mostly(p, str.isdigit))]
    clocks = [p for p in places if p not in dated and mostly(p, _OF_DAY.fullmatch)]
    hours = [p for p in named if p not in dated + clocks and mostly(p, dates.time_of_day)]
    if not dated and not named:
        raise InputError(
            f"{sheet.name} has no column of times among {listing([shown(name) for name in names])}; "
            "name it 'time' and write times such as 2024-06-30 13:45"
        )

    def timed(place: int) -> bool:
        return any((dates.split(cell) or ("", ""))[1].strip("0:") for cell in sheet.sample(place))

    def rank(place: int) -> tuple[bool, ...]:
        said = words(names[place])
        in_utc = {"utc", "gmt"} & {*said} or all(_ZERO_OFFSET.search(cell) for cell in samples[place])
        is_local = any(word.startswith("local") for word in said)
        return (
            not (timed(place) or clocks),
            bool(in_utc),
            not is_local,
            names_end(names[place]),
            not timed(place),
            place not in named,
        )

    main = min(dated or [p for p in named if p not in clocks] or named, key=rank)
    beside = [p for p in clocks + hours if p != main]
    of_day = min(beside, key=lambda p: names_end(names[p])) if beside and not timed(main) else None
    whole = [p for p in named if mostly(p, lambda cell: _from_number(cell) is not None)]
    return TimeColumns(main, of_day, sorted({main, *dated, *beside, *whole}))


def read_stamps(
    sheet: Sheet, frame: pd.DataFrame, columns: TimeColumns, request: Request, order: str | None = None
) -> Stamps:
    """Times that cannot be read become faults. `order` is that of a layout that fixes its dates."""
    column, title = frame[columns.main], sheet.header.names[columns.used[-1]]
    ends, date_format = names_end(title), request.date_format
    if column.dtype.kind == "M" and columns.of_day is None:
        clock, offset = _from_datetimes(column)
    else:
        codes, cells = texts(column)
        if columns.of_day is not None:
            time_codes, times = texts(frame[columns.of_day])
            codes, pairs = pd.factorize(codes * len(times) + time_codes)
            days = [re.sub(r"[T ]0?0:00(:00)?$", "", cell) for cell in cells]
            cells = [f"{days[pair // len(times)]} {times[pair % len(times)] or '?'}" for pair in pairs]
        order = dates.stated_order(date_format) if date_format else order
        read, closes_days = _from_text(cells, order, date_format, sheet.name)
        clock, offset = read[codes].T
        ends |= closes_days

    stated = "" if date_format is None else f" in the format {shown(date_format)}"
    for at in sheet.faults.first(np.isnan(clock)):
        cell = " ".join(as_text(frame[place].iloc[at]) for place in columns.used).strip()
        text = f"{shown(cell)} is not a date and time{stated}" if cell else "the time is missing"
        sheet.faults.add(frame.index[at], title or "time", f"{text} (write it like 2024-06-30 13:45)")
    zoned, plain = ~np.isnan(offset), np.isnan(offset) & ~np.isnan(clock)
    label = request.time_label or ("end" if ends else "start" if "start" in words(title) else None)
    says_utc = re.search(r"\b(UTC|GMT)\b(?![+-])", sheet.header.titles) and "local" not in title.lower()
    if says_utc and not zoned.any() and "utc" not in words(title):
        sheet.notes.append(f"{sheet.name} mentions UTC, but its times were taken as the local clock.")
    if "utc" in words(title) or "gmt" in words(title):
        return Stamps(clock, np.nan_to_num(offset), label)
    if zoned.any() and plain.any():
        odd = zoned if zoned.sum() < plain.sum() else plain
        for at in sheet.faults.first(odd):
            text = "only some times have an offset from UTC; give one in every row or in none"
            sheet.faults.add(frame.index[at], title or "time", text)
        clock, zoned = np.where(odd, np.nan, clock), zoned & ~odd
    return Stamps(clock, offset if zoned.any() else None, label)


def _from_datetimes(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    def seconds(times: pd.Series) -> np.ndarray:
        known = times.dt.year.between(dates.YEARS[0], dates.YEARS[-1]).to_numpy(bool, na_value=False)
        return np.where(known, np.round(times.to_numpy("datetime64[ms]").astype("int64") / 1000), np.nan)

    if column.dt.tz is None:
        return seconds(column), np.full(len(column), np.nan)
    clock = seconds(column.dt.tz_localize(None))
    return clock, clock - seconds(column.dt.tz_convert("UTC").dt.tz_localize(None))


def _from_text(
    cells: list[str], order: str | None, pattern: str | None, name: str
) -> tuple[np.ndarray, bool]:
    """Clock time and offset, (cells, 2), and whether days run up to 24:00 in place of from 00:00."""
    parts = [dates.split(cell) for cell in cells]
    days = dates.days(dict.fromkeys(part[0] for part in parts if part), order, name)
    read: list[tuple[int, int | None] | None] = []
    of_day = set()
    for cell, part in zip(cells, parts, strict=True):
        if part and (day := days[part[0]]) is not None and (time := dates.time_of_day(part[1])):
            read.append((day * dates.DAY + time[0], time[1]))
            of_day.add(time[0])
        else:
            read.append(_from_number(cell))
    if pattern and "%" in pattern and None in read:
        retried = dates.by_pattern(cells, pattern)
        if retried.count(None) < read.count(None):
            read = retried
    table = np.array([stamp or (None, None) for stamp in read], dtype=float).reshape(-1, 2)
    return table, dates.DAY in of_day and 0 not in of_day


def _from_number(cell: str) -> tuple[int, int | None] | None:
    """A spreadsheet's day number, or Unix time in seconds or milliseconds, from 1990 to 2060."""
    if not re.fullmatch(r"[0-9]{5,13}([.,][0-9]+)?", cell):
        return None
    number = float(cell.replace(",", "."))
    for seconds, offset in (((number - _SERIAL_1970) * dates.DAY, None), (number, 0), (number / 1000, 0)):
        if 20 * 365 * dates.DAY < seconds < 90 * 365 * dates.DAY:
            return round(seconds), offset
    return None
