"""A sheet's rows of readings with their times, and its columns and cells by the names that a layout uses."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

import numpy as np
import pandas as pd

from ccopf.files.tables import is_numeral, shown
from ccopf.inputs.meters import days
from ccopf.inputs.meters.columns import describe, is_id, names_owner
from ccopf.inputs.meters.headers import meter_name, split_units
from ccopf.inputs.meters.layout import Layout
from ccopf.inputs.meters.request import Request
from ccopf.inputs.meters.sheet import Sheet, combinations, texts
from ccopf.inputs.meters.stamps import Stamps, read_stamps, time_columns
from cosim.errors import InputError, listing


class Names:
    """Finds a title whatever its case and spacing, and also without its unit."""

    def __init__(self, titles: Sequence[str], lacking: str) -> None:
        self.titles, self._lacking = list(titles), lacking
        bare = [_key(name) for name, _ in split_units(titles)]
        counts = Counter(bare)
        self._places = {name: place for place, name in enumerate(bare) if counts[name] == 1}
        self._places |= {_key(title): place for place, title in enumerate(titles)}

    def signed(self, term: str) -> tuple[int, int]:
        """The position that a term names, and -1 if a minus stands before the name."""
        if _key(term) in self._places:
            return self._places[_key(term)], 1
        name = _key(re.sub(r"^\s*[-−+]", "", term))
        if name in self._places:
            return self._places[name], 1 if term.lstrip().startswith("+") else -1
        near = dict.fromkeys(self.titles[self._places[key]] for key in get_close_matches(name, self._places))
        hint = f"the nearest: {quoted(list(near))}" if near else f"it has {quoted(self.titles, 20)}"
        raise InputError(f"{self._lacking} {term!r}, which its layout names ({hint}).")

    def place(self, name: str) -> int:
        return self.signed(name)[0]


def _key(title: str) -> str:
    return " ".join(meter_name(title).split())


def quoted(titles: Sequence[str], most: int = 6) -> str:
    return listing([shown(title) for title in titles], most)


@dataclass(frozen=True, eq=False)
class Table:
    """A row for each time, or for each meter and time. Columns go by their position in the file."""

    sheet: Sheet
    names: Names
    frame: pd.DataFrame
    stamps: Stamps
    time: list[int]
    labels: list[int]  # columns of text
    values: list[int]  # columns of numbers
    is_by_day: bool = False  # whether the file had a day in each row; its intervals are now the one value
    _cells: dict[int, tuple[np.ndarray, list[str]]] = field(default_factory=dict)

    def title(self, place: int) -> str:
        return self.names.titles[place]

    def cells(self, place: int) -> tuple[np.ndarray, list[str]]:
        """Each row's position in a list of the column's different cells. Case makes no difference."""
        if place not in self._cells:
            codes, cells = texts(self.frame[place])
            merged, keys = pd.factorize(np.array([_key(cell) for cell in cells], object))
            spelling = dict(zip(merged[::-1], cells[::-1], strict=True))
            self._cells[place] = merged[codes], [spelling[code] for code in range(len(keys))]
        return self._cells[place]

    def kinds(self, places: Sequence[int]) -> tuple[np.ndarray, list[tuple[str, ...]]]:
        """Each row's position in a list of the combinations of cells that these columns hold."""
        return combinations([self.cells(place) for place in places], len(self.frame))

    def ranks(self, rows: dict[str, list[str]]) -> np.ndarray:
        """For each row: 0 if `rows` leave it out, or else its cell's rank in their lists, with its sign."""
        ranks = np.ones(len(self.frame), np.int32)
        for column, terms in rows.items():
            codes, cells = self.cells(self.names.place(column))
            names = Names(cells, f"{self.sheet.name}, column {shown(column)}, has no row of")
            own = np.zeros(len(cells), np.int32)
            for rank, (cell, sign) in enumerate(map(names.signed, terms), 1):
                own[cell] = sign * rank
            ranks *= own[codes]
        return ranks

    def only(self, kept: np.ndarray) -> "Table":
        if kept.all():
            return self
        if not kept.any():
            raise InputError(f"{self.sheet.name} has no row that meets all of its layout's rows at once.")
        return replace(self, frame=self.frame[kept], stamps=self.stamps.only(kept), _cells={})


def open_table(sheet: Sheet, request: Request, known: Layout) -> Table:
    """`known` is what the user has stated, or a public source is known to have."""
    header, counts = sheet.header.names, Counter(map(_key, sheet.header.names))
    titles = [
        name if name and counts[_key(name)] == 1 else f"column {p + 1}" for p, name in enumerate(header)
    ]
    names = Names(titles, f"{sheet.name} has no column")
    stated_time = None if known.time is None else [names.place(name) for name in known.time]
    summed = [names.place(term) for sums in (known.readings, known.kvar) for term in _terms(sums)]
    keys = [
        names.place(name) for name in (known.meter, *(known.rows or ()), *(known.kvar_rows or ())) if name
    ]

    date, intervals = (0, {}) if summed or known.columns else days.intervals(sheet, request, stated_time)
    time, timelike = ([date], list(intervals)) if intervals else time_columns(sheet, stated_time)
    # A first column without a name is the row numbers that pandas and R write.
    others = [
        p for p in range(len(header)) if p not in time + timelike and (header[p] or p > min([*time, p]))
    ]
    others = sorted({*others, *summed, *keys} - {*time})
    labels = [p for p in others if p in keys or (p not in summed and _is_label(sheet, p))]
    values = [p for p in others if p not in labels and not intervals]
    if known.meter and summed:  # an export may have some 80 columns, and millions of rows
        values = [p for p in values if p in summed or describe([header[p]])[0].reactive]

    frame = sheet.body(time[0] if time else None, time + labels, [*values, *intervals])
    stamps = read_stamps(sheet, frame, time, request, known)
    if not intervals:
        return Table(sheet, names, frame, stamps, time, labels, values)
    frame, stamps, title = days.unrolled(sheet, frame, stamps, intervals, labels, request)
    names = Names([*titles, title], f"{sheet.name} has no column")
    return Table(sheet, names, frame, stamps, time, labels, [len(titles)], is_by_day=True)


def _terms(sums: list[str] | dict[str, list[str]] | None) -> list[str]:
    return [term for own in sums.values() for term in own] if isinstance(sums, dict) else sums or []


def _is_label(sheet: Sheet, place: int) -> bool:
    sample = sheet.sample(place)
    has_fractions = any(is_numeral(cell) and not re.fullmatch(r"\d+(\.0)?", cell) for cell in sample)
    may_name_meters = is_id(sheet, place) or (names_owner(sheet.header.names[place]) and not has_fractions)
    return may_name_meters or (bool(sample) and not any(map(is_numeral, sample)))
