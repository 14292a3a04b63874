"""Where taps, capacitors and switches stand, and the commands that put them there again.

OpenDSS moves them without being asked: every `Set Mode=` resets every control, and so does any edit of one.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from cosim.opendss.edits import SWITCH_CONTROLS, edit
from cosim.opendss.engine import Engine, quoted

Switches = dict[tuple[str, int], tuple[bool, ...]]
"""By element and terminal: whether each phase is open."""


@dataclass(frozen=True)
class ControlStates:
    """The positions that regulators and capacitor controls change. Each dict is by Class.name."""

    taps: dict[str, list[float]]
    """The tap of each winding of the regulated transformers."""
    steps: dict[str, list[int]]
    """The steps of each capacitor: 1 for one that is in service, and 0 for one that is not."""
    switches: Switches
    """Which phases of each capacitor are open."""

    @classmethod
    def read(cls, engine: Engine) -> "ControlStates":
        regulated, controlled = _named_by(engine, "RegControl", "transformer"), switched_capacitors(engine)
        taps = {
            f"{kind}.{name}": engine.taps(f"{kind}.{name}")
            for kind in ("Transformer", "AutoTrans")
            for name in engine.names(kind)
            if name in regulated
        }
        steps, switches = {}, Switches()
        for name in engine.each("Capacitor"):
            element = f"Capacitor.{name}"
            steps[element], switches[element, 1] = list(map(int, engine.array("states"))), _open(engine, 1)
            # A control takes a bank with a step in service for closed, and closes it when it is reset.
            if name in controlled and all(switches[element, 1]):
                steps[element] = [0] * len(steps[element])
        return cls(taps, steps, switches)

    def commands(self, on_controls: Sequence[str] = ()) -> list[str]:
        """Commands that restore these positions, with any edits `on_controls` in the right place among them.

        An edit of a control records the present steps as those that a reset returns to, and may move its
        switch. So those edits come after the steps and before the switches.
        """
        return [
            *(f"Edit {quoted(element)} taps={taps}" for element, taps in self.taps.items()),
            *(f"Edit {quoted(element)} states={steps}" for element, steps in self.steps.items()),
            *on_controls,
            *switching(self.switches),
        ]


def switched_capacitors(engine: Engine) -> list[str]:
    """The names of the capacitors that an enabled control switches."""
    controlled = _named_by(engine, "CapControl", "capacitor")
    return [name for name in engine.each("Capacitor") if name in controlled]


def switched_elements(engine: Engine) -> list[str]:
    """The elements that an enabled fuse, relay, recloser, switch control or capacitor control can open."""
    elements = [f"Capacitor.{name}" for name in switched_capacitors(engine)]
    for kind in SWITCH_CONTROLS:
        elements += [engine.text("SwitchedObj") or engine.text("MonitoredObj") for _ in engine.each(kind)]
    return elements


def read_switches(engine: Engine, elements: Iterable[str]) -> Switches:
    switches = Switches()
    for element in elements:
        if engine.dss.Circuit.SetActiveElement(element) >= 0:
            for terminal in range(1, engine.dss.CktElement.NumTerminals() + 1):
                switches[engine.dss.CktElement.Name(), terminal] = _open(engine, terminal)
    return switches


def switching(switches: Mapping[tuple[str, int], tuple[bool, ...]]) -> list[str]:
    """Commands that open and close each phase."""
    commands = []
    for (element, terminal), opened in switches.items():
        where = f"{quoted(element)} term={terminal}"
        if all(opened):
            commands.append(f"Open {where}")
        else:
            commands.append(f"Close {where}")
            commands += [f"Open {where} cond={phase}" for phase, is_open in enumerate(opened, 1) if is_open]
    return commands


def set_controls(controls: Iterable[tuple[str, str]], enabled: bool) -> list[str]:
    """Commands that enable or disable controls, each given as its class and its name."""
    return [edit(kind, name, f"enabled={'yes' if enabled else 'no'}") for kind, name in controls]


def _named_by(engine: Engine, kind: str, prop: str) -> set[str]:
    """The elements that the enabled controls of a class name in a property, without their class."""
    return {engine.text(prop).lower().rpartition(".")[2] for _ in engine.each(kind)}


def _open(engine: Engine, terminal: int) -> tuple[bool, ...]:
    element = engine.dss.CktElement
    return tuple(bool(element.IsOpen(terminal, phase + 1)) for phase in range(element.NumPhases()))
