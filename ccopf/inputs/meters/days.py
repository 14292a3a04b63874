"""Files with a day in each row and a column for each interval; and NEM12, which is nearly that."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ccopf.files.faults import Faults
from ccopf.files.tables import records
from ccopf.inputs.meters.clock import DAY
from ccopf.inputs.meters.columns import is_id
from ccopf.inputs.meters.dates import looks_dated, time_of_day
from ccopf.inputs.meters.headers import meter_name
from ccopf.inputs.meters.layout import Request
from ccopf.inputs.meters.sheet import Sheet
from ccopf.inputs.meters.stamps import Stamps
from cosim.errors import InputError, listing

_CLOCK = r"\d{1,2}:\d\d(?::00)?(?: ?[ap]m)?"
_INTERVAL = re.compile(rf"[a-z_ ]*?({_CLOCK})(?:(?: ?[-–] ?| to )({_CLOCK}))?\s*(?:[(\[](\w+)[)\]])?")
_INTERVALS_A_DAY = (24, 48, 96, 144, 288)


def intervals(sheet: Sheet, request: Request, stated_time: list[int] | None) -> tuple[int, dict[int, int]]:
    """If each row is a day: the column of dates, and by column, the second of the day in its title."""
    names = [name.lower() for name in sheet.header.names]
    firsts = {p: sheet.sample(p)[:1] for p in range(min(len(names), 12)) if not is_id(sheet, p)}
    dated = stated_time or [place for place, first in firsts.items() if any(map(looks_dated, first))]
    if not dated or len(stated_time or ()) > 1:
        return 0, {}
    date = dated[0]
    timed = {p: time_of_day(found[1]) for p, name in enumerate(names) if (found := _INTERVAL.fullmatch(name))}
    if len(seconds := {p: time[0] for p, time in timed.items() if time}) >= 4:
        return date, seconds
    # Numbered columns may as well be meters, unless the rows are whole days.
    numbered = {p: found for p, name in enumerate(names) if (found := re.fullmatch(r"(\D*)(\d+)", name))}
    numbers = [int(found[2]) for found in numbered.values()]
    is_daily = not any(":" in cell.replace("00:00:00", "") for row in sheet.header.sample for cell in row)
    # The 25th hour of the day when clocks go back is empty on all others.
    if is_daily and len(numbers) in (25, 50, 100) and len(sheet.sample(max(numbered))) < 2:
        raise InputError(f"{sheet.name} numbers its intervals through a change of clock; title them by time")
    if (
        len(numbers) in _INTERVALS_A_DAY
        and numbers in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))
        and is_daily
        and not any(meter_name(names[p]) in request.known_names for p in numbered)
        and not any(name in ("hour", "time") for p, name in enumerate(names) if p != date)
    ):
        sheet.note(f"its {len(numbers)} numbered columns were read as a day's intervals")
        return date, {p: i * DAY // len(numbers) for i, p in enumerate(numbered)}
    return date, {}


def with_labels(sheet: Sheet, days: Stamps, seconds: dict[int, int]) -> tuple[Stamps, dict[int, int], str]:
    """Read the titles of a day's intervals.

    Return `days`, marked as starts or ends; `seconds`, in which a closing 0:00 has become 24:00; and the
    unit in the titles, such as " (kWh)".
    """
    (first, start), *_, (last, end) = seconds.items()
    title = _INTERVAL.fullmatch(sheet.header.names[first].lower())
    closes_day = start > 0 and end in (0, DAY)
    if closes_day:
        seconds = seconds | {last: DAY}
    label = days.label or ("end" if closes_day else "start")
    if title and title[2]:  # a period, such as 0:00-0:30, of which the start was read
        label = "start"
    unit = f" ({title[3]})" if title and title[3] else ""
    return replace(days, offset=None, label=label), seconds, unit


_NEM12_CHANNELS = {"E": "import", "B": "export", "Q": "reactive import", "K": "reactive export"}


def is_nem12(data: bytes) -> bool:
    return bool(re.match(rb'\W*(100\W+NEM12|200,[^\n]*\n"?300,\d{8},)', data[:400], re.IGNORECASE))


def nem12_days(text: str, name: str, notes: list[str]) -> pd.DataFrame:
    """Australia's meter data file, as a row for each meter, channel and day. A channel sums its registers."""
    faults = Faults(name)
    if others := sorted(set(re.findall(r"^\W*200,(?:[^,]*,){3}([^,EBQKebqk\"][^,]*)", text, re.MULTILINE))):
        notes.append(f"{name}: left out registers that are not import or export: {listing(others)}.")
    rows = list(_nem12_rows(text, faults))
    for line, _, values in rows:
        if len(values) != len(rows[0][2]):
            faults.add(line, None, "its intervals are not as long as the first day's; keep one length")
    faults.check()
    if not rows:
        return pd.DataFrame()
    keys = pd.MultiIndex.from_tuples([key for _, key, _ in rows], names=["nmi", "type", "date", "register"])
    step = DAY // len(rows[0][2])
    days = pd.DataFrame(
        [values for *_, values in rows], keys, [f"{s // 3600}:{s // 60 % 60:02}" for s in range(0, DAY, step)]
    )
    by_channel = days[~keys.duplicated(keep="last")].groupby(level=[0, 1, 2], sort=False)
    return by_channel.sum().where(by_channel.count().eq(by_channel.size(), axis=0)).reset_index()


def _nem12_rows(text: str, faults: Faults) -> Iterator[tuple[int, tuple[str, ...], list[float]]]:
    """A 200 record names the register of the 300 records below it. A day of quality N has no readings."""
    register: list[str] = []
    for line, cells in records(text, ","):
        try:
            if cells[0] == "200":
                register = cells
            elif cells[0] == "300" and (channel := _NEM12_CHANNELS.get(register[4][:1].upper())):
                count = 1440 // int(register[8])
                values, quality = [float(cell or "nan") for cell in cells[2 : 2 + count]], cells[2 + count]
                if not quality[:1].isalpha():
                    raise ValueError
                key = (register[1], f"{channel} ({register[7]})", cells[1], register[4])
                yield line, key, [np.nan] * count if quality.upper() == "N" else values
        except (ValueError, IndexError, ZeroDivisionError):
            faults.add(line, None, "this is not a day of readings as the 200 record above it describes")
