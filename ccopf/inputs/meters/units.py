"""A file's units, and what is plausible in kW: spikes and signs."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ccopf.files.faults import quoted
from ccopf.inputs.meters import clock, labels
from ccopf.inputs.meters.columns import describe, names_units, stem, title_of
from ccopf.inputs.meters.grid import Part, Readings
from ccopf.inputs.meters.headers import split_units, unit_named
from ccopf.inputs.meters.layout import Layout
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
            names[place] += "" if in_title else f" ({ending})"

    def load(labels: list[int], values: list[int]) -> pd.DataFrame:
        frame = sheet.load(labels, values)
        for place in endings.keys() & set(frame.columns):
            frame[place] = frame[place].astype(object).replace(rf"\s*{endings[place]}\s*$", "", regex=True)
        return frame

    sample = [
        [c.removesuffix(endings.get(p, "")).strip() for p, c in enumerate(row)] for row in sheet.header.sample
    ]
    return replace(sheet, header=replace(sheet.header, names=names, sample=sample), load=load)


def _unit_above_header(sheet: Sheet) -> str | None:
    named = {unit_named(text) for text in _UNIT_IN_TITLES.findall(sheet.header.titles)}
    return named.pop() if len(named) == 1 else None


def is_stated(table: Table) -> bool:
    """Whether an option, a title or a cell names any unit."""
    titles = [*table.names.titles, *(title_of(table.cells(place)[1][:20]) for place in table.labels)]
    in_titles = any(column.unit for column in describe(titles))
    return in_titles or bool(table.request.unit or _unit_above_header(table.sheet))


def in_rows(table: Table, layout: Layout, rows: np.ndarray, keys: list[int]) -> str | None:
    """The unit that the cells of these rows state, which must be only one."""
    found: set[str] = set()
    for place in table.labels:
        if place in keys or (table.title(place) != layout.meter and labels.tells_kinds(table, place)):
            codes, cells = table.cells(place)
            own = describe([title_of([cells[code]]) for code in pd.unique(codes[rows]) if cells[code]])
            found |= {column.unit for column in own if column.unit}
            is_unknown = names_units(table.title(place)) and not all(column.unit for column in own)
            if len(found) > 1 or (is_unknown and not layout.unit):
                has = f"column {table.title(place)!r}, has {quoted(column.title for column in own)}"
                raise InputError(f"{table.sheet.name}, {has}; choose one unit with rows in its layout")
    return found.pop() if found else None


def settle(table: Table, layout: Layout, parts: list[Part], step: int) -> None:
    """Set each part's unit: the layout's, or the file's, or the option's, or else kW."""
    sheet, request, flag = table.sheet, table.request, f"--{table.request.kind}-unit"
    active = [part for part in parts if not part.is_kvar]
    said = sorted({part.stated_unit for part in active if part.stated_unit})
    given = [layout.unit] if layout.unit else said
    if request.unit and given not in ([], [request.unit]):
        raise InputError(f"{sheet.name} is in {listing(given)}, but {flag} is {request.unit}; omit {flag}")
    if layout.unit and said not in ([], [layout.unit]):
        sheet.note(f"it says {listing(said)}, but was read in {layout.unit}, as its layout states")
    above = None if said else _unit_above_header(sheet)
    for part in active:
        stated = layout.unit or part.stated_unit or request.unit
        part.unit, part.is_assumed = stated or above or "kW", not stated
    of_meter = {part.meter: part.unit for part in active}
    for part in parts[len(active) :]:
        # If the layout corrects the file's kW to kWh, its kvar is kvarh as well.
        is_overridden = layout.unit and part.stated_unit in said
        part.unit = of_meter[part.meter] if is_overridden or not part.stated_unit else part.stated_unit
    _note_assumed_unit(table, layout, active, above, step)


def _note_assumed_unit(table: Table, layout: Layout, parts: list[Part], above: str | None, step: int) -> None:
    """Warn if an assumed unit may be wrong. `above` is the unit that the text above the header names."""
    sheet, flag = table.sheet, f"--{table.request.kind}-unit"
    meters = list(dict.fromkeys(part.meter for part in parts if part.is_assumed))
    if not meters or above == "kW":
        return
    if above:
        sheet.note(f"it names {above} above its header, and was read so. If that is wrong, give {flag}")
        return
    hint = _OTHER_UNITS.search(" ".join([sheet.header.titles, *sheet.header.names]))
    if not hint and parts[0].is_assumed:  # brackets may hold a unit in another language
        hint = re.search(r"[(\[].+[)\]]", parts[0].title)
    others_differ = any(part.stated_unit not in (None, "kW") for part in parts)
    # At an hourly step kW equals kWh. Columns that are named after devices were most likely written for us.
    are_devices = not layout.meter and any({name, stem(name)} & table.request.devices for name in meters)
    if hint or others_differ or not (step == clock.HOUR or are_devices):
        though = f", though it mentions '{hint[0]}'" if hint else ""
        advice = f"Give {flag} kWh for the energy of each {clock.step_text(step)}, or W, or kW to confirm"
        sheet.note(f"it states no unit for {listing(meters)}{though}, so kW was assumed. {advice}")


def drop_spikes(sheet: Sheet, readings: Readings) -> None:
    """Make a gap of each reading that is absurd beside its meter's others, in place.

    Many of them may be a real load that is seldom on, such as a fast charger, so those are only named.
    """
    spikes: dict[bool, list[str]] = {True: [], False: []}
    for meter, column in zip(readings.columns, readings.values.T, strict=True):
        size = np.abs(column)
        if not (size > _LEAST_SPIKE_KW).any():
            continue
        usual = np.quantile(size[size > 0], 0.95, method="lower")
        found = np.flatnonzero(size > max(_SPIKE_FACTOR * usual, _LEAST_SPIKE_KW))
        are_few = len(found) <= max(3, len(column) // 1000)
        for at in found:
            spikes[are_few].append(f"{meter} ({column[at]:g} kW at {readings.where(at)})")
        if are_few:
            column[found] = np.nan
    for dropped, cells in spikes.items():
        fate = "were taken as gaps" if dropped else "were kept, as there are many (blank any faulty ones)"
        if cells:
            found_to_be = f"these readings are over {_SPIKE_FACTOR} times their meter's usual high"
            sheet.note(f"{found_to_be}, and {fate}: {listing(cells, 3)}")


def check_signs(name: str, readings: Readings, kind: str, notes: list[str]) -> None:
    """Set an inverter's small night-time draw to 0 in place, and report any other negative value."""
    meters = np.array(readings.meters)
    kw = readings.values[:, : len(meters)]
    lowest = kw.min(axis=0)
    if (lowest >= 0).all():
        return
    extent = f"{int((kw < 0).sum()):,} readings, down to {lowest.min():g} kW"
    if kind == "load":
        where = f"{extent}, in {listing(meters[lowest < 0].tolist())}"
        notes.append(f"{name}: kept negative load as export ({where}); load should not be net of PV.")
        return
    far = np.flatnonzero(lowest < -np.maximum(STANDBY_KW, STANDBY_SHARE_OF_PEAK * kw.max(axis=0)))
    if wrong := [f"{meters[p]} ({lowest[p]:g} kW at {readings.where(kw[:, p].argmin())})" for p in far]:
        raise InputError(
            f"{name}: PV is far below zero in {listing(wrong)}. The sign convention is that generation is "
            'positive. If the file has it negative, give readings = ["-its column"] in --pv-layout'
        )
    np.maximum(kw, 0.0, out=kw)
    notes.append(f"{name}: set small negative PV to 0 ({extent}).")
