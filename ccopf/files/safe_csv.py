"""Write CSV with exact floats, and with no text that a spreadsheet would run as a formula."""

import math
import re
from datetime import date

import numpy as np
import pandas as pd

_FORMULA = re.compile(r"'*[=+\-@\t\r]")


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
