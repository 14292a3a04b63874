"""Follow a layout, from a table's rows to each meter's kW and kvar."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from ccopf.files.faults import quoted
from ccopf.inputs.meters import clock, grid, headers, totals, units
from ccopf.inputs.meters.columns import KVAR, describe, natural, title_of
from ccopf.inputs.meters.grid import Arranged, Part, Readings, Timeline
from ccopf.inputs.meters.layout import Layout
from ccopf.inputs.meters.table import Table
from cosim.errors import InputError, listing

_Parts = dict[str, list[Part]]  # by column of the result: the parts that add up to it
_MOST_TIMES = 0.9  # an export that has readings at this share of its days' times lists its zeros too


class _Kind(NamedTuple):
    """A kind of row, such as import or kvarh.

    Its ranks give its place in the sum for kW and in that for kvar: 1 for the first term, -2 for a second
    term that is subtracted, and 0 if it is not in that sum.
    """

    title: str  # its cells; "" if the file has only one kind
    unit: str | None
    kw_rank: int
    kvar_rank: int


class _Sum(NamedTuple):
    """The columns that add up to one meter's kW or kvar. A leading minus subtracts."""

    meter: str
    is_kvar: bool
    terms: list[str]


def follow(table: Table, layout: Layout) -> tuple[Readings, list[Part]]:
    """The readings in kW and kvar, and the parts that they were added up from."""
    (line, values, row_numbers), sums = _arrange_into_parts(table, layout)
    parts = [part for own in sums.values() for part in own]
    units.settle(table, layout, parts, line.step)
    totals.mark(table, layout, parts, line)
    has_reading = np.flatnonzero(~np.isnan(values).all(axis=(1, 2)))
    if not len(has_reading):
        raise InputError(f"{table.sheet.name} has no readings: every cell is empty")
    if days := clock.days_that_end_early(line.clock[has_reading], line.step):
        table.sheet.note(
            f"its readings end at 23:00 on {listing(days)}, when clocks go forward. If that day's hours are "
            "numbered 1 to 23, those after the change were read an hour early; give clock times instead"
        )
    kw = _added_up(table, layout, sums, values, line)
    _note_directions(table, parts)

    kept = np.zeros(len(kw), bool)
    kept[has_reading[0] : has_reading[-1] + 1] = True  # not the empty rows at either end
    # A running total has one reading more than it has intervals: the first or the last.
    spare = has_reading[0 if line.labelled_by_end else -1]
    if any(part.is_total for part in parts) and np.isnan(kw[spare]).all() and kept.sum() > 1:
        kept[spare] = False
    readings = Readings(line, kw, list(sums), row_numbers[:, 0] if row_numbers.shape[1] == 1 else None)
    return grid.on_one_step(table.sheet, readings.only(kept)), parts


def _added_up(table: Table, layout: Layout, sums: _Parts, values: np.ndarray, line: Timeline) -> np.ndarray:
    """Mean power as (times, sums). The parts' readings are views of `values`."""
    positions = [part.position for own in sums.values() for part in own]
    # In the usual case each meter has one column, which its kW can overwrite to save memory.
    is_plain = positions == list(range(len(sums))) and len(sums) == values[0].size
    kw = values.reshape(len(values), -1) if is_plain else np.empty((len(values), len(sums)), order="F")
    zeros, jumps = Counter[str](), {}
    for position, own in enumerate(sums.values()):
        counts_as_zero, powers = _missing_as_zero(own, line), [_kw(part, line) for part in own]
        for part, power, is_zero in zip(own, powers, counts_as_zero, strict=True):
            # In a long file, a meter may lack a part altogether, as a home with no PV lacks an export.
            is_lacking = layout.meter and np.isnan(part.readings).all()
            zeros[part.title] += 0 if is_lacking else is_zero.sum()
            times = line.clock[totals.jumps(power, part.readings, line)] if part.is_total else []
            if len(times):
                jumps[part.meter] = f"{part.meter} ({len(times):,}, the first at {clock.time_text(times[0])})"
        kw[:, position] = np.where(counts_as_zero, 0, powers).sum(axis=0)
    if jumps:
        advice = "If it stuck, was swapped or holds two tariffs, those peaks are false; blank those readings"
        table.sheet.note(f"a running total has sudden jumps: {listing([*jumps.values()], 3)}. {advice}")
    if counts := [f"{title!r} ({count:,})" for title, count in zeros.items() if count]:
        table.sheet.note(f"readings that are missing from a sum were taken as 0: {listing(counts)}")
    return kw


