"""From a file's own units to mean kW: stated units, running totals, spikes and signs."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ccopf.inputs.meters import clock as clocks
from ccopf.inputs.meters.columns import KVAR
from ccopf.inputs.meters.dates import DAY
from ccopf.inputs.meters.grid import Readings, Timeline
from ccopf.inputs.meters.headers import UNITS, split_units, unit_named
from ccopf.inputs.meters.request import Request
from ccopf.inputs.meters.sheet import Sheet
from cosim.errors import InputError, listing

RUNNING_TOTAL = "like a running total"
"""These words are in the note on readings that are likely to be totals, but have no unit of energy."""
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


def _default_unit(sheet: Sheet, request: Request) -> str | None:
    """That of columns which state none: the user's, or else the only one named above the header."""
    named = {unit_named(text) for text in _UNIT_IN_TITLES.findall(sheet.header.titles)}
    return request.unit or (named.pop() if len(named) == 1 else None)


def to_kw(sheet: Sheet, readings: Readings, request: Request) -> tuple[Readings, list[str]]:
    """Convert in place, and return the units that were read. Energy becomes its interval's mean power."""
    active = {
        m: unit for m, unit in zip(readings.meters, readings.units, strict=True) if not m.endswith(KVAR)
    }
    flag, stated = f"--{request.kind}-unit", sorted({unit for unit in active.values() if unit})
    if request.unit and stated not in ([], [request.unit]):
        raise InputError(
            f"{sheet.name} states its readings in {listing(stated)}, but {flag} is {request.unit}; drop it"
        )
    default = request.unit if stated else _default_unit(sheet, request)
    plain = [meter for meter, unit in active.items() if not unit]
    hint = _OTHER_UNITS.search(" ".join([sheet.header.titles, *sheet.header.names]))
    if plain and not request.unit:
        if set(stated) - {"kW"}:
            sheet.notes.append(
                f"{sheet.name} states {listing(stated)} for some columns; {listing(plain)} were read as kW."
            )
        elif default not in (None, "kW"):
            sheet.notes.append(
                f"{sheet.name} names {default} above its header, and was read so; if wrongly, give {flag}."
            )
        elif hint and not stated and not default:
            sheet.notes.append(
                f"{sheet.name} mentions '{hint[0]}' but was read as kW; if that is wrong, give {flag}."
            )
    units = [
        unit or active.get(meter.removesuffix(KVAR)) or default or "kW"
        for meter, unit in zip(readings.meters, readings.units, strict=True)
    ]
    for column, unit in zip(readings.values.T, units, strict=True):
        if unit.endswith("h"):
            column *= clocks.HOUR / readings.timeline.step
        if UNITS[unit] != 1:
            column /= 1 / UNITS[unit]  # dividing by 1000 is exact where multiplying by 0.001 is not
    return replace(readings, units=["kW"] * len(units)), sorted(set(units[: len(active)]))


def undo_running_totals(
    sheet: Sheet,
    line: Timeline,
    values: np.ndarray,
    meters: Sequence[str],
    units: Sequence[str | None],
    request: Request,
) -> None:
    """Turn each column of energy that is a running total into the energy of each interval, in place."""
    default = request.unit if any(units) else _default_unit(sheet, request)
    days, totals, suspects = (line.elapsed[-1] - line.elapsed[0]) / DAY, [], []
    for meter, column, stated in zip(meters, values.T, units, strict=True):
        unit = stated or default
        if (unit and not unit.endswith("h")) or not _is_running_total(
            read := column[~np.isnan(column)], days
        ):
            continue
        if unit:
            column[:] = _differences(column, line, days)
            totals.append(meter)
        elif read.max() > min(2 * read.min(), 50):
            suspects.append(meter)
    if totals:
        sheet.notes.append(
            f"{sheet.name}: the energy of {listing(totals)} was read as a running total, since it hardly "
            "ever falls. An interval whose energy a reset hides is a gap."
        )
    if suspects:
        sheet.notes.append(
            f"{sheet.name}: {listing(suspects)} hardly ever fall, {RUNNING_TOTAL} of energy, but were read "
            f"as kW. If they are totals, give their unit: --{request.kind}-unit kWh (or Wh)."
        )


def _is_running_total(read: np.ndarray, days: float) -> bool:
    """It falls once a day at most, and rises far more often."""
    changes = np.diff(read)
    falls, rises = int((changes < 0).sum()), int((changes > 0).sum())
    resets = int((read[1:] < read[:-1] / 2).sum())
    return (
        resets <= days + 2
        and falls - resets <= len(read) // 500
        and rises >= 4 * falls + 10
        and read.min() >= 0
    )


def _differences(total: np.ndarray, line: Timeline, days: float) -> np.ndarray:
    """A total is read at its row's time, so an interval's energy is the next row's less its own."""
    total = total.copy()
    # One reading that drops out of the run, and comes back to it, is no reset.
    total[1:-1][(total[1:-1] < total[:-2]) & (total[2:] >= total[:-2])] = np.nan
    energy = np.where(np.diff(line.elapsed) == line.step, np.diff(total), np.nan)
    resets = np.flatnonzero(np.diff(total) < 0)
    # A daily counter starts from 0. If it reads just that, it tells nothing of the interval before.
    is_daily = len(resets) >= max(days / 2, 2)
    for at in resets:
        was_idle = at > 0 and energy[at - 1] == 0
        is_known = is_daily and energy[at] < 0 and (total[at + 1] > 0 or was_idle)
        energy[at] = total[at + 1] if is_known else np.nan
    return np.append(np.nan, energy) if line.labelled_by_end else np.append(energy, np.nan)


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
