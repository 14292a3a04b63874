"""Guess the keys of a layout that the user has not stated, or say what is unclear."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ccopf.files.faults import Faults, quoted
from ccopf.inputs.meters import choice, clock, labels, reader, totals, units
from ccopf.inputs.meters.columns import (
    Column,
    are_numbered,
    are_series,
    describe,
    is_id,
    says,
    stem,
    title_of,
)
from ccopf.inputs.meters.layout import Layout, Unclear, layout_text, terms_in
from ccopf.inputs.meters.sheet import GAPS
from ccopf.inputs.meters.table import Table
from cosim.errors import InputError

Rows = dict[str, list[str]]
_SAMPLED_CELLS, _LEAST_SAMPLED_ROWS = 1_000_000, 2000
_NUMBER_LIKE = re.compile(r"[-+−<>(=~']*[.,]?\d[^$€£]*|[-+]?(nan|inf|infinity)|#.*", re.IGNORECASE)


def guessed(table: Table, known: Layout, doubts: list[str]) -> Layout:
    """Complete the `known` layout. All doubts are raised together, so that one answer can settle them."""
    doubts = list(doubts)
    if known.rows:
        table = table.only(table.ranks(known.rows) != 0)
    layout = known.filled(time=[table.title(place) for place in table.time])

    # 1. The columns that tell rows apart: by their meter, and by their kind of reading.
    meter, kinds = _meter_and_kinds(table, known, doubts)
    table = replace(table, values=[place for place in table.values if place not in (meter, *kinds)])

    # 2. The columns of readings. If each row is a day, those are known already.
    if not table.intervals:
        layout = layout.filled(**_keys_for_columns(table, layout, meter, kinds, doubts))
    _, first_terms = reader.sums_of(table, layout)[0]
    reading = table.names.place(first_terms[0])

    # 3. A few supposed meters that name no device may be kinds of reading instead, such as tariffs.
    if meter is not None and known.meter is None and not kinds and labels.may_be_kinds(table, meter):
        names = table.filled_cells(meter)
        sample = _sample_by_kind(table, reading, [meter])
        if choice.doubt_from_readings(sample, table.request, are_series(names)):
            kinds = [] if meter in _stated_rows(table, known) else [meter]
            meter = None
        else:
            _note_separate_meters(table, names)
            _note_groups_of_meters(table, meter)
    layout = layout.filled(meter=None if meter is None else table.title(meter))

    # 4. The kinds of row to keep.
    if kinds:
        rows, kvar_rows = _keys_for_rows(table, kinds, reading, doubts)
        layout = layout.filled(kvar_rows=kvar_rows).model_copy(update={"rows": (known.rows or {}) | rows})

    # 5. The unit, if the user must be asked for it. Otherwise `units.settle` decides it while reading.
    if not (layout.unit or units.is_stated(table)):
        layout = layout.filled(unit=_unit_to_ask_for(table, reading, doubts))
    if doubts:
        raise Unclear("\n".join(doubts), layout_text(table.request.kind, layout.stated()))
    return layout


def _unit_to_ask_for(table: Table, reading: int, doubts: list[str]) -> str | None:
    """The unit to suggest for a file that states none, if it holds counters or is refused in any case."""
    sample = _sample(table, [reading])[0]
    if totals.is_far_above_its_changes(sample.to_numpy()) and totals.is_running_total(sample):
        doubts.append(f"{table.sheet.name} states no unit, and holds running totals.")
        return "kWh"
    is_hourly = np.diff(sample.index).min(initial=clock.DAY) == clock.HOUR  # then kW equals kWh
    if not doubts or is_hourly:
        return None
    doubts.append(f"{table.sheet.name} states no unit.")
    return "kW" if says(table.title(reading), "power|demand|p") else "kWh"


def _meter_and_kinds(table: Table, known: Layout, doubts: list[str]) -> tuple[int | None, list[int]]:
    """The column that names each row's meter, and those that say what kind of reading it holds."""
    meter = table.names.place(known.meter) if known.meter else None
    kinds = []
    if known.rows is None:
        kinds = [place for place in table.labels if place != meter and _holds_several_kinds(table, place)]
    may_be_long = known.meter is None and not known.columns and not isinstance(known.readings, dict)
    if may_be_long:
        taken = {*kinds, *table.summed_over(known)}
        meter = labels.meter_column(table, [place for place in table.labels if place not in taken])

    # Rows that still collide are told apart by the meter, if none is found yet, or else by their kind.
    keys = _stated_rows(table, known) + kinds
    if meter is not None:
        keys.append(meter)
    for place in labels.telling_apart(table, keys):
        if meter is None and may_be_long and labels.times_repeat(table):
            meter = place
        else:
            kinds.append(place)
        is_plainly_the_meter = place == meter and place in table.labels
        if not is_plainly_the_meter:
            column = f"the column {table.title(place)!r} tells them apart"
            doubts.append(f"{table.sheet.name} has rows for one time that disagree, and {column}.")
    return meter, kinds


