"""The columns that say what a row is of: its meter, and its channel, such as "import" or "kvarh"."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ccopf.files.tables import is_numeral, shown
from ccopf.inputs.meters.columns import Column, describe
from ccopf.inputs.meters.headers import meter_name, words
from ccopf.inputs.meters.request import Request
from ccopf.inputs.meters.sheet import Sheet, texts
from cosim.errors import InputError, listing

_OWNERS = "meter|house|home|household|customer|device|site|building|account|sensor|inverter|system|bus"
_ID = re.compile(
    rf"(?:.* )?(?:id|serial(?: number| no)?)|(?:{_OWNERS}|load|pv|data|lcl) ?(?:id|no|number|name)"
    "|name|variable|nmi|mpan|mprn|icp|prm|cups|ean|esiid"
)
_OWNER = re.compile(rf"{_OWNERS}|load|pv|series")
_OF_UNITS = ("unit", "units", "uom", "unit of measure")
_MOST_CHANNELS = 20


@dataclass(frozen=True)
class Channels:
    places: list[int]
    titles: list[str]
    """At least one, which is empty if no column tells channels apart."""
    codes: np.ndarray
    """For each row, its position in `titles`."""


def is_id(sheet: Sheet, place: int) -> bool:
    """By its title, or since it holds one long number over and over."""
    sample, digits = sheet.sample(place), 4 if _title(sheet, place) in ("account", "customer", "meter") else 8
    is_one_number = len(sample) > 2 and len(set(sample)) == 1 and re.fullmatch(rf"\d{{{digits},}}", sample[0])
    return bool(_ID.fullmatch(_title(sheet, place)) or is_one_number)


def is_label(sheet: Sheet, place: int) -> bool:
    """Whether a column is to be read as text."""
    sample = sheet.sample(place)
    fractions = any(is_numeral(c) and not re.fullmatch(r"\d+(\.0)?", c) for c in sample)
    may_name_meters = is_id(sheet, place) or (_OWNER.fullmatch(_title(sheet, place)) and not fractions)
    return _is_text(sample) or bool(may_name_meters)


def meter_column(
    sheet: Sheet, clock: np.ndarray, labels: list[int], others: list[int], request: Request
) -> int | None:
    """The column that names the meter of each row, if there is one."""
    if len(others) < 2:
        return None
    times_repeat = len(np.unique(clock)) < 0.75 * len(clock)
    columns = describe([sheet.header.names[p] for p in others if p not in labels])
    # Where the columns name the meters, a label that never changes is only the site's.
    names_meters = any(column.name in request.known_names for column in columns)
    names_meters |= (
        len({column.stem for column in columns if column.unit and not (column.other or column.reactive)}) > 1
    )
    ranked = []
    for place in labels:
        title, sample = _title(sheet, place), sheet.sample(place)
        is_known = any(meter_name(cell) in request.known_names for cell in sample)
        if not (times_repeat or is_known) and names_meters:
            continue
        constant = len(set(sample)) == 1 and len(others) == 2
        if is_id(sheet, place) and (times_repeat or _is_text(sample) or len(set(sample)) < len(sample)):
            ranked.append((not is_known, title == "id", 0, place))
        elif _OWNER.fullmatch(title) and (times_repeat or _is_text(sample) or constant):
            ranked.append((not is_known, False, 1, place))
        elif times_repeat and len(others) <= 4 and not _tells_channels(sheet, place, sorted(set(sample))):
            ranked.append((not is_known, True, 2, place))
    return min(ranked)[-1] if ranked else None


def meter_numbers(sheet: Sheet, frame: pd.DataFrame, place: int) -> tuple[np.ndarray, list[str]]:
    """Each row's meter as a position in the naturally sorted names; -1 and a fault if it has none."""
    codes, cells = texts(frame[place])
    cells = [meter_name(cell) for cell in cells]
    names = sorted(set(cells) - {""}, key=natural)
    positions = {name: position for position, name in enumerate(names)}
    series = np.array([positions.get(cell, -1) for cell in cells])[codes]
    for at in sheet.faults.first(series < 0):
        sheet.faults.add(frame.index[at], sheet.header.names[place], "the meter's name is missing")
    return series, names


def natural(name: str) -> tuple[list[str], str]:
    """A key that sorts h2 before h10."""
    return [part.zfill(40) if part.isdigit() else part for part in re.split(r"(\d+)", name)], name


def find_channels(sheet: Sheet, frame: pd.DataFrame, labels: list[int]) -> Channels:
    found = Channels([], [""], np.zeros(len(frame), int))
    for place in labels:
        codes, cells = texts(frame[place])
        filled = sorted({cell.lower() for cell in cells} - {""})
        if not filled or not _tells_channels(sheet, place, filled):
            continue
        if _title(sheet, place) in _OF_UNITS and not any(column.unit for column in describe(filled)):
            raise InputError(
                f"{sheet.name}, column {shown(sheet.header.names[place])}: found {listing(filled)}; "
                "keep rows of one unit, kW, W, kWh or Wh"
            )
        own = [cell.lower() or filled[0] * (len(filled) == 1) for cell in cells]
        if _title(sheet, place) in _OF_UNITS:
            own = [f"({cell.strip('()[]')})" for cell in own]
        joined = np.array([f"{first} {second}".strip() for first in found.titles for second in own])
        present, back = np.unique(found.codes * len(own) + codes, return_inverse=True)
        titles, merged = np.unique(joined[present], return_inverse=True)
        found = Channels([*found.places, place], titles.tolist(), merged[back])
    return found


def _tells_channels(sheet: Sheet, place: int, cells: list[str]) -> bool:
    def is_channel(column: Column) -> bool:
        return column.other or (bool(column.unit or column.flow) and column.stem in ("", "w"))

    if _title(sheet, place) in _OF_UNITS and _is_text(cells):
        return True
    columns = describe(cells) if len(cells) <= _MOST_CHANNELS else []
    return all(map(is_channel, columns)) and not all(column.other for column in columns)


def _is_text(cells: list[str]) -> bool:
    return bool(cells) and not any(map(is_numeral, cells))


def _title(sheet: Sheet, place: int) -> str:
    return " ".join(words(sheet.header.names[place]))
