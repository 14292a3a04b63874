"""Step plain OpenDSS through samples with ordinary commands, and read what it gives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from cosim.audit.profiles import STAND_IN_PREFIX
from cosim.feeder.feeder import Feeder
from cosim.opendss.engine import quoted
from cosim.opendss.separate import Call, SeparateEngine

_CAN_BE_SWITCHED = ("Line.", "Transformer.", "AutoTrans.", "Reactor.", "Capacitor.", "Vsource.")
_YEARLY_RUN = (
    *(f"BatchEdit {kind}..* enabled=no" for kind in ("Monitor", "EnergyMeter", "Sensor")),
    "Set Mode=yearly StepSize=0 Number=1 Tolerance=1e-6",
)
"""The samples are not evenly spaced, so each Solve sets the clock itself."""
_CONTROLS_OFF = -1
"""OpenDSS's code for ControlMode=off."""
_MANY_CURVES = 50
"""Up to this many InvControls, the scripts are fast enough to run exactly as a user would."""
_READS_OF_A_LOAD = (
    *("CktElement_Get_BusNames", "CktElement_Get_NodeOrder", "CktElement_Get_NumPhases"),
    *("Loads_Get_IsDelta", "Loads_Get_kV"),
)


@dataclass(frozen=True)
class Solution:
    """One sample, as plain OpenDSS solved it."""

    converged: bool
    volts: np.ndarray
    """At the study's nodes, with a last zero for ground."""
    unaccounted_kva: float
    """The power into all elements together, sources included. It is 0 in a true solution."""
    throughput_kva: float
    taps: np.ndarray
    """By regulator."""
    capacitor_steps: np.ndarray
    """By switched capacitor: how many steps are in service."""


class Customer(NamedTuple):
    """A load, as plain OpenDSS has it."""

    name: str
    bus: str
    legs: list[tuple[str, str]]
    """The two nodes of each phase; "" is ground."""
    nominal_volts: float


def switch_states(engine: SeparateEngine) -> dict[str, str]:
    """The state in words, such as "open", of each line, transformer, reactor, source and capacitor."""
    names = [name for name in engine.get("Circuit_Get_AllElementNames") if name.startswith(_CAN_BE_SWITCHED)]
    reads = [(f"CktElement_Get_{what}",) for what in ("Enabled", "NumTerminals", "NumPhases")]
    found = _of_each(engine, names, *reads)
    calls: list[Call] = []
    for name, (_, terminals, phases) in zip(names, found, strict=True):
        calls.append(("Circuit_SetActiveElement", name.encode()))
        calls += [
            ("CktElement_IsOpen", t + 1, phase + 1) for t in range(terminals) for phase in range(phases)
        ]
    answers, states = iter(engine.ask(calls)), {}
    for name, (enabled, terminals, phases) in zip(names, found, strict=True):
        _, *opened = islice(answers, 1 + terminals * phases)
        open_phases = sorted({i % phases + 1 for i, is_open in enumerate(opened) if is_open})
        steps = _numbers(engine.values([(name, "states")])[0]) if name.startswith("Capacitor.") else [1]
        if not enabled or len(open_phases) == phases or not any(steps):
            states[name] = "open"
        else:
            states[name] = f"open on phase {' and '.join(map(str, open_phases))}" if open_phases else "closed"
            if not all(steps):
                states[name] += f", with {sum(steps):g} of {len(steps)} steps in service"
    return states


