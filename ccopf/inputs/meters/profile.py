"""Read one meter file from start to finish."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from ccopf.inputs.meters import dates, days, folder, gaps, public, units
from ccopf.inputs.meters.clock import step_text, time_text, to_index
from ccopf.inputs.meters.grid import Readings
from ccopf.inputs.meters.layouts import read_general
from ccopf.inputs.meters.request import Request
from ccopf.inputs.meters.sources import open_sheet
from ccopf.inputs.meters.undated import with_times
from cosim.errors import InputError

Layout = Literal["wide", "long", "days", "unnamed", "folder", "pecan_street", "ausgrid"]


@dataclass(frozen=True, eq=False)
class Profile:
    """Some meters of one file, without gaps."""

    table: pd.DataFrame
    """Mean kW by meter, then any kvar. The index is the local clock time at the start of each interval, and
    repeats when clocks go back.
    """
    notes: tuple[str, ...]
    name: str
    """The file, as messages call it."""
    step: pd.Timedelta
    utc: pd.DatetimeIndex | None
    """The index in UTC, if the file has offsets."""
    summary: dict[str, Any]
    """What was read, as `ccopf check` shows it."""
    is_filled: np.ndarray | None
    """Which values of the table fill a gap, if any does."""

    @property
    def kw(self) -> pd.DataFrame:
        return self.table.iloc[:, : self.summary["meters"]]


@dataclass(frozen=True, eq=False)
class MeterFile:
    """All that a file holds, in kW, and with its gaps: which of them matter depends on the meters used."""

    name: str
    kind: str
    layout: Layout
    readings: Readings
    units: list[str]
    """Those that the file was read in."""
    notes: list[str]

    @property
    def meters(self) -> pd.Index:
        return pd.Index(self.readings.kw_meters)

    @cached_property
    def mostly_empty(self) -> dict[str, str]:
        return gaps.mostly_empty(self.readings)

    def profile(self, meters: Collection[str] | None = None, fill: bool = False) -> Profile:
        notes, wanted = list(self.notes), set(self.meters if meters is None else meters)
        readings, counts, is_filled = gaps.without_gaps(self.name, self.readings, wanted, fill, notes)
        units.check_signs(self.name, readings, self.kind, notes)
        line, names = readings.timeline, readings.kw_meters
        kw = readings.values[:, : len(names)]
        summary = {
            "file": Path(self.name).name,
            "layout": self.layout,
            "meters": len(names),
            "meters_in_file": len(self.meters),
            "meters_with_kvar": len(readings.meters) - len(names),
            "names": names,
            "first": time_text(line.clock[0]),
            "last": time_text(line.clock[-1]),
            "step": step_text(line.step),
            "units": self.units,
            "times": len(kw),
            **counts,
            "mean_kw": float(kw.mean()),
            "peak_kw": float(kw.max()),
        }
        return Profile(
            table=pd.DataFrame(readings.values, to_index(line.clock), readings.meters, copy=False),
            notes=tuple(notes),
            name=self.name,
            step=pd.Timedelta(seconds=line.step),
            utc=to_index(line.elapsed) if line.is_utc else None,
            summary=summary,
            is_filled=is_filled,
        )


def read_meters(source: Path | pd.DataFrame, request: Request) -> MeterFile:
    """Read load or PV from a file, a folder of files, or a DataFrame, which is left unchanged."""
    if request.date_format:
        dates.stated_order(request.date_format)
    try:
        file = (
            _read_folder(source, request)
            if isinstance(source, Path) and source.is_dir()
            else _read(source, request)
        )
        if request.kind == "pv":
            return replace(file, readings=gaps.with_nights(file.name, file.readings, file.notes))
    except MemoryError:
        name = source if isinstance(source, Path) else f"the {request.kind} table"
        raise InputError(f"{name} does not fit in this machine's memory; keep fewer days or meters") from None
    return file


def _read(source: Path | pd.DataFrame, request: Request) -> MeterFile:
    sheet = units.with_units_out_of_cells(open_sheet(source, request))
    layout: Layout
    if public.is_ausgrid(sheet):
        layout, readings = "ausgrid", public.read_ausgrid(sheet, request)
    elif public.is_pecan_street(sheet):
        layout, readings = "pecan_street", public.read_pecan_street(sheet, request)
    elif public.is_pvgis(sheet):
        layout, readings = "wide", public.read_pvgis(sheet, request)
    elif intervals := days.interval_columns(sheet, request):
        layout, readings = "days", days.read_days(sheet, intervals, request)
    else:
        layout, readings = read_general(sheet := with_times(sheet, request), request)
    readings, read_in = units.to_kw(sheet, readings, request)
    units.drop_spikes(sheet, readings)
    layout = layout if sheet.header.is_named else "unnamed"
    return MeterFile(
        sheet.name, request.kind, layout, gaps.trimmed(sheet.name, readings), read_in, sheet.notes
    )


def _read_folder(path: Path, request: Request) -> MeterFile:
    files = {file: _read(file, request) for file in folder.files_in(path)}
    readings = folder.joined(path, {file: found.readings for file, found in files.items()})
    notes = folder.merged_notes(path, {file: found.notes for file, found in files.items()})
    read_in = np.unique([unit for found in files.values() for unit in found.units]).tolist()
    return MeterFile(str(path), request.kind, "folder", readings, read_in, notes)
