"""Bring a feeder's switches to rest where its file leaves them."""

from dataclasses import dataclass

from cosim.errors import listing
from cosim.opendss import edits
from cosim.opendss.engine import Engine
from cosim.opendss.states import read_switches, switched_elements, switching

_SNAPSHOT = 0
_PROTECTION = {"Fuse", "Relay", "Recloser"}


@dataclass(frozen=True)
class Settled:
    first_solve: list[str]
    """Commands that let switch and dispatch controls act once, as the file's next Solve would."""
    rest: list[str]
    """Commands that switch those controls off, and put each switch where they left it."""
    notes: list[str]


def settle_switches(engine: Engine, controls_off: bool) -> Settled:
    """Both lists of commands have been run in `engine` when this returns."""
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
    rest = [*(f"BatchEdit {kind}..* enabled=no" for kind in kinds), *switching(after)]
    engine.run(rest)

    tripped = [
        element
        for (element, terminal), opened in after.items()
        if any(opened) and not any(before[element, terminal]) and not element.startswith("Capacitor.")
    ]
    notes = []
    if tripped and _PROTECTION.intersection(kinds):
        notes.append(
            f"Their controls open these in the first power flow, and they stay open: {listing(tripped)}."
        )
    return Settled(first_solve, rest, notes)
