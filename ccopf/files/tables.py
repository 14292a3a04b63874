"""Read tables with any encoding, delimiter and decimal mark. Write CSV that is safe in a spreadsheet."""

import csv
import gzip
import io
import math
import re
import tomllib
import zlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import InputError, listing
from cosim.feeder.encoding import decode

DELIMITERS = ",;\t|"
MAX_TABLE_BYTES = 256 * 10**6
MAX_EXPANSION = 500  # real readings shrink some 100-fold at best; deflate stops at 1032
FAULTS_SHOWN = 30
HEAD_ROWS = 200
"""How far into a file its header is looked for."""

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_PLAIN = re.compile(r"[+-]?(?:\d+([.,])?\d*|([.,])\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?", re.ASCII)
_TYPOGRAPHY = str.maketrans("−–\u00a0\u202f\u2009", "--   ")


class Faults:
    """The faults of one file, gathered so that they are reported together."""

    def __init__(self, name: object) -> None:
        self.name = name
        self._found: list[tuple[Any, str]] = []
        self._unlisted = 0

    def add(self, row: Any, column: str | None, text: str) -> None:
        place = f"row {row}" if column is None else f"row {row}, column {shown(column)}"
        self._found.append((row, f"{place}: {text}"))

    def first(self, wrong: np.ndarray) -> list[int]:
        """The positions in a mask that are worth describing. The rest are only counted."""
        positions = np.flatnonzero(wrong)
        self._unlisted += max(len(positions) - FAULTS_SHOWN, 0)
        return positions[:FAULTS_SHOWN].tolist()

    def check(self) -> None:
        """Raise an `InputError` that lists the faults by row, if there are any."""
        lines = [text for _, text in sorted(self._found, key=lambda fault: fault[0])]
        count = len(lines) + self._unlisted
        if count == 1:
            raise InputError(f"{self.name}, {lines[0]}")
        if count:
            rest = [f"and {count - FAULTS_SHOWN} more"] if count > FAULTS_SHOWN else []
            raise InputError("\n  ".join([f"{self.name} has {count} faults:", *lines[:FAULTS_SHOWN], *rest]))


def shown(cell: object) -> str:
    """A cell for a message: quoted, escaped and short."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def quoted(titles: Iterable[str], most: int = 6) -> str:
    """The first few titles for a message, each whole, so that it can be copied."""
    return listing([repr(title) for title in titles], most)


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's content, unpacked if it is gzip, and refused past `limit` bytes."""
    too_large = f"{path} is past the limit of {limit // 10**6:,} MB; keep fewer rows or columns"
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file in it")
        if path.stat().st_size > limit:
            raise InputError(too_large)
        with path.open("rb") as file:
            data = file.read() if path.is_file() else file.read(limit + 1)
        if data.startswith(b"\x1f\x8b"):
            data = _unpack(data, path, limit)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path} is a damaged or incomplete gzip file; copy or pack it again") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(too_large)
    return data


