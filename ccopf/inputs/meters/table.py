"""A sheet's rows of readings with their times, and its columns and cells by the names that a layout uses."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

import numpy as np
import pandas as pd

from ccopf.files.faults import quoted
from ccopf.files.numerals import is_numeral
from ccopf.inputs.meters import columns, days, headers, stamps
from ccopf.inputs.meters.layout import Layout, Request, terms_in
from ccopf.inputs.meters.sheet import Sheet, combinations, texts
from cosim.errors import InputError


def _key(title: str) -> str:
    return " ".join(headers.meter_name(title).split())


class Names:
    """Finds a title whatever its case and spacing, with or without its unit. `lacking` opens the error."""

    def __init__(self, titles: list[str], lacking: str) -> None:
        self.titles, self.lacking = titles, lacking
        bare = [_key(name) for name, _ in headers.split_units(titles)]
        counts = Counter(bare)
        self._places = {name: place for place, name in enumerate(bare) if counts[name] == 1}
        self._places |= {_key(title): place for place, title in enumerate(titles)}

    def signed(self, term: str) -> tuple[int, int]:
        """The position of the title that a term names; and its sign, which is -1 after a leading minus."""
        if _key(term) in self._places:  # a title may itself begin with a minus
            return self._places[_key(term)], 1
        bare = _key(re.sub(r"^\s*[-−+]", "", term))
        if bare in self._places:
            return self._places[bare], 1 if term.lstrip().startswith("+") else -1
        near = dict.fromkeys(self.titles[self._places[key]] for key in get_close_matches(bare, self._places))
        hint = f"the nearest: {quoted(near)}" if near else f"it has {quoted(self.titles, 20)}"
        raise InputError(f"{self.lacking} {term!r}, which its layout names ({hint}).")

    def place(self, name: str) -> int:
        return self.signed(name)[0]


@dataclass(frozen=True, eq=False)
class Table:
    """A row for each time, or for each meter and time. Columns go by their position in the file."""

    sheet: Sheet
    request: Request
    names: Names
    frame: pd.DataFrame
    stamps: stamps.Stamps
    time: list[int]
    labels: list[int]  # columns of text
    values: list[int]  # columns of numbers
    intervals: dict[int, int]  # if a row is a day, its columns' times; the first stands for all in `values`
    _cells: dict[int, tuple[np.ndarray, list[str]]] = field(default_factory=dict)

    def title(self, place: int) -> str:
        return self.names.titles[place]

    def cells(self, place: int) -> tuple[np.ndarray, list[str]]:
        """Each row's position in a list of the column's different cells. Case makes no difference."""
        if place not in self._cells:
            codes, cells = texts(self.frame[place])
            merged = pd.Series([_key(cell) for cell in cells]).factorize()[0]
            self._cells[place] = merged[codes], pd.Series(cells).groupby(merged).first().tolist()
        return self._cells[place]

    def filled_cells(self, place: int) -> list[str]:
        return [cell for cell in self.cells(place)[1] if cell]

    def kinds(self, places: Sequence[int]) -> tuple[np.ndarray, list[tuple[str, ...]]]:
        """Each row's position in a list of the combinations of cells that these columns hold."""
        return combinations([self.cells(place) for place in places], len(self.frame))

    def ranks(self, rows: dict[str, list[str]]) -> np.ndarray:
        """Each row's place in the lists of `rows`, from 1: negative if it is subtracted, 0 if left out."""
        ranks = np.ones(len(self.frame), np.int32)
        for column, terms in rows.items():
            codes, cells = self.cells(self.names.place(column))
            names = Names(cells, f"{self.sheet.name}, column {column!r}, has no row of")
            by_cell = {cell: sign * rank for rank, (cell, sign) in enumerate(map(names.signed, terms), 1)}
            ranks *= np.array([by_cell.get(cell, 0) for cell in range(len(cells))], np.int32)[codes]
        return ranks

    def summed_over(self, layout: Layout) -> set[int]:
        """The columns in which a layout subtracts rows or finds kvar. They cannot also name the meters."""
        rows = (layout.rows or {}).items()
        subtracting = [column for column, terms in rows if any(re.match(r"\s*[-−]", term) for term in terms)]
        return {self.names.place(column) for column in (*subtracting, *(layout.kvar_rows or ()))}

    def only(self, kept: np.ndarray) -> "Table":
        if not kept.any():
            raise InputError(f"{self.sheet.name} has no row that matches every entry of rows in its layout.")
        if kept.all():
            return self
        return replace(self, frame=self.frame[kept], stamps=self.stamps.only(kept), _cells={})


def open_table(sheet: Sheet, request: Request, known: Layout) -> Table:
    """Load a sheet's rows and read their times. `known` is the layout as far as it is stated."""
    header, counts = sheet.header.names, Counter(map(_key, sheet.header.names))
    titles = [own if own and counts[_key(own)] == 1 else f"column {p + 1}" for p, own in enumerate(header)]
    names = Names(titles, f"{sheet.name} has no column")
    time = None if known.time is None else [names.place(name) for name in known.time]
    summed = {names.place(term) for term in terms_in(known.readings) + terms_in(known.kvar)}
    keys = {names.place(own) for own in (known.meter, *(known.rows or ()), *(known.kvar_rows or ())) if own}

    names_columns = summed or known.columns not in (None, ["all"])
    date, intervals = (0, {}) if names_columns else days.intervals(sheet, request, time)
    time, timelike = ([date], list(intervals)) if intervals else stamps.time_columns(sheet, time)
    # A first column without a name is the row numbers that pandas and R write.
    others = {p for p, name in enumerate(header) if name or p > min(time, default=0)} - {*timelike}
    places = sorted((others | summed | keys) - {*time})
    labels = [p for p in places if p in keys or (p not in summed and _is_label(sheet, p))]
    values = [p for p in places if p not in labels and not intervals]
    if known.meter and summed:  # an export may have some 80 columns, and millions of rows
        values = [p for p in values if p in summed or columns.describe([header[p]])[0].reactive]

    frame = sheet.body(time[0] if time else None, time + labels, [*values, *intervals])
    times = stamps.read_stamps(sheet, frame, time, request, known)
    if intervals:
        times, intervals, unit = days.with_labels(sheet, times, intervals)
        values = [min(intervals)]
        titles[values[0]] = request.kind + unit
        names = Names(titles, names.lacking)
    return Table(sheet, request, names, frame, times, time, labels, values, intervals)


def _is_label(sheet: Sheet, place: int) -> bool:
    sample, is_owner = sheet.sample(place), columns.names_owner(sheet.header.names[place])
    has_fractions = any(is_numeral(cell) and not re.fullmatch(r"\d+(\.0)?", cell) for cell in sample)
    is_text = bool(sample) and not any(map(is_numeral, sample))
    return is_text or columns.is_id(sheet, place) or (is_owner and not has_fractions)
