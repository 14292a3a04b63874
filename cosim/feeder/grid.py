"""The live part of a compiled feeder: its nodes, what to measure at them, and the devices on them."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from cosim.data.network import Branch, Leg, Probes, Sensors, assemble, bus_of, incidence
from cosim.errors import InputError, listing
from cosim.feeder.bases import Bases, Section
from cosim.feeder.devices import Devices, read_devices
from cosim.feeder.head import find_head, upstream_buses
from cosim.feeder.parallels import Parallels
from cosim.feeder.ratings import misfed_winding, read_ratings
from cosim.feeder.regulators import read_off_load_taps, read_regulators
from cosim.feeder.topology import ENERGISED_PU, Survey, idle_volts, read_sections
from cosim.opendss import edits
from cosim.opendss.branches import read_branches
from cosim.opendss.edits import BAND_PU
from cosim.opendss.engine import Engine, quoted

_TRACE = 1e-4
"""The share of each device and capacitor that the unloaded feeder keeps, so that no node is undefined."""
_LIGHT_LOAD = 0.1
"""A share of the loads that pulls an induced voltage down, but hardly changes a real one."""
_RATING_MISFIT = 1.12
"""A device is misrated beyond this ratio between its kV and its bus's. 13.8 and 12.47 kV are within it."""
_PHASE_PRESENT_PU = 0.6
"""Below this voltage at no load, a device has lost that phase."""
_USABLE_BAND_PU = (1.1 * BAND_PU[0], 0.93 * BAND_PU[1])
"""An inverter that sees this share of its kV at no load stays inside `BAND_PU` as the voltage varies."""
KV_ADVICE = "kV is line to line, except on a one-phase device, where it is the voltage across it"