def _unpack(data: bytes, path: Path, limit: int) -> bytes:
    packed, unpacked = io.BytesIO(data), io.BytesIO()
    with gzip.GzipFile(fileobj=packed) as file:
        while block := file.read(1 << 24):
            size = unpacked.tell() + unpacked.write(block)
            # Extrapolate from the rate so far, which saves unpacking gigabytes only to refuse them.
            rate = size / packed.tell() if size > 10**8 else 0
            if size > limit or rate > MAX_EXPANSION or rate * len(data) > 2 * limit:
                raise InputError(
                    f"{path} unpacks to more than the limit of {limit // 10**6:,} MB or {MAX_EXPANSION} "
                    "times its size; keep fewer rows or columns"
                )
    return unpacked.getvalue()


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16 or a Windows code page, gzipped or not."""
    return decode(read_bytes(Path(path), MAX_TABLE_BYTES), path)[0]


def guessed_code_page(path: Path) -> str | None:
    """The Windows code page that `read_text` has to guess for a file, or None if the file is in Unicode."""
    return decode(read_bytes(Path(path), MAX_TABLE_BYTES), path)[1]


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


class Numerals:
    """Reads numbers, and tells a decimal mark from a thousands mark by the file's other cells.

    `0,5` and `1.234,5` are unambiguous. `1,234` is not, and is read only if the other cells settle it.
    """

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        self.decimal: set[str] = set()
        self.thousands: set[str] = set()
        # The marks of ambiguous cells, and whether any cell is a whole number of three digits.
        doubtful, hundreds = set(), False
        for cell in cells:
            cell = cell.translate(_TYPOGRAPHY)
            plain, grouped = _PLAIN.fullmatch(cell), _GROUPED.fullmatch(cell)
            if plain and grouped:
                doubtful.add(grouped[1])
            elif grouped:
                self.thousands.add(grouped[1])
                self.decimal.update(grouped[2] or "")
            elif plain and (mark := plain[1] or plain[2]):
                self.decimal.add(mark)
            elif plain:
                hundreds |= len(cell.lstrip("+-")) == 3
        self.proven = frozenset(self.decimal - self.thousands)
        """The marks that some cell shows to be decimal marks, and none to be thousands marks."""
        if not self.decimal and len(doubtful) == 1:
            # 987 beside 1.234 may be watts with thousands marks, unless the delimiter is a comma.
            customary = doubtful == {"."} or delimiter == ";"
            if customary and (delimiter == "," or not hundreds):
                self.decimal = doubtful - self.thousands

    def value(self, cell: str) -> float:
        """The finite number in a cell; otherwise a ValueError that says what is wrong."""
        text = cell.translate(_TYPOGRAPHY)
        plain, grouped = _PLAIN.fullmatch(text), _GROUPED.fullmatch(text)
        if plain and grouped:
            mark = grouped[1]
            if (mark in self.decimal) == (mark in self.thousands):
                whole, fraction = text.replace(mark, ""), text.replace(mark, ".")
                raise ValueError(f"{shown(cell)} may be {whole} or {fraction}; write {whole} or {fraction}0")
            if mark in self.decimal:
                grouped = None
        if grouped:
            text = text.replace(grouped[1], "")
        if not (plain or grouped) or not math.isfinite(number := float(text.replace(",", "."))):
            raise ValueError(f"{shown(cell)} is not a number")
        return number


def is_numeral(cell: str) -> bool:
    """Whether a cell is a number under some choice of marks."""
    cell = cell.translate(_TYPOGRAPHY)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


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
        raise InputError(f"{path} is empty; it needs the columns {listing(wanted, 20)}")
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


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """A TOML file's table, and its text, in which a caller can find the line of a key."""
    text = re.sub(r"\r\n?", "\n", read_text(path))
    try:
        return tomllib.loads(text), text
    except tomllib.TOMLDecodeError as error:
        hint = " Write paths with / or in single quotes." if "\\" in text else ""
        raise InputError(f"{path}: {error}.{hint}") from None


def tidy_key(written: str) -> str:
    """A key of a TOML file in one spelling, so that `Eps-V` is `eps_v`."""
    return written.strip().lower().replace("-", "_")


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


def unguard(text: str) -> str:
    """Undo the apostrophe that `csv_text` puts before text that a spreadsheet would run."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _written(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else repr(float(value))
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, int | np.integer):
        return str(value)
    text = value.isoformat() if isinstance(value, date) else str(value)
    if _FORMULA.match(text):
        text = "'" + text
    # Semicolons and tabs too: they separate cells in some spreadsheets, and could start a formula there.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;\t"\r\n]', text) else text


def csv_text(frame: pd.DataFrame) -> str:
    """The frame's columns as CSV, with exact floats and no text that a spreadsheet would run."""
    rows = [map(_written, frame.columns), *zip(*(_cells(column) for _, column in frame.items()), strict=True)]
    return "".join((",".join(row) or '""') + "\n" for row in rows)


def _cells(column: pd.Series) -> list[str]:
    values = column.to_numpy()
    if values.dtype.kind == "M" and (values == (seconds := values.astype("datetime64[s]"))).all():
        return np.datetime_as_string(seconds).tolist()  # the same text as `_written` gives, but faster
    return list(map(_written, column))
