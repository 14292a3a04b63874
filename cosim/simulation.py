"""The labelled face of the Monte Carlo: DataFrames in, DataFrames out."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress
from types import NoneType

import numpy as np
import pandas as pd

from cosim.data.block import Block
from cosim.data.controls import Controls
from cosim.data.inverters import Capability
from cosim.data.samples import Samples, Wiring, finite, positions
from cosim.errors import InputError, listing
from cosim.feeder.feeder import Feeder
from cosim.montecarlo.montecarlo import MonteCarlo
from cosim.workers import Workers

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    """What OpenDSS gave, a row a sample. Rows that did not converge hold NaN."""

    voltage_pu: pd.DataFrame
    vuf_pct: pd.DataFrame
    kvar: pd.DataFrame
    """As delivered, after any capping."""
    losses_kw: pd.Series
    converged: pd.Series


def simulate(
    feeder: Feeder,
    load_kw: pd.DataFrame | None = None,
    pv_kw: pd.DataFrame | None = None,
    kvar: pd.Series | None = None,
    *,
    capping: bool = True,
    jobs: int | None = 1,
    monitor: str = "customers",
    exclude: Iterable[str] = (),
) -> Run:
    """Solve one OpenDSS power flow for each row of `load_kw` and `pv_kw`, with the setpoints `kvar`.

    Columns and setpoints go by device name, in any letter case. A device with no column keeps the power
    that the file gives it; with no `kvar`, inverters run at unity power factor. `jobs=None` uses all cores.
    """
    for name, value, kind, wanted in (
        ("feeder", feeder, Feeder, "a cosim.Feeder"),
        ("kvar", kvar, (pd.Series, dict, NoneType), "a Series by inverter"),
        ("load_kw", load_kw, (pd.DataFrame, NoneType), "a DataFrame by device"),
        ("pv_kw", pv_kw, (pd.DataFrame, NoneType), "a DataFrame by device"),
    ):
        if not isinstance(value, kind):
            raise InputError(f"{name} must be {wanted}, not a {type(value).__name__}.")
    samples = _samples(feeder, load_kw, pv_kw)
    setpoints = np.zeros(len(feeder.inverters)) if kvar is None else in_order(feeder, pd.Series(kvar), "kvar")
    controls = Controls.fixed(setpoints, Capability.FILE if capping else Capability.UNLIMITED)
    monte_carlo = MonteCarlo(feeder, samples, feeder.probes(monitor, exclude))
    with Workers(jobs) as workers:
        run = labelled_run(monte_carlo, samples, controls, workers)
    for warning in (*feeder.notes, *monte_carlo.notes, *_warnings(feeder, samples, run)):
        logger.warning(warning)
    return run


def _warnings(feeder: Feeder, samples: Samples, run: Run) -> list[str]:
    inverters = feeder.inverters
    warnings = samples.clipping(inverters)
    with_own_settings = list(compress(inverters.index, feeder.own_settings.kinds))
    if with_own_settings:
        names = listing(with_own_settings)
        warnings.append(f"The setpoints take the place of those that the file gives: {names}.")
    if samples.far_too_large(inverters).any():
        warnings.append("The PV profiles look a thousand times too large. Are they in W?")
    if feeder.shaped_sources:
        names = listing(feeder.shaped_sources)
        warnings.append(f"These keep their snapshot power, whatever their shapes: {names}.")
    failed = len(samples) - int(run.converged.sum())
    if failed:
        warnings.append(
            f"{failed} of {len(samples)} samples did not converge in OpenDSS; their rows hold NaN."
        )
    return warnings


def labelled_run(monte_carlo: MonteCarlo, samples: Samples, controls: Controls, workers: Workers) -> Run:
    block, index = Block.join(monte_carlo.blocks(samples, controls, workers), len(samples)), samples.index
    return Run(
        pd.DataFrame(block.voltage_pu, index, pd.Index(monte_carlo.probes.names, name="node"), copy=False),
        pd.DataFrame(block.vuf_pct, index, pd.Index(monte_carlo.probes.vuf_buses, name="bus"), copy=False),
        pd.DataFrame(block.kvar, index, monte_carlo.feeder.inverters.index, copy=False),
        pd.Series(block.losses_kw, index, name="losses_kw"),
        pd.Series(block.converged, index, name="converged"),
    )


def in_order(feeder: Feeder, kvar: pd.Series, what: str) -> np.ndarray:
    """Setpoints in the order of the feeder's inverters, each of which must have exactly one."""
    if feeder.grid.dead_devices:
        kvar = kvar[[not feeder.grid.is_dead("PVSystem", name) for name in kvar.index]]
    names = feeder.inverters.index
    ordered = np.full(len(names), np.nan)
    ordered[positions(kvar.index, names, what, "PVSystem")] = finite(kvar.to_frame("kvar"), what)[:, 0]
    if np.isnan(ordered).any():
        missing = listing(list(names[np.isnan(ordered)]))
        raise InputError(f"{what}: there is no setpoint for the inverter {missing}.")
    return ordered


def _samples(feeder: Feeder, load_kw: pd.DataFrame | None, pv_kw: pd.DataFrame | None) -> Samples:
    given = [frame for frame in (load_kw, pv_kw) if frame is not None]
    if not given or not len(given[0]):
        raise InputError("There are no samples: give load_kw, pv_kw or both, with at least one row.")
    if not given[0].index.equals(given[-1].index):
        raise InputError("load_kw and pv_kw must have the same index.")
    values, wirings, width = [], [], 0
    for what, kind, frame, devices in (
        ("load_kw", "Load", load_kw, feeder.loads.index),
        ("pv_kw", "PVSystem", pv_kw, feeder.inverters.index),
    ):
        wiring = Wiring.none(len(devices))
        wirings.append(wiring)
        if frame is None:
            continue
        dead = [name for name in frame.columns if feeder.grid.is_dead(kind, name)]
        if dead:
            frame = frame.drop(columns=dead)
        wiring.column[positions(frame.columns, devices, what, kind)] = width + np.arange(frame.shape[1])
        values.append(finite(frame, what) if kind == "Load" else np.maximum(finite(frame, what), 0))
        width += frame.shape[1]
    return Samples(given[0].index, np.hstack(values), *wirings)
