"""Find the columns that name each row's meter, and its kind of reading, such as import or kvarh."""

import numpy as np
import pandas as pd

from ccopf.files.numerals import is_numeral
from ccopf.inputs.meters import clock, headers
from ccopf.inputs.meters.columns import are_numbered, describe, is_id, names_owner, names_units, title_of
from ccopf.inputs.meters.table import Table

_MOST_KINDS = 20  # a column with more different cells names meters, and not kinds of reading
_LEAST_TOLD_APART = 0.3  # a column must tell rows apart at this share of the times that repeat


def times_repeat(table: Table) -> bool:
    """Whether many times have several rows, as in a long file."""
    return len(pd.unique(table.stamps.clock)) < 0.75 * len(table.frame)


def names_devices(table: Table, place: int) -> bool:
    return any(headers.meter_name(cell) in table.request.known_names for cell in table.cells(place)[1])


def may_be_kinds(table: Table, place: int) -> bool:
    return 1 < len(table.filled_cells(place)) <= _MOST_KINDS and not names_devices(table, place)


def meter_column(table: Table, labels: list[int]) -> int | None:
    """The column that names the meter of each row, if its title or its cells say so."""
    if not labels or len(table.labels + table.values) < 2:
        return None
    repeats, columns = times_repeat(table), describe([table.title(place) for place in table.values])
    # Where the columns name the meters, a label that never changes is only the site's.
    stems = {column.stem for column in columns if column.unit and not (column.other or column.reactive)}
    is_wide = len(stems) > 1 or any(column.name in table.request.known_names for column in columns)

    drawbacks = {}  # by candidate, the gravest first
    for place in labels:
        cells, title, has_devices = table.cells(place)[1], table.title(place), names_devices(table, place)
        if is_wide and not repeats and not has_devices:
            continue
        is_text, is_only_meter = not any(map(is_numeral, cells)), len(cells) == len(table.values) == 1
        has_ids = is_id(table.sheet, place) and (is_text or len(cells) < len(table.frame))
        has_owners = names_owner(title) and (repeats or is_text or is_only_meter)
        if has_ids or has_owners or (repeats and has_devices):
            drawbacks[place] = not has_devices, title.lower() == "id", not has_ids, not has_owners, place
    return min(drawbacks, key=lambda place: drawbacks[place], default=None)


def tells_kinds(table: Table, place: int) -> bool:
    """Whether its cells are units, or say no more than which way the power flows, or name gas."""
    cells = table.filled_cells(place)
    if not 0 < len(cells) <= _MOST_KINDS or any(map(is_numeral, cells)):
        return False
    if names_units(table.title(place)):
        return True
    columns = describe([title_of([cell]) for cell in cells])
    powers = [column for column in columns if not column.other]
    if powers and all(column.says_power and not column.stem for column in powers):
        return True
    names_meters = is_id(table.sheet, place) or names_owner(table.title(place))
    has_gas_or_a_unit = any(c.flow == "gas" or (c.unit in ("kWh", "kW") and not c.stem) for c in columns)
    return has_gas_or_a_unit and not names_meters


def telling_apart(table: Table, keys: list[int]) -> list[int]:
    """The columns that tell apart rows which share their time and `keys`, but differ in their readings."""
    found: list[int] = []
    while (place := _best_separator(table, keys + found)) is not None:
        found.append(place)
    return sorted(found, key=lambda place: not are_numbered(table.filled_cells(place)))  # meters come first


def _best_separator(table: Table, keys: list[int]) -> int | None:
    """The column that tells apart the most rows which collide, that is, share their time and `keys`."""
    times, (kind, kinds) = table.stamps, table.kinds(keys)
    moment = times.clock if times.offset is None else times.clock - times.offset
    slot = pd.Series(pd.factorize(moment)[0] * len(kinds) + kind)  # equal where rows collide
    rows = np.flatnonzero(slot.duplicated(keep=False) & ~np.isnan(moment))
    rows = rows[~clock.when_clocks_go_back(times.clock[rows].astype(int))]
    if not len(rows):
        return None
    colliding = table.frame.iloc[rows].copy().assign(slot=slot.to_numpy()[rows])
    slots, most_in_a_slot = colliding["slot"].nunique(), colliding["slot"].value_counts().max()
    if table.values and len(colliding.drop_duplicates(["slot", *table.values, *table.intervals])) == slots:
        return None  # they are only duplicates

    candidates = set(table.labels)
    if len(table.values) > 1:  # a column of numbers may hold codes
        candidates |= {p for p in table.values[:_MOST_KINDS] if not describe([table.title(p)])[0].says_power}
    drawbacks = {}  # by candidate, the gravest first
    for place in candidates - set(keys):
        cells = table.cells(place)[1]
        told_apart = len(colliding.drop_duplicates(["slot", place])) - slots
        # A row's own number, or its reading, would tell them apart too. A meter or a kind recurs.
        is_code = len(cells) <= 2 * most_in_a_slot and all(cell.isdigit() for cell in cells)
        recurs = is_code or (place in table.labels and 2 * len(cells) <= len(slot))
        if recurs and told_apart >= _LEAST_TOLD_APART * slots:
            drawbacks[place] = -told_apart, place not in table.labels, len(cells), place
    return min(drawbacks, key=lambda place: drawbacks[place], default=None)
