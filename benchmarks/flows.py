"""Three ways to run the same samples: ours, OpenDSS alone, and a plain Python loop."""

import numpy as np
import pandas as pd
from common import seconds

import cosim
from cosim import edits, montecarlo
from cosim.samples import Samples


def simulate_seconds(
    feeder: cosim.Feeder,
    load: pd.DataFrame,
    pv: pd.DataFrame,
    kvar: pd.Series,
    jobs: int,
    repeats: int,
    warm: bool = False,
) -> tuple[float, cosim.Run]:
    """Unless `warm`, each call compiles its engines anew. Settling the taps is always counted."""
    runs = []

    def call() -> None:
        if not warm:
            montecarlo._idle.clear()
        runs[:] = [cosim.simulate(feeder, load, pv, kvar, jobs=jobs)]

    return seconds(call, repeats), runs[0]


def floor_seconds(feeder: cosim.Feeder, samples: Samples, kvar: np.ndarray, repeats: int) -> float:
    """One Solve command through all samples, with nothing set up or read.

    It has every advantage that we have: our tolerance, our taps, and a matrix factorised at the mean.
    """
    states = montecarlo.MonteCarlo(feeder, samples, feeder.probes(), capping=True).states
    engine, samples = feeder.script.start(), samples.in_units(samples.units)
    for column in samples.columns_in_use():
        values = np.append(samples.values[:, column].mean(), samples.values[:, column])
        engine.command(
            f"New LoadShape.{edits.shape_name(column)} npts={len(values)} interval={edits.STEP_HOURS}"
        )
        engine.dss.LoadShape.PMult(values)
    engine.run([*states, *edits.wiring(feeder.loads, feeder.inverters, samples)])
    engine.run([*edits.setpoints(feeder.inverters.index, kvar), "Solve"])
    return seconds(lambda: engine.command(f"Solve hour={edits.STEP_HOURS} number={len(samples)}"), repeats)


def loop_seconds(
    feeder: cosim.Feeder, load: pd.DataFrame, pv: pd.DataFrame, kvar: pd.Series, everything: bool = False
) -> float:
    """Edit each device by a text command, solve, and read the voltages, or `everything` that we return."""
    engine = feeder.script.start()
    engine.run([f"Set Tolerance={edits.TOLERANCE_PU}", *edits.setpoints(kvar.index, kvar)])
    dss, sunshine = engine.dss, (pv / feeder.inverters["pmpp_kw"]).to_numpy().tolist()

    def loop() -> None:
        for load_row, pv_row in zip(load.to_numpy().tolist(), sunshine, strict=True):
            for name, kw in zip(load.columns.tolist(), load_row, strict=True):
                dss.Text.Command(f"Edit Load.{name} kW={kw}")
            for name, irradiance in zip(pv.columns.tolist(), pv_row, strict=True):
                dss.Text.Command(f"Edit PVSystem.{name} irradiance={irradiance}")
            dss.Solution.Solve()
            dss.Circuit.AllBusVolts()
            if everything:
                dss.Solution.Converged()
                dss.Circuit.Losses()
                for name in pv.columns.tolist():
                    dss.PVsystems.Name(name)
                    dss.PVsystems.kvar()

    return seconds(loop, 3)
