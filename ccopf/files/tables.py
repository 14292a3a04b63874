"""Read a small table with named columns, whatever its delimiter, preamble and decimal mark."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from ccopf.files.faults import Faults, shown
from ccopf.files.numerals import Numerals
from ccopf.files.safe_csv import unguard
from ccopf.files.text import read_text
from cosim.errors import InputError, listing

DELIMITERS = ",;\t|"
HEAD_ROWS = 200
"""How far into a file its header is looked for."""


def records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and trimmed cells of each row that is not empty, a `#` comment or a code fence."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for row in reader:
        cells = [trimmed(cell) for cell in row]
        if any(cells) and not (cells[0].startswith(("#", "```")) and not any(cells[1:])):
            yield line, cells
        line = reader.line_num + 1


def head(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """The first records, as far as they can be read with this delimiter."""
    rows: list[tuple[int, list[str]]] = []
    try:
        for row in islice(records(text, delimiter), HEAD_ROWS):
            rows.append(row)
    except csv.Error:
        pass
    return rows


def trimmed(cell: str) -> str:
    """A cell without the spaces, visible or not, around it."""
    return cell.strip().strip("\ufeff\u200b").strip()


def overflow(cells: Sequence[str], width: int) -> str | None:
    """The fault of a row with content past the header's last column."""
    if not any(cells[width:]):
        return None
    return (
        f"{len(cells)} cells under a header of {width}; name every column, "
        "and put quotes around a cell that holds the delimiter, such as a decimal comma"
    )


def _key(name: str) -> str:
    """A column's title in one spelling."""
    return re.sub(r"[\s_-]+", "_", unguard(name).lower().lstrip("# "))


def _find_header(path: Path, content: str, wanted: list[str], optional: Collection[str]) -> tuple[str, int]:
    """The delimiter and line of the first row that names the most wanted columns."""
    candidates = [(mark, line, cells) for mark in DELIMITERS for line, cells in head(content, mark)]
    if not candidates:
        needed = [name for name in wanted if name not in optional] or wanted
        raise InputError(f"{path} is empty; it needs a header row with {listing(needed, 20)}")
    keys = {_key(name) for name in wanted}
    delimiter, line, cells = max(candidates, key=lambda row: (len(keys & set(map(_key, row[2]))), -row[1]))
    found = [_key(cell) for cell in cells]
    missing = [name for name in wanted if _key(name) not in found and name not in optional]
    if missing or not keys & set(found):
        raise InputError(
            f"{path} has no column {listing(missing or wanted, 20)}; "
            f"row {line} holds {listing([shown(cell) for cell in cells], 10)}"
        )
    if twice := [name for name in wanted if found.count(_key(name)) > 1]:
        raise InputError(f"{path}, row {line}: more than one column is named {listing(twice)}; keep one")
    return delimiter, line


def columns_of(path: Path, wanted: Sequence[str]) -> list[str]:
    """Those of the `wanted` columns that a table has, in the row that names the most of them."""
    content = read_text(path)
    rows = ({*map(_key, cells)} for mark in DELIMITERS for _, cells in head(content, mark))
    return max(([name for name in wanted if _key(name) in row] for row in rows), key=len, default=[])


def read_table(
    path: Path, *, text: Sequence[str], numbers: Sequence[str], optional: Sequence[str] = ()
) -> pd.DataFrame:
    """Read the named columns of a small table. The index is the file's 1-based line number.

    Columns in `optional` may be absent, or hold blank cells, which come back as "" or NaN.
    """
    content = read_text(path)
    delimiter, start = _find_header(path, content, [*text, *numbers], optional)
    try:
        rows = {line: cells for line, cells in records(content, delimiter) if line >= start}
    except csv.Error:
        raise InputError(f"{path} has a quote that is never closed, or a cell that is too long") from None
    header = [_key(cell) for cell in rows.pop(start)]
    while not header[-1]:
        header.pop()
    # Files that were joined end to end repeat their header.
    rows = {line: cells for line, cells in rows.items() if [*map(_key, cells[: len(header)])] != header}
    faults = Faults(path)
    for line, cells in rows.items():
        if fault := overflow(cells, len(header)):
            faults.add(line, None, fault)
        elif any("\n" in cell and delimiter in cell.partition("\n")[2] for cell in cells):
            faults.add(line, None, "a quote runs on into the next rows; close or remove it")
        cells.extend([""] * (len(header) - len(cells)))

    places = {name: header.index(_key(name)) for name in (*text, *numbers) if _key(name) in header}
    numerals = Numerals(
        (cells[places[name]] for name in numbers if name in places for cells in rows.values()), delimiter
    )
    frame = pd.DataFrame(index=pd.Index(list(rows), dtype="int64", name="line"))
    for name, place in places.items():
        cells_by_line = {line: cells[place] for line, cells in rows.items()}
        for line, cell in cells_by_line.items():
            if not cell and name not in optional:
                faults.add(line, name, "the cell is empty")
        if name in text:
            frame[name] = pd.Series(map(unguard, cells_by_line.values()), index=frame.index, dtype=str)
        else:
            frame[name] = np.array(list(_numbers(cells_by_line, name, numerals, faults)), dtype=float)
    faults.check()
    return frame


def _numbers(cells: dict[int, str], column: str, numerals: Numerals, faults: Faults) -> Iterator[float]:
    """The number in each line's cell. A blank gives NaN. So does a bad cell, which is added to `faults`."""
    for line, cell in cells.items():
        try:
            yield numerals.value(cell) if cell else math.nan
        except ValueError as error:
            faults.add(line, column, str(error))
            yield math.nan
