"""A file's units, and what is plausible in kW: spikes and signs."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ccopf.files.tables import shown
from ccopf.inputs.meters import clock as clocks
from ccopf.inputs.meters import labels
from ccopf.inputs.meters.columns import KVAR, describe, stem
from ccopf.inputs.meters.grid import Readings
from ccopf.inputs.meters.headers import split_units, unit_named
from ccopf.inputs.meters.layout import Layout
from ccopf.inputs.meters.request import Request
from ccopf.inputs.meters.sheet import Sheet
from ccopf.inputs.meters.table import Table
from cosim.errors import InputError, listing

# An inverter at night draws a few watts. PV lower than both of these is something else.
STANDBY_KW = 0.05
STANDBY_SHARE_OF_PEAK = 0.05
_SPIKE_FACTOR = 100
_LEAST_SPIKE_KW = 100.0
# A unit beside a number, as in "Contract: 9 kW" or "Size (kW) | 5", is that number's. A lone W may be west.
_UNIT_IN_TITLES = re.compile(
    r"(?<![\w/])(?<!\d )(?<!\d \| )((?i:[km]wh?|wh|watts)|(?:(?<=\bin )|(?<=[|:=] )|(?<=[(\[]))W)"
    r"(?![\w/])(?![)\]:=| ]+[-\d])"
)
_UNIT_IN_CELL = re.compile(r"[-+−]?[\d., ]*\d\s*(kWh?|kwh?|Wh?)")
_OTHER_UNITS = re.compile(
    r"(?<![a-z])(?:[km]?wh|mw|watts?|energy)(?![a-z])|(?:\bin |[(\[]|units?:? )w\b", re.I
)


def with_units_out_of_cells(sheet: Sheet) -> Sheet:
    """Where a column's cells all end in one unit, as "0.25 kWh" does, move that unit to its title."""
    names, endings = list(sheet.header.names), {}
    for place, (_, in_title) in enumerate(split_units(names)):
        found = {match and match[1] for match in map(_UNIT_IN_CELL.fullmatch, sheet.sample(place))}
        if len(found) == 1 and (ending := found.pop()) and in_title in (None, unit_named(ending)):
            endings[place] = ending
            names[place] += f" ({ending})" * (not in_title)
    if not endings:
        return sheet

    def bare(cell: object, place: int) -> object:
        return (
            cell.strip().removesuffix(endings[place]).strip()
            if isinstance(cell, str) and place in endings
            else cell
        )

    def load(labels: list[int], values: list[int]) -> pd.DataFrame:
        frame = sheet.load(labels, values)
        for place in endings.keys() & set(frame.columns):
            frame[place] = frame[place].map(partial(bare, place=place))
        return frame

    sample = [[str(bare(cell, place)) for place, cell in enumerate(row)] for row in sheet.header.sample]
    return replace(sheet, header=replace(sheet.header, names=names, sample=sample), load=load)


def unit_above_header(sheet: Sheet) -> str | None:
    named = {unit_named(text) for text in _UNIT_IN_TITLES.findall(sheet.header.titles)}
    return named.pop() if len(named) == 1 else None


def in_rows(table: Table, rows: np.ndarray, keys: list[int], layout: Layout) -> str | None:
    """The unit that the cells of these rows state, which must be only one."""
    found = set()
    for place in table.labels:
        is_unit_column = table.title(place) != layout.meter and labels.tells_kinds(table, place)
        if is_unit_column or place in keys:
            codes, cells = table.cells(place)
            own = describe([labels.as_title(cells[code]) for code in pd.unique(codes[rows]) if cells[code]])
            found |= {column.unit for column in own if column.unit}
            is_unknown = labels.names_units(table.title(place)) and not all(column.unit for column in own)
            if len(found) > 1 or (is_unknown and not layout.unit):
                raise InputError(
                    f"{table.sheet.name}, column {shown(table.title(place))}: found "
                    f"{listing([column.title for column in own])}; keep rows of one unit, kW, W, kWh or Wh, "
                    "by naming this column in the layout's rows"
                )
    return found.pop() if found else None


