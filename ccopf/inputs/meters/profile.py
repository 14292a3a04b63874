"""Read one meter file from start to finish."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ccopf.inputs.meters import dates, folder, gaps, guess, public, reader, sources, units
from ccopf.inputs.meters.clock import step_text, time_text, to_index
from ccopf.inputs.meters.grid import Readings
from ccopf.inputs.meters.layout import Layout, Request
from ccopf.inputs.meters.table import Table
from cosim.errors import InputError


@dataclass(frozen=True, eq=False)
class Profile:
    """The meters of one file that a study uses, without gaps."""

    table: pd.DataFrame  # mean kW by meter, then any kvar, by the local clock time at each interval's start
    notes: tuple[str, ...]
    name: str  # the file, as messages call it
    step: pd.Timedelta
    utc: pd.DatetimeIndex | None  # the index in UTC, if the file has offsets or a zone
    summary: dict[str, Any]  # what was read, as `ccopf check` shows it
    is_filled: np.ndarray | None  # which values of the table fill a gap, if any does

    @property
    def kw(self) -> pd.DataFrame:
        return self.table.iloc[:, : self.summary["meters"]]


@dataclass(frozen=True, eq=False)
class MeterFile:
    """Every meter of a file, in kW. Gaps are still there, since only those of the meters in use matter."""

    name: str
    kind: str
    form: str  # "wide", "long", "days", "unnamed", "folder", "pecan_street" or "ausgrid"
    layout: dict[str, Any]  # the keys of the layout that was followed
    assumed: list[str]  # those keys that neither the user nor the file states
    readings: Readings
    units: list[str]  # those that the file was read in
    notes: list[str]
    may_be_totals: bool  # whether some readings, taken as kW, look like running totals
    uses_start: bool  # whether it lacks dates or their year, which `--start` then supplies

    @property
    def meters(self) -> pd.Index:
        return pd.Index(self.readings.meters)

    def profile(self, meters: Collection[str] | None = None, fill: bool = False) -> Profile:
        """The profile of `meters`, or of all. Times with a gap are dropped, unless `fill` can fill it."""
        name, notes = self.name, list(self.notes)
        readings = gaps.usable(name, self.readings, set(self.meters if meters is None else meters), notes)
        is_energy = any(unit.endswith("h") for unit in self.units) and not self.layout.get("running_total")
        gaps.check_steps(name, readings, is_energy, notes)
        readings, fills = gaps.filled(name, readings, notes) if fill else (readings, np.empty(0, bool))
        whole, dropped = gaps.whole_times(name, readings, fill, notes)
        readings = readings.only(whole)
        units.check_signs(name, readings, self.kind, notes)
        line, names = readings.timeline, readings.meters
        kw = readings.values[:, : len(names)]
        summary = {
            "file": Path(self.name).name,
            "layout": self.form,
            "layout_used": self.layout,
            "assumed": self.assumed,
            "meters": len(names),
            "meters_in_file": len(self.meters),
            "meters_with_kvar": len(readings.columns) - len(names),
            "names": names,
            "first": time_text(line.clock[0]),
            "last": time_text(line.clock[-1]),
            "step": step_text(line.step),
            "units": self.units,
            "times": len(kw),
            "dropped_times": dropped,
            "filled_readings": int(fills.sum()),
            "mean_kw": float(kw.mean()),
            "peak_kw": float(kw.max()),
        }
        table = pd.DataFrame(readings.values, to_index(line.clock), readings.columns, copy=False)
        step, utc = pd.Timedelta(seconds=line.step), to_index(line.elapsed) if line.is_utc else None
        return Profile(table, tuple(notes), name, step, utc, summary, fills[whole] if fills.any() else None)


def read_meters(source: Path | pd.DataFrame, request: Request) -> MeterFile:
    """Read load or PV from a file, a folder of files, or a DataFrame, which is left unchanged."""
    if request.date_format:
        dates.stated_order(request.date_format)
    try:
        is_folder = isinstance(source, Path) and source.is_dir()
        file = _read_folder(Path(source), request) if is_folder else _read(source, request)
        if request.kind == "pv":
            return replace(file, readings=gaps.with_nights(file.name, file.readings, file.notes))
    except MemoryError:
        name = source if isinstance(source, Path) else f"the {request.kind} table"
        raise InputError(f"{name} does not fit in this machine's memory; keep fewer days or meters") from None
    return file


def _read(source: Path | pd.DataFrame, request: Request) -> MeterFile:
    sheet, doubts = units.with_units_out_of_cells(sources.open_sheet(source, request)), []
    try:
        table, known = public.opened(sheet, request)
    except dates.AmbiguousDates as error:  # go on, to find any other doubts as well
        doubts, likeliest = [str(error)], request.layout.filled(dates=error.likeliest)
        table, known = public.opened(sheet, replace(request, layout=likeliest))
    layout = guess.guessed(table, known, doubts)
    readings, parts = reader.follow(table, layout)
    units.drop_spikes(sheet, readings)

    # Complete the layout with what only the readings could tell, where it is the same for them all.
    read_in = sorted({part.unit for part in parts if not part.is_kvar})
    are_totals = {part.is_total for part in parts if part.is_energy}
    ends = readings.timeline.labelled_by_end
    layout = layout.filled(unit=read_in[0] if len(read_in) == 1 else None, time_marks="end" if ends else None)
    layout = layout.filled(running_total=are_totals.pop() if len(are_totals) == 1 else None)
    guessed = {"unit": any(part.is_assumed for part in parts), "time_marks": ends and not table.stamps.label}
    return MeterFile(
        name=sheet.name,
        kind=request.kind,
        form=_form(table, layout),
        layout=layout.stated(),
        assumed=[key for key, is_guessed in guessed.items() if is_guessed],
        readings=readings,
        units=read_in,
        notes=sheet.notes,
        may_be_totals=any(part.may_be_total for part in parts),
        uses_start=table.stamps.uses_start,
    )


def _form(table: Table, layout: Layout) -> str:
    if not table.sheet.header.is_named:
        return "unnamed"
    if source := public.source_of(table.sheet):
        return "wide" if source == "pvgis" else source
    if table.intervals:
        return "days"
    return "long" if layout.meter or layout.rows else "wide"


def _read_folder(path: Path, request: Request) -> MeterFile:
    """Read every file in a folder. The folder's layout has the keys on which all its files agree."""
    files = {file: _read(file, request) for file in folder.files_in(path)}
    keep_names = bool(request.layout.meter)
    readings = folder.joined(path, {file: found.readings for file, found in files.items()}, keep_names)
    notes = folder.merged_notes(path, {file: found.notes for file, found in files.items()})
    first, *others = every = list(files.values())
    keys = {key: own for key, own in first.layout.items() if all(f.layout.get(key) == own for f in others)}
    if request.layout.meter is None:  # pasting a guessed meter would rename the meters
        keys.pop("meter", None)
    return MeterFile(
        name=str(path),
        kind=request.kind,
        form="folder",
        layout=keys,
        assumed=sorted({key for found in every for key in found.assumed}),
        readings=readings,
        units=sorted({unit for found in every for unit in found.units}),
        notes=notes,
        may_be_totals=any(found.may_be_totals for found in every),
        uses_start=any(found.uses_start for found in every),
    )
