"""Read numbers with any decimal mark and thousands mark."""

import math
import re
from collections.abc import Iterable

from ccopf.files.faults import shown

_PLAIN = re.compile(r"[+-]?(?:\d+([.,])?\d*|([.,])\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?", re.ASCII)
_TYPOGRAPHY = str.maketrans("−–\u00a0\u202f\u2009", "--   ")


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
