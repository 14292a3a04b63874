"""The two jobs, from inputs to a result: find setpoints, and validate given ones."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from ccopf.evaluation.statistics import Evaluation
from ccopf.inputs.reading import Inputs
from ccopf.inputs.setpoints import clock
from ccopf.methods.context import Context
from ccopf.methods.direct import CappedProblem
from ccopf.methods.infeasibility import explain
from ccopf.methods.problem import Problem
from ccopf.methods.quantile import quantile
from ccopf.methods.tuning import tuning
from ccopf.opf import OpfFailed, Point
from ccopf.results.build import Judged, compose
from ccopf.results.result import Result, Status
from ccopf.settings import BASELINES, Settings
from cosim.errors import InputError
from cosim.montecarlo.montecarlo import Schedule, period_of
from cosim.samples import Samples
from cosim.workers import Workers

logger = logging.getLogger(__name__)

_VOLT_VAR_NODES = 1000
_LEAST_DAYS_FOR_CONFIDENCE = 3
_DEFAULT_HORIZON_DAYS = 5


def solve(inputs: Inputs, held_out: Samples, settings: Settings, workers: Workers) -> Result:
    """Find setpoints from `inputs.samples` alone, then judge them on `held_out`."""
    context, samples = Context(inputs, settings, workers), inputs.samples
    if not len(held_out):
        if settings.controls == "active":
            raise InputError(
                "controls = active is judged on whole held-out days, and there are none; set test_days."
            )
        why = "test_days is 0" if settings.test_days == 0 else "There are too few days to hold any out"
        context.notes.add(f"{why}, so every figure is in sample only, and will flatter the setpoints.")
    starts = np.arange(settings.periods) * (1440 // settings.periods)
    horizon = settings.horizon_days or held_out.index.normalize().nunique() or _DEFAULT_HORIZON_DAYS
    problems = _problems(context, starts, horizon)
    if settings.confidence is not None:
        _require_days(problems)
    outcomes = [_run_method(problem) for problem in problems]
    status, explanation = _status(problems, outcomes)

    schedule = Schedule(np.array([problem.best.point.kvar for problem in problems]), starts)
    inside = (
        problems[0].best.evaluation
        if len(problems) == 1
        else context.evaluate(samples, schedule, "monte_carlo")
    )
    points = [problem.nominal_point() for problem in problems]
    judged = _judge(context, problems, points, schedule, held_out, {"in": inside})
    return compose(context, judged, status, explanation)


def validate(inputs: Inputs, schedule: Schedule, settings: Settings, workers: Workers) -> Result:
    """Judge anyone's setpoints on every sample."""
    context = Context(inputs, settings, workers)
    problems = _problems(context, schedule.starts, 1)
    points = [
        problem.power_flow(np.clip(kvar, *problem.nominal_kvar) if settings.capping else kvar)
        for problem, kvar in zip(problems, schedule.kvar, strict=True)
    ]
    return compose(
        context, _judge(context, problems, points, schedule, inputs.samples, {}), Status.SOLVED, None
    )


def _problems(context: Context, starts: np.ndarray, horizon_days: int) -> list[Problem]:
    samples = context.inputs.samples
    kind = CappedProblem if context.settings.method == "direct" else Problem
    if len(starts) == 1:
        return [kind(context, samples, horizon_days)]
    period, problems = period_of(samples.index, starts), []
    for i, start in enumerate(starts):
        if not (period == i).any():
            raise InputError(
                f"No sample falls in the period from {clock(start)}; use fewer periods or more samples."
            )
        problems.append(kind(context, samples.take(period == i), horizon_days, f"from {clock(start)}, "))
    return problems


def _require_days(problems: list[Problem]) -> None:
    days = min(problem.samples.index.normalize().nunique() for problem in problems)
    if days < _LEAST_DAYS_FOR_CONFIDENCE:
        raise InputError(
            f"confidence rests on the spread between days, so it needs samples from at least "
            f"{_LEAST_DAYS_FOR_CONFIDENCE} days, not {days}. Use random sampling, more samples or more data."
        )


def _run_method(problem: Problem) -> str | None:
    """Returns None if the method ran its course, or else why it did not."""
    try:
        if problem.context.settings.method == "tuning":
            tuning(problem)
            if problem.meets(problem.best):
                return None
            # Only margins set node by node can tell whether the limits themselves are at fault.
            best, history = problem.best, list(problem.history)
            quantile(problem)
            if problem.meets(problem.best):
                problem.best, problem.history = best, history
                return "No single factor on the margins meets eps_v, but the quantile method does."
            return None
        return None if quantile(problem) else "The margins did not settle."
    except OpfFailed as failure:
        if not problem.history:
            raise
        return str(failure)


def _status(problems: list[Problem], outcomes: list[str | None]) -> tuple[Status, dict[str, Any] | None]:
    failed = [
        outcome
        for problem, outcome in zip(problems, outcomes, strict=True)
        if not problem.meets(problem.best)
    ]
    if not failed:
        return Status.SOLVED, None
    explanation = explain(problems)
    if None in failed and explanation["nodes"]:
        return Status.INFEASIBLE, explanation
    explanation["reason"] = failed[0] or explanation["reason"]
    if problems[0].context.settings.method == "tuning" and explanation["nodes"]:
        explanation["suggestions"] = [{"method": "quantile"}]
    return Status.NOT_CONVERGED, explanation


def _judge(
    context: Context,
    problems: list[Problem],
    points: list[Point],
    schedule: Schedule,
    held_out: Samples,
    sets: dict[str, Evaluation],
) -> Judged:
    """Run the setpoints and the baselines on the held-out samples, or in sample if there are none."""
    settings, feeder = context.settings, context.carlo.feeder
    active = settings.controls == "active"
    if active and not feeder.grid_controls:
        context.notes.add(
            "The feeder has no regulator or capacitor control, so controls = active changes nothing."
        )
    samples = held_out if len(held_out) else context.inputs.samples
    if len(held_out):
        logger.info("validating on %d samples", len(held_out))
        sets = sets | {"out": context.evaluate(held_out, schedule, "validation", active=active)}
    affordable = BASELINES if len(feeder.grid.nodes) <= _VOLT_VAR_NODES else BASELINES[:2]
    names: Sequence[str] = affordable if settings.baselines is None else settings.baselines
    baselines = {}
    for name in dict.fromkeys(names):
        logger.info("baseline %s", name)
        kvar = np.zeros_like(schedule.kvar)
        if name == "deterministic":
            kvar = np.array([problem.without_margins() for problem in problems])
        rival = Schedule(kvar, schedule.starts)
        baselines[name] = context.evaluate(
            samples, rival, "baselines", active=active, volt_var=name == "volt_var"
        )
    return Judged(problems, points, schedule, held_out, sets, baselines)
