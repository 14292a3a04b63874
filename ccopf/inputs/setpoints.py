"""Read a user's table of inverter setpoints or curves into `Controls`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from ccopf.files.faults import Faults
from ccopf.files.tables import read_table
from ccopf.inputs.reading import require_inverters
from ccopf.inputs.rule_columns import COLUMNS, malformed, outside_the_standard, rule_of
from cosim import Feeder, InputError
from cosim.data.controls import Controls
from cosim.data.own_settings import AsFiled
from cosim.data.samples import finite
from cosim.errors import listing, suggestion
from cosim.simulation import in_order


def clock(minute: int) -> str:
    """A minute of the day as HH:MM."""
    return f"{minute // 60:02}:{minute % 60:02}"


def read_setpoints(feeder: Feeder, source: Path | pd.Series | pd.DataFrame) -> tuple[Controls, list[str]]:
    """Read a file or DataFrame like setpoints.csv, or a Series of kvar. Return the controls and warnings."""
    what = str(source) if isinstance(source, Path) else "setpoints"
    table = _read(source) if isinstance(source, Path) else _from_memory(source)
    mode = _mode(table, what)
    if mode == AsFiled.mode or (table.empty and feeder.inverters.empty):
        return Controls((feeder.own_settings.rule,)), []
    require_inverters(feeder)
    if mode == "volt_var" and {"v2", "v3"} <= set(table):
        middle = table[["v2", "v3"]].apply(pd.to_numeric, errors="coerce").mean(axis=1)
        table["vref"] = table["vref"].fillna(middle) if "vref" in table else middle
    if table.empty or not set(COLUMNS[mode]) <= set(table):
        raise InputError(
            f"{what}: there are no setpoints; give the columns inverter, {listing(COLUMNS[mode], 9)}."
        )
    values = pd.DataFrame(finite(table[list(COLUMNS[mode])], what), table.index, COLUMNS[mode])
    faults = Faults(what)
    for fault, rows in malformed(mode, values).items():
        for i in faults.first(rows.to_numpy()):
            faults.add(table.index[i], None, f"inverter {table['inverter'].iloc[i]}: {fault}")
    faults.check()

    starts = table["start"].items() if "start" in table else ((row, "") for row in table.index)
    minutes = np.array([_minute(str(start), f"{what}, row {row}") for row, start in starts])
    periods, rules = np.unique(minutes), []
    for minute in periods:
        rows = pd.Series(np.arange(len(table)), table["inverter"])[minutes == minute]
        place = f"{what}, from {clock(minute)}" if len(periods) > 1 else what
        rules.append(rule_of(mode, values.iloc[in_order(feeder, rows, place).astype(int)]))
    notes = [
        f"{what}: IEEE 1547 asks for {rule}; these inverters are outside that: {listing(names)}."
        for rule, rows in outside_the_standard(mode, values).items()
        if (names := list(dict.fromkeys(table["inverter"][rows])))
    ]
    return Controls(tuple(rules), tuple(periods.tolist())), notes


def _read(path: Path) -> pd.DataFrame:
    """Only the mode's own columns are read as numbers, so that any others may hold anything."""
    every = list(dict.fromkeys(name for names in COLUMNS.values() for name in names))
    optional = ["start", "mode", *every]
    mode = _mode(read_table(path, text=["inverter", *optional], numbers=[], optional=optional), str(path))
    return read_table(
        path,
        text=["inverter", "start", "mode"],
        numbers=COLUMNS.get(mode, ()),
        optional=["start", "mode", "vref"],
    )


def _from_memory(source: pd.Series | pd.DataFrame) -> pd.DataFrame:
    table = source.to_frame("kvar") if isinstance(source, pd.Series) else source.copy()
    return table if "inverter" in table else table.assign(inverter=table.index).rename_axis(None)


def _mode(table: pd.DataFrame, what: str) -> str:
    """The mode that the rows name, or else the mode whose columns the table has."""
    written = table["mode"].astype(str) if "mode" in table else ()
    named = list(
        dict.fromkeys(re.sub(r"[\s_-]+", "_", mode.strip().lower()) for mode in written if mode.strip())
    )
    if named == [AsFiled.mode]:
        return AsFiled.mode
    # A table of kvar may have a column "mode" that means something else.
    if named and (set(named) & set(COLUMNS) or "kvar" not in table):
        if len(named) > 1:
            raise InputError(
                f"{what}: the rows have the modes {listing(named)}; give every inverter the same one."
            )
        if named[0] not in COLUMNS:
            raise InputError(f"{what}: there is no mode '{named[0]}' ({suggestion(named[0], COLUMNS)}).")
        return named[0]
    telling = {"kvar": "kvar", "pf": "pf", "watt_var": "p1", "volt_var": "v1"}
    return next((mode for mode, column in telling.items() if column in table), "kvar")


def _minute(text: str, place: str) -> int:
    """The minute of the day of a time such as 13:30, 13.30 or 1:30 pm. An empty cell is midnight."""
    if not text:
        return 0
    match = re.fullmatch(r"(\d{1,2})[:.](\d\d)(?::00)?\s*(?:([ap])\.?m\.?)?", text.lower())
    if not match or int(match[1]) > (12 if match[3] else 23) or int(match[2]) > 59:
        raise InputError(f"{place}: start {text!r} is not a time of day; write it as HH:MM.")
    hour = int(match[1]) % 12 + 12 * (match[3] == "p") if match[3] else int(match[1])
    return 60 * hour + int(match[2])
