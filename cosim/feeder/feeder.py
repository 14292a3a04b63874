"""A feeder, as OpenDSS compiles it."""

import copy
import hashlib
import os
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.data.moves import Move
from cosim.data.network import Probes
from cosim.data.samples import Samples
from cosim.errors import InputError, listing, suggestion
from cosim.feeder.capacitors import read_capacitor_controls
from cosim.feeder.devices import has_yearly_shape
from cosim.feeder.floating import find_floating
from cosim.feeder.grid import Grid
from cosim.feeder.inverter_controls import InverterControls, monbus_names
from cosim.feeder.movable import Movable, find_movable
from cosim.feeder.moving import moved_grid, moved_settings
from cosim.feeder.own_settings import OwnSettings, own_settings, read_filed
from cosim.feeder.script import Script, ScriptReader
from cosim.feeder.switches import settle_switches
from cosim.opendss import edits
from cosim.opendss.engine import Engine
from cosim.opendss.states import ControlStates

_SOLVER_OPTIONS = "Set LoadModel=powerflow Algorithm=normal Year=0 MaxIterations=200 MaxControlIter=500"
# OpenDSS's codes for ControlMode=off and LoadModel=powerflow.
_CONTROLS_OFF = -1
_POWER_FLOW_MODEL = 1


def _as_list(texts: Iterable[str]) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts)


def _with_shapes(engine: Engine, *kinds: str) -> list[str]:
    """The enabled elements of these classes that name a LoadShape, as Class.name."""
    return [
        f"{kind}.{name}"
        for kind in kinds
        for name in engine.each(kind)
        if any(engine.text(use) for use in edits.SHAPE_USES)
    ]


def _exempt_loads(engine: Engine) -> list[str]:
    """The loads that escape LoadMult in a study, as in a snapshot or a daily run, but not in a yearly run."""
    if engine.dss.Solution.LoadMult() == 1:
        return []
    return [
        f"Load.{name}"
        for name in engine.each("Load")
        if engine.text("status").lower() == "exempt" and not has_yearly_shape(engine)
    ]


def _count_enabled(engine: Engine) -> dict[str, int]:
    """The number of enabled elements of each class that has any."""
    kinds = dict.fromkeys(name.partition(".")[0] for name in engine.dss.Circuit.AllElementNames())
    counts = {kind: len(list(engine.each(kind))) for kind in kinds}
    return {kind: count for kind, count in counts.items() if count}


