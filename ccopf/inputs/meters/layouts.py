"""The general layouts: a column for each meter (wide), or a row for each meter and time (long)."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from ccopf.files.tables import shown
from ccopf.inputs.meters.columns import KVAR, Column, Meter, choose, describe
from ccopf.inputs.meters.grid import Readings, arrange
from ccopf.inputs.meters.headers import UNITS, split_units, words
from ccopf.inputs.meters.labels import Channels, find_channels, is_id, is_label, meter_column, meter_numbers
from ccopf.inputs.meters.request import Request
from ccopf.inputs.meters.sheet import GAPS, Sheet, texts
from ccopf.inputs.meters.stamps import Stamps, TimeColumns, find_time_columns, read_stamps
from ccopf.inputs.meters.units import undo_running_totals
from cosim.errors import InputError, listing

_QUANTITIES = {"value", "reading", "power", "energy", "p", "q"}
_BOOKKEEPING = re.compile(
    r"unnamed \d+|index|row|no|nr|year|month|day|weekday|minute|totals?|sum|temp(erature)?"
    r"|notes?|comments?|remarks?|status|flags?|quality"
)
_NUMBER_LIKE = re.compile(r"[-+−<>(=~']*[.,]?\d[^$€£]*|[-+]?(nan|inf|infinity)|#.*", re.IGNORECASE)


def read_general(sheet: Sheet, request: Request) -> tuple[Literal["wide", "long"], Readings]:
    names, time = sheet.header.names, find_time_columns(sheet)
    # A first column without a name is the row numbers that pandas and R write.
    others = [p for p in range(len(names)) if p not in time.every and (names[p] or p > time.main)]
    labels = [p for p in others if is_label(sheet, p)]
    frame = sheet.body(time.main, time.used + labels, [p for p in others if p not in labels])
    stamps = read_stamps(sheet, frame, time, request)
    meter = meter_column(sheet, stamps.clock, labels, others, request)
    channels = find_channels(sheet, frame, [p for p in labels if p != meter])
    others = [p for p in others if p != meter and p not in channels.places]
    if meter is None and len(channels.titles) == 1:
        return "wide", _wide(sheet, frame, stamps, time, others, channels, request)

    numeric = [p for p in others if p not in labels]
    places = numeric or [p for p in others if not is_id(sheet, p)]
    described = dict(zip(places, describe([names[p] for p in places]), strict=True))
    places = [p for p, column in described.items() if not column.other]
    valued = [p for p, c in described.items() if c.unit or c.flow or _QUANTITIES & {*words(c.title)}]
    places = [p for p in valued if p in places] or places
    series, meters = (None, None) if meter is None else meter_numbers(sheet, frame, meter)
    rows = Rows(stamps, frame.index.to_numpy(), series, meters, channels)
    titles = [names[p] for p in places]
    chosen = choose_in_rows(sheet, titles, channels, request)
    used = sorted({i % len(titles) for pick in chosen[1] for i in pick[1:] if i is not None})
    values = np.full((len(frame), len(titles)), np.nan)
    values[:, used] = sheet.numbers(frame, [places[i] for i in used])
    return "long", from_rows(sheet, rows, values, titles, *chosen, request)


@dataclass(frozen=True)
class Rows:
    """What each row of a long table is of: its time, its meter (if the table names any) and its channel."""

    stamps: Stamps
    numbers: np.ndarray
    series: np.ndarray | None
    meters: list[str] | None
    channels: Channels


def choose_in_rows(
    sheet: Sheet, titles: list[str], channels: Channels, request: Request
) -> tuple[list[Column], list[Meter]]:
    """Each channel's each column, described; and those that make the kW, then any kvar, of every meter."""
    if len(channels.titles) > 1:
        columns = [column for column in describe(channels.titles) for _ in titles]
        stated = [column.unit for column in describe(titles)] * len(channels.titles)
        columns = [replace(c, unit=c.unit or unit) for c, unit in zip(columns, stated, strict=True)]
    else:
        columns = _in_unit_of(sheet, describe(titles), channels)
    chosen = choose(sheet, columns, replace(request, known_names=()))
    if sum(not meter.name.endswith(KVAR) for meter in chosen) != 1:
        if len(channels.titles) > 1 and len(titles) == 1:
            raise InputError(
                f"{sheet.name} has rows of {listing([shown(title) for title in channels.titles])}; "
                f"keep rows of one unit, kW, W, kWh or Wh, that hold the {request.kind}"
            )
        raise InputError(
            f"{sheet.name} has a row for each meter and time, so it needs exactly one column of readings; "
            f"found {listing([shown(title) for title in titles]) or 'none'}. Keep the one of {request.kind}"
        )
    return columns, chosen


