"""Meter files in delimited text, parsed in bulk."""

import csv
import io
import re
import warnings
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from ccopf.files.faults import Faults, shown
from ccopf.files.numerals import Numerals
from ccopf.files.tables import DELIMITERS, HEAD_ROWS, head, overflow
from ccopf.inputs.meters.dates import looks_dated
from ccopf.inputs.meters.headers import Header, find_header, undated_header
from ccopf.inputs.meters.sheet import GAPS, Sheet, check_size
from cosim.errors import InputError
from cosim.feeder.encoding import decode

_HEAD_BYTES = 1 << 20


def no_header(name: str, first_row: str) -> InputError:
    if not first_row:
        return InputError(f"{name} is empty")
    return InputError(
        f"{name} has no header above a column of times in its first {HEAD_ROWS} rows (it starts "
        f"{shown(first_row)}); it needs a row such as 'time,h01,h02', then rows such as "
        "'2024-06-30 13:45,0.42,1.3', separated by commas, semicolons or tabs"
    )


def text_sheet(data: bytes, name: str) -> Sheet:
    code_page = None
    if not data.isascii() or b"\0" in data or data.endswith(b"\x1a"):
        text, code_page = decode(data, name)
        data = text.encode()
        del text
    if data.count(b"\r", 0, _HEAD_BYTES) != data.count(b"\r\n", 0, _HEAD_BYTES + 1):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")

    start = data[:_HEAD_BYTES].decode(errors="ignore")
    headers = {mark: find_header(head(start, mark)) for mark in DELIMITERS if mark in start}
    found = [(mark, header) for mark, header in headers.items() if header]
    found = found or _undated(start, name)
    delimiter, header = max(found, key=lambda pair: (pair[1].above_dates, len(pair[1].names)))
    comments = [line for line in start.split("\n", header.row)[: header.row] if line.startswith("#")]
    header = replace(header, titles=" | ".join([header.titles, *comments]))
    check_size(name, 1, len(header.names))

    stream = io.BytesIO(data)
    for _ in range(header.row - 1 if header.is_named else header.row):  # the lines above the table
        stream.readline()
    origin = stream.tell()

    def load(labels: list[int], values: list[int]) -> pd.DataFrame:
        check_size(name, data.count(b"\n", origin), len(labels) + len(values), len(data))
        stream.seek(origin)
        _check_widths(stream, sheet)
        stream.seek(origin)
        frame = _parse(stream, sheet, labels, values)
        return frame.set_axis(pd.RangeIndex(header.row + 1, header.row + 1 + len(frame)))

    sheet = Sheet(name, header, load, Faults(name), delimiter, _cells_across(data, origin, delimiter))
    if code_page and not all(map(str.isascii, chain(header.names, *header.sample))):
        sheet.note(f"it is not UTF-8 and was read as {code_page}; if its names look wrong, save it as UTF-8")
    return sheet


def _undated(start: str, name: str) -> list[tuple[str, Header]]:
    """The delimiter and header of a file with no dates. A comma comes last, as it may be a decimal mark."""
    mark = next((mark for mark in ";\t|," if mark in start), ",")
    rows = head(start, mark)
    header = undated_header(rows)
    if header is None or (not header.is_named and any(looks_dated(cell) for _, row in rows for cell in row)):
        raise no_header(name, start.strip().partition("\n")[0])
    if mark == "," and all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row)) for row in header.sample):
        if len(header.names) == 1 and header.is_named:
            return [(";", undated_header(head(start, ";")) or header)]
        if not header.is_named and any(len(row) > 1 for _, row in rows):
            raise InputError(f"{name} may hold two meters, or one with decimal commas; add a header row")
    return [(mark, header)]


def _cells_across(data: bytes, origin: int, delimiter: str) -> list[str]:
    """Cells from all over the file: its first hours may hold nothing but zeros."""
    cells: set[str] = set()
    for position in np.linspace(origin, len(data), 100).astype(int):
        start = data.find(b"\n", position) + 1
        if start and len(cells) < 5000:
            line = data[start : start + 4096].partition(b"\n")[0]
            for _, row in head(line.decode(errors="ignore"), delimiter):
                cells.update(row if len(line) < 4096 else row[:-1])
    return sorted(cells)


def _decimal_mark(sheet: Sheet) -> str | None:
    """The mark for pandas to use; or None if it is unclear, and the cells must be read one by one."""
    proven = Numerals(sheet.seen, sheet.delimiter).proven
    if len(proven) == 1:
        return next(iter(proven))
    return "." if sheet.delimiter == "," and not proven else None


def _check_widths(stream: io.BytesIO, sheet: Sheet) -> None:
    """Find rows wider than the header, which pandas would silently cut short."""
    header, delimiter = sheet.header, sheet.delimiter
    width, mark = len(header.names), delimiter.encode()
    padding, wide = mark + b" \r\n", []
    for row, line in enumerate(stream, header.row if header.is_named else header.row + 1):
        if line.count(mark) >= width and line.rstrip(padding).count(mark) >= width and line[:1] != b"#":
            try:
                cells = next(csv.reader([line.decode()], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                continue
            if fault := overflow([cell.strip() for cell in cells], width):
                wide.append((row, None, fault))
    for at in sheet.faults.first(np.ones(len(wide), bool)):
        sheet.faults.add(*wide[at])


def _parse(stream: io.BytesIO, sheet: Sheet, labels: list[int], values: list[int]) -> pd.DataFrame:
    header, decimal = sheet.header, _decimal_mark(sheet)
    gaps = sorted({spelling for gap in GAPS for spelling in (gap, gap.upper(), gap.title())} | {"NaN"})
    try:
        with warnings.catch_warnings():
            # Both are about cells that are looked at again afterwards.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("ignore", pd.errors.ParserWarning)
            return pd.read_csv(
                stream,
                sep=sheet.delimiter,
                header=0 if header.is_named else None,
                names=range(len(header.names)),
                usecols=labels + values,
                index_col=False,
                dtype=dict.fromkeys(labels if decimal else labels + values, object),
                decimal=decimal or ".",
                keep_default_na=False,
                na_values=dict.fromkeys(labels, ("",)) | dict.fromkeys(values, tuple(gaps)),
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except (ValueError, IndexError, OverflowError) as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        cause = "a quote is never closed" if "EOF inside" in str(error) else "its rows do not form a table"
        detail = str(error).rpartition(": ")[2].strip()
        raise InputError(f"{sheet.name} cannot be read: {cause} ({detail})") from None
