"""A meter file's cells, in any format, and how they become text and numbers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from itertools import chain

import numpy as np
import pandas as pd

from ccopf.files.faults import Faults, shown
from ccopf.files.memory import most_bytes
from ccopf.files.numerals import Numerals, is_numeral
from ccopf.files.tables import trimmed
from ccopf.inputs.meters.dates import looks_dated
from ccopf.inputs.meters.headers import Header
from cosim.errors import InputError, listing

MAX_READINGS = 500_000_000
MAX_COLUMNS = 20_000
BYTES_PER_CELL = 24
"""A study holds each number up to three times, beside the file itself."""
GAPS = frozenset({"", "na", "n/a", "#n/a", "null", "nan", "-", "--", "–", "—"})

_MOST_SUMMARY_ROWS = 10  # more undated rows of numbers at the end are faults, and not totals or means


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
    """Each row's position in a list of the combinations of cells. Each column is as `texts` gives it."""
    codes, found = np.zeros(rows, int), list[tuple[str, ...]]([()])
    for own, cells in columns:
        codes, pairs = pd.factorize(codes * len(cells) + own)
        found = [(*found[pair // len(cells)], cells[pair % len(cells)]) for pair in pairs.tolist()]
    return codes, found


@dataclass
class Sheet:
    """A table whose header is known and whose columns are loaded on demand.

    `load(labels, values)` gives the columns at those positions, named by position and indexed by row
    number. It may parse the `values` as numbers, but keeps the `labels` as text.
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

    def note(self, text: str) -> None:
        self.notes.append(f"{self.name}: {text}.")

    def body(self, time: int | None, labels: list[int], values: list[int]) -> pd.DataFrame:
        """The rows of readings, without empty rows, comments, repeated headers and closing lines."""
        frame = self.load(labels, values).loc[self.header.last_row + 1 :]
        if time is None:  # the rows count the time, so an empty one is a gap
            frame = frame.loc[: frame.last_valid_index() or 0]
        elif others := self._not_readings(frame, time):
            frame = frame.drop(index=others)
        if frame.empty:
            self.faults.check()
            raise InputError(f"{self.name} has a header but no readings")
        return frame

    def _not_readings(self, frame: pd.DataFrame, time: int) -> list[int]:
        header, title = [self.header.names[p].lower() for p in frame.columns], self.header.names[time]
        is_dated = frame[time].notna().to_numpy()
        if frame[time].dtype.kind != "M":
            codes, cells = texts(frame[time])
            dated = [own != title and (own[:1].isdigit() or looks_dated(own)) for own in cells]
            is_dated = np.array(dated, bool)[codes]
        last, filled_rows = frame.index[is_dated].max(), frame[~is_dated].dropna(how="all")
        dropped, closing = frame.index[~is_dated].difference(filled_rows.index).tolist(), []
        for row, *written in filled_rows.itertuples() if is_dated.any() else ():
            cells = [as_text(cell).lower() for cell in written]
            filled = [cell for cell in cells if cell] or ["#"]
            is_remark = len(filled) == 1 or not any(map(is_numeral, filled))
            if cells == header or (len(filled) == 1 and filled[0].startswith("#")):
                dropped.append(row)
            elif row > last and (is_remark or row <= last + _MOST_SUMMARY_ROWS):
                closing.append(row)
        if closing:
            self.note(f"closing rows that are not readings were left out: {listing(closing)}")
        return dropped + closing

    def numbers(self, frame: pd.DataFrame, places: Sequence[int]) -> np.ndarray:
        """Columns as floats, (rows, places), with NaN for gaps. Other non-numbers become faults."""
        values = np.empty((len(frame), len(places)), order="F")
        written = {p: distinct(frame[p]) for p in places if frame[p].dtype.kind not in "fiu"}
        strings = {cell for _, cells in written.values() for cell in cells if isinstance(cell, str)}
        numerals = Numerals(chain(self.seen, map(trimmed, strings)), self.delimiter)
        known = {cell: _number(cell, numerals) for cell in strings}
        for column, place in zip(values.T, places, strict=True):
            if place in written:
                codes, cells = written[place]
                read = [known[cell] if isinstance(cell, str) else _number(cell, numerals) for cell in cells]
                column[:] = np.array([math.inf if isinstance(x, str) else x for x in read])[codes]
            else:
                column[:] = frame[place].to_numpy(dtype=float, na_value=np.nan)
            for at in self.faults.first(np.isinf(column)):
                reason = _number(frame[place].iloc[at], numerals)
                self.faults.add(frame.index[at], self.header.names[place], str(reason))
            column[np.isinf(column)] = np.nan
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
