"""A meter file's cells, whatever held them, and how they become text and numbers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from itertools import chain

import numpy as np
import pandas as pd

from ccopf.files.memory import most_bytes
from ccopf.files.tables import Faults, Numerals, is_numeral, shown, trimmed
from ccopf.inputs.meters.dates import looks_dated
from ccopf.inputs.meters.headers import Header
from cosim.errors import InputError, listing

MAX_READINGS = 500_000_000
MAX_COLUMNS = 20_000
BYTES_PER_CELL = 24
"""A study holds each number up to three times, beside the file itself."""
GAPS = frozenset({"", "na", "n/a", "#n/a", "null", "nan", "-", "--", "–", "—"})

_MOST_SUMMARY_ROWS = 10


def check_size(name: str, rows: int, columns: int, file_bytes: int = 0) -> None:
    if rows * columns > MAX_READINGS or columns > MAX_COLUMNS:
        raise InputError(
            f"{name} has {rows:,} rows of {columns:,} columns, past the limit of {MAX_READINGS:,} cells "
            f"or {MAX_COLUMNS:,} columns; keep fewer days or meters"
        )
    if (needed := BYTES_PER_CELL * rows * columns + file_bytes) > most_bytes():
        raise InputError(
            f"{name} has about {rows:,} rows of {columns:,} columns, which need {needed / 1e9:.1f} GB of "
            f"memory, and there are {most_bytes() / 1e9:.1f} GB; keep fewer days or meters"
        )


def as_text(value: object) -> str:
    """A cell of any type as a text file would hold it."""
    if isinstance(value, str):
        return trimmed(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
    if isinstance(value, datetime) and value.tzinfo is None and value.time() == time():
        value = value.date()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return value.isoformat() if isinstance(value, date | time) else str(value)


def distinct(column: pd.Series) -> tuple[np.ndarray, list[object]]:
    """Each row's position in a list of the column's different cells, so that each is read once."""
    try:
        codes, cells = pd.factorize(column)
    except TypeError:  # lists and the like
        codes, cells = pd.factorize(column.map(as_text))
    missing = codes < 0
    return np.where(missing, len(cells), codes), [*cells.tolist(), *([None] if missing.any() else [])]


def texts(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    codes, cells = distinct(column)
    return codes, [as_text(cell) for cell in cells]


def combinations(
    columns: Sequence[tuple[np.ndarray, list[str]]], rows: int
) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """As `texts` gives one column, so this gives several together."""
    codes, found = np.zeros(rows, int), list[tuple[str, ...]]([()])
    for own, cells in columns:
        codes, pairs = pd.factorize(codes * len(cells) + own)
        found = [(*found[pair // len(cells)], cells[pair % len(cells)]) for pair in pairs.tolist()]
    return codes, found


@dataclass
class Sheet:
    """A table whose header is known and whose columns are loaded on demand.

    `load(labels, values)` gives the columns at those positions, named by position and indexed by row
    number. It may parse the `values` as numbers, and never does so to the `labels`.
    """

    name: str
    header: Header
    load: Callable[[list[int], list[int]], pd.DataFrame]
    faults: Faults
    delimiter: str = ","
    seen: Sequence[str] = ()  # cells that show the file's decimal mark
    notes: list[str] = field(default_factory=list)

    def sample(self, place: int) -> list[str]:
        """The first cells of a column that are not gaps."""
        return [row[place] for row in self.header.sample if row[place].lower() not in GAPS]

    def body(self, time_place: int | None, labels: list[int], values: list[int]) -> pd.DataFrame:
        """The rows of readings, without empty rows, comments, repeated headers and closing lines."""
        frame = self.load(labels, values)
        if len(frame) and frame.index[0] <= self.header.last_row:
            frame = frame[frame.index > self.header.last_row]
        if time_place is None:  # an empty row is a gap, since the rows count the time
            filled = np.flatnonzero(frame.notna().any(axis=1))
            frame, undated = frame.iloc[: filled[-1] + 1 if len(filled) else 0], np.zeros(0, bool)
        elif frame[time_place].dtype.kind == "M":
            undated = frame[time_place].isna().to_numpy()
        else:
            codes, cells = texts(frame[time_place])
            title = self.header.names[time_place]
            dated = [cell != title and (cell[:1].isdigit() or looks_dated(cell)) for cell in cells]
            undated = ~np.array(dated, bool)[codes]
        if time_place is not None and undated.any():
            frame = frame.drop(index=self._not_readings(frame, undated, time_place))
        if frame.empty:
            self.faults.check()
            raise InputError(f"{self.name} has a header but no readings")
        return frame

    def _not_readings(self, frame: pd.DataFrame, undated: np.ndarray, time_place: int) -> list[int]:
        suspects = frame[undated]
        empty = suspects.isna().all(axis=1)
        dropped, closing = suspects.index[empty].tolist(), []
        last = frame.index[~undated][-1] if not undated.all() else math.inf
        title = self.header.names[time_place].lower()
        for row, cell in suspects.loc[~empty, time_place].items():
            text = as_text(cell)
            if text and row < last and text.lower() != title and not text.startswith("#"):
                continue
            cells = [as_text(cell) for cell in suspects.loc[row]]
            filled = [cell for cell in cells if cell]
            if (
                not filled
                or (filled[0].startswith("#") and len(filled) == 1)
                or self._is_header(frame, cells)
            ):
                dropped.append(row)
            elif row > last and (
                row <= last + _MOST_SUMMARY_ROWS or len(filled) == 1 or not any(map(is_numeral, filled))
            ):
                closing.append(row)
        if closing:
            self.notes.append(
                f"{self.name}: closing rows that are not readings were left out: {listing(closing)}."
            )
        return dropped + closing

    def _is_header(self, frame: pd.DataFrame, cells: list[str]) -> bool:
        return [cell.lower() for cell in cells] == [self.header.names[p].lower() for p in frame.columns]

    def numbers(self, frame: pd.DataFrame, places: Sequence[int]) -> np.ndarray:
        """Columns as floats, (rows, places), with NaN for gaps. Other non-numbers become faults."""
        values = np.empty((len(frame), len(places)), order="F")
        written = {p: distinct(frame[p]) for p in places if frame[p].dtype.kind not in "fiu"}
        strings = {cell for _, cells in written.values() for cell in cells if isinstance(cell, str)}
        numerals = Numerals(chain(self.seen, map(trimmed, strings)), self.delimiter)
        known = {cell: _number(cell, numerals) for cell in strings}
        for column, place in zip(values.T, places, strict=True):
            reasons = None
            if place in written:
                codes, cells = written[place]
                read = [known[cell] if isinstance(cell, str) else _number(cell, numerals) for cell in cells]
                column[:] = np.array([math.inf if isinstance(x, str) else x for x in read])[codes]
                reasons = read
            else:
                column[:] = frame[place].to_numpy(dtype=float, na_value=np.nan)
            wrong = np.isinf(column)
            for at in self.faults.first(wrong):
                reason = reasons[codes[at]] if reasons else _number(str(column[at]), numerals)
                self.faults.add(frame.index[at], self.header.names[place], str(reason))
            column[wrong] = np.nan
        return values


def _number(cell: object, numerals: Numerals) -> float | str:
    """A cell's value, or what is wrong with it."""
    text = as_text(cell)
    if text.lower() in GAPS:
        return math.nan
    try:
        value = numerals.value(text) if isinstance(cell, str) else float(text)
    except ValueError as error:
        if "may be" in str(error):
            return str(error)
        value = math.inf
    return value if math.isfinite(value) else f"{shown(text)} is not a number (an empty cell marks a gap)"