def settled(
    sheet: Sheet, said: dict[str, list[str | None]], layout: Layout, request: Request, step: int
) -> tuple[dict[str, list[str]], dict[str, Any]]:
    """The unit of each part of each meter, from what the file `said`; and what to record of that."""
    active = {name: own for name, own in said.items() if not name.endswith(KVAR)}
    flag, stated = f"--{request.kind}-unit", sorted({u for own in active.values() for u in own if u})
    given = [layout.unit] if layout.unit else stated
    if request.unit and given not in ([], [request.unit]):
        raise InputError(
            f"{sheet.name} has its readings in {listing(given)}, but {flag} is {request.unit}; drop it, or "
            f"state the unit in --{request.kind}-layout"
        )
    if layout.unit and stated not in ([], [layout.unit]):
        sheet.notes.append(
            f"{sheet.name} says {listing(stated)}, but was read in its layout's {layout.unit}."
        )
    above = None if stated else unit_above_header(sheet)
    default = layout.unit or request.unit or above or "kW"
    plain = [] if layout.unit or request.unit else [name for name, own in active.items() if not all(own)]
    hint = _OTHER_UNITS.search(" ".join([sheet.header.titles, *sheet.header.names]))
    are_devices = not layout.meter and any({name, stem(name)} & request.devices for name in plain)
    if plain and above not in (None, "kW"):
        sheet.notes.append(
            f"{sheet.name} names {above} above its header, and was read so; if wrongly, give {flag}."
        )
    elif plain and not above and (hint or {*stated} - {"kW"} or (step != clocks.HOUR and not are_devices)):
        though = f", though it mentions '{hint[0]}'" if hint else ""
        sheet.notes.append(
            f"{sheet.name} states no unit for {listing(plain)}{though}, so kW was assumed. If they are kWh in "
            f"each {clocks.step_text(step)}, or W, give {flag}; {flag} kW confirms the assumption."
        )
    units = {name: [layout.unit or unit or default for unit in own] for name, own in active.items()}
    read_in = sorted({unit for own in units.values() for unit in own})
    for name in said.keys() - active.keys():
        units[name] = [unit or units[name.removesuffix(KVAR)][0] for unit in said[name]]
    told = {"units": read_in, "assumed": ["unit"] if plain else []}
    return units, told | ({"unit": read_in[0]} if len(read_in) == 1 else {})


def drop_spikes(sheet: Sheet, readings: Readings) -> None:
    """Make a gap of each reading that is absurd beside its meter's others, in place.

    Many of them may be a real load that is seldom on, such as a fast charger, so those are only named.
    """
    spikes: dict[bool, list[str]] = {True: [], False: []}
    for meter, column in zip(readings.meters, readings.values.T, strict=True):
        size = np.abs(column)
        if not (size > _LEAST_SPIKE_KW).any():
            continue
        usual = np.quantile(size[size > 0], 0.95, method="lower")
        found = np.flatnonzero(size > max(_SPIKE_FACTOR * usual, _LEAST_SPIKE_KW))
        are_few = len(found) <= max(3, len(column) // 1000)
        for at in found:
            row = "" if readings.rows is None else f"row {readings.rows[at]}, "
            time = clocks.time_text(readings.timeline.clock[at])
            spikes[are_few].append(f"{column[at]:g} kW in {row}column '{meter}', at {time}")
        if are_few:
            column[found] = np.nan
    for dropped, cells in spikes.items():
        fate = "were taken as gaps" if dropped else "were kept, being many; empty any that are faults"
        if cells:
            sheet.notes.append(
                f"{sheet.name}: these readings are over {_SPIKE_FACTOR} times their meter's usual high, and "
                f"{fate}: {listing(cells, 3)}."
            )


def check_signs(name: str, readings: Readings, kind: str, notes: list[str]) -> None:
    """Set an inverter's small night-time draw to 0 in place, and speak of any other negative value."""
    meters = np.array(readings.kw_meters)
    kw = readings.values[:, : len(meters)]
    lowest = kw.min(axis=0)
    if (lowest >= 0).all():
        return
    count = int((kw < 0).sum())
    if kind == "load":
        notes.append(
            f"{name}: kept negative load as export ({count:,} readings, down to {lowest.min():g} kW, "
            f"in {listing(meters[lowest < 0].tolist())}); load should not be net of PV."
        )
        return
    peak = kw.max(axis=0)
    wrong = []
    for place in np.flatnonzero(lowest < -np.maximum(STANDBY_KW, STANDBY_SHARE_OF_PEAK * peak)):
        at = kw[:, place].argmin()
        row = "" if readings.rows is None else f", row {readings.rows[at]}"
        wrong.append(
            f"{meters[place]} ({lowest[place]:g} kW at {clocks.time_text(readings.timeline.clock[at])}{row})"
        )
    if wrong:
        raise InputError(
            f"{name}: PV is far below zero in {listing(wrong)}. The sign convention is that generation "
            "is positive: flip the sign if the file has it negative, and leave a faulty reading's cell empty"
        )
    np.maximum(kw, 0.0, out=kw)
    notes.append(f"{name}: set small negative PV to 0 ({count:,} readings, down to {lowest.min():g} kW).")
