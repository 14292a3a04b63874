"""Follow a layout, from a table's rows to each meter's kW and kvar."""

from collections import Counter

import numpy as np
import pandas as pd

from ccopf.files.tables import quoted
from ccopf.inputs.meters import clock, grid, headers, totals, units
from ccopf.inputs.meters.columns import KVAR, describe, natural, title_of
from ccopf.inputs.meters.grid import Part, Readings, Timeline
from ccopf.inputs.meters.layout import Layout
from ccopf.inputs.meters.table import Table
from cosim.errors import InputError, listing


def follow(table: Table, layout: Layout) -> tuple[Readings, list[Part]]:
    """The readings in kW, and the parts that they were added up from."""
    line, values, row_numbers, parts = _arranged(table, layout)
    every = [part for own in parts.values() for part in own]
    units.settle(table, layout, every, line.step)
    totals.mark(table, layout, every, line)
    has_reading = np.flatnonzero(~np.isnan(values).all(axis=(1, 2)))
    if not len(has_reading):
        raise InputError(f"{table.sheet.name} has no readings: every cell is empty")

    # In the usual case each meter has one column, which its kW can overwrite.
    is_plain = [part.place for part in every] == list(range(len(parts))) and len(parts) == values[0].size
    kw = values.reshape(len(values), -1) if is_plain else np.empty((len(values), len(parts)), order="F")
    zeros = Counter[str]()
    for position, own in enumerate(parts.values()):
        idle = _idle(own, line)
        for part, count in zip(own, idle.sum(axis=1), strict=True):
            is_not_fitted = layout.meter and np.isnan(part.readings).all()  # such as an export, with no PV
            zeros[part.title] += 0 if is_not_fitted else count
        kw[:, position] = np.where(idle, 0, [_kw(part, line) for part in own]).sum(axis=0)
    if counts := [f"{title!r} ({count:,})" for title, count in zeros.items() if count]:
        table.sheet.note(f"readings that are missing from a sum were taken as 0: {listing(counts)}")
    _note_directions(table, every)

    # Empty rows at either end go. So does the reading that only opens or closes an interval of a total.
    time, end = np.arange(len(kw)), has_reading[0 if line.labelled_by_end else -1]
    kept = (time >= has_reading[0]) & (time <= has_reading[-1])
    if any(part.is_total for part in every) and np.isnan(kw[end]).all() and kept.sum() > 1:
        kept[end] = False
    readings = Readings(line, kw, list(parts), row_numbers[:, 0] if row_numbers.shape[1] == 1 else None)
    return grid.on_one_step(table.sheet, readings.only(kept)), every


def _note_directions(table: Table, parts: list[Part]) -> None:
    request, (first,) = table.request, describe([parts[0].title])
    is_opposite = first.flow in (("pv", "export") if request.kind == "load" else ("load",))
    if is_opposite and len(parts) == 1 and first.name not in request.known_names:
        table.sheet.note(f"{first.title!r} was read as {request.what}, though its title says otherwise")
    exports = dict.fromkeys(part.title for part in parts if part.sign < 0 and not part.meter.endswith(KVAR))
    if exports and request.kind == "load" and parts[0].sign > 0:
        net = "That is net of the customer's PV, so an inverter's profile counts that PV again"
        table.sheet.note(f"load is {first.title!r} less {quoted(exports, 1)}. {net}")


def sums_of(table: Table, layout: Layout) -> list[tuple[str, list[str]]]:
    """Each meter's name and columns. In a long file, one sum may stand for every meter."""
    if isinstance(layout.readings, dict):
        return [(headers.meter_name(name), terms) for name, terms in layout.readings.items()]
    if layout.columns:
        terms, titles = layout.columns, map(table.title, sorted(table.labels + table.values))
        if terms == ["all"]:
            terms = [title for title in titles if title not in (layout.rows or ())]
        names = describe([table.sheet.header.names[table.names.place(term)] for term in terms])
        return [(column.name, [term]) for column, term in zip(names, terms, strict=True)]
    terms = layout.readings or [table.title(table.values[0])]
    first = describe([table.title(table.names.place(terms[0]))])[0]
    if layout.rows and first.name not in table.request.known_names:
        first = describe([title_of([cells[0] for cells in layout.rows.values()])])[0]
    return [(first.stem if first.stem and (len(terms) > 1 or layout.rows) else first.name, terms)]


def meter_numbers(table: Table, place: int) -> tuple[np.ndarray, list[str]]:
    """Each row's meter as a position in the naturally sorted names; -1 and a fault if it has none."""
    codes, cells = table.cells(place)[0], [headers.meter_name(cell) for cell in table.cells(place)[1]]
    names = sorted(set(cells) - {""}, key=natural)
    series = pd.Index(names, dtype=object).get_indexer(cells)[codes]
    for at in table.sheet.faults.first(series < 0):
        table.sheet.faults.add(table.frame.index[at], table.title(place), "the meter's name is missing")
    return series, names


