"""Setpoints as users write them, and as the Monte Carlo takes them."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ccopf.files.tables import read_table
from cosim import Feeder, InputError
from cosim.data.controls import Controls
from cosim.data.rules import FixedKvar, InverterRule
from cosim.simulation import in_order


def clock(minute: int) -> str:
    return f"{minute // 60:02}:{minute % 60:02}"


def rule_columns(rule: InverterRule) -> dict[str, Any]:
    """A rule as the columns of setpoints.csv."""
    assert isinstance(rule, FixedKvar)
    return {"kvar": rule.kvar}


def read_setpoints(feeder: Feeder, source: Path | pd.Series | pd.DataFrame) -> Controls:
    """From a CSV file or frame of `inverter`, `kvar` and perhaps `start`, or a Series of kvar by inverter."""
    what = str(source) if isinstance(source, Path) else "setpoints"
    if isinstance(source, Path):
        source = read_table(source, text=["inverter", "start"], numbers=["kvar"], optional=["start"])
    table = source.to_frame("kvar") if isinstance(source, pd.Series) else source
    if "kvar" not in table or table.empty:
        raise InputError(f"{what}: there are no setpoints; give the columns inverter and kvar.")
    starts = table["start"].items() if "start" in table else ((row, "") for row in table.index)
    minutes = np.array([_minute(str(start), f"{what}, row {row}") for row, start in starts])
    kvar = (table.set_index("inverter") if "inverter" in table else table)["kvar"]
    periods = np.unique(minutes)
    places = [f"{what}, from {clock(minute)}" if len(periods) > 1 else what for minute in periods]
    rows = [
        in_order(feeder, kvar[minutes == minute], place)
        for minute, place in zip(periods, places, strict=True)
    ]
    return Controls(tuple(map(FixedKvar, rows)), tuple(periods.tolist()))


def _minute(text: str, place: str) -> int:
    if not text:
        return 0
    match = re.fullmatch(r"(\d{1,2})[:.](\d\d)(?::00)?\s*(?:([ap])\.?m\.?)?", text.lower())
    if not match or int(match[1]) > (12 if match[3] else 23) or int(match[2]) > 59:
        raise InputError(f"{place}: start {text!r} is no time of day; write it as HH:MM.")
    hour = int(match[1]) % 12 + 12 * (match[3] == "p") if match[3] else int(match[1])
    return 60 * hour + int(match[2])
