"""The columns that say what a row is of: its meter, its kind, such as import or export, and its unit."""

import re

import numpy as np
import pandas as pd

from ccopf.files.tables import is_numeral
from ccopf.inputs.meters.clock import when_clocks_go_back
from ccopf.inputs.meters.columns import describe, is_id, names_owner, says
from ccopf.inputs.meters.headers import meter_name, not_power, unit_named
from ccopf.inputs.meters.request import Request
from ccopf.inputs.meters.table import Table

MOST_KINDS = 20


def times_repeat(table: Table) -> bool:
    return len(pd.unique(table.stamps.clock)) < 0.75 * len(table.frame)


def names_devices(table: Table, place: int, request: Request) -> bool:
    return any(meter_name(cell) in request.known_names for cell in table.cells(place)[1])


def meter_column(table: Table, labels: list[int], request: Request) -> int | None:
    """The column that names the meter of each row, if its title or its cells say so."""
    if not labels or len(table.labels + table.values) < 2:
        return None
    repeat, columns = times_repeat(table), describe([table.title(place) for place in table.values])
    # Where the columns name the meters, a label that never changes is only the site's.
    stems = {column.stem for column in columns if column.unit and not (column.other or column.reactive)}
    is_wide = len(stems) > 1 or any(column.name in request.known_names for column in columns)
    ranked = []
    for place in labels:
        cells, is_known = table.cells(place)[1], names_devices(table, place, request)
        if is_wide and not (repeat or is_known):
            continue
        is_text, title = not any(map(is_numeral, cells)), table.title(place)
        if is_id(table.sheet, place) and (is_text or len(cells) < len(table.frame)):
            ranked.append((not is_known, title.lower() == "id", 0, place))
        elif names_owner(title) and (repeat or is_text or (len(cells) == 1 and len(table.values) == 1)):
            ranked.append((not is_known, False, 1, place))
        elif repeat and is_known:
            ranked.append((False, True, 2, place))
    return min(ranked)[-1] if ranked else None


def meter_numbers(table: Table, place: int) -> tuple[np.ndarray, list[str]]:
    """Each row's meter as a position in the naturally sorted names; -1 and a fault if it has none."""
    codes, cells = table.cells(place)
    cells = [meter_name(cell) for cell in cells]
    names = sorted(set(cells) - {""}, key=natural)
    series = pd.Index(names, dtype=object).get_indexer(cells)[codes]
    for at in table.sheet.faults.first(series < 0):
        table.sheet.faults.add(table.frame.index[at], table.title(place), "the meter's name is missing")
    return series, names


def natural(name: str) -> tuple[list[str], str]:
    """A key that sorts h2 before h10."""
    return [part.zfill(40) if part.isdigit() else part for part in re.split(r"(\d+)", name)], name


def filled_cells(table: Table, place: int) -> list[str]:
    return [cell for cell in table.cells(place)[1] if cell]


def as_title(cell: str) -> str:
    """A cell that is only a unit goes in brackets, where a title has it."""
    bare = cell.strip("()[]")
    return f"({bare})" if unit_named(bare) or not_power(f"({bare})") else cell


def names_units(title: str) -> bool:
    return bool(re.fullmatch("units?|uom|unit.of.measure", title.lower()))


def tells_kinds(table: Table, place: int) -> bool:
    """Whether its cells are units, or say no more than which way the power flows, or name gas."""
    cells = filled_cells(table, place)
    if not 0 < len(cells) <= MOST_KINDS or any(map(is_numeral, cells)):
        return False
    if names_units(table.title(place)):
        return True
    columns = describe([as_title(cell) for cell in cells])
    if any(column.flow == "gas" or (says(column.title, "[km]wh") and not column.stem) for column in columns):
        return True
    are_plain = all(c.other or ((c.unit or c.flow) and c.stem in ("", "w")) for c in columns)
    return are_plain and not all(column.other for column in columns)


def groups_meters(table: Table, place: int, meter: int) -> bool:
    """Whether a column sorts the meters into a few groups that are named in words."""
    cells = filled_cells(table, place)
    if not 1 < len(cells) <= MOST_KINDS or any(re.search(r"\d", cell) for cell in cells):
        return False
    return len(table.kinds([meter, place])[1]) == len(table.cells(meter)[1])


def telling_apart(table: Table, keys: list[int]) -> int | None:
    """Where rows of one time, and of like cells in the `keys`, disagree: the column that best parts them."""
    stamps, (kind, kinds) = table.stamps, table.kinds(keys)
    moment = stamps.clock if stamps.offset is None else stamps.clock - stamps.offset
    slot = pd.Series(pd.factorize(moment)[0] * len(kinds) + kind)
    rows = np.flatnonzero(slot.duplicated(keep=False) & ~np.isnan(moment))
    rows = rows[~when_clocks_go_back(stamps.clock[rows].astype(int))]
    if not len(rows):
        return None
    slot = slot.iloc[rows].to_numpy()

    def different(places: list[int]) -> int:
        return len(table.frame[places].iloc[rows].astype(object).assign(slot=slot).drop_duplicates())

    slots, most = different([]), pd.Series(slot).value_counts().max()
    if table.values and different(table.values) == slots:
        return None
    numbers = [p for p in table.values[:MOST_KINDS] if not describe([table.title(p)])[0].says_power]
    found = []
    for place in {*table.labels, *(numbers if len(table.values) > 1 else ())} - {*keys}:
        cells = table.cells(place)[1]
        is_code = len(cells) <= 2 * most and all(cell.isdigit() for cell in cells)
        if is_code or (place in table.labels and 2 * len(cells) <= len(table.frame)):
            found.append((-different([place]), place not in table.labels, len(cells), place))
    return min(found)[-1] if found and -min(found)[0] >= 1.3 * slots else None