class Grid:
    """The nodes and devices that a source reaches, read from an engine that has solved a snapshot.

    Nodes are referred to by their position in `nodes`, and ground by -1. "Idle" means at no load.
    `commands` give an engine the corrected voltage bases, and disable its dead sources of power.
    """

    def __init__(
        self,
        engine: Engine,
        states_bases: bool,
        nominal_volts: float | None,
        floating: frozenset[str],
        rated_at_the_default: Collection[str],
        metered: Collection[str],
    ) -> None:
        self.notes: list[str] = []
        self.commands: list[str] = []

        # 1. Solve the unloaded feeder, which shows the live nodes.
        devices, names = read_devices(engine), engine.node_names()
        branches, amps = read_branches(engine, names)
        buses_of = {b.name: list(dict.fromkeys(bus_of(names[i]) for i in b.nodes.tolist())) for b in branches}
        self.edges = sorted({(buses[0], bus) for buses in buses_of.values() for bus in buses[1:]})
        of_devices = _device_admittances(devices, len(names))
        siemens = _unloaded(branches, buses_of, len(names)) + _TRACE * of_devices
        live, volts = idle_volts(siemens, amps)
        self.idle_siemens = siemens[live][:, live]
        self.nodes: tuple[str, ...] = tuple(names[i] for i in live)
        self.idle_volts = np.append(volts, 0)
        position = defaultdict(lambda: -1, {old: new for new, old in enumerate(live.tolist())})
        legs = [replace(leg, start=position[leg.start], end=position[leg.end]) for leg in devices.legs]

        @cache
        def lightly_loaded_volts() -> np.ndarray:
            loaded = (siemens + _LIGHT_LOAD * of_devices)[live][:, live]
            return np.append(idle_volts(loaded, amps[live])[1], 0)

        # 2. Decide what to measure at each bus, and on which base.
        grounded, sections = read_sections(engine)
        bases = Bases(self._read_buses(engine), states_bases, sections, nominal_volts)
        for kind in ("Load", "PVSystem"):
            bases.add_customers(
                (self.bus_of_leg(leg), leg.rated_volts, self._idle_across(leg))
                for leg in legs
                if leg.kind == kind
            )
        survey = Survey(
            nodes=self.nodes,
            volts=self.idle_volts,
            loaded_volts=lightly_loaded_volts,
            grounded=grounded,
            returns={leg.end for leg in legs},
            earthed={bus_of(names[leg.start]) for leg in devices.legs if leg.end < 0},
            customers={
                end for leg in legs if leg.kind in ("Load", "PVSystem") for end in (leg.start, leg.end)
            },
            floating=floating,
            wired={position[i] for b in branches if not _is_capacitor(b) for i in b.nodes.tolist()},
            bases=bases,
        )
        self.probes: Probes = survey.probes()
        self._adopt(bases)

        # 3. Leave out what is dead, and warn of what is connected wrongly.
        self.dead_nodes = sorted(set(names).difference(self.nodes)) + survey.unpowered
        if self.dead_nodes:
            self.notes.append(f"These nodes are dead, and are not monitored: {listing(self.dead_nodes)}.")
        self._keep_live(devices, legs)
        self.sensors = Sensors.of(self.legs)
        self._check_windings(engine, sections)
        self._check_grounding(grounded)

        # 4. Read the equipment, and trace the way from the source to each bus.
        self.ratings = read_ratings(engine, rated_at_the_default)
        self.regulators = read_regulators(engine, self.nodes)
        self.off_load_taps = read_off_load_taps(engine)
        self.parallels = Parallels(engine, sections)
        self.transformer_buses = {
            branch.name.partition(".")[2]: buses_of[branch.name]
            for branch in branches
            if branch.name.startswith(("Transformer.", "AutoTrans."))
            and any(position[node] >= 0 for node in branch.nodes.tolist())
        }
        closed = {
            b.name: buses_of[b.name] for b in branches if len(buses_of[b.name]) == 1 or _conducts(b, names)
        }
        in_use = sorted((buses[0], bus) for buses in closed.values() for bus in buses[1:])
        self.upstream = upstream_buses(in_use, self.source_buses)
        customers = {self.bus_of_leg(leg) for leg in self.legs}
        self.head = find_head(closed, self.upstream, customers, set(self.probes.vuf_buses), metered)

    def position(self, bus: str, node: int) -> int:
        """Where the bus's node with this number stands in `nodes`; -1 for ground, or if it is dead."""
        return self._positions.get(f"{bus}.{node}", -1)

    def bus_of_leg(self, leg: Leg) -> str:
        return bus_of(self.nodes[max(leg.start, leg.end)])  # either end may be ground

    def is_three_phase(self, bus: str) -> bool:
        return bus in self._three_phases

    def phases_at(self, bus: str) -> list[int]:
        """The numbers of a three-phase bus's phases, rising."""
        return sorted(int(self.nodes[node].rpartition(".")[2]) for node in self._three_phases[bus])

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.nodes)}

    @cached_property
    def _three_phases(self) -> dict[str, list[int]]:
        return dict(zip(self.probes.vuf_buses, self.probes.vuf_nodes.tolist(), strict=True))

    def is_dead(self, kind: str, name: object) -> bool:
        """Whether the file has this device, but no source reaches it."""
        return any(device.lower() == f"{kind}.{name}".lower() for device in self.dead_devices)

    def _read_buses(self, engine: Engine) -> dict[str, float]:
        """Note the buses, and return the file's line-to-neutral base of each, in volts."""
        dss, bases = engine.dss, {}
        self.buses: tuple[str, ...] = tuple(bus.lower() for bus in dss.Circuit.AllBusNames())
        self.source_buses = {
            dss.CktElement.BusNames()[0].lower().split(".")[0] for _ in engine.each("Vsource")
        }
        self.pv_names = set(engine.names("PVSystem"))
        self.coordinates: dict[str, tuple[float, float]] = {}
        for i, bus in enumerate(self.buses):
            dss.Circuit.SetActiveBusi(i)
            bases[bus] = 1000 * dss.Bus.kVBase()
            if dss.Bus.Coorddefined():
                self.coordinates[bus] = (dss.Bus.X(), dss.Bus.Y())
        return bases

    def _adopt(self, bases: Bases) -> None:
        """Take over the chosen bases, with the commands that set those that differ from the file's."""
        self.base_volts = np.array([bases.volts.get(bus_of(name), 1.0) for name in self.nodes])
        self.notes += bases.notes()
        changed = {bus: volts for bus, volts in bases.volts.items() if volts != bases.in_file[bus]}
        if changed:
            self.commands.append("MakeBusList")  # a file that has solved nothing has no buses yet
        self.commands += [
            f"SetkVBase bus={quoted(bus)} kVLN={volts / 1000!r}" for bus, volts in changed.items()
        ]

    def _check_windings(self, engine: Engine, sections: Mapping[str, Section]) -> None:
        self.misfed = ""
        """A sentence on the transformer, if any, that leaves customers at quite the wrong voltage."""
        idle_pu = self.probes.voltage_pu(self.idle_volts)
        if self.dead_nodes or idle_pu.min() < ENERGISED_PU or idle_pu.max() > 1 / ENERGISED_PU:
            by_node = dict(zip(self.nodes, self.idle_volts[:-1], strict=True))
            self.misfed = misfed_winding(engine, by_node, sections)
        if self.misfed:
            self.notes.append(self.misfed)

    def _check_grounding(self, grounded: Collection[str]) -> None:
        self.ungrounded = {
            i for i in self.probes.nodes.ravel().tolist() if i >= 0 and self.nodes[i] not in grounded
        }
        """The live nodes that no conductor or winding ties to ground."""
        adrift = (leg.device for leg in self.legs if leg.end < 0 and leg.start in self.ungrounded)
        self.adrift = list(dict.fromkeys(adrift))
        """The devices that are connected between such a node and ground."""
        if self.adrift:
            self.notes.append(
                f"These devices are grounded, but in an ungrounded section: {listing(self.adrift)}. "
                "OpenDSS may not converge; connect them between phases, with conn=delta."
            )

    def _idle_across(self, leg: Leg) -> float:
        return float(abs(self.idle_volts[leg.start] - self.idle_volts[leg.end]))

    def _keep_live(self, devices: Devices, legs: Sequence[Leg]) -> None:
        """Fill the tables of devices, without those that are dead.

        A load is live if any voltage reaches it. A source of power needs every one of its phases.
        """
        bus_pu = dict(zip(self.probes.buses, self.probes.voltage_pu(self.idle_volts), strict=True))
        sees: dict[str, float] = defaultdict(float)  # by device: its bus's nominal voltage over its rating
        has_all_phases: dict[str, bool] = defaultdict(lambda: True)
        for leg in legs:
            volts = self._idle_across(leg)
            pu = volts / bus_pu.get(self.bus_of_leg(leg), 1.0) / leg.rated_volts
            sees[leg.device] = max(sees[leg.device], pu)
            has_all_phases[leg.device] &= volts > _PHASE_PRESENT_PU * self.base_volts[max(leg.start, leg.end)]
        self.dead_devices: list[str] = []
        for device, pu in sees.items():
            kind, name = device.split(".", 1)
            if kind == "Load":
                if not pu:
                    self.dead_devices.append(device)
            elif not has_all_phases[device]:
                self.dead_devices.append(device)
                self.commands.append(edits.edit(kind, name, "enabled=no"))
        if dead := set(self.dead_devices):
            self.notes.append(
                f"These devices see no voltage, and are left out: {listing(self.dead_devices)}."
            )
        misrated = {
            device: pu
            for device, pu in sees.items()
            if has_all_phases[device] and max(pu, 1 / pu) > _RATING_MISFIT
        }
        self._check_ratings(misrated)
        self.misrated = set(misrated)

        loads, inverters = devices.loads, devices.inverters
        # The kV that each load should have had; NaN where a phase is dead.
        names = [f"Load.{name}" for name in loads.index]
        factors = [misrated.get(name, 1.0) if has_all_phases[name] else np.nan for name in names]
        loads["bus_kv"] = loads["kv"] * factors
        self.loads: pd.DataFrame = loads.drop([n for n in loads.index if f"Load.{n}" in dead])
        self.inverters: pd.DataFrame = inverters.drop([n for n in inverters.index if f"PVSystem.{n}" in dead])
        self.sources: pd.DataFrame = devices.sources.drop(list(dead), errors="ignore")
        self.legs = tuple(leg for leg in legs if leg.device not in dead)

    def _check_ratings(self, misrated: dict[str, float]) -> None:
        """Warn of devices whose kV does not fit their bus, and refuse inverters that are far off."""
        described = {device: f"{device} (sees {pu:.2f} of its kV)" for device, pu in misrated.items()}
        low, high = _USABLE_BAND_PU
        outside = (device for device, pu in misrated.items() if not low < pu < high)
        wrong = [described[device] for device in outside if device.startswith("PVSystem.")]
        if wrong:
            raise InputError(
                f"OpenDSS would treat {listing(wrong)} as an impedance. Correct its kV: {KV_ADVICE}."
            )
        if misrated:
            self.notes.append(f"kV disagrees with the bus: {listing(list(described.values()))}. {KV_ADVICE}.")


