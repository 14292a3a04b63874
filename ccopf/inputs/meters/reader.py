"""Follow a layout, from a table's rows to each meter's kW and kvar."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ccopf.files.tables import shown
from ccopf.inputs.meters import labels, totals, units
from ccopf.inputs.meters.clock import HOUR
from ccopf.inputs.meters.columns import KVAR, describe
from ccopf.inputs.meters.dates import DAY
from ccopf.inputs.meters.grid import Readings, Timeline, arrange, on_one_step
from ccopf.inputs.meters.headers import UNITS, meter_name
from ccopf.inputs.meters.layout import ALL, Layout
from ccopf.inputs.meters.request import Request
from ccopf.inputs.meters.table import Table, quoted
from cosim.errors import InputError, listing


@dataclass(frozen=True)
class Part:
    """One term of a meter's sum: one column, in one kind of row."""

    title: str
    sign: int
    unit: str | None
    series: int  # with `column`, its place in the arranged values
    column: int


def sums_of(table: Table, layout: Layout, request: Request) -> list[tuple[str, list[str]]]:
    """Each meter's name and columns. In a long file, one sum may stand for every meter."""
    if layout.columns:
        every = sorted(table.labels + table.values)
        every = [table.title(place) for place in every if table.title(place) not in (layout.rows or ())]
        terms = every if layout.columns == ALL else layout.columns
        names = describe([table.sheet.header.names[table.names.place(term)] for term in terms])
        return [(column.name, [term]) for column, term in zip(names, terms, strict=True)]
    if isinstance(layout.readings, dict):
        return [(meter_name(name), terms) for name, terms in layout.readings.items()]
    terms = layout.readings or [table.title(table.values[0])]
    name = name_of_sum(table, terms)
    if layout.rows and name not in request.known_names:
        first = describe([" ".join(labels.as_title(cells[0]) for cells in layout.rows.values() if cells)])[0]
        name = first.stem or first.name or name
    return [(name, terms)]


def name_of_sum(table: Table, terms: list[str]) -> str:
    first = describe([table.title(table.names.place(terms[0]))])[0]
    return first.stem if first.stem and len(terms) > 1 else first.name


def follow(table: Table, layout: Layout, request: Request) -> tuple[Readings, dict[str, Any]]:
    """The readings in kW; and their `units`, and the keys of the layout that only they could tell."""
    sheet = table.sheet
    selections = [layout.rows or {}, layout.kvar_rows or layout.rows or {}]
    ranks = [table.ranks(rows) for rows in selections]
    kept = (ranks[0] != 0) | (ranks[1] != 0)
    table, ranks = table.only(kept), [own[kept] for own in ranks]

    meter = table.names.place(layout.meter) if layout.meter else None
    series, meters = (
        (np.zeros(len(table.frame), int), []) if meter is None else labels.meter_numbers(table, meter)
    )
    keys = sorted({table.names.place(column) for rows in selections for column in rows} - {meter})
    kind, kinds = table.kinds(keys)
    sums = _sums_by_meter(table, layout, request, meters)
    places = sorted({table.names.place(term) for _, terms in sums.values() for term in terms})
    line, values, row_numbers = arrange(
        sheet,
        table.stamps,
        sheet.numbers(table.frame, places),
        table.frame.index.to_numpy(),
        [table.title(place) for place in places],
        np.where(series < 0, -1, series * len(kinds) + kind),
        max(len(meters), 1) * len(kinds),
    )

    column_of = {place: column for column, place in enumerate(places)}
    in_titles = [column.unit for column in describe([table.title(place) for place in places])]
    first_rows = pd.Series(kind).drop_duplicates().index
    in_rows = [units.in_rows(table, kind == own, keys, layout) for own in range(len(kinds))]
    if not layout.unit and len(said := {*in_titles[:1], *in_rows[:1]} - {None}) > 1 and len(kinds) == 1:
        raise InputError(
            f"{sheet.name} says {' and '.join(sorted(map(str, said)))}, in its header and its rows; keep one"
        )
    parts: dict[str, list[Part]] = {}
    for name, (number, terms) in sums.items():
        rank = ranks[name.endswith(KVAR)][first_rows]
        parts[name] = [
            Part(
                " ".join(kinds[own]) if len(kinds) > 1 else table.title(place),
                sign * int(np.sign(rank[own])),
                in_rows[own] or in_titles[column_of[place]],
                number * len(kinds) + own,
                column_of[place],
            )
            for own in sorted(np.flatnonzero(rank), key=lambda own: abs(rank[own]))
            for place, sign in map(table.names.signed, terms)
        ]
    return _in_kw(table, layout, request, line, values, row_numbers, parts)


def _sums_by_meter(
    table: Table, layout: Layout, request: Request, meters: list[str]
) -> dict[str, tuple[int, list[str]]]:
    """By name, with those of kvar last: the meter's position among the `meters` of a long file; its columns."""
    sheet, sums = table.sheet, sums_of(table, layout, request)
    if meters and not isinstance(layout.readings, dict):
        sums = [(meter, sums[0][1]) for meter in meters]
    for name, count in Counter(name for name, _ in sums).items():
        if not name:
            sheet.faults.add(sheet.header.row, None, f"{dict(sums)[name][0]} has readings but no name")
        elif count > 1:
            sheet.faults.add(sheet.header.row, name, f"{count} columns have this name; rename or remove some")
    if isinstance(layout.kvar, dict):
        kvar = {meter_name(name): terms for name, terms in layout.kvar.items()}
    elif layout.kvar and len(sums) > 1 and not meters:
        raise InputError(f'{sheet.name} has several meters, so give kvar by meter: {{ h1 = ["h1 kvar"] }}.')
    else:
        kvar = {name: layout.kvar or terms for name, terms in sums if layout.kvar or layout.kvar_rows}
    number = {meter: position for position, meter in enumerate(meters)} or dict.fromkeys(dict(sums), 0)
    if unknown := [name for name in dict(sums) | kvar if name not in number or name not in dict(sums)]:
        raise InputError(f"{sheet.name} has no meter {quoted(unknown)}; it has {quoted(list(number))}.")
    named = [*sums, *((name + KVAR, terms) for name, terms in kvar.items() if request.kind == "load")]
    return {name: (number[name.removesuffix(KVAR)], terms) for name, terms in named if terms}