def _note_directions(table: Table, parts: list[Part]) -> None:
    request, (first,) = table.request, describe([parts[0].title])
    is_opposite = first.flow in (("pv", "export") if request.kind == "load" else ("load",))
    if is_opposite and len(parts) == 1 and first.name not in request.known_names:
        table.sheet.note(f"{first.title!r} was read as {request.what}, though its title says otherwise")
    exports = dict.fromkeys(part.title for part in parts if part.sign < 0 and not part.is_kvar)
    if exports and request.kind == "load" and parts[0].sign > 0:
        net = "That is net of the customer's PV, so an inverter's profile counts that PV again"
        table.sheet.note(f"load is {first.title!r} less {quoted(exports, 1)}. {net}")


def sums_of(table: Table, layout: Layout) -> list[tuple[str, list[str]]]:
    """Each meter's name, and the columns that add up to its kW. In a long file, one sum may serve all."""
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
    """Each row's meter as a position in the sorted names, and those names. A row with no name gets -1."""
    codes, cells = table.cells(place)
    cells = [headers.meter_name(cell) for cell in cells]
    names = sorted(set(cells) - {""}, key=natural)
    series = pd.Index(names, dtype=object).get_indexer(cells)[codes]
    for at in table.sheet.faults.first(series < 0):
        table.sheet.faults.add(table.frame.index[at], table.title(place), "the meter's name is missing")
    return series, names


def _arrange_into_parts(table: Table, layout: Layout) -> tuple[Arranged, _Parts]:
    """The rows that the layout keeps, in time order, and where each meter's parts are among them."""
    table, kind_of_row, kinds = _chosen_rows(table, layout)
    meter_of_row, meters = np.zeros(len(table.frame), int), list[str]()
    if layout.meter:
        meter_of_row, meters = meter_numbers(table, table.names.place(layout.meter))
    sums = _sums_by_meter(table, layout, meters)
    places = sorted({table.names.place(term) for own in sums for term in own.terms})

    # Each meter has a series for each kind of row. In a wide file, all the meters share theirs.
    first_series = {meter: number * len(kinds) for number, meter in enumerate(meters)}
    series_of_row = np.where(meter_of_row < 0, -1, meter_of_row * len(kinds) + kind_of_row)
    arranged = grid.arrange(table, places, series_of_row, max(len(meters), 1) * len(kinds))

    column_of = {place: column for column, place in enumerate(places)}
    title_units = [column.unit for column in describe([table.title(place) for place in places])]
    in_header, in_rows = title_units[0], kinds[0].unit
    if in_header and in_rows and in_header != in_rows and not (kinds[0].title or layout.unit):
        raise InputError(f"{table.sheet.name} says {in_header} in its header but {in_rows} in its rows")

    def part(own: _Sum, term: str, kind: int, sign_of_kind: int) -> Part:
        place, sign_of_term = table.names.signed(term)
        series, column = first_series.get(own.meter, 0) + kind, column_of[place]
        return Part(
            meter=own.meter,
            is_kvar=own.is_kvar,
            title=kinds[kind].title if len(kinds) > 1 else table.title(place),
            sign=sign_of_term * sign_of_kind,
            readings=arranged.values[:, series, column],
            rows=arranged.rows[:, series],
            position=series * len(places) + column,
            stated_unit=kinds[kind].unit or title_units[column],
        )

    found = {}
    for own in sums:
        signed_kinds = _kinds_in_sum(kinds, own.is_kvar)
        parts = [part(own, term, kind, sign) for kind, sign in signed_kinds for term in own.terms]
        if not own.is_kvar:
            found[own.meter] = parts
        elif not (meters and np.isnan(parts[0].readings).all()):  # a long file's meter may record no kvar
            found[own.meter + KVAR] = parts
    return arranged, found


def _kinds_in_sum(kinds: list[_Kind], is_kvar: bool) -> list[tuple[int, int]]:
    """The position and the sign of each kind of row that a sum has, in the order of its terms."""
    ranks = [kind.kvar_rank if is_kvar else kind.kw_rank for kind in kinds]
    in_order = sorted(range(len(kinds)), key=lambda kind: abs(ranks[kind]))
    return [(kind, 1 if ranks[kind] > 0 else -1) for kind in in_order if ranks[kind]]