def _holds_several_kinds(table: Table, place: int) -> bool:
    return (
        labels.tells_kinds(table, place)
        and len(table.filled_cells(place)) > 1
        and not labels.names_devices(table, place)
    )


def _stated_rows(table: Table, known: Layout) -> list[int]:
    return [table.names.place(column) for column in known.rows or ()]


def _note_groups_of_meters(table: Table, meter: int) -> None:
    """Warn of a column that sorts the meters into groups. In another language, one may mean gas."""
    for place in {*table.labels} - {meter}:
        groups = table.filled_cells(place)
        is_in_words = len(groups) > 1 and not any(map(str.isdigit, "".join(groups)))
        if is_in_words and len(table.kinds([meter, place])[1]) == len(table.filled_cells(meter)):
            kept = f"all were read as {table.request.what}. To keep only some, give rows in a layout"
            table.sheet.note(f"{table.title(place)!r} sorts its meters into {quoted(groups)}, and {kept}")


def _keys_for_columns(
    table: Table, known: Layout, meter: int | None, kinds: list[int], doubts: list[str]
) -> dict[str, Any]:
    """The key `kvar`, and `columns` or `readings` unless one of those is stated."""
    taken = {meter, *kinds, *_stated_rows(table, known), *map(table.names.place, terms_in(known.kvar))}
    free = sorted({*table.labels, *table.values} - taken)
    places = [place for place in free if _may_hold_readings(table, place, meter)] or table.values
    if not places:
        table.sheet.numbers(table.frame, free)  # this finds the cells that are not numbers
        table.sheet.faults.check()
        raise InputError(f"{table.sheet.name} has no column of numbers beside its times.")
    described = describe([table.sheet.header.names[place] for place in places])
    columns = [replace(column, title=table.title(p)) for column, p in zip(described, places, strict=True)]
    columns = choice.with_p_and_q(columns, table.request)

    is_stated = bool(known.columns or known.readings)
    if is_stated:
        sums, keys = reader.sums_of(table, known), {}
    else:
        sums = _meters_among_columns(table, columns, is_long=meter is not None, doubts=doubts)
        keys = _as_keys(table, sums, keep_name=meter is None and not doubts)

    kvar = choice.kvar_of(sums, columns, table.request) if known.kvar is None else []
    if unmarked := [terms[0] for _, terms in kvar if not describe(terms[:1])[0].reactive]:
        table.sheet.note(f"{quoted(unmarked)} were read as reactive power")
    if kvar:
        keys["kvar"] = kvar[0][1] if len(sums) == 1 else dict(kvar)
    if not is_stated:  # a long file's other labels only describe its meters, and need no mention
        _note_unused(table, [place for place in free if meter is None or place in table.values], sums + kvar)
    return keys


def _meters_among_columns(
    table: Table, columns: list[Column], is_long: bool, doubts: list[str]
) -> choice.Sums:
    """Titles that name devices settle it. If none does, the readings must bear the titles out."""
    known_names = table.request.known_names
    sums = choice.by_titles(columns, table.request, known_names)
    if not is_long and any({name, stem(name)} & known_names for name, _ in sums):
        _note_separate_meters(table, [name for name, _ in sums])
        return sums
    titles = [column.title for column in columns]
    sample = _sample(table, [table.names.place(title) for title in titles]).set_axis(titles, axis=1)
    if is_long:
        columns = choice.without_codes(columns, sample)
    return _chosen(table, "which columns hold", columns, sample, just_one=is_long, doubts=doubts)


def _note_unused(table: Table, places: list[int], sums: choice.Sums) -> None:
    used = {table.names.place(term) for _, terms in sums for term in terms}
    unused = [table.title(p) for p in places if p not in used and table.frame[p].notna().any()]
    if unused:
        table.sheet.note(f"left out columns that are not {table.request.what} readings: {quoted(unused)}")


def _may_hold_readings(table: Table, place: int, meter: int | None) -> bool:
    name = describe([table.sheet.header.names[place]])[0].name
    is_known = name in table.request.known_names
    if place in table.values:
        # An empty column counts if it is named like a meter, so that the others keep their order.
        is_named_like_a_meter = meter is None and (is_known or are_numbered([name]))
        return is_named_like_a_meter or table.frame[place].notna().any()
    # A column of text counts if it may be mistyped numbers, so that its faults are reported.
    has_numbers = any(_NUMBER_LIKE.fullmatch(c) for c in table.cells(place)[1] if c.lower() not in GAPS)
    is_a_label = is_id(table.sheet, place) or (meter is not None and bool(table.values))
    return has_numbers and (is_known or not is_a_label)


