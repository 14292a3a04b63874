"""The two jobs, from inputs to a result: find settings, and validate given ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ccopf.evaluation.evaluator import Effort, Evaluator, Stage
from ccopf.evaluation.limits import VoltageLimits
from ccopf.evaluation.risk import ChanceConstraint
from ccopf.inputs.given import Given
from ccopf.inputs.notes import Notes
from ccopf.inputs.reading import Inputs, monitored
from ccopf.inputs.setpoints import clock
from ccopf.methods.auditing import audit, hand_over
from ccopf.methods.direct.search import direct
from ccopf.methods.infeasibility import explain
from ccopf.methods.judging import judge
from ccopf.methods.outcome import Outcome
from ccopf.methods.period import Period
from ccopf.methods.remedies import remedies
from ccopf.opf.stability import loop_gain
from ccopf.results.build import build_result
from ccopf.results.facts import Status
from ccopf.results.findings import Findings
from ccopf.results.result import Result
from ccopf.settings import LEAST_DAYS_FOR_CONFIDENCE, ONLY_DIRECT, Settings
from cosim.data.controls import Controls, Regulation
from cosim.data.inverters import Capability
from cosim.data.regulators import Regulator
from cosim.data.rules import FixedKvar, VoltVar
from cosim.data.samples import Samples
from cosim.errors import InputError, listing
from cosim.montecarlo.montecarlo import MonteCarlo
from cosim.workers import Workers

_DEFAULT_HORIZON_DAYS = 5


def solve(
    inputs: Inputs,
    held_out: Samples,
    settings: Settings,
    workers: Workers,
    advise: bool = True,
    audited: bool = True,
) -> Result:
    """Find settings from `inputs.samples` alone, then judge them on `held_out`.

    With `advise`, limits that cannot be met lead to a search for regulator settings and taps that would help.
    With `audited`, plain OpenDSS checks the result before its verdict.
    """
    if settings.inverters != "file" and settings.method != "direct":
        raise InputError(
            f"inverters (--inverters) can be used only with method direct, not {settings.method}."
        )
    asked, settings = settings, settings.on_feeder(inputs.feeder.controls_act)
    (evaluator, notes), samples = prepare(inputs, settings, workers), inputs.samples
    if not len(held_out):
        _note_that_nothing_is_held_out(settings, notes)
    periods = _periods(range(0, 1440, 1440 // settings.periods), samples, settings, evaluator)
    horizon = settings.horizon_days or held_out.index.normalize().nunique() or _DEFAULT_HORIZON_DAYS
    chance = ChanceConstraint(settings.eps_v, settings.confidence, horizon, settings.joint)
    if settings.confidence is not None:
        _require_days(periods)

    outcome = _run_method(samples, periods, chance, settings, evaluator)
    status, explanation = Status.SOLVED, None
    if not outcome.standing.meets:
        helpful = remedies(outcome, samples, periods, chance, asked, evaluator) if advise else []
        status, explanation = explain(outcome, evaluator.limits, settings, helpful)

    controls = replace(outcome.controls, regulation=Regulation(str(settings.controls)))
    judged, baselines = judge(held_out if len(held_out) else samples, controls, periods, settings, evaluator)
    handover = hand_over(inputs, controls, evaluator.monte_carlo)
    findings = Findings(
        controls=controls,
        handover=handover,
        audit=audit(handover, inputs, controls, outcome.points, settings, evaluator) if audited else None,
        points=outcome.points,
        held_out=held_out,
        out_of_sample=judged if len(held_out) else None,
        baselines=baselines,
        in_sample=outcome.in_sample if len(held_out) else judged,  # that run has the loading too
        unity_in_sample=outcome.unity,
        unity_meets_eps=outcome.first.meets if outcome.unity else None,
        loop_gain=outcome.loop_gain,
        history=tuple(outcome.history),
        status=status,
        explanation=explanation,
    )
    return build_result(findings, inputs, settings, evaluator.monte_carlo, notes, evaluator.effort)


def validate(inputs: Inputs, given: Given, settings: Settings, workers: Workers) -> Result:
    """Judge anyone's settings on every sample."""
    if settings.periods not in (1, len(given.controls.starts)):
        raise InputError(
            f"periods is {settings.periods}, but the setpoints have {len(given.controls.starts)}."
        )
    asked_for = settings.given()
    carried_over = {key: value for key, value in given.options.items() if key not in asked_for}
    settings = settings.model_copy(update=carried_over | {"mode": given.controls.rules[0].mode})
    # Direct's default for the controls is for studies that solve with it, not for any that names inverters.
    solves_directly = bool({"method", *ONLY_DIRECT} & set(asked_for))
    settings = settings.on_feeder(inputs.feeder.controls_act and solves_directly)
    (evaluator, notes), samples = prepare(inputs, settings, workers), inputs.samples
    notes.add(*given.notes)
    monte_carlo = evaluator.monte_carlo
    controls = replace(
        given.controls,
        capability=_capability(settings),
        regulation=Regulation(str(settings.controls)),
        grid_settings=tuple(
            replace(s, was=monte_carlo.setting_of(s.device)) for s in given.controls.grid_settings
        ),
    )
    _check_grid_settings(controls, monte_carlo, notes)
    periods, points, gains = _periods(controls.starts, samples, settings, evaluator), [], []
    evaluation, baselines = judge(samples, controls, periods, settings, evaluator)
    delivered = np.nan_to_num(evaluation.inverters.columns()["delivered_kvar"])
    for period, rule, kvar in zip(periods, controls.rules, delivered, strict=True):
        if isinstance(rule, FixedKvar):
            kvar = np.clip(rule.kvar, *period.kvar_limits) if settings.capping else rule.kvar
        points.append(period.operating_point(kvar, controls.grid_settings))
        if isinstance(rule, VoltVar):
            gains.append(
                loop_gain(rule.curves, period.nominal.network.inverter_kva, period.sensed_per_kvar(kvar))
            )
    if max(gains, default=0) >= 1:
        notes.add(
            f"The Volt-VAR curves may be unstable: their loop gain is {max(gains):.2f}, and only one below 1 "
            "assures that they do not oscillate. The figures assume inverters slow enough to settle."
        )
    handover = hand_over(inputs, controls, monte_carlo)
    findings = Findings(
        controls=controls,
        handover=handover,
        audit=audit(handover, inputs, controls, points, settings, evaluator),
        points=points,
        held_out=samples,
        out_of_sample=evaluation,
        loop_gain=max(gains, default=None),
        baselines=baselines,
    )
    return build_result(findings, inputs, settings, monte_carlo, notes, evaluator.effort)


