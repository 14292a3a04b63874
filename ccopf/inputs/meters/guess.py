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
_SAMPLED_CELLS = 1_000_000
_NUMBER_LIKE = re.compile(r"[-+−<>(=~']*[.,]?\d[^$€£]*|[-+]?(nan|inf|infinity)|#.*", re.IGNORECASE)


def guessed(table: Table, known: Layout, doubts: list[str]) -> Layout:
    """Complete the `known` layout. All doubts are raised together, so that one answer can settle them."""
    table, doubts = table.only(table.ranks(known.rows or {}) != 0), list(doubts)
    meter, kinds = _meter_and_kinds(table, known, doubts)
    table = replace(table, values=[place for place in table.values if place not in (meter, *kinds)])
    layout = known.filled(time=[table.title(place) for place in table.time])
    if not table.intervals:
        layout = layout.filled(**_readings(table, layout, meter, kinds, doubts))
    reading = table.names.place(reader.sums_of(table, layout)[0][1][0])
    # A few supposed meters that name no device may be kinds of reading instead, such as tariffs.
    if meter is not None and known.meter is None and not kinds and labels.may_be_kinds(table, meter):
        names = table.filled_cells(meter)
        if choice.doubt_from_readings(_sample(table, [reading], [meter]), table.request, are_series(names)):
            kinds, meter = ([] if meter in _stated_rows(table, known) else [meter]), None
        else:
            _note_separate_meters(table, names)
            _note_groups_of_meters(table, meter)
    layout = layout.filled(meter=None if meter is None else table.title(meter))
    if kinds:
        rows, kvar_rows = _rows(table, kinds, reading, doubts)
        layout = layout.filled(kvar_rows=kvar_rows).model_copy(update={"rows": (known.rows or {}) | rows})
    if not (layout.unit or units.is_stated(table)):
        layout = layout.filled(unit=_unit_to_ask_for(table, reading, doubts))
    if doubts:
        raise Unclear("\n".join(doubts), layout_text(table.request.kind, layout.stated()))
    return layout


def _unit_to_ask_for(table: Table, reading: int, doubts: list[str]) -> str | None:
    """The unit to suggest for a file that states none, if it holds counters or is refused in any case."""
    sample = _sample(table, [reading], [])[0]
    if totals.is_running_total(sample) and totals.is_far_above_its_changes(sample.to_numpy()):
        doubts.append(f"{table.sheet.name} states no unit, and holds running totals.")
        return "kWh"
    if not doubts or np.diff(sample.index).min(initial=clock.DAY) == clock.HOUR:  # then kW equals kWh
        return None
    doubts.append(f"{table.sheet.name} states no unit.")
    return "kW" if says(table.title(reading), "power|demand|p") else "kWh"


def _meter_and_kinds(table: Table, known: Layout, doubts: list[str]) -> tuple[int | None, list[int]]:
    """The column that names each row's meter, and those that say what kind of reading it holds."""
    meter = table.names.place(known.meter) if known.meter else None
    stated, summed = _stated_rows(table, known), table.summed_over(known)
    kinds = [p for p in table.labels if known.rows is None and p != meter and labels.tells_kinds(table, p)]
    kinds = [p for p in kinds if len(table.filled_cells(p)) > 1 and not labels.names_devices(table, p)]
    may_be_long = known.meter is None and not known.columns and not isinstance(known.readings, dict)
    if may_be_long:
        meter = labels.meter_column(table, [p for p in table.labels if p not in kinds and p not in summed])
    # Rows that still collide are told apart by the meter, if none is found yet, or else by their kind.
    for place in labels.telling_apart(table, [*stated, *kinds, *([] if meter is None else [meter])]):
        if meter is None and may_be_long and labels.times_repeat(table):
            meter = place
        else:
            kinds.append(place)
        if place != meter or place not in table.labels:
            column = f"the column {table.title(place)!r} tells them apart"
            doubts.append(f"{table.sheet.name} has rows for one time that disagree, and {column}.")
    return meter, kinds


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


