"""The general layouts: a column for each meter (wide), or a row for each meter and time (long)."""

import re
from collections import Counter
from typing import Literal

import numpy as np
import pandas as pd

from ccopf.files.tables import is_numeral, shown
from ccopf.inputs.meters.grid import Readings, arrange
from ccopf.inputs.meters.headers import meter_name, not_power, split_units, unit_named, words
from ccopf.inputs.meters.sheet import GAPS, Sheet, texts
from ccopf.inputs.meters.stamps import Stamps, TimeColumns, find_time_columns, read_stamps
from cosim.errors import InputError, listing

_OWNERS = "meter|house|home|household|customer|device|site|building|account|sensor|inverter|system|bus"
_ID = re.compile(rf"(?:.* )?id|(?:{_OWNERS}|load|pv|data|lcl) ?(?:id|no|number|name)|name|nmi|mpan|variable")
_OWNER = re.compile(rf"{_OWNERS}|load|pv|series")
_KINDS = {
    "load": {"load", "demand", "consumption", "usage", "use"},
    "pv": {"pv", "solar", "generation", "gen", "production"},
}
_QUANTITIES = {"value", "reading", "power", "energy", "p", *_KINDS["load"], *_KINDS["pv"]}
_BOOKKEEPING = re.compile(
    r"unnamed \d+|index|row|no|nr|year|month|day|weekday|minute|totals?|sum|temp(erature)?"
)
_NUMBER_LIKE = re.compile(r"[-+−<>(=$~']*[.,]?\d.*|[-+]?(nan|inf|infinity)|#.*", re.IGNORECASE)


def meter_numbers(sheet: Sheet, frame: pd.DataFrame, place: int) -> tuple[np.ndarray, list[str]]:
    """Each row's meter as a position in the naturally sorted names; -1 and a fault if it has none."""
    codes, cells = texts(frame[place])
    cells = [meter_name(cell) for cell in cells]

    def natural(name: str) -> tuple[list[str], str]:
        return [part.zfill(40) if part.isdigit() else part for part in re.split(r"(\d+)", name)], name

    names = sorted(set(cells) - {""}, key=natural)
    positions = {name: position for position, name in enumerate(names)}
    series = np.array([positions.get(cell, -1) for cell in cells])[codes]
    for at in sheet.faults.first(series < 0):
        sheet.faults.add(frame.index[at], sheet.header.names[place], "the meter's name is missing")
    return series, names


def read_general(
    sheet: Sheet, kind: str, date_format: str | None
) -> tuple[Literal["wide", "long"], Readings]:
    names, time = sheet.header.names, find_time_columns(sheet)
    # A first column without a name is the row numbers that pandas and R write.
    others = [p for p in range(len(names)) if p not in time.every and (names[p] or p > time.main)]
    labels = [p for p in others if _is_text(sheet.sample(p)) or _may_name_meters(sheet, p)]
    frame = sheet.body(time.main, time.used + labels, [p for p in others if p not in labels])
    stamps = read_stamps(sheet, frame, time, date_format)
    meter = _meter_column(sheet, stamps, labels, others)
    if meter is None:
        return "wide", _wide(sheet, frame, stamps, time, others, kind)
    return "long", _long(sheet, frame, stamps, meter, [p for p in others if p != meter], kind)


def _is_text(cells: list[str]) -> bool:
    return bool(cells) and not any(map(is_numeral, cells))


def _title(sheet: Sheet, place: int) -> str:
    return " ".join(words(sheet.header.names[place]))


def _may_name_meters(sheet: Sheet, place: int) -> bool:
    title = _title(sheet, place)
    fractions = any(is_numeral(c) and not re.fullmatch(r"\d+(\.0)?", c) for c in sheet.sample(place))
    return bool(_ID.fullmatch(title) or (_OWNER.fullmatch(title) and not fractions))


def _meter_column(sheet: Sheet, stamps: Stamps, labels: list[int], others: list[int]) -> int | None:
    """The column that names the meter of each row, if the layout is long."""
    if len(others) < 2:
        return None
    times_repeat = len(np.unique(stamps.clock)) < 0.75 * len(stamps.clock)
    ranked = []
    for place in labels:
        title, sample = _title(sheet, place), sheet.sample(place)
        constant = len(set(sample)) == 1 and len(others) == 2
        if _ID.fullmatch(title) and (times_repeat or _is_text(sample) or len(set(sample)) < len(sample)):
            ranked.append((title == "id", 0, place))
        elif _OWNER.fullmatch(title) and (times_repeat or _is_text(sample) or constant):
            ranked.append((False, 1, place))
        elif times_repeat and len(others) <= 4 and not any(map(unit_named, sample)):
            ranked.append((True, 2, place))
    return min(ranked)[2] if ranked else None


