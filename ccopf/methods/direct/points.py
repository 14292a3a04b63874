"""The optimiser's model at the mean of a position, as a result shows it."""

from dataclasses import replace

import numpy as np

from ccopf.evaluation.band import Sides
from ccopf.evaluation.limits import Limits
from ccopf.evaluation.quantities import Voltage
from ccopf.evaluation.tally import LARGEST_EXCESS_PU
from ccopf.methods.direct.position import Position
from ccopf.methods.direct.setting_up import acting_regulators, mean_taps
from ccopf.methods.solution import OperatingPoint
from ccopf.methods.task import Task


def operating_points(task: Task, found: Position) -> list[OperatingPoint]:
    """By period: the mean kvar and taps, at the mean load and PV."""
    run, points = found.run, []
    period_of_sample = found.controls.period_of(found.samples.index)
    for i, (period, standing) in enumerate(zip(task.periods, found.periods, strict=True)):
        rows = run.converged & (period_of_sample == i)
        rows = rows if rows.any() else run.converged
        acting = acting_regulators(task.evaluator.monte_carlo.feeder, task.settings.controls)
        taps = [*found.controls.grid_settings, *mean_taps(acting, run.taps[rows])]
        point = period.operating_point(run.kvar[rows].mean(axis=0), taps, moves=found.controls.moves)
        points.append(replace(point, voltage_bounds=_bounds(task, point.voltage_pu, standing.excess)))
    return points


def _bounds(task: Task, voltage_pu: np.ndarray, excess: np.ndarray) -> Sides:
    """Each voltage limit, moved inward by as far as its critical reading is from `voltage_pu`."""
    tightened = []
    for limits, columns in task.evaluator.limits.with_columns():
        if isinstance(limits.quantity, Voltage):
            at_the_mean = limits.excess(voltage_pu[limits.place, None])[:, 0]
            margins = np.clip(excess[columns] - at_the_mean, 0, LARGEST_EXCESS_PU)
            tightened.append(replace(limits, bound=limits.values(-margins)))
    band = Limits(tuple(tightened)).band(task.evaluator.monte_carlo.probes.names)
    return Sides(band.v_min, band.v_max)