def _as_keys(table: Table, sums: choice.Sums, keep_name: bool) -> dict[str, Any]:
    """`sums` as keys of a layout, in the shortest form that gives the meters the same names."""
    firsts = [terms[0] for _, terms in sums]
    forms = [Layout(readings=sums[0][1]), Layout(columns=["all"]), Layout(columns=firsts)]
    if len(sums) > 1 or keep_name:
        forms = [form for form in forms if reader.sums_of(table, form) == sums]
    return forms[0].stated() if forms else {"readings": dict(sums)}


def _keys_for_rows(
    table: Table, kinds: list[int], reading: int, doubts: list[str]
) -> tuple[Rows, Rows | None]:
    """The keys `rows` and `kvar_rows`. Each kind of row is judged like a column, titled by its cells."""
    names = [table.title(place) for place in kinds]
    cells = {title_of(own): own for own in table.kinds(kinds)[1]}
    columns = describe(list(cells))
    sample = _sample_by_kind(table, reading, kinds).reindex(columns=list(cells))
    sums = _chosen(
        table, f"which rows of {quoted(names)} hold", columns, sample, just_one=True, doubts=doubts
    )

    def as_rows(terms: list[str]) -> Rows:
        """List the cells of each term. A subtracted term's minus goes on its first cell not yet listed."""
        rows: Rows = {name: [] for name in names}
        for term in terms:
            sign = "" if term in cells else "-"
            for listed, cell in zip(rows.values(), cells[term.removeprefix(sign)], strict=True):
                if cell not in listed and f"-{cell}" not in listed:
                    listed.append(sign + cell)
                    sign = ""
        return rows

    kvar = choice.kvar_of(sums, columns, table.request)
    return as_rows(sums[0][1]), as_rows(kvar[0][1]) if kvar else None


def _chosen(
    table: Table, which: str, columns: list[Column], sample: pd.DataFrame, just_one: bool, doubts: list[str]
) -> choice.Sums:
    """The meters that `choice` finds. If it is in doubt, that is put into words and added to `doubts`."""
    sums, doubt = choice.choose(columns, sample, table.request, just_one)
    if doubt:
        question, among = f"{which} the {table.request.what}", f"There are {quoted(sample.columns, 20)}"
        way_out = "" if just_one else ' If each is a meter, put columns = "all" in place of readings.'
        doubts.append(f"{table.sheet.name}: it is not clear {question}, since {doubt}. {among}.{way_out}")
    else:
        _note_separate_meters(table, [name for name, _ in sums])
    return sums


def _note_separate_meters(table: Table, names: list[str]) -> None:
    request = table.request
    if len(names) > 1 and not are_numbered(names) and not request.known_names & {*names}:
        advice = f"If they are parts of one meter, or other quantities, say so in --{request.kind}-layout"
        table.sheet.note(f"{quoted(names)} were all read as {request.what}, of separate meters. {advice}")


def _sample(table: Table, places: list[int]) -> pd.DataFrame:
    """The first readings of the columns at `places`, by clock time."""
    _, times, readings = _first_readings(table, places)
    return pd.DataFrame(readings).groupby(times).mean()


def _sample_by_kind(table: Table, place: int, kinds: list[int]) -> pd.DataFrame:
    """The first readings of one column by clock time, with a column for each kind of row."""
    first_rows, times, readings = _first_readings(table, [place])
    codes, cells = first_rows.kinds(kinds)
    titles = np.array([title_of(own) for own in cells], object)[codes].repeat(len(table.intervals) or 1)
    return pd.Series(readings[:, 0]).groupby([times, titles]).mean().unstack()


def _first_readings(table: Table, places: list[int]) -> tuple[Table, np.ndarray, np.ndarray]:
    """The earliest rows, their clock times, and their readings as (times, places)."""
    times, columns = table.stamps.clock, list(table.intervals) or places
    if np.isnan(times).all():
        table.sheet.faults.check()
    rows_wanted = max(_SAMPLED_CELLS // len(columns), _LEAST_SAMPLED_ROWS)
    first_rows = table.only(times <= np.nanquantile(times, min(rows_wanted / len(times), 1)))
    unreported = replace(table.sheet, faults=Faults(""))  # the reader reports bad cells, and only once
    readings = unreported.numbers(first_rows.frame, columns).reshape(-1, len(places))
    seconds_of_day = list(table.intervals.values()) or [0]
    return first_rows, np.add.outer(first_rows.stamps.clock, seconds_of_day).astype(int).ravel(), readings
