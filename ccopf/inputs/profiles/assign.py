"""Decide which device follows which column of a meter file: by name, by a map, or in order."""

from pathlib import Path

import numpy as np
import pandas as pd

from ccopf.files.tables import Faults, read_table
from ccopf.inputs.meters import Profile
from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles.source import Origin, Source
from ccopf.settings import Settings
from cosim import Feeder
from cosim.data.samples import Wiring, positions
from cosim.errors import InputError, listing, suggestion

KINDS = ("Load", "PVSystem")


def devices_of(feeder: Feeder, kind: str) -> pd.Index:
    return feeder.loads.index if kind == "Load" else feeder.inverters.index


def assign(
    feeder: Feeder,
    profiles: dict[str, Profile],
    frames: dict[str, pd.DataFrame],
    settings: Settings,
    notes: Notes,
) -> dict[str, Source]:
    """A source for each kind of device that has a file; `frames` are the profiles' kW on a common clock."""
    # The public layouts number their homes, so their columns rarely name a device.
    numbered = any(
        profile.layout in ("pecan_street", "ausgrid")
        and not profile.kw.columns.isin(devices_of(feeder, kind)).all()
        for kind, profile in profiles.items()
    )
    if settings.map:
        wirings = _by_map(feeder, settings.map, {kind: frame.columns for kind, frame in frames.items()})
    elif settings.in_order or numbered:
        if len(frames) == 2 and frames["PVSystem"].columns.isin(frames["Load"].columns).all():
            # A home without PV keeps its place in the order.
            frames = frames | {
                "PVSystem": frames["PVSystem"].reindex(columns=frames["Load"].columns, fill_value=0.0)
            }
        wirings = {k: _in_order(feeder, k, f.columns, profiles[k].name, notes) for k, f in frames.items()}
    else:
        wirings = {k: _by_name(feeder, k, f.columns, profiles[k].name) for k, f in frames.items()}
    return {
        k: Source.of(Origin.METERS, f.to_numpy(), wirings[k], Path(profiles[k].name).name)
        for k, f in frames.items()
    }


def _by_name(feeder: Feeder, kind: str, columns: pd.Index, file: str) -> Wiring:
    live = np.array([not feeder.grid.is_dead(kind, name) for name in columns], bool)
    wiring = Wiring.none(len(devices_of(feeder, kind)))
    try:
        wiring.column[positions(columns[live], devices_of(feeder, kind), f"{file}, columns", kind)] = (
            np.flatnonzero(live)
        )
    except InputError as error:
        raise InputError(f"{error} Rename the columns, or use --map or --in-order.") from None
    return wiring


def _in_order(feeder: Feeder, kind: str, columns: pd.Index, file: str, notes: Notes) -> Wiring:
    """The nth column drives the nth device.

    Loads named like an inverter come first, in the inverters' order, so a home's load and PV stay together.
    """
    devices = devices_of(feeder, kind)
    paired = feeder.inverters.index.intersection(devices, sort=False)
    order = devices.get_indexer(paired.append(devices.difference(paired, sort=False)))[: len(columns)]
    wiring = Wiring.none(len(devices))
    wiring.column[order] = np.arange(len(order))
    pairs = [f"{column} to {kind}.{devices[i]}" for column, i in zip(columns, order, strict=False)]
    spare = f"; {len(columns) - len(order)} are left over" if len(columns) > len(order) else ""
    notes.add(f"{file}: columns are assigned in order: {listing(pairs, 3)}{spare}.")
    return wiring


def _by_map(feeder: Feeder, path: Path, columns: dict[str, pd.Index]) -> dict[str, Wiring]:
    """Wirings by kind from a CSV of device,column,scale; `columns` holds those of each file that is given."""
    table = read_table(path, text=["device", "column"], numbers=["scale"], optional=["scale"])
    scales = table["scale"].fillna(1.0) if "scale" in table else pd.Series(1.0, table.index)
    wirings = {kind: Wiring.none(len(devices_of(feeder, kind))) for kind in KINDS}
    known = {f"{k}.{name}".lower(): (k, i) for k in KINDS for i, name in enumerate(devices_of(feeder, k))}
    faults, dead = Faults(path), {device.lower() for device in feeder.grid.dead_devices}
    for row, device, column in zip(
        table.index, table["device"].str.lower(), table["column"].str.lower(), strict=True
    ):
        if device not in known:
            if device not in dead:
                faults.add(
                    row, "device", f"'{device}' is no Load.x or PVSystem.y here ({suggestion(device, known)})"
                )
            continue
        kind, i = known[device]
        file = "load" if kind == "Load" else "pv"
        if kind not in columns:
            faults.add(row, "device", f"'{device}' needs a --{file} file")
        elif column not in columns[kind]:
            faults.add(
                row, "column", f"the {file} file has no '{column}' ({suggestion(column, columns[kind])})"
            )
        elif wirings[kind].column[i] >= 0:
            faults.add(row, "device", f"'{device}' is mapped twice")
        elif scales[row] < 0:
            faults.add(row, "scale", f"{scales[row]} is negative")
        else:
            wirings[kind].column[i], wirings[kind].scale[i] = columns[kind].get_loc(column), scales[row]
    faults.check()
    if unused := [kind for kind in columns if (wirings[kind].column < 0).all()]:
        raise InputError(f"{path} maps no {unused[0]}, though a file is given for them; add rows or drop it.")
    return wirings