def prepare(inputs: Inputs, settings: Settings, workers: Workers) -> tuple[Evaluator, Notes]:
    """Settle the taps and capacitors at the mean of `inputs.samples`."""
    feeder, effort, notes = inputs.feeder, Effort(), Notes(inputs.notes)
    probes = monitored(feeder, settings)
    with effort.timed(Stage.MODEL):
        monte_carlo = MonteCarlo(feeder, inputs.samples, probes)
    notes.add(*monte_carlo.notes)
    if settings.controls == "active" and not feeder.grid_controls:
        notes.add("The feeder has no regulator or capacitor control, so controls = active changes nothing.")
    if settings.solver:
        from ccopf.opf.opf import require_solver

        require_solver(settings.solver)
    limits = VoltageLimits(settings.v_min, settings.v_max, probes.names)
    return Evaluator(monte_carlo, limits, settings.eps_v, workers, effort), notes


def _capability(settings: Settings) -> Capability:
    return Capability(settings.inverters) if settings.capping else Capability.UNLIMITED


def _run_method(
    samples: Samples,
    periods: list[Period],
    chance: ChanceConstraint,
    settings: Settings,
    evaluator: Evaluator,
) -> Outcome:
    if settings.method == "direct":
        return direct(samples, periods, chance, settings, evaluator)
    from ccopf.methods.with_margins import with_margins  # it needs Pyomo, which is slow to import

    return with_margins(samples, periods, chance, settings, evaluator)


def _periods(
    starts: Sequence[int], samples: Samples, settings: Settings, evaluator: Evaluator
) -> list[Period]:
    which, periods = Controls((), tuple(starts)).period_of(samples.index), []
    for i, start in enumerate(starts):
        if not (which == i).any():
            raise InputError(
                f"No sample falls in the period from {clock(start)}; use fewer periods or more samples."
            )
        own = samples if len(starts) == 1 else samples.take(which == i)
        periods.append(
            Period(
                start, own, evaluator.monte_carlo, settings.solver, evaluator.effort, _capability(settings)
            )
        )
        _ = periods[-1].nominal  # a feeder with no power flow is refused before the long run
    return periods


def _note_that_nothing_is_held_out(settings: Settings, notes: Notes) -> None:
    if settings.controls == "active" and settings.method != "direct":
        raise InputError(
            "controls = active is judged on whole held-out days, and there are none; set test_days."
        )
    why = "test_days is 0" if settings.test_days == 0 else "There are too few days to hold any out"
    notes.add(f"{why}, so every figure is in sample only, and will flatter the setpoints.")


def _require_days(periods: list[Period]) -> None:
    days = min(period.samples.index.normalize().nunique() for period in periods)
    if days < LEAST_DAYS_FOR_CONFIDENCE:
        raise InputError(
            f"confidence rests on the spread between days, so it needs samples from at least "
            f"{LEAST_DAYS_FOR_CONFIDENCE} days, not {days}. Use random sampling, more samples or more data."
        )


def _check_grid_settings(controls: Controls, monte_carlo: MonteCarlo, notes: Notes) -> None:
    """A vreg means nothing to a frozen regulator, and a tap little to one that acts."""
    devices = [setting.device for setting in controls.grid_settings]
    if controls.regulation is Regulation.FROZEN:
        if names := [device.name for device in devices if isinstance(device, Regulator)]:
            raise InputError(
                f"The vreg of {listing(names)} has no effect on frozen taps; use --controls active."
            )
    else:
        moving = {regulator.changer for regulator in monte_carlo.feeder.grid.regulators if regulator.moves}
        if names := [device.name for device in devices if device in moving]:
            notes.add(f"The regulators act, so a run only starts from the taps given for {listing(names)}.")
