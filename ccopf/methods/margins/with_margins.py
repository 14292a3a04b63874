"""Run one of the paper's methods on each period, with the taps frozen."""

from dataclasses import replace

import numpy as np

from ccopf.evaluation.band import Sides
from ccopf.evaluation.evaluator import Activity
from ccopf.evaluation.risk import ChanceConstraint, Confidence
from ccopf.evaluation.statistics import RunStatistics
from ccopf.evaluation.tally import LimitStatus
from ccopf.inputs.setpoints import clock
from ccopf.methods.margins.inverter_margins import tightened_kvar
from ccopf.methods.margins.problem import Attempts, Problem
from ccopf.methods.margins.quantile import quantile
from ccopf.methods.margins.tuning import tuning
from ccopf.methods.period import Period
from ccopf.methods.solution import OperatingPoint, Solution
from ccopf.methods.task import Task
from cosim.data.controls import Controls
from cosim.data.rules import FixedKvar

_METHODS = {"quantile": quantile, "tuning": tuning}


def with_margins(task: Task) -> Solution:
    """Find a fixed kvar for each inverter and period, by the method that the task's options name."""
    samples, periods, settings, evaluator = task.samples, task.periods, task.settings, task.evaluator
    confidence, capability = task.confidence, periods[0].capability  # all periods have the same
    # A capped inverter breaks no limit, so a confidence applies to it only without capping.
    kvar_chance = ChanceConstraint(settings.eps_q, *(Confidence() if settings.capping else confidence))
    chance = ChanceConstraint(settings.eps_v, *confidence, settings.joint)

    def run(period: Period) -> Attempts:
        def evaluate(kvar: np.ndarray, name: str) -> RunStatistics:
            controls = Controls.fixed(kvar, capability)
            return evaluator.evaluate(period.samples, controls, Activity.MONTE_CARLO, name)

        inverters = evaluator.monte_carlo.feeder.inverters
        kvar_bounds = Sides(*tightened_kvar(period.samples, inverters, period.kvar_limits, kvar_chance))
        label = f"from {clock(period.start)}, " if len(periods) > 1 else ""
        return _METHODS[settings.method](
            Problem(period, evaluator.band, kvar_bounds, chance, evaluate, label)
        )

    runs = [run(period) for period in periods]
    rules = tuple(FixedKvar(attempts.best.point.kvar) for attempts in runs)
    controls = Controls(rules, tuple(period.start for period in periods), capability)
    if len(runs) == 1:
        in_sample = runs[0].best.evaluation
    else:
        in_sample = evaluator.evaluate(samples, controls, Activity.MONTE_CARLO, "all periods")
    # An early stop explains the result only if every period that breaks the limits had one.
    reasons = [attempts.stopped for attempts in runs if not attempts.best.standing.meets]
    return Solution(
        controls=controls,
        in_sample=in_sample,
        limits=evaluator.limits,
        standing=LimitStatus.worst_of([attempts.best.standing for attempts in runs]),
        first=LimitStatus.worst_of([attempts.first for attempts in runs]),
        points=[_operating_point(*pair) for pair in zip(periods, runs, strict=True)],
        history=[row for attempts in runs for row in attempts.history],
        stopped=reasons[0] if reasons and all(reasons) else None,
    )


def _operating_point(period: Period, attempts: Attempts) -> OperatingPoint:
    point = attempts.best.point
    return replace(
        period.operating_point(point.kvar, volts=point.volts),
        voltage_bounds=Sides(point.bounds.v_low, point.bounds.v_high),
        kvar_bounds=Sides(point.bounds.kvar_low, point.bounds.kvar_high),
    )