def _readings(
    table: Table, known: Layout, meter: int | None, kinds: list[int], doubts: list[str]
) -> dict[str, Any]:
    """The keys that name the columns of kW and of kvar."""
    taken = {meter, *kinds, *_stated_rows(table, known), *map(table.names.place, terms_in(known.kvar))}
    sheet, request, others = table.sheet, table.request, sorted({*table.labels, *table.values} - taken)
    places = [place for place in others if _may_hold_readings(table, place, meter)] or table.values
    if not places:
        sheet.numbers(table.frame, others)
        sheet.faults.check()
        raise InputError(f"{sheet.name} has no column of numbers beside its times.")
    titled = zip(describe([sheet.header.names[p] for p in places]), map(table.title, places), strict=True)
    columns = choice.with_p_and_q([replace(c, title=title) for c, title in titled], table.request)
    if known.columns or known.readings:
        keys, sums, others = {}, reader.sums_of(table, known), []
    else:
        sums = choice.by_titles(columns, request, request.known_names)
        if meter is None and any({name, stem(name)} & request.known_names for name, _ in sums):
            _note_separate_meters(table, [name for name, _ in sums])
        else:  # no title names a device, so the readings must bear the titles out
            sample = _sample(table, places, []).set_axis([column.title for column in columns], axis=1)
            likely = columns if meter is None else choice.without_codes(columns, sample)
            sums = _chosen(table, "which columns hold", likely, sample, meter is not None, doubts)
        keys = _as_keys(table, sums, keep_name=meter is None and not doubts)
    kvar = choice.kvar_of(sums, columns, request) if known.kvar is None else []
    if unmarked := [own[0] for _, own in kvar if not describe(own[:1])[0].reactive]:
        sheet.note(f"{quoted(unmarked)} were read as reactive power")
    used = {table.names.place(term) for _, terms in sums + kvar for term in terms}
    unused = [p for p in others if p not in used and (meter is None or p in table.values)]
    if left_out := [table.title(place) for place in unused if table.frame[place].notna().any()]:
        sheet.note(f"left out columns that are not {table.request.what} readings: {quoted(left_out)}")
    return keys | {"kvar": (kvar[0][1] if len(sums) == 1 else dict(kvar)) if kvar else None}


def _may_hold_readings(table: Table, place: int, meter: int | None) -> bool:
    """An empty meter counts, to keep its place in the order. So does a mistyped column, to be reported."""
    name, known = describe([table.sheet.header.names[place]])[0].name, table.request.known_names
    if place in table.values:
        return table.frame[place].notna().any() or (meter is None and (name in known or are_numbered([name])))
    has_numbers = any(_NUMBER_LIKE.fullmatch(c) for c in table.cells(place)[1] if c.lower() not in GAPS)
    is_free = not is_id(table.sheet, place) and (meter is None or not table.values)
    return has_numbers and (is_free or name in known)


def _as_keys(table: Table, sums: choice.Sums, keep_name: bool) -> dict[str, Any]:
    """`sums` as keys of a layout, in the shortest form that gives the meters the same names."""
    firsts = [terms[0] for _, terms in sums]
    forms = [Layout(readings=sums[0][1]), Layout(columns=["all"]), Layout(columns=firsts)]
    if len(sums) > 1 or keep_name:
        forms = [form for form in forms if reader.sums_of(table, form) == sums]
    return forms[0].stated() if forms else {"readings": dict(sums)}


def _rows(table: Table, kinds: list[int], reading: int, doubts: list[str]) -> tuple[Rows, Rows | None]:
    """The keys `rows` and `kvar_rows`. Each kind of row is judged like a column, titled by its cells."""
    names, cells = [table.title(p) for p in kinds], {title_of(own): own for own in table.kinds(kinds)[1]}
    columns, sample = describe(list(cells)), _sample(table, [reading], kinds).reindex(columns=list(cells))
    sums = _chosen(table, f"which rows of {quoted(names)} hold", columns, sample, True, doubts)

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


def _sample(table: Table, places: list[int], kinds: list[int]) -> pd.DataFrame:
    """The first readings of these columns, or kinds of row, by time. The reader reports their faults."""
    times, columns = table.stamps.clock, list(table.intervals) or places
    if np.isnan(times).all():
        table.sheet.faults.check()
    share = min(max(_SAMPLED_CELLS // len(columns), 2000) / len(times), 1)
    early, seconds = table.only(times <= np.nanquantile(times, share)), list(table.intervals.values()) or [0]
    readings = replace(table.sheet, faults=Faults("")).numbers(early.frame, columns).reshape(-1, len(places))
    times = np.add.outer(early.stamps.clock, seconds).astype(int).ravel()
    if not kinds:
        return pd.DataFrame(readings).groupby(times).mean()
    codes, cells = early.kinds(kinds)
    titles = np.array([title_of(own) for own in cells], object)[codes].repeat(len(seconds))
    return pd.Series(readings[:, 0]).groupby([times, titles]).mean().unstack()