class PlainRun:
    """A yearly run of an engine that holds the master file, apply.dss and the profiles."""

    def __init__(self, engine: SeparateEngine, feeder: Feeder) -> None:
        self._engine, self._feeder = engine, feeder
        self._changers = [regulator.changer for regulator in feeder.grid.regulators]
        self._order: np.ndarray | None = None
        """Where each of the study's nodes stands among the engine's."""
        self._has_short_lists = _shorten_lists(engine)
        engine.run(_YEARLY_RUN)

    def solve(self, hour: float) -> Solution:
        engine = self._engine
        clock = f"hour={int(hour)} sec={(hour - int(hour)) * 3600}"
        place = f"the Solve of hour {hour:.6g} of a yearly run"
        if self._has_short_lists:
            engine.command(f"Set {clock}")
            settled = engine.solve_in_place(place)
        else:
            settled = engine.command(f"Solve {clock}", place)
        if self._order is None:
            position = {name: i for i, name in enumerate(self._node_names())}
            self._order = np.array([*(position.get(name, -1) for name in self._feeder.grid.nodes), -1])
        converged, volts, kva = engine.ask(
            [("Solution_Get_Converged",), ("Circuit_Get_AllBusVolts",), ("Circuit_Get_AllElementLosses",)]
        )
        volts, kva = np.frombuffer(volts, complex), np.frombuffer(kva, complex)
        converged = bool(settled and converged and np.isfinite(volts).all() and np.isfinite(kva).all())
        if not converged:
            volts, kva = np.zeros_like(volts), np.zeros_like(kva)
        taps = engine.values([(changer.element, "taps") for changer in self._changers])
        return Solution(
            converged=converged,
            volts=np.append(volts, 0)[self._order],
            unaccounted_kva=float(abs(kva.sum())),
            throughput_kva=float(np.abs(kva).sum() / 2),
            taps=np.array(
                [_numbers(own)[c.winding - 1] for own, c in zip(taps, self._changers, strict=True)]
            ),
            capacitor_steps=self._capacitor_steps(),
        )

    def let_time_pass(self, hours: float) -> None:
        """Let storage charge or discharge for these hours."""
        if self._feeder.elements.get("Storage"):
            self._engine.run([f"Set StepSize={3600 * hours}s", "UpdateStorage", "Set StepSize=0"])

    def volts_by_node(self) -> dict[str, complex]:
        """The last solution's voltage at every node, including those that the study takes for dead."""
        volts = np.frombuffer(self._engine.get("Circuit_Get_AllBusVolts"), complex)
        return dict(zip(self._node_names(), volts.tolist(), strict=True))

    def idle_controls(self) -> list[str]:
        """The regulators and capacitor controls of the file that do not act."""
        controls = [f"{kind}.{name}" for kind, name in self._feeder.grid_controls]
        if self._engine.get("Solution_Get_ControlMode") == _CONTROLS_OFF:
            return controls
        enabled = _of_each(self._engine, controls, ("CktElement_Get_Enabled",))
        return [control for control, (is_on,) in zip(controls, enabled, strict=True) if not is_on]

    def vreg(self, regulator: str) -> float:
        return float(self._engine.values([(f"RegControl.{regulator}", "vreg")])[0])

    def bus_of(self, element: str, terminal: int) -> str:
        """A terminal's bus with its nodes, as in "671.1.0". Terminals are counted from 1."""
        ((buses,),) = _of_each(self._engine, [element], ("CktElement_Get_BusNames",))
        return str(buses[terminal - 1]).lower()

    def hold(self, taps: Iterable[float], capacitor_steps: Iterable[int]) -> None:
        """Put the taps and the switched capacitors here, and keep their controls from moving them."""
        self._enable_controls("no")
        for changer, tap in zip(self._changers, taps, strict=True):
            self._engine.command(f"Edit {quoted(changer.element)} wdg={changer.winding} tap={tap}")
        for (name, steps), count in zip(self._feeder.capacitors.steps.items(), capacitor_steps, strict=True):
            element, states = quoted(f"Capacitor.{name}"), [int(step < count) for step in range(steps)]
            self._engine.run(
                [f"Edit {element} states={states}", f"{'Close' if count else 'Open'} {element} 1"]
            )

    def release(self) -> None:
        """Let the controls act again after `hold`."""
        self._enable_controls("yes")

    def customers(self) -> list[Customer]:
        """The enabled loads, without those that stand in for generators and storage."""
        engine = self._engine
        names = engine.get("Loads_Get_AllNames") if engine.get("Loads_Get_Count") else []
        names = [name for name in names if not name.startswith(STAND_IN_PREFIX)]
        enabled = _of_each(engine, names, ("CktElement_Get_Enabled",), select="Loads_Set_Name")
        names = [name for name, (is_on,) in zip(names, enabled, strict=True) if is_on]
        found = _of_each(engine, names, *((read,) for read in _READS_OF_A_LOAD), select="Loads_Set_Name")
        buses = [specs[0].partition(".")[0].lower() for specs, *_ in found]
        bases = _of_each(engine, buses, ("Bus_Get_kVBase",), select="Circuit_SetActiveBus")
        customers = []
        for name, bus, (base_kv,), properties in zip(names, buses, bases, found, strict=True):
            _, numbers, phases, is_delta, kv = properties
            nodes = [f"{bus}.{number}" if number else "" for number in numbers]
            legs = [(nodes[i], nodes[(i + 1) % len(nodes)] if is_delta else nodes[-1]) for i in range(phases)]
            # The load's kV or the bus's base may be missing, or far too high like the default 12.47 kV.
            customers.append(Customer(f"Load.{name}", bus, legs, 1000 * min(kv, base_kv or kv)))
        return customers

    def _node_names(self) -> list[str]:
        return [name.lower() for name in self._engine.get("Circuit_Get_AllNodeNames")]

    def _capacitor_steps(self) -> np.ndarray:
        elements = [f"Capacitor.{name}" for name in self._feeder.capacitors.steps]
        opened = _of_each(self._engine, elements, ("CktElement_IsOpen", 1, 0))
        states = self._engine.values([(element, "states") for element in elements])
        return np.array(
            [0 if is_open else sum(_numbers(own)) for (is_open,), own in zip(opened, states, strict=True)],
            int,
        )

    def _enable_controls(self, answer: str) -> None:
        controls = self._feeder.grid_controls
        self._engine.run(f"Edit {quoted(f'{kind}.{name}')} enabled={answer}" for kind, name in controls)
        self._order = None  # editing a control makes OpenDSS number the nodes again


def _shorten_lists(engine: SeparateEngine) -> bool:
    """With many curves, drop the repeats from each InvControl's list of devices. Returns whether it did.

    The repeats are there only because OpenDSS crashes at the end of a time step without them, and their cost
    grows with the square of the number of curves.
    """
    controls = [name for name in engine.get("Circuit_Get_AllElementNames") if name.startswith("InvControl.")]
    if len(controls) <= _MANY_CURVES:
        return False
    for control, devices in zip(
        controls, engine.values([(name, "DERList") for name in controls]), strict=True
    ):
        once_each = dict.fromkeys(device.strip() for device in devices.strip("[]").split(", "))
        engine.command(f"Edit {quoted(control)} DERList=[{' '.join(map(quoted, once_each))}]")
    return True


def _of_each(
    engine: SeparateEngine, elements: Sequence[str], *reads: Call, select: str = "Circuit_SetActiveElement"
) -> list[list[Any]]:
    """For each element, what the `reads` return once the function `select` has made it the active one."""
    calls = [call for name in elements for call in ((select, name.encode()), *reads)]
    answers, width = engine.ask(calls) if calls else [], len(reads) + 1
    return [answers[start + 1 : start + width] for start in range(0, len(answers), width)]


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.strip("[] ").replace(",", " ").split()]