def _in_kw(
    table: Table,
    layout: Layout,
    request: Request,
    line: Timeline,
    values: np.ndarray,
    row_numbers: np.ndarray,
    parts: dict[str, list[Part]],
) -> tuple[Readings, dict[str, Any]]:
    """`values` is (times, series, columns), and `row_numbers` (times, series), with 0 where there is none."""
    sheet = table.sheet
    said = {name: [part.unit for part in own] for name, own in parts.items()}
    unit_of, told = units.settled(sheet, said, layout, request, line.step)
    raw = {name: [values[:, part.series, part.column] for part in own] for name, own in parts.items()}
    is_total = totals.which_are_totals(sheet, line, raw, unit_of, layout, request, "unit" in told["assumed"])

    # The usual case, in which each column is a meter, needs no second table in memory.
    order = [(part.series * values.shape[2] + part.column) for own in parts.values() for part in own]
    is_plain = order == list(range(len(parts))) and len(parts) == values[0].size
    has_reading = np.zeros(len(values), bool)
    kw = values.reshape(len(values), -1) if is_plain else np.empty((len(values), len(parts)), order="F")
    zeroed, subtracted = Counter[str](), {}
    for position, (name, own) in enumerate(parts.items()):
        present = [~np.isnan(readings) for readings in raw[name]]
        has_reading |= np.any(present, axis=0)
        idle = _idle(own, present, [row_numbers[:, part.series] > 0 for part in own], line)
        total = np.zeros(len(values))
        for i, part in enumerate(own):
            readings = totals.differences(raw[name][i], line) if is_total[name][i] else raw[name][i]
            unit = unit_of[name][i]
            readings = readings * (HOUR / line.lengths) if unit.endswith("h") else readings
            # Dividing by 1000 is exact, where multiplying by 0.001 is not.
            total += np.where(idle[i], 0, part.sign * readings / (1 / UNITS[unit]))
            if present[i].any() and not name.endswith(KVAR):
                zeroed[part.title] += int(idle[i].sum())
                if part.sign < 0 < own[0].sign:
                    subtracted[part.title] = own[0].title
        kw[:, position] = total

    if counts := [f"{shown(title)} ({count:,})" for title, count in zeroed.items() if count]:
        sheet.notes.append(f"{sheet.name}: took 0 for readings that a sum lacks: {listing(counts)}.")
    if subtracted and request.kind == "load":
        sheet.notes.append(
            f"{sheet.name}: load is {shown(next(iter(subtracted.values())))} less {quoted(list(subtracted)[:1])}. "
            "That is net of the customer's PV, so an inverter's profile counts that PV again."
        )
    if not has_reading.any():
        raise InputError(f"{sheet.name} has no readings: every cell is empty")
    energies = [
        own
        for name in parts
        for own, unit in zip(is_total[name], unit_of[name], strict=True)
        if unit.endswith("h")
    ]
    if len(set(energies)) == 1:
        told["running_total"] = energies[0]
    if line.labelled_by_end:
        told["time_marks"] = "end"
        told["assumed"] += ["time_marks"] if table.stamps.label is None else []
    first, last = np.flatnonzero(has_reading)[[0, -1]]
    # The reading at one end of a running total only opens or closes an interval.
    end = first if line.labelled_by_end else last
    if any(energies) and np.isnan(kw[end]).all() and first < last:
        first, last = (first + 1, last) if line.labelled_by_end else (first, last - 1)
    readings = Readings(line, kw, list(parts), row_numbers[:, 0] if row_numbers.shape[1] == 1 else None)
    time = np.arange(len(kw))
    readings = readings.only((time >= first) & (time <= last))
    lacking = [
        name for name in parts if np.isnan(raw[name][0]).all() and name.endswith(KVAR) and layout.meter
    ]
    return on_one_step(sheet, readings.without(lacking)), told


def _idle(
    parts: list[Part], present: list[np.ndarray], has_row: list[np.ndarray], line: Timeline
) -> list[np.ndarray]:
    """For each part of a sum, the times at which its missing reading counts as 0. Any other is a gap."""
    # Tariffs take turns: each stands in for the first part while that has no reading.
    leads = [
        i == 0 or (part.sign == parts[0].sign and 2 * (own & present[0]).sum() < own.sum())
        for i, (part, own) in enumerate(zip(parts, present, strict=True))
    ]
    is_read = np.any([own for own, is_lead in zip(present, leads, strict=True) if is_lead], axis=0)
    idle = []
    for part, own, rows, is_lead in zip(parts, present, has_row, leads, strict=True):
        if is_lead or not own.any():
            is_unused = is_read
        else:
            # An export that has not begun; or rows that are often left out, as opposed to one that is lost.
            is_unused = (part.sign < 0) & (np.cumsum(own) == 0)
            day = line.clock // DAY - line.clock.min() // DAY
            is_unused |= ~rows & (np.bincount(day, rows) < 0.9 * np.bincount(day, is_read))[day]
        idle.append(~own & is_read & is_unused)
    return idle
