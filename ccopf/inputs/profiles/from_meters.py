"""From a study's meter files to the devices' profiles: read, choose the meters, mend gaps, and align."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from ccopf.evaluation.rules import Rule
from ccopf.inputs.meters.alignment import align
from ccopf.inputs.meters.columns import KVAR
from ccopf.inputs.meters.layout import Request, Unclear, read_layout
from ccopf.inputs.meters.profile import MeterFile, Profile, read_meters
from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles.apart import measured_parts, peaks_seen, refilled
from ccopf.inputs.profiles.assign import (
    KINDS,
    NO_OUTPUT,
    Assignment,
    assign,
    by_map,
    devices_of,
    read_map,
    share_meters,
)
from ccopf.inputs.profiles.days import Days
from ccopf.inputs.profiles.source import Origin, Source
from ccopf.inputs.profiles.split import held_out_days
from ccopf.settings import Settings
from cosim import Feeder, InputError
from cosim.data.samples import Wiring
from cosim.errors import listing

OPTIONS: dict[str, Literal["load", "pv"]] = {"Load": "load", "PVSystem": "pv"}
_VANISHED = 0.1
"""An hour of the day has vanished if it keeps less than this share of the times that the fullest keeps."""


@dataclass(frozen=True)
class Metered:
    time: pd.DatetimeIndex
    sources: dict[str, Source]
    """By kind of device, for those that have a file."""
    summaries: dict[str, dict[str, Any]]
    """What was read of the "load" and the "pv"."""
    cautions: list[str]
    """Warnings for the verdict, if gaps and matching have removed much of the data."""
    days: Days
    depend_on_the_split: bool


def from_meters(
    feeder: Feeder, settings: Settings, rules: Sequence[Rule], shaped: Collection[str], notes: Notes
) -> Metered:
    """The profiles in a study's meter files. `shaped` devices have LoadShapes, and so share no meter."""
    if settings.pv is not None and feeder.inverters.empty:
        raise InputError(
            f"{feeder.path} has no inverter for the PV profiles to drive. Leave out pv (--pv), or give it "
            "some: a PVSystem in the file, or add_pv (--add-pv)."
        )
    if settings.map:
        table = read_map(settings.map)
        files = _read_files(settings, feeder, notes, frozenset(table["column"]))
        assigned = by_map(feeder, settings.map, table, files)
    else:
        files = _read_files(settings, feeder, notes)
        assigned = assign(feeder, files, settings, notes)
    if settings.share_meters:
        free = np.array([f"Load.{name}" not in shaped for name in feeder.loads.index])
        share_meters(feeder, files["Load"], assigned["Load"], free, settings.seed, notes)
    for kind, assignment in assigned.items():
        if not assignment.meter.any():
            raise InputError(
                f"{settings.map or files[kind].name} maps no {kind}, though a file is given for them."
            )

    fill = settings.gaps == "fill"
    profiles = {kind: file.profile(set(assigned[kind].meter), fill) for kind, file in files.items()}
    may_be_totals = {kind: file.may_be_totals for kind, file in files.items()}
    del files  # the meters that are not in use can take much memory
    tables = _aligned(profiles, settings, notes)
    time = next(iter(tables.values())).index
    cautions = _cautions(time, list(profiles.values()))
    notes.add(*cautions)

    has_fills = any(profile.is_filled is not None for profile in profiles.values())
    parts = measured_parts(profiles) if has_fills else {}
    # A day counts as filled if much of either file is.
    filled = np.max([1 - share.mean(axis=1) for share, _ in parts.values()], axis=0) if parts else None
    days = Days.of(time, [table.to_numpy() for table in tables.values()], filled)
    can_split = (settings.test_days or 0) < len(days.whole)  # if not, only a solve is refused
    held_out = days.dates[held_out_days(days, settings, rules)] if can_split else days.dates[:0]
    sources = {}
    for kind, table in tables.items():
        own_days = Days.of(time, [table.to_numpy().sum(axis=1)])  # the total shows a repeat as well
        if 2 * len(own_days.unique) < len(own_days.complete):
            notes.add(
                f"{profiles[kind].name}: most of its days repeat another exactly, so days that are held out "
                f"bring no new {OPTIONS[kind].replace('pv', 'PV')}."
            )
        if parts:
            table = refilled(table, parts[kind][1], held_out)
        wiring, values = _wired(feeder, kind, assigned[kind], table, profiles[kind], held_out)
        source = Source.of(Origin.METERS, values, wiring, Path(profiles[kind].name).name)
        sources[kind] = replace(source, may_be_totals=may_be_totals[kind])
    by_peaks = any(assignment.of_peak.any() for assignment in assigned.values())
    return Metered(time, sources, _summaries(profiles), cautions, days, has_fills or by_peaks)


def every_meter(settings: Settings, notes: Notes, feeder: Feeder | None = None) -> dict[str, dict[str, Any]]:
    """The summaries of all that the files hold, whether or not a device follows it."""
    files = _read_files(settings, feeder, notes)
    notes.add(*unused_options(settings))
    profiles = {kind: file.profile(fill=settings.gaps == "fill") for kind, file in files.items()}
    time = next(iter(_aligned(profiles, settings, notes).values())).index
    notes.add(*_cautions(time, list(profiles.values())))
    return _summaries(profiles)