def _chosen_rows(table: Table, layout: Layout) -> tuple[Table, np.ndarray, list[_Kind]]:
    """The rows that the layout keeps; each one's kind, as a position in the kinds; and those kinds."""
    rows, kvar_rows = layout.rows or {}, layout.kvar_rows or {}
    meter = table.names.place(layout.meter) if layout.meter else None
    if meter in table.summed_over(layout):
        raise InputError(
            f"{table.sheet.name}: its layout's rows subtract, or take kvar from, cells of {layout.meter!r}, "
            "which names the meters. To read those rows as one meter, leave out meter."
        )
    kw_ranks = table.ranks(rows)
    kvar_ranks = table.ranks(rows | kvar_rows) if kvar_rows else kw_ranks
    is_chosen = (kw_ranks != 0) | (kvar_ranks != 0)
    if not is_chosen.all():
        codes, cells = table.kinds([table.names.place(column) for column in rows])
        others = quoted(" ".join(cells[code]) for code in pd.unique(codes[~is_chosen]))
        table.sheet.note(f"left out {(~is_chosen).sum():,} rows, of {others}")
    table, kw_ranks, kvar_ranks = table.only(is_chosen), kw_ranks[is_chosen], kvar_ranks[is_chosen]
    keys = sorted({table.names.place(column) for column in rows | kvar_rows} - {meter})
    kind_of_row, cells = table.kinds(keys)
    kinds = []
    for k, own in enumerate(cells):
        is_own = kind_of_row == k
        unit, first = units.in_rows(table, layout, is_own, keys), is_own.argmax()
        kinds.append(_Kind(" ".join(own), unit, kw_ranks[first], kvar_ranks[first]))
    return table, kind_of_row, kinds


def _sums_by_meter(table: Table, layout: Layout, meters: list[str]) -> list[_Sum]:
    """Every meter's sum for kW, and then those for kvar. `meters` are those of a long file."""
    sheet, sums = table.sheet, sums_of(table, layout)
    if meters and not isinstance(layout.readings, dict):
        sums = [(meter, sums[0][1]) for meter in meters]
    kw = dict(sums)
    for name, count in Counter(name for name, _ in sums).items():
        if not name:
            sheet.faults.add(sheet.header.row, None, f"{kw[name][0]} has readings but no name")
        elif count > 1:
            sheet.faults.add(sheet.header.row, name, f"{count} columns have this name; rename or remove some")
    if isinstance(layout.kvar, dict):
        kvar = {headers.meter_name(name): terms for name, terms in layout.kvar.items()}
    elif layout.kvar and len(sums) > 1 and not meters:
        raise InputError(f'{sheet.name} has several meters, so give kvar by meter: {{ h1 = ["h1 kvar"] }}.')
    else:
        kvar = {name: layout.kvar or terms for name, terms in sums if layout.kvar or layout.kvar_rows}
    unknown = kvar.keys() - kw.keys()
    if meters:
        unknown |= kw.keys() - set(meters)
    if unknown:
        raise InputError(f"{sheet.name} has no meter {quoted(sorted(unknown))}, only {quoted(meters or kw)}.")
    active = [_Sum(name, False, terms) for name, terms in kw.items()]
    return active + [_Sum(name, True, terms) for name, terms in kvar.items() if terms]


def _kw(part: Part, line: Timeline) -> np.ndarray:
    readings = totals.differences(part.readings, line) if part.is_total else part.readings
    power = readings * (clock.HOUR / line.lengths) if part.is_energy else readings
    return part.sign * power / (1 / headers.UNITS[part.unit])  # dividing by 1000 is exact; 0.001 is not


def _missing_as_zero(parts: list[Part], line: Timeline) -> np.ndarray:
    """(parts, times): the missing readings that count as 0 in the parts' sum. Any other one is a gap.

    None does unless the meter was read at that time, that is, unless one of its main parts has a reading.
    The main parts are the first, and any tariff that takes turns with it.
    """
    present = ~np.isnan([part.readings for part in parts])
    is_added = np.array([part.sign == parts[0].sign for part in parts])
    takes_turns = 2 * (present & present[0]).sum(axis=1) < present.sum(axis=1)
    is_main = is_added & takes_turns
    is_main[0] = True
    was_read = present[is_main].any(axis=0)

    as_zero = ~present & was_read
    for i, part in enumerate(parts):
        if is_main[i] or not present[i].any():
            continue
        if is_added[i]:
            # A controlled load has no row while it is off. An empty cell in its row is a gap.
            as_zero[i] &= part.rows == 0
        elif _lists_its_zeros(present[i], was_read, line):
            # Such an export is 0 until its first reading. After that, a missing reading is a gap.
            as_zero[i, present[i].argmax() :] = False
    return as_zero


def _lists_its_zeros(present: np.ndarray, was_read: np.ndarray, line: Timeline) -> bool:
    """Whether a part has readings nearly all day, on the days on which it has any."""
    day = line.clock // clock.DAY
    on_its_days = np.isin(day, day[present])
    return present.sum() > _MOST_TIMES * was_read[on_its_days].sum()
