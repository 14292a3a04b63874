"""The live part of a compiled feeder: its nodes, what to measure at them, and the devices on them."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from cosim.data.network import Branch, Leg, Sensors, assemble, bus_of, incidence
from cosim.errors import InputError, listing
from cosim.feeder.bases import Bases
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
"""Of each device and capacitor. It keeps their nodes defined, and leaves the feeder nearly unloaded."""
_LIGHT_LOAD = 0.1
_RATING_MISFIT = 1.12
KV_ADVICE = "kV is line to line, except on a one-phase device, where it is the voltage across it"


class Grid:
    """Read from an engine that has solved a snapshot. `commands` bring an engine into line with it."""

    def __init__(
        self,
        engine: Engine,
        states_bases: bool,
        nominal_volts: float | None,
        floating: frozenset[str],
        given_amps: Collection[str],
        metered: Collection[str],
    ) -> None:
        self.notes: list[str] = []
        self.commands: list[str] = []
        devices, names = read_devices(engine), engine.node_names()
        branches, amps = read_branches(engine, names)
        joined = [list(dict.fromkeys(bus_of(names[i]) for i in branch.nodes)) for branch in branches]
        self.edges = sorted({(buses[0], bus) for buses in joined for bus in buses[1:]})
        of_devices = _device_admittances(devices, len(names))
        siemens = _unloaded(branches, joined, len(names)) + _TRACE * of_devices
        live, volts = idle_volts(siemens, amps)
        self.idle_siemens = siemens[live][:, live]
        self.nodes: tuple[str, ...] = tuple(names[i] for i in live)
        self.idle_volts = np.append(volts, 0)

        number = defaultdict(lambda: -1, {int(old): new for new, old in enumerate(live)})
        legs = [replace(leg, start=number[leg.start], end=number[leg.end]) for leg in devices.legs]
        grounded, sections = read_sections(engine)
        bases = Bases(self._read_buses(engine), states_bases, sections, nominal_volts)
        for kind in ("Load", "PVSystem"):
            bases.add_customers(
                (bus_of(self.nodes[max(g.start, g.end)]), g.rated_volts, self._idle_across(g))
                for g in legs
                if g.kind == kind
            )
        survey = Survey(
            self.nodes,
            self.idle_volts,
            np.append(idle_volts((siemens + _LIGHT_LOAD * of_devices)[live][:, live], amps[live])[1], 0),
            grounded,
            returns={leg.end for leg in legs},
            earthed={bus_of(names[leg.start]) for leg in devices.legs if leg.end < 0},
            customers={end for g in legs if g.kind in ("Load", "PVSystem") for end in (g.start, g.end)},
            floating=floating,
            wired={number[i] for b in branches if not _is_capacitor(b) for i in b.nodes.tolist()},
            bases=bases,
        )
        self.probes = survey.probes()
        self.base_volts = np.array([bases.volts.get(bus_of(name), 1.0) for name in self.nodes])
        self.notes += bases.notes()
        changed = {bus: volts for bus, volts in bases.volts.items() if volts != bases.in_file[bus]}
        if changed:
            self.commands.append("MakeBusList")  # a file that has solved nothing has no buses yet
        self.commands += [
            f"SetkVBase bus={quoted(bus)} kVLN={volts / 1000!r}" for bus, volts in changed.items()
        ]
        self.dead_nodes = sorted(set(names).difference(self.nodes)) + survey.unpowered
        if self.dead_nodes:
            self.notes.append(f"These nodes are dead, and are not monitored: {listing(self.dead_nodes)}.")
        self._keep_live(devices, legs)
        idle_pu = self.probes.voltage_pu(self.idle_volts)
        self.misfed = ""
        """A sentence on the transformer, if any, that leaves customers at quite the wrong voltage."""
        if self.dead_nodes or idle_pu.min() < ENERGISED_PU or idle_pu.max() > 1 / ENERGISED_PU:
            self.misfed = misfed_winding(engine, dict(zip(self.nodes, volts, strict=True)), sections)
        if self.misfed:
            self.notes.append(self.misfed)
        self.sensors = Sensors.of(self.legs)
        self.ungrounded = {
            i for i in self.probes.nodes.ravel().tolist() if i >= 0 and self.nodes[i] not in grounded
        }
        """The live nodes that no conductor or winding ties to ground."""
        adrift = (leg.device for leg in self.legs if leg.end < 0 and leg.start in self.ungrounded)
        self.adrift = list(dict.fromkeys(adrift))
        if self.adrift:
            self.notes.append(
                f"These devices are grounded, but in an ungrounded section: {listing(self.adrift)}. "
                "OpenDSS may not converge; connect them between phases, with conn=delta."
            )
        self.ratings = read_ratings(engine, given_amps)
        self.regulators = read_regulators(engine, self.nodes)
        self.off_load_taps = read_off_load_taps(engine)
        self.parallels = Parallels(engine, sections)
        self.transformer_buses = {
            branch.name.partition(".")[2]: buses
            for branch, buses in zip(branches, joined, strict=True)
            if branch.name.startswith(("Transformer.", "AutoTrans."))
            and any(number[node] >= 0 for node in branch.nodes.tolist())
        }
        closed = {
            branch.name: buses
            for branch, buses in zip(branches, joined, strict=True)
            if len(buses) == 1 or _conducts(branch, names)
        }
        in_use = sorted((buses[0], bus) for buses in closed.values() for bus in buses[1:])
        self.upstream = upstream_buses(in_use, self.source_buses)
        self.head = find_head(
            closed,
            self.upstream,
            {bus_of(self.nodes[max(leg.start, leg.end)]) for leg in self.legs},
            set(self.probes.vuf_buses),
            metered,
        )

    def position(self, bus: str, node: int) -> int:
        """Of the node with this number among `nodes`; -1 for ground, or if it is dead."""
        return self._positions.get(f"{bus}.{node}", -1)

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

    def _idle_across(self, leg: Leg) -> float:
        return float(abs(self.idle_volts[leg.start] - self.idle_volts[leg.end]))

    def _keep_live(self, devices: Devices, legs: Sequence[Leg]) -> None:
        """A load stays while any voltage reaches it. A source of power needs every one of its phases."""
        level = dict(zip(self.probes.buses, self.probes.voltage_pu(self.idle_volts), strict=True))
        sees: dict[str, float] = defaultdict(float)  # its bus's nominal voltage, over its own rating
        whole: dict[str, bool] = defaultdict(lambda: True)
        for leg in legs:
            node, volts = max(leg.start, leg.end), self._idle_across(leg)
            pu = volts / level.get(bus_of(self.nodes[node]), 1.0) / leg.rated_volts
            sees[leg.device] = max(sees[leg.device], pu)
            whole[leg.device] &= volts > 0.6 * self.base_volts[node]
        self.dead_devices = [d for d in sees if not (sees[d] if d.startswith("Load.") else whole[d])]
        if dead := set(self.dead_devices):
            self.notes.append(
                f"These devices see no voltage, and are left out: {listing(self.dead_devices)}."
            )
            sources = (device.split(".", 1) for device in self.dead_devices if not device.startswith("Load."))
            self.commands += [edits.edit(kind, name, "enabled=no") for kind, name in sources]
        misrated = {d: pu for d, pu in sees.items() if whole[d] and max(pu, 1 / pu) > _RATING_MISFIT}
        self._check_ratings(misrated)
        self.misrated = set(misrated)

        loads, inverters = devices.loads, devices.inverters
        # The kV that each load should have had; NaN where a phase is dead.
        factors = [misrated.get(f"Load.{n}", 1.0) if whole[f"Load.{n}"] else np.nan for n in loads.index]
        loads["bus_kv"] = loads["kv"] * factors
        self.loads: pd.DataFrame = loads.drop([n for n in loads.index if f"Load.{n}" in dead])
        self.inverters: pd.DataFrame = inverters.drop([n for n in inverters.index if f"PVSystem.{n}" in dead])
        self.sources: pd.DataFrame = devices.sources.drop(list(dead), errors="ignore")
        self.legs = tuple(leg for leg in legs if leg.device not in dead)

    def _check_ratings(self, misrated: dict[str, float]) -> None:
        described = {device: f"{device} (sees {pu:.2f} of its kV)" for device, pu in misrated.items()}
        outside = (device for device, pu in misrated.items() if not 1.1 * BAND_PU[0] < pu < 0.93 * BAND_PU[1])
        if wrong := [described[device] for device in outside if device.startswith("PVSystem.")]:
            raise InputError(
                f"OpenDSS would treat {listing(wrong)} as an impedance. Correct its kV: {KV_ADVICE}."
            )
        if misrated:
            self.notes.append(f"kV disagrees with the bus: {listing(list(described.values()))}. {KV_ADVICE}.")


def _conducts(branch: Branch, names: Sequence[str]) -> bool:
    """Whether it joins its buses. OpenDSS zeroes the mutual admittances of an open terminal."""
    buses = np.array([bus_of(names[i]) for i in branch.nodes])
    return bool(branch.siemens[buses[:, None] != buses].any())


def _unloaded(branches: Sequence[Branch], joined: list[list[str]], size: int) -> sparse.sparray:
    """The admittances with no device, and only a trace of each shunt capacitor."""
    idle = (
        replace(branch, siemens=_TRACE * branch.siemens)
        if _is_capacitor(branch) and len(buses) == 1
        else branch
        for branch, buses in zip(branches, joined, strict=True)
    )
    return assemble(idle, size)


def _device_admittances(devices: Devices, size: int) -> sparse.sparray:
    """Each load as a resistor of its kVA, and any other device as one of 1 kVA."""
    kva = np.hypot(devices.loads["kw"].astype(float), devices.loads["kvar"].astype(float)).to_dict()
    rated = [
        (max(kva[leg.name], 1.0) if leg.kind == "Load" else 1.0, leg.rated_volts) for leg in devices.legs
    ]
    siemens = np.array([1000 * power / volts**2 for power, volts in rated], float)
    across = incidence(devices.legs, size)
    return across.T @ sparse.diags_array(siemens) @ across


def _is_capacitor(branch: Branch) -> bool:
    return branch.name.startswith("Capacitor.")
