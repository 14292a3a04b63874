"""Open a text file, a workbook, a Parquet file or a DataFrame as a sheet."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ccopf.files.faults import Faults
from ccopf.files.tables import DELIMITERS, HEAD_ROWS, overflow
from ccopf.files.text import read_bytes
from ccopf.inputs.meters.days import is_nem12, nem12_days
from ccopf.inputs.meters.delimited import no_header, text_sheet
from ccopf.inputs.meters.headers import Header, find_header, undated_header, words
from ccopf.inputs.meters.layout import Request
from ccopf.inputs.meters.sheet import Sheet, as_text, check_size
from cosim.errors import InputError, listing
from cosim.feeder.encoding import decode

MAX_FILE_BYTES = 4 * 10**9
MAX_WORKBOOK_BYTES = 10**9  # unpacked
_SAMPLE_BYTES = 10**6


def open_sheet(source: Path | pd.DataFrame, request: Request) -> Sheet:
    """Open a file in the format that its content shows, since extensions are often wrong."""
    if isinstance(source, pd.DataFrame):
        return _frame_sheet(source, f"the {request.what} table")
    _check_size_by_first_rows(source)
    name, data = str(source), read_bytes(source, MAX_FILE_BYTES)
    if data.startswith(b"\x93NUMPY"):
        with _reading(name, "a NumPy array", ""):
            array = np.load(io.BytesIO(data), allow_pickle=False).astype(float, casting="same_kind")
        return _array_sheet(array, name, request)
    if is_nem12(data):
        notes: list[str] = []
        return replace(_frame_sheet(nem12_days(decode(data, name)[0], name, notes), name), notes=notes)
    if re.match(rb"\W{0,9}<(\?xml|feed|!doctype|html)", data[:40], re.IGNORECASE):
        raise InputError(f"{name} is XML or HTML, which is not read; download the readings as CSV instead")
    if data.startswith(b"PAR1") and b"\0" in data:
        with _reading(name, "Parquet", "parquet"):
            frame = _parquet(data, name)
        return _frame_sheet(frame, name)
    if data.startswith(b"PK\x03\x04"):
        with _reading(name, "Excel", "excel"):
            return _workbook_sheet(data, name, request.kind)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or password-protected Excel file; save it as .xlsx or CSV")
    return text_sheet(data, name)


def _check_size_by_first_rows(path: Path) -> None:
    """Refuse a text file that is far too large before it is read. Its first rows show the size of a row."""
    with suppress(OSError):
        if (size := path.stat().st_size) > 100 * _SAMPLE_BYTES:
            with path.open("rb") as file:
                start = file.read(_SAMPLE_BYTES) + file.readline(_SAMPLE_BYTES)
            if b"\0" not in start and (rows := start.count(b"\n")):
                columns = max(start.count(mark.encode()) for mark in DELIMITERS) // rows + 1
                # Of a Pecan Street export only a few columns are read.
                check_size(str(path), rows * size // len(start), 1 if b"dataid" in start else columns, size)


def _array_sheet(array: np.ndarray, name: str, request: Request) -> Sheet:
    """An array is (times, meters) either way round, (days, times of day), or (meters, days, times of day)."""
    each_day = request.step and pd.Timedelta(days=1) / request.step
    if array.ndim == 3 and each_day in (None, array.shape[2]):
        table, how = array.reshape(len(array), -1).T, "meters, days and times of day"
    elif array.ndim == 2 and each_day == array.shape[1] and len(array) % array.shape[1]:
        table, how = array.reshape(-1, 1), "days and times of day, of one meter"
    elif array.ndim == 1 or (array.ndim == 2 and (each_day not in array.shape or 1 in array.shape)):
        table, how = array.reshape(len(array), -1), "times and meters"
        if len(table) < table.shape[1]:
            table, how = table.T, "meters and times"
    else:
        raise InputError(
            f"{name} has the shape {array.shape}, whose axes cannot be told apart at this --step; save it as "
            "(meters, days, times of a day), or as CSV with a column for each meter"
        )
    sheet = _frame_sheet(pd.DataFrame(table, columns=range(1, table.shape[1] + 1)), name)
    if array.ndim > 1:
        sheet.note(f"its axes {array.shape} were read as {how}")
    return replace(sheet, header=replace(sheet.header, is_named=False))


@contextmanager
def _reading(name: str, form: str, extra: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other things that are not data
            yield
    except ImportError:
        advice = f'pip install ".[{extra}]", or save it as CSV'
        raise InputError(f"{name} needs {form} support: {advice}") from None
    except (InputError, MemoryError):
        raise
    except Exception as error:  # neither library has one root for the errors of a damaged file
        raise InputError(f"{name} cannot be read as {form} ({error}); save it again, or as CSV") from None


def _parquet(data: bytes, name: str) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    check_size(name, file.metadata.num_rows, file.metadata.num_columns)
    return file.read().to_pandas()


def _frame_sheet(frame: pd.DataFrame, name: str) -> Sheet:
    """Rows are numbered from 1. The index counts as columns, unless it only numbers the rows."""
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(f"{name} has more than one level of column names; keep one, the meter's name")
    check_size(name, *frame.shape)
    names = [as_text(column) for column in frame.columns]
    columns = [frame.iloc[:, place] for place in range(len(names))]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if index.name not in frame.columns and (index.name is not None or index.dtype.kind not in "iu"):
            names.insert(0, as_text(index.name))
            columns.insert(0, index.to_series())
    if not names or not len(frame):
        raise InputError(f"{name} is empty")
    columns = [c.dt.start_time if isinstance(c.dtype, pd.PeriodDtype) else c for c in columns]
    rows = pd.RangeIndex(1, len(frame) + 1)
    first = [[as_text(cell) for cell in column.iloc[:HEAD_ROWS]] for column in columns]
    header = Header(names, 0, 0, "", [list(row) for row in zip(*first, strict=True)], True)

    def load(labels: list[int], values: list[int]) -> pd.DataFrame:
        return pd.DataFrame({p: columns[p].set_axis(rows) for p in sorted(labels + values)}, copy=False)

    return Sheet(name, header, load, Faults(name))


def _workbook_sheet(data: bytes, name: str, kind: str) -> Sheet:
    parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
    if not any(part.filename == "xl/workbook.xml" for part in parts):
        raise InputError(f"{name} is an archive but not an .xlsx workbook; unpack it, or save it as CSV")
    if sum(part.file_size for part in parts) > MAX_WORKBOOK_BYTES:
        raise InputError(f"{name} unpacks to more than {MAX_WORKBOOK_BYTES // 10**6:,} MB; save it as CSV")
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    page, header = _choose_page(book, name, kind)
    width, faults, rows = len(header.names), Faults(name), {}
    for row, cells in enumerate(page.iter_rows(min_row=header.row + 1, values_only=True), header.row + 1):
        if overflow([as_text(cell) for cell in cells[width:]], 0):
            faults.add(row, None, "a cell lies past the last named column; name that column or remove it")
        if any(cell is not None for cell in cells):
            rows[row] = [*cells[:width], *[None] * (width - len(cells))]
            check_size(name, len(rows), width)
    frame = pd.DataFrame(list(rows.values()), index=list(rows), columns=range(width), dtype=object)
    return Sheet(name, header, lambda labels, values: frame[sorted(labels + values)], faults)


def _choose_page(book: Any, name: str, kind: str) -> tuple[Any, Header]:
    """The only visible worksheet with readings, or else the one named for the kind."""
    found, first_row = [], ""
    for page in book.worksheets:
        if page.sheet_state != "visible":
            continue
        page.reset_dimensions()  # some programs record a wrong size, which would cut the data short
        numbered = enumerate(islice(page.iter_rows(values_only=True), HEAD_ROWS), 1)
        written = [(row, [as_text(cell) for cell in cells]) for row, cells in numbered]
        rows = [(row, cells) for row, cells in written if any(cells)]
        first_row = first_row or (",".join(rows[0][1]) if rows else "")
        if header := find_header(rows) or (len(book.worksheets) == 1 and undated_header(rows)):
            found.append((page, header))
    if not found:
        raise no_header(name, first_row)
    found = [pair for pair in found if pair[1].above_dates] or found
    named = [pair for pair in found if kind in words(pair[0].title)]
    if len(found) > 1 and len(named) != 1:
        titles = listing([page.title for page, _ in found])
        raise InputError(f"{name} has readings on several sheets ({titles}); keep one, or name one '{kind}'")
    return (named or found)[0]