class Feeder:
    """A compiled .dss file. It holds no engine, so it can be shared between threads and pickled.

    `commands` are OpenDSS commands to run after the file, and `nominal_volts` is the base of low-voltage
    customers. The public attributes are `path`, the tables `loads` and `inverters`, and `notes`, which are
    warnings about the file.

    The package itself also uses these OpenDSS commands:

    - `master` is the user's file, screened and repaired. Its inverter controls, `control_commands`, come
      last. The audit starts from it.
    - `unedited` is the file and `commands`, without inverter controls. It shows what the file itself says.
    - `script` is `unedited` with all our edits. Our own engines run it.
    - `preparation` is the edits that plain OpenDSS needs after `master`, as apply.dss has them.
    - `behaviour` is the part of `preparation` that edits loads, inverters, generators and storage.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        commands: Iterable[str] = (),
        nominal_volts: float | None = None,
    ) -> None:
        self.path = Path(path)
        reader = ScriptReader()
        reader.read_file(self.path)
        reader.read_commands(_as_list(commands))
        self.unedited, engine = reader.compiled()
        self.script = self.unedited
        controls, self.control_commands = reader.inverter_controls()
        self.master = Script(reader.commands_of_the_files() + self.control_commands, self.script.files)
        self.needed_repair = reader.needed_repair
        self.notes: list[str] = reader.notes()
        self.sha256 = reader.files.sha256
        if not engine.dss.Basic.NumCircuits():
            raise InputError(f"{self.path}: the file defines no circuit; name the feeder's master file.")
        try:
            self._read_as_written(engine)
            self._prepare(engine, nominal_volts, reader.rated_at_the_default())
            self.own_settings = self._read_own_settings(engine, controls, reader.screen.sets_kvar)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        text = "\n".join(command for command, _ in self.script.commands + self.control_commands)
        self.fingerprint = hashlib.sha256(text.encode()).hexdigest()

    def __repr__(self) -> str:
        return f"Feeder({str(self.path)!r}: {len(self.grid.nodes)} nodes, {len(self.inverters)} inverters)"

    @property
    def loads(self) -> pd.DataFrame:
        """By name: `bus`, `phases`, `kv`, and the `kw` and `kvar` that the file gives, with LoadMult."""
        return self.grid.loads

    @property
    def inverters(self) -> pd.DataFrame:
        """By name: `bus`, `phases`, `kv`, `kva`, and `max_kw`, `max_kvar` and `max_absorbed_kvar`."""
        return self.grid.inverters

    @property
    def controls_act(self) -> bool:
        """Whether regulators or capacitor controls act when OpenDSS runs the file as it is."""
        moving = [regulator for regulator in self.grid.regulators if regulator.moves]
        switching = [name for kind, name in self.grid_controls if kind == "CapControl"]
        return bool(moving or switching) and not self.controls_off

    @cached_property
    def movable(self) -> Movable:
        """The branches that can be moved to other phases."""
        engine = self.script.start()
        engine.solve()
        return find_movable(engine, self.grid, self.own_settings.controls)

    def moved(self, moves: Sequence[Move]) -> "Feeder":
        """The feeder after these moves. Its `master` and `unedited` scripts are still those of the file."""
        if not moves:
            return self
        feeder, commands = copy.copy(self), edits.moves(moves)
        feeder.script = self.script.then(commands)
        feeder.grid = moved_grid(self.grid, moves)
        feeder.own_settings = moved_settings(self.own_settings, self.grid, moves)
        feeder.fingerprint = hashlib.sha256("\n".join([self.fingerprint, *commands]).encode()).hexdigest()
        return feeder

    def endless_storage(self, samples: Samples) -> list[str]:
        """The Storage elements that follow no profile in `samples`, and so charge or discharge for ever."""
        shaped = self.grid.sources.index[np.flatnonzero(samples.sources.column >= 0)]
        return [
            name for name in self._running_storage if name in self.grid.sources.index and name not in shaped
        ]

    def probes(
        self, monitor: str = "customers", exclude: Iterable[str] = (), *, also: Iterable[str] = ()
    ) -> Probes:
        """The voltages that must meet the limits, and the three-phase buses whose unbalance counts.

        `also` names further buses to treat as customers' buses, such as those where PV will be added.
        """
        if monitor not in ("customers", "all"):
            raise InputError(f"monitor must be 'customers' or 'all', not {monitor!r}.")
        excluded = {str(bus).strip().lower() for bus in _as_list(exclude)}
        if unknown := sorted(excluded.difference(self.grid.buses)):
            hint = suggestion(unknown[0], self.grid.buses)
            raise InputError(f"exclude: {self.path} has no bus {listing(unknown)} ({hint}).")
        every, outside = self.grid.probes, excluded | self.grid.source_buses
        if monitor == "all":
            watched = set(every.buses) - outside
        else:
            customers = (*self.loads["bus"], *self.inverters["bus"], *also)
            watched = {spec.partition(".")[0] for spec in customers} - excluded
        kept = [i for i, bus in enumerate(every.buses) if bus in watched]
        kept_for_vuf = [i for i, bus in enumerate(every.vuf_buses) if bus not in outside]
        if not kept:
            raise InputError(" ".join([f"{self.path}: no live node is left to monitor.", *self.grid.notes]))
        return Probes(
            tuple(every.names[i] for i in kept),
            tuple(every.buses[i] for i in kept),
            every.nodes[kept],
            every.base_volts[kept],
            tuple(every.vuf_buses[i] for i in kept_for_vuf),
            every.vuf_nodes[kept_for_vuf],
        )

    def _apply(self, engine: Engine, commands: list[str]) -> None:
        """Run commands in `engine`, and add them to `script`, so that every later engine runs them too."""
        engine.run(commands)
        self.script = self.script.then(commands)

    def _read_as_written(self, engine: Engine) -> None:
        """Read what our edits will change, and warn of the parts of the file that a study overrides."""
        solution = engine.dss.Solution
        self.controls_off: bool = solution.ControlMode() == _CONTROLS_OFF
        self.frequency_hz: float = solution.Frequency()
        self.grid_controls = [(kind, name) for kind in edits.GRID_CONTROLS for name in engine.each(kind)]
        self.elements = _count_enabled(engine)
        self.exempt_loads = _exempt_loads(engine)
        self.shaped_sources = _with_shapes(engine, "Generator", "Storage")
        self.shaped_supplies = _with_shapes(engine, "Vsource", "Isource")
        dispatch = [f"{kind}.{name}" for kind in edits.DISPATCH_CONTROLS for name in engine.each(kind)]
        if dispatch:
            self.notes.append(
                "These dispatch controls do not act in a study, so their devices stay at one power: "
                f"{listing(dispatch)}."
            )
        if self.shaped_supplies:
            self.notes.append(
                "These sources keep their snapshot value, and do not follow their shapes: "
                f"{listing(self.shaped_supplies)}."
            )
        if solution.Year() > 1:
            self.notes.append("The file sets Year, but load growth is not applied; use LoadMult.")
        if solution.LoadModel() != _POWER_FLOW_MODEL:
            self.notes.append("The file sets LoadModel=admittance, but each load's own model is used.")

    def _prepare(self, engine: Engine, nominal_volts: float | None, rated_at_the_default: set[str]) -> None:
        """Edit the circuit into the one that is studied, and read its `grid`."""
        metered = {engine.text("element").lower() for _ in engine.each("EnergyMeter")}

        # 1. Devices keep their power at any voltage, and inverters start at unity power factor.
        self.behaviour = edits.behaviour(engine, bool(self.control_commands))
        self.behaviour += self._equal_power_on_each_phase(engine)
        self._apply(engine, [*self.behaviour, *edits.unity(engine), _SOLVER_OPTIONS])

        # 2. Switches stay where the file's first power flow leaves them.
        switches = settle_switches(engine, self.controls_off)
        self.script = self.script.then([*switches.first_solve, *switches.freezing])
        self._apply(engine, ["Set ControlMode=off"])
        engine.solve()

        # 3. Floating conductors are tied to ground.
        floating = find_floating(engine)
        self.notes += switches.notes + floating.notes
        if floating.ties:
            self._apply(engine, floating.ties)
            engine.solve()

        # 4. Every device keeps its snapshot power until a study gives it a profile.
        self._fix_regulating_generators(engine)
        self._apply(engine, edits.steady(engine))
        engine.solve()

        # 5. Read the result, and correct the voltage bases.
        self.file_states, self.file_taps = ControlStates.read(engine), engine.all_taps()
        self._running_storage = [
            f"Storage.{name}" for name in engine.each("Storage") if engine.text("state").lower() != "idling"
        ]
        self.capacitors = read_capacitor_controls(engine)
        states_bases = any(
            " voltagebases=" in text or text.startswith("setkvbase") for text, _ in self.unedited.commands
        )
        self.grid = Grid(engine, states_bases, nominal_volts, floating.nodes, rated_at_the_default, metered)
        self.notes += self.grid.notes
        self._apply(engine, self.grid.commands)
        self.preparation = [
            *self.behaviour,
            _SOLVER_OPTIONS,
            *switches.freezing,
            *floating.ties,
            *self.grid.commands,
        ]

    def _read_own_settings(self, engine: Engine, controls: InverterControls, sets_kvar: bool) -> OwnSettings:
        if self.controls_off:
            if names := [control.name for control in controls.followed]:
                self.notes.append(f"The file sets ControlMode=off, so these do not act: {listing(names)}.")
            controls = InverterControls(count=controls.count)
        filed = None
        if len(self.inverters) and (sets_kvar or controls.followed):
            filed = read_filed(self.unedited.start())
        found = own_settings(self.grid, filed, controls, monbus_names(engine))
        self.notes += found.notes
        return found

    def _equal_power_on_each_phase(self, engine: Engine) -> list[str]:
        """Commands that let devices with balanced=yes give equal power on each phase instead."""
        devices = [
            (kind, name)
            for kind in ("PVSystem", "Generator", "Storage")
            for name in engine.each(kind)
            if engine.flag("balanced") and engine.dss.CktElement.NumPhases() == 3
        ]
        if devices:
            self.notes.append(
                "The study sets these devices to balanced=no, so that they give equal power on each phase, "
                f"not equal current: {listing([f'{kind}.{name}' for kind, name in devices])}."
            )
        return [edits.edit(kind, name, "balanced=no") for kind, name in devices]

    def _fix_regulating_generators(self, engine: Engine) -> None:
        """Hold each generator that regulates voltage at the kvar that it gives in the last solution."""
        for name in [name for name in engine.each("Generator") if engine.number("model") == 3]:
            engine.dss.Circuit.SetActiveElement(f"Generator.{name}")
            given = -engine.drawn_kva()
            self.notes.append(
                f"Generator.{name} (model=3) does not regulate voltage in a study. It is fixed at "
                f"{given.imag:,.0f} kvar, which it gives with {given.real:,.0f} kW at the file's loads."
            )
            fixed = edits.edit("Generator", name, f"model=4 kW={engine.number('kW')!r} kvar={given.imag!r}")
            self.behaviour.append(fixed)
            self._apply(engine, [fixed])