def _conducts(branch: Branch, names: Sequence[str]) -> bool:
    """Whether the branch joins its buses. OpenDSS zeroes the mutual admittances of an open terminal."""
    buses = np.array([bus_of(names[i]) for i in branch.nodes])
    return bool(branch.siemens[buses[:, None] != buses].any())


def _unloaded(branches: Sequence[Branch], buses_of: Mapping[str, Sequence[str]], size: int) -> sparse.sparray:
    """The admittances with no device, and only a trace of each shunt capacitor."""
    idle = []
    for branch in branches:
        is_shunt_capacitor = _is_capacitor(branch) and len(buses_of[branch.name]) == 1
        idle.append(replace(branch, siemens=_TRACE * branch.siemens) if is_shunt_capacitor else branch)
    return assemble(idle, size)


def _device_admittances(devices: Devices, size: int) -> sparse.sparray:
    """The devices' admittances: each load as a resistor of its kVA, and any other device as one of 1 kVA."""
    kva = np.hypot(devices.loads["kw"].astype(float), devices.loads["kvar"].astype(float)).to_dict()
    rated = [
        (max(kva[leg.name], 1.0) if leg.kind == "Load" else 1.0, leg.rated_volts) for leg in devices.legs
    ]
    siemens = np.array([1000 * power / volts**2 for power, volts in rated], float)
    across = incidence(devices.legs, size)
    return across.T @ sparse.diags_array(siemens) @ across


def _is_capacitor(branch: Branch) -> bool:
    return branch.name.startswith("Capacitor.")
