"""A feeder, as OpenDSS compiles it."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from cosim import edits
from cosim.devices import BAND_PU, Devices, Leg, read_devices
from cosim.engine import Engine, quoted
from cosim.errors import InputError, listing, suggestion
from cosim.network import Probes, assemble, incidence, read_branches
from cosim.script import Gatherer, Script
from cosim.topology import Survey, idle_volts, read_sections

_IDLE_LOAD = 0.02
_RATING_MISFIT = 1.12
_SOLVER_OPTIONS = (
    "Set Mode=snapshot LoadModel=powerflow Algorithm=normal Year=0 MaxIterations=200 MaxControlIter=500"
)


class Feeder:
    """A compiled .dss file. It holds no engine, so it can be shared between threads and pickled.

    `commands` are OpenDSS commands to run after the file. The public attributes are `path`, the tables
    `loads` and `inverters`, and `notes`, which are warnings about the file.
    """

    def __init__(self, path: str | os.PathLike[str], *, commands: Iterable[str] = ()) -> None:
        self.path = Path(path)
        gathered = Gatherer()
        gathered.read(self.path)
        self.notes: list[str] = gathered.notes
        self.sha256 = gathered.sha256
        self.unedited = Script(tuple(gathered.commands), gathered.files).then(list(commands))
        self.script = self.unedited
        engine = self.script.start()
        if not engine.dss.Basic.NumCircuits():
            raise InputError(f"{self.path}: the file defines no circuit; name the feeder's master file.")
        try:
            self._inspect(engine)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        text = "\n".join(command for command, _ in self.script.commands)
        self.fingerprint = hashlib.sha256(text.encode()).hexdigest()

    def __repr__(self) -> str:
        return f"Feeder({str(self.path)!r}: {len(self.nodes)} nodes, {len(self.inverters)} inverters)"

    def is_dead(self, kind: str, name: object) -> bool:
        """Whether the file has this device, but no source reaches it."""
        return any(device.lower() == f"{kind}.{name}".lower() for device in self.dead_devices)

    def probes(self, monitor: str = "customers", exclude: Iterable[str] = ()) -> Probes:
        """The voltages to hold within limits, and the three-phase buses whose unbalance counts."""
        if monitor not in ("customers", "all"):
            raise InputError(f"monitor must be 'customers' or 'all', not {monitor!r}.")
        excluded = {str(bus).strip().lower() for bus in exclude}
        if unknown := sorted(excluded.difference(self.buses)):
            hint = suggestion(unknown[0], self.buses)
            raise InputError(f"exclude: {self.path} has no bus {listing(unknown)} ({hint}).")
        every, outside = self.all_probes, excluded | self.source_buses
        if monitor == "all":
            watched = set(every.buses) - outside
        else:
            watched = {
                spec.partition(".")[0] for spec in (*self.loads["bus"], *self.inverters["bus"])
            } - excluded
        kept = [i for i, bus in enumerate(every.buses) if bus in watched]
        three = [i for i, bus in enumerate(every.vuf_buses) if bus not in outside]
        if not kept:
            raise InputError(f"{self.path}: no node is left to monitor; change monitor or exclude.")
        return Probes(
            tuple(every.names[i] for i in kept),
            tuple(every.buses[i] for i in kept),
            every.nodes[kept],
            every.base_volts[kept],
            tuple(every.vuf_buses[i] for i in three),
            every.vuf_nodes[three],
        )

    def _apply(self, engine: Engine, commands: list[str]) -> None:
        engine.run(commands)
        self.script = self.script.then(commands)

    def _inspect(self, engine: Engine) -> None:
        dss = engine.dss
        self.controls_off: bool = dss.Solution.ControlMode() == -1
        self.frequency_hz: float = dss.Solution.Frequency()
        self.grid_controls = [(kind, name) for kind in edits.GRID_CONTROLS for name in engine.each(kind)]
        kinds = [name.partition(".")[0] for name in dss.Circuit.AllElementNames()]
        self.elements = {
            kind: count for kind in dict.fromkeys(kinds) if (count := len(list(engine.each(kind))))
        }
        self._note_what_is_overridden(engine)
        self.behaviour = edits.behaviour(engine)
        self._apply(engine, [*self.behaviour, _SOLVER_OPTIONS])
        # Switch controls and storage dispatch act once, in this solve; then they rest.
        if not self.controls_off and any(any(engine.each(kind)) for kind in edits.OTHER_CONTROLS):
            self._apply(engine, ["Set ControlMode=static", "Solve"])
        self._apply(engine, ["Set ControlMode=off"])
        converged = engine.solve() or engine.solve([1e-4])  # all that regulating generators may reach
        if regulating := edits.regulating_generators(engine):
            names = listing([f"Generator.{name}" for name in regulating])
            if not converged:
                raise InputError(f"OpenDSS does not converge with {names} regulating voltage; use model=1.")
            self.notes.append(f"{names} (model=3) keep the kvar of the file's solution, and do not regulate.")
            self.behaviour += regulating.values()
            self._apply(engine, list(regulating.values()))
        self._apply(engine, edits.steady(engine))
        engine.solve()
        self.file_states = edits.control_states(engine)
        self.buses: tuple[str, ...] = tuple(bus.lower() for bus in dss.Circuit.AllBusNames())
        self.source_buses = {
            dss.CktElement.BusNames()[0].lower().partition(".")[0] for _ in engine.each("Vsource")
        }
        self._survey(engine, read_devices(engine))

    def _note_what_is_overridden(self, engine: Engine) -> None:
        for kinds, fate in (
            (edits.INVERTER_CONTROLS, "Setpoints take the place of these inverter controls"),
            (edits.OTHER_CONTROLS[:3], "These dispatch controls rest, so their devices keep one power"),
        ):
            if names := [f"{kind}.{name}" for kind in kinds for name in engine.each(kind)]:
                self.notes.append(f"{fate}: {listing(names)}.")
        if engine.dss.Solution.Year() > 1:
            self.notes.append("The file sets Year, but load growth is not applied; use LoadMult.")

    def _survey(self, engine: Engine, devices: Devices) -> None:
        """Keep the live nodes and their devices, and decide what to measure."""
        names = engine.node_names()
        branches, amps = read_branches(engine, names)
        # A trace of load pulls a conductor that is cut off down to zero, and leaves the rest near nominal.
        kva = np.hypot(devices.loads["kw"].astype(float), devices.loads["kvar"].astype(float)).to_dict()
        drawn = [
            _IDLE_LOAD * 1000 * max(kva[g.name], 1e-3) if g.kind == "Load" else 0.02 for g in devices.legs
        ]
        siemens = [
            watts * leg.share / leg.rated_volts**2 for watts, leg in zip(drawn, devices.legs, strict=True)
        ]
        across = incidence(devices.legs, len(names))
        node_bus = [name.rpartition(".")[0] for name in names]
        ends = [[node_bus[i] for i in branch.nodes] for branch in branches]
        self.edges = sorted({(buses[0], bus) for buses in ends for bus in buses if bus != buses[0]})
        idle = (
            replace(b, siemens=_IDLE_LOAD * b.siemens)
            if b.name.startswith("Capacitor.") and len(set(at)) == 1
            else b
            for b, at in zip(branches, ends, strict=True)
        )
        y = assemble(idle, len(names)) + across.T @ sparse.diags_array(np.array(siemens, float)) @ across
        live, volts = idle_volts(y, amps)
        self.nodes: tuple[str, ...] = tuple(names[i] for i in live)
        self.idle_volts = np.append(volts, 0)
        renumber = {-1: -1} | {int(old): new for new, old in enumerate(live)}
        legs = [
            replace(g, start=renumber.get(g.start, -1), end=renumber.get(g.end, -1)) for g in devices.legs
        ]

        file_kv, coordinates = {}, {}
        for i, bus in enumerate(self.buses):
            engine.dss.Circuit.SetActiveBusi(i)
            file_kv[bus] = engine.dss.Bus.kVBase()
            if engine.dss.Bus.Coorddefined():
                coordinates[bus] = (engine.dss.Bus.X(), engine.dss.Bus.Y())
        self.coordinates: dict[str, tuple[float, float]] = coordinates

        grounded, rated_volts = read_sections(engine)
        returns = {leg.end for leg in legs}
        earthed = {node_bus[leg.start] for leg in devices.legs if leg.end < 0}
        wired = {
            renumber.get(i, -1)
            for b in branches
            if not b.name.startswith("Capacitor.")
            for i in b.nodes.tolist()
        }
        survey = Survey(self.nodes, self.idle_volts, grounded, returns, earthed, wired, file_kv, rated_volts)
        self.all_probes = survey.probes()
        self.base_volts = np.array([survey.base_volts[name.rpartition(".")[0]] for name in self.nodes])
        if survey.rebased:
            self.notes.append(
                f"Voltage bases are missing or wrong at the buses {listing(survey.rebased)}, "
                "so the ratings of the source and transformers are used. End the file with "
                "Set VoltageBases=[...] and CalcVoltageBases."
            )
            kv = {bus: survey.base_volts[bus] / 1000 for bus in survey.rebased}
            self._apply(engine, [f"SetkVBase bus={quoted(bus)} kVLN={value!r}" for bus, value in kv.items()])
        self.dead_nodes = sorted(set(names).difference(self.nodes)) + survey.unpowered
        if self.dead_nodes:
            self.notes.append(f"These nodes are dead, and are not monitored: {listing(self.dead_nodes)}.")
        self._keep_devices(engine, devices, legs)

    def _keep_devices(self, engine: Engine, devices: Devices, legs: Sequence[Leg]) -> None:
        """Drop dead devices, and find those whose kV disagrees with their bus."""
        seen: dict[str, list[float]] = defaultdict(list)
        powered: dict[str, list[bool]] = defaultdict(list)
        level = dict(zip(self.all_probes.buses, self.all_probes.voltage_pu(self.idle_volts), strict=True))
        for leg in legs:
            volts = abs(self.idle_volts[leg.start] - self.idle_volts[leg.end])
            bus = self.nodes[max(leg.start, leg.end)].rpartition(".")[0]
            seen[leg.device].append(volts / level.get(bus, 1.0) / leg.rated_volts)
            powered[leg.device].append(volts > 0.6 * self.base_volts[max(leg.start, leg.end)])
        self.dead_devices = [
            device
            for device, pu in seen.items()
            if not (any(pu) if device.startswith("Load.") else all(powered[device]))
        ]
        dead = set(self.dead_devices)
        if dead:
            self.notes.append(
                f"These devices are on dead nodes, and are left out: {listing(self.dead_devices)}."
            )
            sources = [device.split(".", 1) for device in self.dead_devices if not device.startswith("Load.")]
            self._apply(engine, [edits.edit(kind, name, "enabled=no") for kind, name in sources])
        misrated = {
            device: max(pu)
            for device, pu in seen.items()
            if all(powered[device]) and not 1 / _RATING_MISFIT < max(pu) < _RATING_MISFIT
        }
        # The kV that each load should have had; NaN where a phase is dead.
        devices.loads["bus_kv"] = [
            kv * misrated.get(f"Load.{name}", 1.0) if all(powered[f"Load.{name}"]) else np.nan
            for name, kv in devices.loads["kv"].items()
        ]
        described = {device: f"{device} (sees {pu:.2f} of its kV)" for device, pu in misrated.items()}
        advice = "kV is line to line, except on a one-phase device, where it is the voltage across it"
        if misrated:
            self.notes.append(f"kV disagrees with the bus: {listing(list(described.values()))}. {advice}.")
        outside = (device for device, pu in misrated.items() if not 1.1 * BAND_PU[0] < pu < 0.93 * BAND_PU[1])
        if wrong := [described[device] for device in outside if not device.startswith("Load.")]:
            raise InputError(
                f"OpenDSS would treat {listing(wrong)} as an impedance. Correct its kV: {advice}."
            )
        self.loads: pd.DataFrame = devices.loads.drop([n for n in devices.loads.index if f"Load.{n}" in dead])
        self.inverters: pd.DataFrame = devices.inverters.drop(
            [name for name in devices.inverters.index if f"PVSystem.{name}" in dead]
        )
        self.injections = {device: kva for device, kva in devices.injections.items() if device not in dead}
        self.legs = tuple(leg for leg in legs if leg.device not in dead)