def unused_options(settings: Settings) -> list[str]:
    """A warning for each layout, and for a start, that has no meter file to apply to."""
    warnings = [
        f"{option}_layout is not used, since the study has no {option} file."
        for option in OPTIONS.values()
        if getattr(settings, f"{option}_layout") and getattr(settings, option) is None
    ]
    if settings.start and settings.load is None and settings.pv is None:
        warnings.append("--start is ignored, since the study has no meter file.")
    return warnings


def _read_files(
    settings: Settings, feeder: Feeder | None, notes: Notes, mapped: frozenset[str] | None = None
) -> dict[str, MeterFile]:
    """The meter files, by kind of device. If both files are unclear, one error gives both layouts."""
    files, unclear = {}, []
    for kind, option in OPTIONS.items():
        if getattr(settings, option) is not None:
            try:
                files[kind] = read_file(settings, kind, feeder, mapped)
            except Unclear as error:
                unclear.append(error)
    if unclear:
        doubts, layouts = zip(*(error.args for error in unclear), strict=True)
        raise Unclear("\n".join(doubts), *layouts)
    if settings.start and not any(file.uses_start for file in files.values()):
        notes.add(
            "--start is ignored, since the meter files have dates. To start later, remove their first rows."
        )
    return files


def read_file(
    settings: Settings, kind: str, feeder: Feeder | None, mapped: frozenset[str] | None
) -> MeterFile:
    load, pv, option = settings.load, settings.pv, OPTIONS[kind]
    devices = frozenset(() if feeder is None else devices_of(feeder, kind))
    is_one_file = isinstance(load, Path) and isinstance(pv, Path) and load.resolve() == pv.resolve()
    request = Request(
        option,
        read_layout(getattr(settings, f"{option}_layout"), option),
        unit=getattr(settings, f"{option}_unit"),
        date_format=settings.date_format,
        time_label=settings.time_label,
        start=settings.start and pd.Timestamp(settings.start),
        step=settings.step and pd.Timedelta(settings.step),
        devices=devices,
        known_names=devices if mapped is None else mapped,
        gives_both=is_one_file or load is pv,
    )
    return read_meters(getattr(settings, option), request)


def _aligned(profiles: dict[str, Profile], settings: Settings, notes: Notes) -> dict[str, pd.DataFrame]:
    if settings.step and all(profile.step != pd.Timedelta(settings.step) for profile in profiles.values()):
        notes.add("--step is ignored, since the meter files have times. For a longer step, resample them.")
    *aligned, said = align(profiles.get("Load"), profiles.get("PVSystem"))
    notes.add(*said)
    return {kind: table for kind, table in zip(KINDS, aligned, strict=True) if table is not None}


def _summaries(profiles: dict[str, Profile]) -> dict[str, dict[str, Any]]:
    return {str(OPTIONS[kind]): profile.summary for kind, profile in profiles.items()}


def _cautions(time: pd.DatetimeIndex, profiles: list[Profile]) -> list[str]:
    """Cautions for the verdict, if under half of the first file's times are left, or some hours vanish."""
    first, step, cautions = profiles[0], max(profile.step for profile in profiles), []
    share = len(time) * (step / first.step) / (first.summary["times"] + first.summary["dropped_times"])
    if share < 0.5:
        cautions.append(
            f"Only {100 * share:.0f} % of the times in {Path(first.name).name} are left after gaps and "
            "matching, so the figures may not stand for the rest."
        )
    by_hour = np.bincount(time.hour, minlength=24)
    if step <= pd.Timedelta(hours=1) and len(hours := np.flatnonzero(by_hour < _VANISHED * by_hour.max())):
        stretches = np.split(hours, np.flatnonzero(np.diff(hours) > 1) + 1)
        when = listing([f"{stretch[0]:02}:00 to {stretch[-1] + 1:02}:00" for stretch in stretches])
        cautions.append(
            f"The profiles hold few or no times from {when}, so the figures say nothing of those hours."
        )
    return cautions


def _wired(
    feeder: Feeder,
    kind: str,
    assignment: Assignment,
    table: pd.DataFrame,
    profile: Profile,
    held_out: pd.DatetimeIndex,
) -> tuple[Wiring, np.ndarray]:
    """Each device's column and scale, and the values. A device with a mostly empty meter gets no column."""
    if NO_OUTPUT in assignment.meter:
        table = table.assign(**{NO_OUTPUT: 0.0})
    column, scale = table.columns.get_indexer(assignment.meter), assignment.scale.copy()
    if assignment.of_peak.any():
        peaks = peaks_seen(profile, held_out).reindex(assignment.meter[assignment.of_peak]).to_numpy(float)
        scale[assignment.of_peak] /= np.where(peaks > 0, peaks, 1.0)
    kvar = table.columns.get_indexer(assignment.meter + KVAR)
    if kind == "Load":  # load models 6 and 7 have a fixed kvar
        kvar[feeder.loads["kvar_per_kw"].isna().to_numpy()] = -1
    return Wiring(column, scale, Wiring(kvar, scale)), table.to_numpy()
