"""Dates and times of day in text. Every time here is a whole number of seconds since 1970."""

import calendar
import re
from collections.abc import Collection, Sequence
from datetime import date, datetime
from functools import lru_cache

from ccopf.files.faults import shown
from ccopf.inputs.meters.clock import DAY
from cosim.errors import InputError

YEARS = range(1900, 2200)
_EPOCH = date(1970, 1, 1).toordinal()

_ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: i for i, name in enumerate(_MONTH_NAMES.split(), 1) for n in (3, 4, None)}
_STAMP = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+)?
    ( \d{1,4}[-/.]\ ?\d{1,2}[-/.]\ ?\d{1,4}\.?
    | \d{1,2}[-/.]\d{1,2}\.?(?=\s+\d{1,2}:\d\d)
    | (?:19|20|21)\d{6}
    | \d{1,4}(?:st|nd|rd|th)?[-/.\ ]*[a-z]{3,9}[-/.,\ ]*\d{1,4}
    | [a-z]{3,9}[-/.\ ]+\d{1,2}(?:st|nd|rd|th)?[-/,\ ]+\d{2,4}
    ) (?:[t\s,_]+|$|(?<=\d{8}):?) (.*)""",
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)
_TIME = re.compile(
    r"""(\d{1,2}?) (?:[:.h]?(\d\d) (?:[:.]?(\d\d(?:[.,]\d+)?))? )? \s* (?:([ap])\.?m\.?)?
    \s* (z|utc|gmt)? \s* (?:([+-])(\d{1,2}):?(\d\d)?)?""",
    re.VERBOSE | re.IGNORECASE,
)
_PERIOD_END = re.compile(r"(?:\s+(?:[-–—/~]|[^\W\d]{1,5})\s+|\s*[–/～〜]\s*)\d+[-/.:]\d.*")


class AmbiguousDates(InputError):
    likeliest = "day-first"


def split(cell: str) -> tuple[str, str] | None:
    """The date and whatever follows it, if the cell starts with one. A period gives its start."""
    match = _STAMP.fullmatch(cell)
    return (match[1], _PERIOD_END.sub("", match[2]) if len(match[2]) > 10 else match[2]) if match else None


def looks_dated(cell: str) -> bool:
    """Whether a cell is a date in some order, with or without a time of day."""
    parts = split(cell)
    if parts is None or time_of_day(parts[1]) is None:
        return False
    return any(day_number(parts[0], order) is not None for order in _ORDERS.values())


@lru_cache(maxsize=4096)
def time_of_day(text: str) -> tuple[int, int | None] | None:
    """Seconds since midnight (24:00 is allowed) and the offset from UTC, if one is stated."""
    match = _TIME.fullmatch(text or "0")
    if match is None:
        return None
    hour, minute, second = int(match[1]), int(match[2] or 0), float((match[3] or "0").replace(",", "."))
    if match[4]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if match[4].lower() == "p" else 0)
    seconds = hour * 3600 + minute * 60 + round(second)
    offset = 0 if match[5] else None
    if match[6]:
        offset = int(match[6] + "1") * (int(match[7]) * 3600 + int(match[8] or 0) * 60)
        if abs(offset) > 14 * 3600 or offset % 900:
            return None
    return None if minute > 59 or second >= 60 or seconds > DAY else (seconds, offset)


def lacks_year(text: str) -> bool:
    return len(text) < 7 and bool(re.fullmatch(r"\d+[-/.]\d+\.?", text))


def day_number(text: str, order: str) -> int | None:
    """Days since 1970 of a date whose fields come in `order`, unless the date shows its own."""
    fields = re.findall(r"\d+|[a-z]{3,}", text.lower())
    if lacks_year(text):
        fields.append("2024")  # a leap year, in which every day exists
    if len(fields) == 1:
        fields = [text[:4], text[4:6], text[6:8]]
    if len(fields) != 3:
        return None
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    elif fields[0].isalpha():
        order = "mdy"
    elif fields[1].isalpha() and (order == "mdy" or len(fields[2]) == 4):
        order = "dmy"
    year, month, day = (fields[order.index(field)] for field in "ymd")
    try:
        century = 2000 if int(year) < 70 else 1900
        found = date(
            int(year) + (century if len(year) == 2 else 0), _MONTHS.get(month) or int(month), int(day)
        )
    except ValueError:
        return None
    return found.toordinal() - _EPOCH if found.year in YEARS else None


def stated_order(date_format: str) -> str:
    """The order of day, month and year that a `--date-format` stands for."""
    text = date_format.strip().lower()
    if "%" in text:
        fields = re.findall(r"%-?([dmbYyB])", date_format.replace("%F", "%Y%m%d"))
        order = "".join(fields).lower().replace("b", "m")
    else:
        by_letters = "".join(run[0] for run in re.findall(r"d+|m+|y+", text)[:3])  # as in dd/mm/yyyy
        order = _ORDERS.get(re.sub(r"[ _-]?first", "-first", text), by_letters)
    if order not in _ORDERS.values():
        raise InputError(
            f"--date-format {shown(date_format)} is not understood; "
            "give day-first, month-first, year-first or a pattern such as '%d/%m/%Y %H:%M'"
        )
    return order


def days(texts: Collection[str], order: str | None, name: str) -> dict[str, int | None]:
    """The day number of each date, in the stated order or else the only one that fits."""
    if order:
        return {text: day_number(text, order) for text in texts}
    readings = {order: {text: day_number(text, order) for text in texts} for order in _ORDERS.values()}
    found = {order: [day for day in read.values() if day is not None] for order, read in readings.items()}
    most = max(map(len, found.values()))
    fitting = [order for order in readings if len(found[order]) == most]
    spans = {order: max(found[order], default=0) - min(found[order], default=0) for order in fitting}
    # Nearly any 14/06/23 can be read year first, so that is a rival only if it packs the days closer.
    if len(fitting) > 1 and "ymd" in fitting and spans["ymd"] >= spans[fitting[0]]:
        fitting.remove("ymd")
    for text in texts:
        meanings = {flag: readings[order][text] for flag, order in _ORDERS.items() if order in fitting}
        if len(set(meanings.values())) > 1:
            options = " or ".join(
                f"--date-format {flag} ({date.fromordinal(_EPOCH + day):%d %B %Y})"
                for flag, day in meanings.items()
                if day is not None
            )
            error = AmbiguousDates(f"{name}: the dates are ambiguous, such as {shown(text)}; give {options}.")
            error.likeliest = min(meanings, key=lambda flag: spans[_ORDERS[flag]])
            raise error
    return readings[fitting[0]]


def in_a_year(days: dict[str, int | None], year: int | None) -> tuple[dict[str, int | None], int]:
    """Move dates that named no year to `year`, unless 29 February is among them and must stay."""
    found = {text: date.fromordinal(_EPOCH + day) for text, day in days.items() if day is not None}
    year = year or 2025
    if date(2024, 2, 29) in found.values() and not calendar.isleap(year):
        year = 2024
    return days | {text: day.replace(year=year).toordinal() - _EPOCH for text, day in found.items()}, year


def by_pattern(cells: Sequence[str], pattern: str) -> list[tuple[int, int | None] | None]:
    """The clock time and offset of each cell by a strptime pattern, for forms unknown to `split`."""
    found: list[tuple[int, int | None] | None] = []
    for cell in cells:
        try:
            time = datetime.strptime(cell, pattern)
        except (ValueError, re.error):
            found.append(None)
            continue
        offset = time.utcoffset()
        stamp = calendar.timegm(time.timetuple()), None if offset is None else int(offset.total_seconds())
        found.append(stamp if time.year in YEARS else None)
    return found