def from_rows(
    sheet: Sheet,
    rows: Rows,
    values: np.ndarray,
    titles: list[str],
    columns: list[Column],
    chosen: list[Meter],
    request: Request,
) -> Readings:
    meters, width = rows.meters or [chosen[0].name], len(rows.channels.titles)
    series = np.zeros(len(values), int) if rows.series is None else rows.series
    series = np.where(series < 0, -1, series * width + rows.channels.codes)
    timeline, table, _ = arrange(
        sheet, rows.stamps, values, rows.numbers, titles, series, len(meters) * width
    )
    table = table.reshape(len(table), len(meters), -1)
    for i in sorted({i for pick in chosen for i in pick[1:] if i is not None}):
        undo_running_totals(sheet, timeline, table[:, :, i], meters, [columns[i].unit] * len(meters), request)
    parts, names, units = [], list[str](), list[str | None]()
    for pick in chosen:
        part = _net(sheet, table, columns, pick)
        kept = ~np.isnan(part).all(axis=0) if pick.name.endswith(KVAR) else np.ones(len(meters), bool)
        parts.append(part if kept.all() else part[:, kept])
        names += [meter + KVAR * pick.name.endswith(KVAR) for meter in np.array(meters)[kept].tolist()]
        units += [columns[pick.added].unit] * int(kept.sum())
    return Readings(timeline, parts[0] if len(parts) == 1 else np.hstack(parts), names, units)


def _net(sheet: Sheet, table: np.ndarray, columns: list[Column], pick: Meter) -> np.ndarray:
    """From a table whose last axis is the `columns`. A meter that never has an export has none."""
    added = table[..., pick.added]
    if pick.taken_off is None:
        return added
    units = [columns[i].unit or "kW" for i in (pick.added, pick.taken_off)]
    if units[0].endswith("h") != units[1].endswith("h"):
        raise InputError(f"{sheet.name} has import in {units[0]} and export in {units[1]}; give both in one")
    taken_off = table[..., pick.taken_off] * UNITS[units[1]] / UNITS[units[0]]
    return added - np.where(np.isnan(taken_off).all(axis=0), 0, taken_off)


def _in_unit_of(sheet: Sheet, columns: list[Column], channels: Channels) -> list[Column]:
    """The columns, with the unit that every row states."""
    in_rows = describe(channels.titles)[0].unit
    if in_rows and (stated := {c.unit for c in columns if not (c.reactive or c.other)} - {None, in_rows}):
        raise InputError(
            f"{sheet.name} says {stated.pop()} in its header but {in_rows} in its rows; keep one"
        )
    return [replace(column, unit=column.unit or in_rows) for column in columns]


def _wide(
    sheet: Sheet,
    frame: pd.DataFrame,
    stamps: Stamps,
    time: TimeColumns,
    others: list[int],
    channels: Channels,
    request: Request,
) -> Readings:
    names = sheet.header.names
    bare = [name for name, _ in split_units(names)]
    others = [p for p in others if names[p] or not frame[p].isna().all()]
    places = []
    for place in others:
        cells = [] if frame[place].dtype.kind in "fiu" else texts(frame[place])[1]
        cells = [cell for cell in cells if cell.lower() not in GAPS]
        remarks = cells and not any(map(_NUMBER_LIKE.fullmatch, cells))
        bookkeeping = names[place] == "#" or _BOOKKEEPING.fullmatch(" ".join(words(bare[place])))
        is_other = (bookkeeping and len(others) > 1) or is_id(sheet, place)
        if not remarks and (not is_other or bare[place] in request.known_names):
            places.append(place)
    columns = _in_unit_of(sheet, describe([names[p] for p in places]), channels)
    chosen = choose(sheet, columns, request)
    if not chosen:
        sheet.numbers(frame, [p for p in others if p not in places])
        sheet.faults.check()
        raise InputError(
            f"{sheet.name} has no column of {request.kind} power or energy beside {shown(names[time.main])}"
        )
    used = sorted({i for pick in chosen for i in pick[1:] if i is not None})
    if left_out := sorted({*others} - {places[i] for i in used}):
        sheet.notes.append(
            f"{sheet.name}: left out columns that are not {request.kind} readings: "
            f"{listing([shown(names[place]) for place in left_out])}."
        )
    for pick in chosen:
        if not pick.name:
            sheet.faults.add(
                sheet.header.row, None, f"column {places[pick.added] + 1} has readings but no name"
            )
    for meter, count in Counter(pick.name for pick in chosen).items():
        if meter and count > 1:
            sheet.faults.add(
                sheet.header.row, meter, f"{count} columns have this name; rename or remove some"
            )
    values = sheet.numbers(frame, [places[i] for i in used])
    timeline, table, rows = arrange(
        sheet, stamps, values, frame.index.to_numpy(), [columns[i].title for i in used]
    )
    table, meters = table[:, 0, :], [pick.name for pick in chosen]
    units, kept = [columns[pick.added].unit for pick in chosen], [columns[i] for i in used]
    undo_running_totals(sheet, timeline, table, [c.name for c in kept], [c.unit for c in kept], request)
    if [pick[1:] for pick in chosen] != [(i, None) for i in used]:
        at = {i: k for k, i in enumerate(used)}
        picks = (Meter(name, at[added], None if off is None else at[off]) for name, added, off in chosen)
        table = np.column_stack([_net(sheet, table, kept, pick) for pick in picks])
    return Readings(timeline, table, meters, units, rows)
