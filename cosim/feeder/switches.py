"""Fix a feeder's switches in the positions that its file leaves them in."""

from dataclasses import dataclass

from cosim.errors import listing
from cosim.opendss import edits
from cosim.opendss.engine import Engine
from cosim.opendss.states import read_switches, switched_elements, switching

_SNAPSHOT = 0
_PROTECTION = {"Fuse", "Relay", "Recloser"}


@dataclass(frozen=True)
class SettledSwitches:
    first_solve: list[str]
    """Commands that let switch and dispatch controls act once, as the file's next Solve would."""
    freezing: list[str]
    """Commands that switch those controls off, and put each switch where they left it."""
    notes: list[str]


def settle_switches(engine: Engine, controls_off: bool) -> SettledSwitches:
    """Let the controls of switches act once, and then disable them. The commands are run in `engine`."""
    kinds = [kind for kind in (*edits.SWITCH_CONTROLS, *edits.DISPATCH_CONTROLS) if any(engine.each(kind))]
    elements = switched_elements(engine)
    before, first_solve = read_switches(engine, elements), []
    if engine.dss.Solution.Mode() != _SNAPSHOT:
        first_solve += ["Set Mode=snapshot", *switching(before)]
    if kinds and not controls_off:
        first_solve += ["Set ControlMode=static", "Solve"]
    engine.run(first_solve)

    after = read_switches(engine, elements)
    # Editing a control sets its switch, and engines differ in how, so every switch is set afterwards.
    freezing = [*(f"BatchEdit {kind}..* enabled=no" for kind in kinds), *switching(after)]
    engine.run(freezing)

    tripped = [
        element
        for (element, terminal), opened in after.items()
        if any(opened) and not any(before[element, terminal]) and not element.startswith("Capacitor.")
    ]
    notes = []
    if tripped and _PROTECTION.intersection(kinds):
        notes.append(
            "These elements are opened by their controls in the first power flow, and stay open: "
            f"{listing(tripped)}."
        )
    return SettledSwitches(first_solve, freezing, notes)
