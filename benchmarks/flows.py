"""Ways to run the same samples: ours, OpenDSS alone, and a plain loop, as functions to time."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import cosim
from cosim.data.samples import Samples
from cosim.montecarlo import montecarlo
from cosim.opendss import edits

Timed = Callable[[], object]

_STEP_HOURS = 240
"""The time step of the floor's run. Each sample is one point of a LoadShape, so any step will do."""


def first_call(function: Timed) -> Timed:
    """With no engine left over from an earlier call."""
    return lambda: (montecarlo._idle.clear(), function())


def floors(feeder: cosim.Feeder, samples: Samples, kvar: np.ndarray) -> dict[str, Timed]:
    """OpenDSS with nothing set up or read, at our tolerance and taps, its matrix factorised at the mean.

    `floor` is one Solve command through all samples. `bare` is the power flows alone, without the sampling
    of the system meter that Solve does at every step.
    """
    states = montecarlo.MonteCarlo(feeder, samples, feeder.probes()).states()
    engine, samples, step = feeder.script.start(), samples.in_units(samples.units), _STEP_HOURS
    for name, (column, _) in edits.shapes_in_use(samples).items():
        values = np.append(samples.values[:, column].mean(), samples.values[:, column])
        engine.command(f"New LoadShape.{name} npts={len(values)} interval={step}")
        engine.dss.LoadShape.PMult(values)
    wiring = edits.wiring(feeder.loads, feeder.inverters, feeder.grid.sources, samples)
    engine.run([f"Set Mode=daily StepSize={step}h Number=1 Tolerance={edits.TOLERANCE_PU}", *states, *wiring])
    engine.run([*edits.setpoints(feeder.inverters.index, kvar), "Solve"])

    def bare() -> None:
        for row in range(2, len(samples) + 2):
            engine.dss.dss_lib.Solution_Set_dblHour(step * row)
            engine.dss.dss_lib.Solution_SolveSnap()

    return {"floor": lambda: engine.command(f"Solve hour={step} number={len(samples)}"), "bare": bare}


def plain_loop(feeder: cosim.Feeder, load: pd.DataFrame, pv: pd.DataFrame, kvar: pd.Series) -> Timed:
    """Edit each device by a text command, solve, and read the voltages."""
    engine = feeder.script.start()
    engine.run([f"Set Tolerance={edits.TOLERANCE_PU}", *edits.setpoints(kvar.index, kvar)])
    sunshine = (pv / feeder.inverters["pmpp_kw"]).to_numpy().tolist()
    loads, inverters = load.columns.tolist(), pv.columns.tolist()

    def loop() -> None:
        dss = engine.dss
        for load_row, pv_row in zip(load.to_numpy().tolist(), sunshine, strict=True):
            for name, kw in zip(loads, load_row, strict=True):
                dss.Text.Command(f"Edit Load.{name} kW={kw}")
            for name, irradiance in zip(inverters, pv_row, strict=True):
                dss.Text.Command(f"Edit PVSystem.{name} irradiance={irradiance}")
            dss.Solution.Solve()
            dss.Circuit.AllBusVolts()

    return loop
