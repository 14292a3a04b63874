"""Read one meter file from start to finish."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import pandas as pd

from ccopf.inputs.meters import checks, dates, public
from ccopf.inputs.meters.clock import to_index
from ccopf.inputs.meters.headers import unit_named
from ccopf.inputs.meters.layouts import read_general
from ccopf.inputs.meters.sources import open_sheet
from cosim.errors import InputError

Layout = Literal["wide", "long", "pecan_street", "ausgrid"]


@dataclass(frozen=True, eq=False)
class Profile:
    """The readings of one file.

    Attributes:
        kw: Mean power, (times, meters), in time order and without gaps. The index is the local clock
            time at the start of each interval, and repeats when clocks go back.
        layout: How the file was laid out.
        notes: Warnings for the user.
        name: The file, as messages call it.
        step: The length of an interval.
        utc: The index in UTC, if the file has offsets.
    """

    kw: pd.DataFrame
    layout: Layout
    notes: tuple[str, ...]
    name: str
    step: pd.Timedelta
    utc: pd.DatetimeIndex | None = None


def read_profile(
    source: Path | pd.DataFrame,
    *,
    kind: Literal["load", "pv"],
    unit: Literal["kW", "W", "kWh", "Wh"] | None = None,
    date_format: str | None = None,
) -> Profile:
    """Read load or PV from a text file, a workbook, a Parquet file or a DataFrame.

    Args:
        source: The readings, in any layout. A DataFrame is left unchanged.
        kind: What to take from a file that holds both, and how to treat negative values.
        unit: The unit of the readings. By default, the one that the file states, or else kW.
        date_format: `day-first`, `month-first`, `year-first` or a strptime pattern.

    Raises:
        InputError: The file is faulty or ambiguous.
    """
    if kind not in ("load", "pv"):
        raise InputError(f"kind is {kind!r}; it must be 'load' or 'pv'")
    stated_unit = unit and unit_named(unit)
    if unit and not stated_unit:
        raise InputError(f"--{kind}-unit is {unit!r}; it must be kW, W, kWh or Wh")
    if date_format:
        dates.stated_order(date_format)

    sheet = open_sheet(source, kind)
    layout: Layout
    if public.is_ausgrid(sheet):
        layout, readings = "ausgrid", public.read_ausgrid(sheet, kind, date_format)
    elif public.is_pecan_street(sheet):
        layout, readings = "pecan_street", public.read_pecan_street(sheet, kind, date_format)
    else:
        layout, readings = read_general(sheet, kind, date_format)
    readings = checks.to_kw(sheet, checks.drop_gaps(sheet, readings), kind, stated_unit)
    checks.check_signs(sheet, readings, kind)

    line = readings.timeline
    return Profile(
        kw=pd.DataFrame(readings.values, index=to_index(line.clock), columns=readings.meters, copy=False),
        layout=layout,
        notes=tuple(sheet.notes),
        name=sheet.name,
        step=pd.Timedelta(seconds=line.step),
        utc=to_index(line.elapsed) if line.is_utc else None,
    )