def _arranged(table: Table, layout: Layout) -> tuple[Timeline, np.ndarray, np.ndarray, dict[str, list[Part]]]:
    """What `grid.arrange` gives for the chosen rows and columns; and each meter's parts, as views of that."""
    selections = [layout.rows or {}, (layout.rows or {}) | (layout.kvar_rows or {})]
    table = _chosen_rows(table, selections)
    meter = table.names.place(layout.meter) if layout.meter else None
    series, meters = (np.zeros(len(table.frame), int), []) if meter is None else meter_numbers(table, meter)
    keys = sorted({table.names.place(column) for rows in selections for column in rows} - {meter})
    kind, kinds = table.kinds(keys)
    sums = _sums_by_meter(table, layout, meters)
    places = pd.Index(sorted({table.names.place(term) for terms in sums.values() for term in terms}))
    series = np.where(series < 0, -1, series * len(kinds) + kind)
    line, values, rows = grid.arrange(table, places.tolist(), series, max(len(meters), 1) * len(kinds))

    in_titles = [column.unit for column in describe([table.title(place) for place in places])]
    in_rows = [units.in_rows(table, layout, kind == own, keys) for own in range(len(kinds))]
    if not (keys or layout.unit) and len({in_rows[0], in_titles[0]} - {None}) > 1:
        raise InputError(f"{table.sheet.name} says {in_titles[0]} in its header but {in_rows[0]} in its rows")
    # For kW and for kvar: the kinds of row that are added up, in the layout's order, with their signs.
    ranks = [pd.Series(table.ranks(own)).groupby(kind).first() for own in selections]
    ranks = [own[own != 0].sort_values(key=abs) for own in ranks]
    first_series, parts = {name: i * len(kinds) for i, name in enumerate(meters)}, dict[str, list[Part]]()
    for name, terms in sums.items():
        for own, rank in ranks[name.endswith(KVAR)].items():
            for place, sign in map(table.names.signed, terms):
                at, column = first_series.get(name.removesuffix(KVAR), 0) + own, places.get_loc(place)
                title = " ".join(kinds[own]) if len(kinds) > 1 else table.title(place)
                part = Part(name, title, sign * np.sign(rank), values[:, at, column], rows[:, at])
                part.said, part.place = in_rows[own] or in_titles[column], at * len(places) + column
                parts.setdefault(name, []).append(part)
        if meters and name.endswith(KVAR) and np.isnan(parts[name][0].readings).all():
            del parts[name]
    return line, values, rows, parts


def _chosen_rows(table: Table, selections: list[dict[str, list[str]]]) -> Table:
    is_chosen = np.any([table.ranks(rows) != 0 for rows in selections], axis=0)
    if not is_chosen.all():
        codes, kinds = table.kinds([table.names.place(column) for column in selections[0]])
        others = quoted(" ".join(kinds[code]) for code in pd.unique(codes[~is_chosen]))
        table.sheet.note(f"left out {(~is_chosen).sum():,} rows, of {others}")
    return table.only(is_chosen)


def _sums_by_meter(table: Table, layout: Layout, meters: list[str]) -> dict[str, list[str]]:
    """The columns of each meter's kW, then of any kvar. `meters` are those of a long file."""
    sheet, sums = table.sheet, sums_of(table, layout)
    if meters and not isinstance(layout.readings, dict):
        sums = [(meter, sums[0][1]) for meter in meters]
    for name, count in Counter(name for name, _ in sums).items():
        if not name:
            sheet.faults.add(sheet.header.row, None, f"{dict(sums)[name][0]} has readings but no name")
        elif count > 1:
            sheet.faults.add(sheet.header.row, name, f"{count} columns have this name; rename or remove some")
    if isinstance(layout.kvar, dict):
        kvar = {headers.meter_name(name): terms for name, terms in layout.kvar.items()}
    elif layout.kvar and len(sums) > 1 and not meters:
        raise InputError(f'{sheet.name} has several meters, so give kvar by meter: {{ h1 = ["h1 kvar"] }}.')
    else:
        kvar = {name: layout.kvar or terms for name, terms in sums if layout.kvar or layout.kvar_rows}
    kw = dict(sums)
    if unknown := (kvar.keys() - kw.keys()) | (kw.keys() - {*(meters or kw)}):
        raise InputError(f"{sheet.name} has no meter {quoted(sorted(unknown))}, only {quoted(meters or kw)}.")
    return kw | {name + KVAR: terms for name, terms in kvar.items() if terms and table.request.kind == "load"}


def _kw(part: Part, line: Timeline) -> np.ndarray:
    readings = totals.differences(part.readings, line) if part.is_total else part.readings
    power = readings * (clock.HOUR / line.lengths) if part.unit.endswith("h") else readings
    return part.sign * power / (1 / headers.UNITS[part.unit])  # dividing by 1000 is exact; 0.001 is not


def _idle(parts: list[Part], line: Timeline) -> np.ndarray:
    """By part and time: where a missing reading means that the part is not in use. Any other is a gap."""
    present, signs = ~np.isnan([part.readings for part in parts]), np.array([part.sign for part in parts])
    # Tariffs take turns: each stands in for the first part while that has no reading.
    leads = (signs == signs[0]) & (2 * (present & present[0]).sum(axis=1) < present.sum(axis=1))
    leads[0], day = True, line.clock // clock.DAY
    is_read = present[leads].any(axis=0)
    idle = ~present & is_read
    for i in np.flatnonzero(~leads & present.any(axis=1)):
        if signs[i] == signs[0]:  # such as a controlled load, which has no row while it is off
            idle[i] &= parts[i].rows == 0
        elif present[i].sum() > 0.9 * is_read[np.isin(day, day[present[i]])].sum():
            idle[i] &= np.cumsum(present[i]) == 0  # an export that lists its zeros, until it starts
    return idle
