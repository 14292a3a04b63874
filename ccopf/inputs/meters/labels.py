"""Find the columns that name each row's meter, and its kind of reading, such as import or kvarh."""

import numpy as np
import pandas as pd

from ccopf.files.numerals import is_numeral
from ccopf.inputs.meters import clock, headers
from ccopf.inputs.meters.columns import are_numbered, describe, is_id, names_owner, names_units, title_of
from ccopf.inputs.meters.table import Table

_MOST_KINDS = 20  # a column with more different cells names meters, and not kinds of reading
_LEAST_PARTED = 0.3  # a column tells rows apart if it does so at this share of the times that repeat


def times_repeat(table: Table) -> bool:
    """Whether many times have several rows, as in a long file."""
    return len(pd.unique(table.stamps.clock)) < 0.75 * len(table.frame)


def names_devices(table: Table, place: int) -> bool:
    return any(headers.meter_name(cell) in table.request.known_names for cell in table.cells(place)[1])


def may_be_kinds(table: Table, place: int) -> bool:
    return 1 < len(table.filled_cells(place)) <= _MOST_KINDS and not names_devices(table, place)


def meter_column(table: Table, labels: list[int]) -> int | None:
    """The column that names the meter of each row, if its title or its cells say so."""
    repeat, columns = bool(labels) and times_repeat(table), describe([table.title(p) for p in table.values])
    # Where the columns name the meters, a label that never changes is only the site's.
    stems = {column.stem for column in columns if column.unit and not (column.other or column.reactive)}
    is_wide = len(stems) > 1 or any(column.name in table.request.known_names for column in columns)
    ranked = []
    for place in labels if len(table.labels + table.values) > 1 else []:
        cells, is_known, title = table.cells(place)[1], names_devices(table, place), table.title(place)
        is_text, is_only_one = not any(map(is_numeral, cells)), len(cells) == len(table.values) == 1
        as_id = is_id(table.sheet, place) and (is_text or len(cells) < len(table.frame))
        as_owner = names_owner(title) and (repeat or is_text or is_only_one)
        if (as_id or as_owner or (repeat and is_known)) and (repeat or is_known or not is_wide):
            ranked.append((not is_known, title.lower() == "id", not as_id, not as_owner, place))
    return min(ranked)[-1] if ranked else None


def tells_kinds(table: Table, place: int) -> bool:
    """Whether its cells are units, or say no more than which way the power flows, or name gas."""
    cells = table.filled_cells(place)
    if not 0 < len(cells) <= _MOST_KINDS or any(map(is_numeral, cells)):
        return False
    columns = describe([title_of([cell]) for cell in cells])
    are_plain = all(c.other or (c.says_power and not c.stem) for c in columns)
    has_mark = any(c.flow == "gas" or (c.unit in ("kWh", "kW") and not c.stem) for c in columns)
    has_mark = has_mark and not (is_id(table.sheet, place) or names_owner(table.title(place)))
    return names_units(table.title(place)) or has_mark or (are_plain and not all(c.other for c in columns))


def telling_apart(table: Table, keys: list[int]) -> list[int]:
    """The columns that tell apart rows which share their time and `keys`, but differ in their readings."""
    found: list[int] = []
    while (place := _best_parting(table, keys + found)) is not None:
        found.append(place)
    return sorted(found, key=lambda place: not are_numbered(table.filled_cells(place)))  # meters come first


def _best_parting(table: Table, keys: list[int]) -> int | None:
    times, (kind, kinds) = table.stamps, table.kinds(keys)
    moment = times.clock if times.offset is None else times.clock - times.offset
    slot = pd.Series(pd.factorize(moment)[0] * len(kinds) + kind)
    rows = np.flatnonzero(slot.duplicated(keep=False) & ~np.isnan(moment))
    if not len(rows := rows[~clock.when_clocks_go_back(times.clock[rows].astype(int))]):
        return None
    colliding = table.frame.iloc[rows].copy().assign(slot=slot.to_numpy()[rows])
    slots, most = colliding["slot"].nunique(), colliding["slot"].value_counts().max()
    if table.values and len(colliding.drop_duplicates(["slot", *table.values, *table.intervals])) == slots:
        return None
    codes = [p for p in table.values[:_MOST_KINDS] if not describe([table.title(p)])[0].says_power]
    found = []
    for place in {*table.labels, *(codes if len(table.values) > 1 else ())} - {*keys}:
        # A row's own number, or its reading, would part them too. A meter or a kind recurs.
        cells, parted = table.cells(place)[1], len(colliding.drop_duplicates(["slot", place]))
        is_code = len(cells) <= 2 * most and all(cell.isdigit() for cell in cells)
        recurs = is_code or (place in table.labels and 2 * len(cells) <= len(slot))
        if recurs and parted - slots >= _LEAST_PARTED * slots:
            found.append((-parted, place not in table.labels, len(cells), place))
    return min(found)[-1] if found else None