def _of_kind(sheet: Sheet, places: list[int], kind: str) -> list[int]:
    """Where some columns are named for load and all the rest for PV, those of the wanted kind."""
    kinds = [[k for k in _KINDS if _KINDS[k] & {*words(sheet.header.names[p])}] for p in places]
    if all(len(found) == 1 for found in kinds) and len({found[0] for found in kinds}) == 2:
        return [place for place, found in zip(places, kinds, strict=True) if found == [kind]]
    return places


def _unit_column(sheet: Sheet, frame: pd.DataFrame, places: list[int]) -> tuple[int | None, str | None]:
    """A column that states the unit in each row, and that unit."""
    for place in places:
        if _title(sheet, place) in ("unit", "units", "uom", "unit of measure") and _is_text(
            sheet.sample(place)
        ):
            cells = sorted(set(texts(frame[place])[1]) - {""})
            units = {unit_named(cell) for cell in cells}
            if len(units) > 1 or None in units:
                raise InputError(
                    f"{sheet.name}, column {shown(sheet.header.names[place])}: found {listing(cells)}; "
                    "keep rows of one unit, kW, W, kWh or Wh"
                )
            return place, units.pop()
    return None, None


def _named_units(sheet: Sheet, places: list[int], in_rows: str | None) -> tuple[list[str], list[str | None]]:
    split = split_units([sheet.header.names[place] for place in places])
    if in_rows and (stated := {unit for _, unit in split} - {None, in_rows}):
        raise InputError(
            f"{sheet.name} says {stated.pop()} in its header but {in_rows} in its rows; keep one"
        )
    return [name for name, _ in split], [unit or in_rows for _, unit in split]


def _wide(
    sheet: Sheet, frame: pd.DataFrame, stamps: Stamps, time: TimeColumns, others: list[int], kind: str
) -> Readings:
    names = sheet.header.names
    unit_place, row_unit = _unit_column(sheet, frame, others)
    bare = [name for name, _ in split_units(names)]
    places, left_out = [], []
    for place in others:
        cells = [] if frame[place].dtype.kind in "fiu" else texts(frame[place])[1]
        cells = [cell for cell in cells if cell.lower() not in GAPS]
        remarks = cells and not any(map(_NUMBER_LIKE.fullmatch, cells))
        if place == unit_place or (not names[place] and frame[place].isna().all()):
            continue
        bookkeeping = names[place] == "#" or _BOOKKEEPING.fullmatch(" ".join(words(bare[place])))
        if (
            remarks
            or (bookkeeping and len(others) > 1)
            or not_power(names[place])
            or _ID.fullmatch(_title(sheet, place))
        ):
            left_out.append(place)
        else:
            places.append(place)
    if not places:
        sheet.numbers(frame, left_out)
        sheet.faults.check()
        raise InputError(f"{sheet.name} has no column of power or energy beside {shown(names[time.main])}")
    chosen = _of_kind(sheet, places, kind)
    if left_out := sorted({*left_out, *places} - {*chosen}):
        sheet.notes.append(
            f"{sheet.name}: left out columns that are not {kind} readings: "
            f"{listing([shown(names[place]) for place in left_out])}."
        )
    meters, units = _named_units(sheet, chosen, row_unit)
    for place, meter in zip(chosen, meters, strict=True):
        if not meter:
            sheet.faults.add(sheet.header.row, None, f"column {place + 1} has readings but no name")
    for meter, count in Counter(meters).items():
        if meter and count > 1:
            sheet.faults.add(
                sheet.header.row, meter, f"{count} columns have this name; rename or remove some"
            )
    titles = [names[place] for place in chosen]
    timeline, table, rows = arrange(
        sheet, stamps, sheet.numbers(frame, chosen), frame.index.to_numpy(), titles
    )
    return Readings(timeline, table[:, 0, :], meters, units, rows)


def _long(
    sheet: Sheet, frame: pd.DataFrame, stamps: Stamps, meter: int, others: list[int], kind: str
) -> Readings:
    names = sheet.header.names
    _, row_unit = _unit_column(sheet, frame, others)
    places = [p for p in others if not not_power(names[p]) and not _ID.fullmatch(_title(sheet, p))]
    places = [p for p in places if not _is_text(sheet.sample(p))] or places
    valued = [p for p in places if split_units([names[p]])[0][1] or _QUANTITIES & {*words(names[p])}]
    places = _of_kind(sheet, valued or places, kind)
    if len(places) != 1:
        raise InputError(
            f"{sheet.name} names its meters in column {shown(names[meter])}, so it needs exactly one column "
            f"of readings; found {listing([shown(names[p]) for p in places or others])}. Keep one, named kw"
        )
    _, (unit,) = _named_units(sheet, places, row_unit)
    series, meters = meter_numbers(sheet, frame, meter)
    values = sheet.numbers(frame, places)
    timeline, table, _ = arrange(sheet, stamps, values, frame.index.to_numpy(), [names[places[0]]], series)
    return Readings(timeline, table[:, :, 0], meters, [unit] * len(meters))
