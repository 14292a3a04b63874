"""Decide which device follows which meter: by name, by a map, in order, or shared."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ccopf.files.faults import Faults
from ccopf.files.tables import read_table
from ccopf.inputs.meters.columns import stem
from ccopf.inputs.meters.profile import MeterFile
from ccopf.inputs.notes import Notes
from ccopf.settings import Settings
from cosim import Feeder
from cosim.errors import InputError, listing, suggestion

KINDS = ("Load", "PVSystem")
NO_OUTPUT = "No output"
"""In place of a meter, for the inverter of a home that has no PV. Meters' names are in lower case."""


class NothingMatches(InputError):
    """A file was read, but none of its meters names a device."""


@dataclass(frozen=True)
class Assignment:
    """Which meter each device of one kind follows, and at what scale. Arrays are by device."""

    meter: np.ndarray
    """The meter's name, or "" for none."""
    scale: np.ndarray
    of_peak: np.ndarray
    """Whether the scale is the device's kW at the meter's highest reading."""

    @classmethod
    def none(cls, devices: int) -> "Assignment":
        return cls(np.full(devices, "", object), np.ones(devices), np.zeros(devices, bool))


def devices_of(feeder: Feeder, kind: str) -> pd.Index:
    return feeder.loads.index if kind == "Load" else feeder.inverters.index


def read_map(path: Path) -> pd.DataFrame:
    table = read_table(path, text=["device", "column"], numbers=["scale"], optional=["scale"])
    scale = table["scale"].fillna(1.0) if "scale" in table else 1.0
    return table.assign(device=table["device"].str.lower(), column=table["column"].str.lower(), scale=scale)


def assign(
    feeder: Feeder, files: dict[str, MeterFile], settings: Settings, notes: Notes
) -> dict[str, Assignment]:
    """Assign meters without a map, for each kind of device that has a file."""
    # The public sources number their homes, so their columns rarely name a device.
    are_numbered = any(
        file.form in ("pecan_street", "ausgrid") and not file.meters.isin(devices_of(feeder, kind)).all()
        for kind, file in files.items()
    )
    in_order, assigned = settings.in_order or are_numbered, {}
    load, pv = files.get("Load"), files.get("PVSystem")

    if load is not None:
        if in_order or load.form == "unnamed":
            assigned["Load"] = _in_order(feeder, "Load", load.meters, load, notes)
        elif settings.share_meters and not _named(feeder, "Load", load):
            assigned["Load"] = Assignment.none(len(feeder.loads))  # its meters are there only to be shared
        else:
            assigned["Load"] = _by_name(feeder, "Load", load, notes)

    if pv is not None:
        is_one_home = are_numbered or (in_order and len(feeder.inverters) == 1)
        if load is not None and in_order and pv.form != "unnamed" and pv.meters.isin(load.meters).all():
            assigned["PVSystem"] = _with_their_homes(feeder, load.meters, pv, notes)
        elif len(pv.meters) == 1 and not is_one_home and not _named(feeder, "PVSystem", pv):
            assigned["PVSystem"] = _one_for_all(feeder, pv, notes)
        elif in_order or pv.form == "unnamed":
            assigned["PVSystem"] = _in_order(feeder, "PVSystem", pv.meters, pv, notes)
        else:
            assigned["PVSystem"] = _by_name(feeder, "PVSystem", pv, notes)
    return assigned


def _with_their_homes(feeder: Feeder, homes: pd.Index, pv: MeterFile, notes: Notes) -> Assignment:
    """Assign PV meters in the order of the load file's `homes`. A home without PV keeps its place."""
    assignment = _in_order(feeder, "PVSystem", homes, pv, notes)
    without_pv = [*homes.difference(pv.meters), *pv.readings.mostly_empty]
    assignment.meter[np.isin(assignment.meter, without_pv)] = NO_OUTPUT
    return assignment


def share_meters(
    feeder: Feeder, file: MeterFile, loads: Assignment, free: np.ndarray, seed: int, notes: Notes
) -> None:
    """Give each `free` load one of the file's meters, in place. No meter repeats until all are used."""
    empty, kw = file.readings.mostly_empty, feeder.loads["kw"].to_numpy(float)
    peaks = np.fmax.reduce(file.readings.values[:, : len(file.meters)], axis=0)
    usable = [
        meter for meter, peak in zip(file.meters, peaks, strict=True) if meter not in empty and peak > 0
    ]
    which = np.flatnonzero(free & (kw > 0) & ((loads.meter == "") | np.isin(loads.meter, list(empty))))
    if usable and len(which):
        rng = np.random.default_rng([seed, 3])
        loads.meter[which] = rng.permutation(np.resize(rng.permutation(usable), len(which))).tolist()
        loads.scale[which], loads.of_peak[which] = kw[which], True
        pairs = [f"{loads.meter[i]} to Load.{feeder.loads.index[i]}" for i in which]
        notes.add(
            f"{file.name}: {len(which):,} loads share its meters, each scaled so that its highest value is "
            f"the load's kW: {listing(pairs, 3)}."
        )


