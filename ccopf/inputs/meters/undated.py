"""Give a sheet a column of dates and times, where it has them in parts, or has none."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ccopf.files.tables import HEAD_ROWS
from ccopf.inputs.meters import dates
from ccopf.inputs.meters.clock import step_text
from ccopf.inputs.meters.headers import date_parts, names_time
from ccopf.inputs.meters.request import Request
from ccopf.inputs.meters.sheet import Sheet, as_text, texts
from cosim.errors import InputError

_ANY_YEAR, _ANY_LEAP_YEAR = "2025", "2024"


def with_times(sheet: Sheet, request: Request) -> Sheet:
    names, places = sheet.header.names, range(len(sheet.header.names))
    samples = [sheet.sample(place)[:20] for place in places]
    if not any(samples) or any(dates.looks_dated(cell) for cells in samples for cell in cells):
        return sheet
    if parts := date_parts(names):
        return _replaced(sheet, list(parts.values()), lambda frame: _from_parts(sheet, frame, parts))
    clocks = [
        p
        for p in places
        if samples[p] and all(re.fullmatch(r"\d{1,2}:\d\d[:\d ]*([ap]m)?", c.lower()) for c in samples[p])
    ]
    named = [p for p in places if names_time(names[p]) or names[p].lower() in ("hour", "minute", "step", "t")]
    counters = [p for p in named if all(re.fullmatch(r"\d{1,4}([.,]\d+)?", cell) for cell in samples[p])]
    if not clocks and named != counters:
        return sheet  # Unix time, or a form for --date-format
    if not sheet.header.is_named and len(names) > 1 and _counts_up(samples[0]):
        sheet.notes.append(f"{sheet.name}: its first column only counts up, and was left out.")
        counters = [0]
    start, step = request.start, request.step
    if start is None or (step is None and not clocks):
        needed = "--start 2024-06-30" + " and --step 30min" * (not clocks)
        raise InputError(
            f"{sheet.name} has no column of times with dates. Give its clock, such as {needed}; or give it a "
            "header such as 'time,h01,h02', above rows such as '2024-06-30 13:45,0.42,1.3'"
        )
    if clocks:
        return _replaced(sheet, clocks, lambda frame: _from_times_of_day(frame[clocks[0]], start.normalize()))
    assert step is not None
    sheet.notes.append(
        f"{sheet.name} has no times, so its rows are {step_text(int(step.total_seconds()))} apart "
        f"from {start}."
    )
    return _replaced(
        sheet, counters, lambda frame: pd.date_range(start, periods=len(frame), freq=step).to_series()
    )


def _counts_up(cells: list[str]) -> bool:
    steps = np.diff(pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(float))
    return len(steps) > 10 and bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.01))


def _replaced(sheet: Sheet, old: list[int], times: Callable[[pd.DataFrame], pd.Series]) -> Sheet:
    """The sheet with a first column of `times`, in place of the `old` columns that they are made from."""
    kept = [p for p in range(len(sheet.header.names)) if p not in old]

    def load(labels: list[int], values: list[int]) -> pd.DataFrame:
        labels, values = ([kept[p - 1] for p in places if p] for places in (labels, values))
        frame = sheet.load(old + labels, values)
        frame = frame[frame.index > sheet.header.last_row]
        filled = np.flatnonzero(frame.notna().any(axis=1))
        frame = frame.iloc[: filled[-1] + 1 if len(filled) else 0]
        columns = {kept.index(p) + 1: frame[p] for p in sorted(labels + values)}
        return pd.DataFrame({0: times(frame).set_axis(frame.index), **columns}, copy=False)

    sample = [["2000-01-01 00:01", *(row[p] for p in kept)] for row in sheet.header.sample[:HEAD_ROWS]]
    header = replace(sheet.header, names=["time", *(sheet.header.names[p] for p in kept)], sample=sample)
    return replace(sheet, header=header, load=load)


def _from_parts(sheet: Sheet, frame: pd.DataFrame, parts: dict[str, int]) -> pd.Series:
    """A row whose month is no number, such as a closing total, keeps that cell."""
    cells = {part: frame[place].map(as_text).astype(object) for part, place in parts.items()}
    month, day = cells["month"], cells["day"]
    year = cells.get("year", _ANY_LEAP_YEAR if ((month == "2") & (day == "29")).any() else _ANY_YEAR)
    if isinstance(year, str):
        sheet.notes.append(f"{sheet.name} names no year, so it was laid on {year}.")
    minute = cells["minute"].str.zfill(2) if "minute" in cells else "00"
    stamps = year + "-" + month + "-" + day + " " + cells["hour"] + ":" + minute
    return stamps.where(month.str.isdigit().astype(bool), frame.iloc[:, 0].map(as_text))


def _from_times_of_day(column: pd.Series, first_day: pd.Timestamp) -> pd.Series:
    """A new day starts whenever the time goes back."""
    codes, cells = texts(column)
    seconds = pd.Series(
        np.array([((cell and dates.time_of_day(cell)) or [np.nan])[0] for cell in cells])[codes]
    )
    day = (seconds.ffill().diff() < -dates.DAY / 2).cumsum()
    return first_day + pd.to_timedelta(seconds + dates.DAY * day, unit="s")
