"""The commands that turn the user's feeder, in plain OpenDSS, into the one that was studied."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from cosim.data.controls import Controls, Regulation
from cosim.data.moves import Move
from cosim.data.own_settings import AsFiled
from cosim.data.samples import Samples
from cosim.export import setpoints
from cosim.export.inv_controls import inv_controls
from cosim.feeder.feeder import Feeder
from cosim.opendss import edits
from cosim.opendss.states import ControlStates, set_controls


def apply_commands(feeder: Feeder, controls: Controls, start: ControlStates) -> list[str]:
    """The commands of apply.dss, to run after the master file and any added inverters.

    Taps and capacitors begin at `start`. Every edit survives a later `Set Mode=`.
    """
    acting = controls.regulation is Regulation.ACTIVE
    feeder = feeder.moved(controls.moves)
    if acting:
        on_taps = "! Taps and capacitors start here, and their controls act."
    else:
        on_taps = "! Taps and capacitors stay here: their controls are off, as in the study."
    commands = [
        *move_commands(controls.moves),
        "! Devices keep their power at any voltage. Fuses, relays and switches stay as the file leaves them.",
        *feeder.preparation,
        on_taps,
        *start.commands(on_controls=set_controls(feeder.grid_controls, enabled=acting)),
        *edits.grid_settings(controls.grid_settings),
        f"Set ControlMode={'static' if acting else 'off'}",
        "! The inverters' limits, and their settings.",
        *edits.capability(feeder.inverters, controls.capability),
        *inv_controls(feeder, controls),
    ]
    if isinstance(controls.rules[0], AsFiled):  # the master file has set them
        return commands
    return commands + setpoints.rule_commands(feeder, controls, period=0)


def move_commands(moves: Sequence[Move]) -> list[str]:
    comment = "! Phase moves. Nodes beyond a move keep their numbers, which then do not show the phase."
    return [comment, *edits.moves(moves)] if moves else []


def sunshine_commands(
    inverters: pd.DataFrame, samples: Samples, names: Collection[str], yearly: Collection[str]
) -> list[str]:
    """Give these inverters their profiles as daily shapes, which a yearly run follows too.

    For the inverters in `yearly`, the profile also replaces the yearly shape that they have.
    The shapes are as long as the samples, and repeat. Times that the samples lack get the mean day's value.
    """
    clock, wiring = samples.opendss_clock, samples.inverters
    chosen = np.flatnonzero(inverters.index.isin(list(names)) & (wiring.column >= 0))
    if not len(chosen):
        return []
    a_day = max(round(24 / clock.step_hours), 1)
    # A shape's first point is that of the first step's end, and OpenDSS wraps round after its last.
    point = np.round(clock.hours(samples.index) / clock.step_hours).astype(int) - 1
    length = a_day * (point[-1] // a_day - point[0] // a_day + 1)
    counts = np.maximum(np.bincount(point % a_day, minlength=a_day), 1)
    commands = [f"! Hour 0 of these shapes is {clock.origin:%Y-%m-%d %H:%M}."]
    shapes: dict[tuple[int, str], str] = {}  # inverters with the same column and scale share one
    for i in chosen.tolist():
        name, column = inverters.index[i], wiring.column[i]
        per_unit = wiring.scale[i] / inverters["kw"].iloc[i]
        key = (column, f"{per_unit:.5g}")
        if key not in shapes:
            shapes[key], values = f"cosim_sun_{len(shapes) + 1}", samples.values[:, column] * per_unit
            mean_day = np.bincount(point % a_day, values, a_day) / counts
            mult = np.resize(mean_day, length)
            mult[point % length] = values
            text = " ".join(map("{:.5g}".format, mult.tolist()))
            interval = f"sinterval={3600 * clock.step_hours:.9g}"
            commands.append(f"New LoadShape.{shapes[key]} npts={length} {interval} mult=[{text}]")
        uses = ("daily", "yearly") if name in yearly else ("daily",)
        commands.append(edits.edit("PVSystem", name, " ".join(f"{use}={shapes[key]}" for use in uses)))
    return commands