def _named(feeder: Feeder, kind: str, file: MeterFile) -> dict[str, int]:
    """The meters that name a device, as "h1", "Load.h1" or "h1_load" do, with that device's position."""
    number = {str(name).lower(): i for i, name in enumerate(devices_of(feeder, kind))}
    found = {}
    for meter in file.meters:
        spellings = meter, meter.removeprefix(f"{kind.lower()}."), stem(meter)
        name = next((spelling for spelling in spellings if spelling in number), None)
        if name is not None and (name == meter or name not in file.meters):
            found[meter] = number[name]
    return found


def _by_name(feeder: Feeder, kind: str, file: MeterFile, notes: Notes) -> Assignment:
    devices, named = devices_of(feeder, kind), _named(feeder, kind, file)
    assignment = Assignment.none(len(devices))
    for meter, i in named.items():
        if assignment.meter[i]:
            raise InputError(
                f"{file.name}: '{assignment.meter[i]}' and '{meter}' both name {kind}.{devices[i]}; "
                "choose with --map."
            )
        assignment.meter[i] = meter
    surplus = [meter for meter in file.meters if meter not in named and not feeder.grid.is_dead(kind, meter)]
    with_hints = [f"'{meter}' ({suggestion(meter, devices)})" for meter in surplus[:3]]
    described = listing(with_hints + surplus[3:], 3)
    if surplus and not named:
        other_ways = "--map or --in-order or --share-meters" if kind == "Load" else "--map or --in-order"
        raise NothingMatches(
            f"{file.name}: no column names a {kind} of the feeder: {described}. Use {other_ways}."
        )
    if surplus:
        notes.add(f"{file.name}: these columns name no {kind} of the feeder: {described}.")
    return assignment


def _one_for_all(feeder: Feeder, file: MeterFile, notes: Notes) -> Assignment:
    inverters, (meter,) = feeder.inverters, file.meters
    notes.add(
        f"{file.name}: its one column, '{meter}', names no inverter, so it drives them all, scaled so that "
        "its highest value is each one's rated kW. For other scales, use --map."
    )
    count = len(inverters)
    return Assignment(
        np.full(count, meter, object), inverters["max_kw"].to_numpy(float), np.ones(count, bool)
    )


def _in_order(feeder: Feeder, kind: str, meters: pd.Index, file: MeterFile, notes: Notes) -> Assignment:
    """The nth meter drives the nth device.

    Loads named like an inverter come first, in the inverters' order, so a home's load and PV stay together.
    """
    devices = devices_of(feeder, kind)
    paired = feeder.inverters.index.intersection(devices, sort=False)
    order = devices.get_indexer(paired.append(devices.difference(paired, sort=False)))[: len(meters)]
    assignment = Assignment.none(len(devices))
    assignment.meter[order] = meters[: len(order)]
    pairs, crossed = [], []
    for meter, device in zip(meters, devices[order], strict=False):
        pairs.append(f"{meter} to {kind}.{device}")
        if meter in devices and meter != device:
            crossed.append(pairs[-1])
    spare = f"; {len(meters) - len(order)} are left over" if len(meters) > len(order) else ""
    notes.add(f"{file.name}: columns are assigned in order: {listing(pairs, 3)}{spare}.")
    if crossed:
        notes.add(
            f"{file.name}: in order, columns go to other devices than they name: {listing(crossed, 3)}."
        )
    return assignment


def by_map(
    feeder: Feeder, path: Path, table: pd.DataFrame, files: dict[str, MeterFile]
) -> dict[str, Assignment]:
    """Assign meters as a map says. `table` is what `read_map` found at `path`."""
    assigned = {kind: Assignment.none(len(devices_of(feeder, kind))) for kind in files}
    known = {f"{k}.{name}".lower(): (k, i) for k in KINDS for i, name in enumerate(devices_of(feeder, k))}
    faults, dead = Faults(path), {device.lower() for device in feeder.grid.dead_devices}
    for row, device, column, scale in table[["device", "column", "scale"]].itertuples():
        if device not in known:
            if device not in dead:
                hint = suggestion(device, known)
                faults.add(row, "device", f"'{device}' is not a Load.name or PVSystem.name here ({hint})")
            continue
        kind, i = known[device]
        file = "load" if kind == "Load" else "pv"
        if kind not in files:
            faults.add(row, "device", f"'{device}' needs a --{file} file")
        elif column not in (meters := files[kind].meters):
            faults.add(row, "column", f"the {file} file has no '{column}' ({suggestion(column, meters)})")
        elif counts := files[kind].readings.mostly_empty.get(column):
            faults.add(row, "column", f"'{column}' is mostly empty, with readings at {counts}; map another")
        elif assigned[kind].meter[i]:
            faults.add(row, "device", f"'{device}' is mapped twice")
        elif scale < 0:
            faults.add(row, "scale", f"{scale} is negative")
        else:
            assigned[kind].meter[i], assigned[kind].scale[i] = column, scale
    faults.check()
    return assigned
