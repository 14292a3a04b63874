"""Have OpenDSS run storage through its shape, since what it does depends on its charge."""

from collections.abc import Sequence

import numpy as np

from cosim.opendss import edits
from cosim.opendss.engine import Engine, quoted


def follows_its_shape(engine: Engine) -> bool:
    """Whether the shape of the active Storage dispatches it."""
    mode = engine.text("DispMode").lower()
    triggered = bool(engine.number("DischargeTrigger") or engine.number("ChargeTrigger"))
    return mode == "follow" or (mode == "default" and triggered)


def play_storage(
    engine: Engine, devices: Sequence[str], shape: str, step_hours: float, steps: int
) -> np.ndarray:
    """kW + j·kvar drawn (steps × devices), each alone at its rated voltage.

    Each device is moved to a stiff source of its own, so `engine` is unusable afterwards.
    """
    others = set(engine.dss.Circuit.AllElementNames()) - {*devices, "Vsource.source"}
    engine.run(f"Edit {quoted(element)} enabled=no" for element in sorted(others))
    for i, device in enumerate(devices):
        engine.dss.Circuit.SetActiveElement(device)
        engine.run(
            [
                f"New Vsource.cosim_bench_{i} bus1=cosim_bench_{i} basekv=1 r1=0 x1=1e-6 r0=0 x0=1e-6",
                f"Edit {quoted(device)} phases=3 conn=wye bus1=cosim_bench_{i} kV=1 daily={quoted(shape)}",
            ]
        )
    engine.command(f"Set Mode=daily StepSize={step_hours!r}h Number=1 ControlMode=off")
    engine.command(f"Set Tolerance={edits.TOLERANCE_PU}")
    drawn = np.empty((steps, len(devices)), complex)
    # The step's power is read before the charge is updated, which may change the device's state.
    for step in range(steps):
        engine.dss.Solution.DblHour((step + 1) * step_hours)
        engine.dss.Solution.SolveSnap()
        for i, device in enumerate(devices):
            engine.dss.Circuit.SetActiveElement(device)
            drawn[step, i] = engine.drawn_kva()
        engine.dss.Solution.Cleanup()
    return drawn
