"""Add inverters to a compiled feeder without compiling it again. They are connected to existing nodes."""

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim.data.curves import Curves
from cosim.data.inverters import Capability, with_capability
from cosim.data.network import Leg, Sensors, probe_name
from cosim.data.own_settings import AsFiled, VoltWatt
from cosim.data.rules import VoltVar
from cosim.feeder.feeder import Feeder
from cosim.feeder.grid import Grid
from cosim.feeder.own_settings import OwnSettings
from cosim.opendss import edits
from cosim.opendss.engine import quoted

KVA_PER_KW = 1.1
"""The size of an inverter that we add. It leaves 42 % of the kVA for kvar at full sun."""


@dataclass(frozen=True)
class Terminals:
    """Where an inverter can be connected, as OpenDSS's properties and as legs between the grid's nodes."""

    bus: str
    phases: int
    conn: str
    kv: float
    legs: tuple[Leg, ...]


def terminals_of_loads(grid: Grid, names: Sequence[str]) -> list[Terminals]:
    """The terminals of these loads, rated for the voltage of their bus even where a load's kV is wrong."""
    legs: dict[str, list[Leg]] = {name: [] for name in names}
    for leg in grid.legs:
        if leg.kind == "Load" and leg.name in legs:
            legs[leg.name].append(leg)
    return [
        Terminals(
            load.bus,
            load.phases,
            load.conn,
            load.bus_kv,
            tuple(
                Leg("PVSystem", "", leg.start, leg.end, leg.rated_volts * load.bus_kv / load.kv, leg.share)
                for leg in legs[load.Index]
            ),
        )
        for load in grid.loads.loc[list(names)].itertuples()
    ]


def terminals_at_bus(grid: Grid, bus: str) -> list[Terminals]:
    """Terminals for each phase of a bus: to the neutral or ground, or between phases if it has neither."""
    probes, found = grid.probes, []
    for i in np.flatnonzero(np.array(probes.buses) == bus).tolist():
        (start, end), volts = probes.nodes[i].tolist(), float(probes.base_volts[i])
        leg = Leg("PVSystem", "", start, end, volts, 1.0)
        found.append(Terminals(probe_name(grid.nodes, start, end), 1, "wye", volts / 1000, (leg,)))
    return found


def with_inverters(
    feeder: Feeder, places: Sequence[Terminals], kw: np.ndarray, capability: Capability, volt_var: bool
) -> Feeder:
    """The feeder with a PV system of so many `kw` at each place, after the inverters that it has.

    It is as if the file had defined them, with this `capability`: at unity power factor, or with `volt_var`
    on the default curve. But the `master` and `unedited` scripts are still those of the file.
    """
    if not len(places):
        return feeder
    names = pd.Index([f"cosim_new_{i}" for i in range(len(places))], name="inverter")
    new = with_capability(_table(names, places, kw), capability)
    new["filed_watt_priority"] = ~new["kvar_priority"]
    legs = [replace(leg, name=name) for name, place in zip(names, places, strict=True) for leg in place.legs]
    commands = [*map(_definition, new.itertuples()), *edits.capability(new, capability)]

    larger, grid = copy.copy(feeder), copy.copy(feeder.grid)
    grid.inverters = pd.concat([grid.inverters, new]) if len(grid.inverters) else new
    grid.legs = (*grid.legs, *legs)
    grid.sensors = Sensors.of(grid.legs)
    larger.grid, larger.script = grid, feeder.script.then(commands)
    larger.own_settings = _settings_with(feeder.own_settings, new, Sensors.of(legs), volt_var)
    larger.fingerprint = hashlib.sha256(repr((feeder.fingerprint, commands, volt_var)).encode()).hexdigest()
    return larger


def _table(names: pd.Index, places: Sequence[Terminals], kw: np.ndarray) -> pd.DataFrame:
    """The new inverters, with the columns of `Grid.inverters`."""
    columns = {key: [getattr(place, key) for place in places] for key in ("bus", "phases", "conn", "kv")}
    return pd.DataFrame(columns, names).assign(
        **dict.fromkeys(("kw", "pmpp_kw", "max_kw"), kw),
        **dict.fromkeys(("kva", "max_kvar", "max_absorbed_kvar"), KVA_PER_KW * kw),
        **dict.fromkeys(("no_vars_below_kw", "full_vars_from_kw", "filed_no_vars_below_kw"), 0.0),
        kvar_priority=False,
        filed_pf_priority=False,
        pmpp_share=1.0,
        efficiency=None,
    )


def _definition(row: pd.Series) -> str:
    place = f"phases={row.phases} conn={row.conn} bus1={quoted(row.bus)} kV={row.kv!r}"
    size = f"Pmpp={row.pmpp_kw!r} kVA={row.kva!r} kvarMax={row.kva!r} kvarMaxAbs={row.kva!r}"
    return f"New PVSystem.{row.Index} {place} {size} {edits.INVERTER_BEHAVIOUR} kvar=0"


def _settings_with(own: OwnSettings, new: pd.DataFrame, sensors: Sensors, volt_var: bool) -> OwnSettings:
    """The file's settings, extended to the `new` inverters. Those have no Volt-Watt curve."""
    count, rule = len(new), own.rule
    # The default curve is in per unit of the kVA, and a rule scales its curves by the kvar limits.
    ratings = new.assign(max_kvar=new["kva"], max_absorbed_kvar=new["kva"])
    rule = AsFiled(
        kvar=np.append(rule.kvar, np.zeros(count)),
        kvar_per_kw=np.append(rule.kvar_per_kw, np.zeros(count)),
        control_mode=np.append(rule.control_mode, ["voltvar" if volt_var else ""] * count),
        curves=_joined_curves(rule.curves, VoltVar.default(count).curves),
        of_the_spare_kva=np.append(rule.of_the_spare_kva, np.zeros(count)).astype(bool),
        ratings={
            key: np.append(values, ratings[key].to_numpy(float)) for key, values in rule.ratings.items()
        },
    )
    volt_watt = own.volt_watt
    if volt_watt:
        never_curtailing = Curves(np.zeros((1, count)), np.ones((1, count)))
        volt_watt = VoltWatt(
            _joined_curves(volt_watt.curves, never_curtailing),
            np.append(volt_watt.base_kw, np.full(count, np.nan)),
            _joined_sensors(volt_watt.sensors, sensors),
        )
    return replace(own, rule=rule, sensors=_joined_sensors(own.sensors, sensors), volt_watt=volt_watt)


def _joined_curves(first: Curves, second: Curves) -> Curves:
    """Both sets of curves side by side. Curves with fewer points repeat their last one."""
    points = max(len(first.x), len(second.x))

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.hstack([part[np.minimum(np.arange(points), len(part) - 1)] for part in parts])

    return Curves(joined(first.x, second.x), joined(first.y, second.y))


def _joined_sensors(first: Sensors, second: Sensors) -> Sensors:
    # An `extremes` of 0 senses the mean of an inverter's legs, and not their highest or lowest.
    by_their_mean = np.zeros(len(second.first_legs), int)
    return Sensors(
        np.append(first.starts, second.starts),
        np.append(first.ends, second.ends),
        np.append(first.weights, second.weights),
        np.append(first.first_legs, len(first.starts) + second.first_legs),
        None if first.extremes is None else np.append(first.extremes, by_their_mean),
    )
