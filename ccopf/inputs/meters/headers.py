"""Where a meter file's header is, and what its names say."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from ccopf.files.numerals import is_numeral
from ccopf.files.safe_csv import unguard
from ccopf.inputs.meters.dates import looks_dated

Rows = Sequence[tuple[int, list[str]]]

# Each unit's size in kW or kWh.
UNITS = {"kW": 1.0, "W": 1e-3, "MW": 1e3, "kWh": 1.0, "Wh": 1e-3, "MWh": 1e3}
_SPELLINGS = {unit.lower(): unit for unit in UNITS} | {"watt": "W", "watts": "W", "kilowatts": "kW"}
_UNIT = "|".join(_SPELLINGS)
_BRACKETS = str.maketrans("（）［］", "()[]")
_BRACKETED = re.compile(rf"(.*?)[\s_]*[(\[]\s*(?:in )?({_UNIT})(?:\s*/\s*hh)?\s*[)\]]\s*(.*)")
_SUFFIXED = re.compile(rf"(?:(.*?)(?:\s+in)?[\s_/,-]+)?({_UNIT})(?:\s*/\s*hh)?(?:\s*\(per [\w -]+\))?")
_NOT_POWER = re.compile(
    r"[(\[](?:[km]?varh?|kvah?|k?v|hz|°[cf]?|%|k?wh?/m\^?[2²]|m/s|m\^?[3³]|k?wh?/kwp|[^\W\d]{1,4}/[km]wh)[)\]]"
)
_TIME_WORDS = re.compile(
    r"(?:local|utc|read|reading|start|end)?(?:date|time|datetime|timestamp)(?:utc|local)?|localminute|localhour"
    r"|tstp|utc|epoch|unix|datum|zeit|uhrzeit|zeitstempel|fecha|hora|heure|horodate|tijd"
)


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def names_time(name: str) -> bool:
    return name.lower() in ("local_15min", "ts") or any(_TIME_WORDS.fullmatch(word) for word in words(name))


def date_parts(names: Sequence[str]) -> dict[str, int]:
    """The positions of columns such as Month, Day and Hour, if between them they give the time."""
    lowered = [name.lower() for name in names]
    known: list[str] = ["year", "month", "day", "hour", "minute"]
    parts = {part: lowered.index(part) for part in known if part in lowered}
    return parts if {"month", "day", "hour"} <= parts.keys() else {}


def names_end(name: str) -> bool:
    """Whether a time column says that it labels intervals by their end. "From - to" titles a period."""
    said = {*words(name)}
    ends = {"end", "ending", "ended", "endtime", "enddate", "to", "until", "bis", "ende"}
    return bool(said & ends) and not said & {"start", "from", "von"}


def meter_name(text: str) -> str:
    """A name, trimmed and in lower case. A whole number loses the `.0` that a float column gives it."""
    return re.sub(r"^(\d+)[.,]0$", r"\1", unicodedata.normalize("NFC", unguard(text)).strip().lower())


def unit_named(text: str) -> str | None:
    return _SPELLINGS.get(text.strip("()[] ").lower())


def not_power(name: str) -> bool:
    """Whether a header states a unit, such as kvar or V, that is neither power nor energy."""
    return bool(_NOT_POWER.search(name.lower()))


def is_unit(cell: str) -> bool:
    return bool(unit_named(cell)) or not_power(f"({cell.strip('()[]')})")


def split_units(names: Sequence[str]) -> list[tuple[str, str | None]]:
    """Each header as a meter name and the unit that it states: `h01 (W)`, `h01_kwh`, `kW`."""
    found: list[tuple[str, str | None]] = []
    names = [re.sub(r"\bk[ _](?=wh?\b)", "k", meter_name(name).translate(_BRACKETS)) for name in names]
    # One name that ends in W among names that do not is more likely "west" than watts.
    all_suffixed = all(_SUFFIXED.fullmatch(name) for name in names)
    for name in names:
        if match := _BRACKETED.fullmatch(name):
            found.append((f"{match[1]} {match[3]}".strip() or match[2], _SPELLINGS[match[2]]))
        elif (match := _SUFFIXED.fullmatch(name)) and (all_suffixed or match[2] != "w"):
            found.append((match[1] or name, _SPELLINGS[match[2]]))
        else:
            found.append((name, None))
    return found


@dataclass(frozen=True)
class Header:
    """A header row, with a row of units below it folded into its names."""

    names: list[str]
    row: int  # its number in the file
    last_row: int  # that of the row of units, if there is one
    titles: str  # the text above it
    sample: list[list[str]]  # the first rows below it
    above_dates: bool
    is_named: bool = True  # if not, the file has no header, and the names only number its columns


def find_header(rows: Rows) -> Header | None:
    """The header among the first rows of a file: the row above the dated ones."""
    dated = [{place for place, cell in enumerate(cells[:12]) if looks_dated(cell)} for _, cells in rows]
    for index, (_, cells) in enumerate(rows):
        below = dated[index + 1 : index + 11]
        # A title may hold a date too, but the rows under it have none in that column.
        places = {place for place in dated[index] if 2 * sum(place in row for row in below) >= len(below)}
        if places and any(map(is_numeral, cells)):
            found = _above(rows, dated, index, places)
            return None if found is None else _header(rows, found, above_dates=True)
    # With no dated rows, take the widest row that names a time.
    widths = {index: sum(map(bool, cells)) for index, (_, cells) in enumerate(rows) if not dated[index]}
    timed = [i for i, (_, cells) in enumerate(rows) if any(map(names_time, cells)) or date_parts(cells)]
    named = [i for i in timed if widths.get(i, 0) > 1]
    return _header(rows, max(named, key=lambda i: (widths[i], i)), above_dates=False) if named else None


def undated_header(rows: Rows) -> Header | None:
    """For rows of numbers with no time: the row above them, or else numbers for the columns."""
    numeric = [is_numeral(next(filter(None, cells))) or any(map(is_numeral, cells[1:])) for _, cells in rows]
    # A title may hold a number too, but the rows under it do not.
    first = next((i for i in range(len(rows)) if all(numeric[i : i + 2])), None)
    if first is None:
        return None
    if first:
        has_units_row = first > 1 and all(map(unit_named, filter(None, rows[first - 1][1])))
        return _header(rows, first - 2 if has_units_row else first - 1, above_dates=False)
    names = [str(place + 1) for place in range(len(rows[0][1]))]
    sample = [(cells + [""] * len(names))[: len(names)] for _, cells in rows]
    return Header(names, rows[0][0] - 1, rows[0][0] - 1, "", sample, False, is_named=False)


def _above(rows: Rows, dated: list[set[int]], first: int, places: set[int]) -> int | None:
    """The position of the header above `first`, the first row with dates in the columns at `places`."""
    numbered = None
    for index in reversed(range(first)):
        cells = rows[index][1]
        if dated[index] & places or len(cells) < 2 or (index and _holds_units(cells)):
            continue
        if not any(map(is_numeral, cells)) or any(names_time(cells[p]) for p in places if p < len(cells)):
            return index
        # Either meters that are numbered, or a first reading whose time is mistyped.
        if numbered is None and not any(is_numeral(cell) and not cell.isdigit() for cell in cells):
            numbered = index
    return numbered


def _are_units(cells: list[str]) -> bool:
    return any(cells) and all(cell in ("", "-", "A", "[A]") or is_unit(cell) for cell in cells)


def _holds_units(cells: list[str]) -> bool:
    return _are_units(cells[1:]) and not re.search(r"\d", cells[0]) and not names_time(cells[0])


def _header(rows: Rows, index: int, above_dates: bool) -> Header:
    line, names = rows[index][0], list(rows[index][1])
    last, above = index, rows[index - 1][1] if index else []
    # The names may stand above, and leave only the units beside the time's title.
    if _are_units(names[1:]) and all(above[1 : len(names)]) and len(above) >= len(names) > 1 and not above[0]:
        names[1:] = [f"{above[p]} ({names[p].strip('()[]')})" for p in range(1, len(names))]
    below = rows[index + 1][1] if index + 1 < len(rows) else [""]
    if _holds_units(below) or all(map(unit_named, below)):
        last += 1
        for place, unit in enumerate(below[: len(names)]):
            if unit not in ("", "-") and (place or unit_named(unit)) and f"({unit})" not in names[place]:
                names[place] += f" ({unit.strip('()[]')})"
    while names and not names[-1]:
        names.pop()
    sample = [(cells + [""] * len(names))[: len(names)] for _, cells in rows[last + 1 :]]
    titles = " | ".join(cell for _, cells in rows[:index] for cell in cells if cell)
    return Header(names, line, rows[last][0], titles, sample, above_dates)
