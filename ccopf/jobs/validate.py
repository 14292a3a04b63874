"""Judge settings that anyone has chosen."""

from dataclasses import replace

import numpy as np

from ccopf.inputs.given import Given
from ccopf.inputs.notes import Notes
from ccopf.inputs.reading import Inputs
from ccopf.jobs.auditing import audit, hand_over
from ccopf.jobs.evidence import evidence
from ccopf.jobs.judging import judge, run_baselines
from ccopf.jobs.preparation import capability_of, periods_of, prepare
from ccopf.jobs.worth import worth_of
from ccopf.opf.stability import loop_gain
from ccopf.results.build import build_result
from ccopf.results.final_runs import FinalRuns
from ccopf.results.result import Result
from ccopf.settings import ONLY_DIRECT, Settings
from cosim.data.controls import Controls, Regulation
from cosim.data.inverters import Capability
from cosim.data.own_settings import AsFiled
from cosim.data.regulators import Regulator
from cosim.data.rules import FixedKvar, VoltVar
from cosim.errors import InputError, listing
from cosim.montecarlo.montecarlo import MonteCarlo
from cosim.workers import Workers


def validate(inputs: Inputs, given: Given, settings: Settings, workers: Workers) -> Result:
    """Judge anyone's settings on every sample."""
    asked_for, settings = settings.given(), _settings_for(given, settings, inputs)
    evaluator, notes = prepare(inputs, settings, workers)
    notes.add(*given.notes)
    if unused := [key for key in given.rule_options if key not in asked_for]:
        notes.add(
            f"These settings were found under {' and '.join(unused)}, which this study does not name. "
            "They are judged only by this study's rules."
        )
    monte_carlo, samples = evaluator.monte_carlo, inputs.samples
    controls = replace(
        given.controls,
        capability=Capability.AS_FILED if _is_as_filed(given) else capability_of(settings),
        regulation=Regulation(str(settings.controls)),
        grid_settings=tuple(
            replace(s, was=monte_carlo.setting_of(s.device)) for s in given.controls.grid_settings
        ),
    )
    _check_grid_settings(controls, monte_carlo, notes)
    periods, points, gains = periods_of(controls.starts, samples, settings, evaluator), [], []
    baselines = run_baselines(samples, periods, settings, evaluator, bool(controls.moves))
    evaluation = judge(samples, controls, baselines, evaluator)
    delivered = np.nan_to_num(evaluation.inverters.columns()["delivered_kvar"])
    for period, rule, kvar in zip(periods, controls.rules, delivered, strict=True):
        if isinstance(rule, FixedKvar):
            kvar = np.clip(rule.kvar, *period.kvar_limits) if settings.capping else rule.kvar
        points.append(period.operating_point(kvar, controls.grid_settings, moves=controls.moves))
        if isinstance(rule, VoltVar):
            sensed_per_kvar = period.sensed_per_kvar(kvar, controls.moves)
            gains.append(loop_gain(rule.curves, period.nominal.network.inverter_kva, sensed_per_kvar))
    if max(gains, default=0) >= 1:
        notes.add(
            f"The Volt-VAR curves may be unstable: their loop gain is {max(gains):.2f}, and only one below 1 "
            "assures that they do not oscillate. The figures assume inverters slow enough to settle."
        )
    handover = hand_over(inputs, controls, monte_carlo)
    runs = FinalRuns(
        rules=evaluator.limits.rules,
        evidence=evidence(inputs, samples, given.fitted, evaluator.limits.rules),
        fitted=samples.take(slice(0)),
        controls=controls,
        handover=handover,
        audit=audit(handover, inputs, controls, points, settings, evaluator),
        points=points,
        held_out=samples,
        out_of_sample=evaluation,
        loop_gain=max(gains, default=None),
        baselines=baselines,
        worth=worth_of(controls.moves, baselines, samples, evaluator),
    )
    return build_result(runs, inputs, settings, monte_carlo, notes, evaluator.effort)


def _settings_for(given: Given, settings: Settings, inputs: Inputs) -> Settings:
    """The study's options, completed with those that the given settings were found under."""
    periods = len(given.controls.starts)
    if settings.periods not in (1, periods):
        raise InputError(f"periods is {settings.periods}, but the setpoints have {periods}.")
    asked_for = settings.given()
    options = {key: value for key, value in given.options.items() if key not in asked_for}
    if not _is_as_filed(given):
        options["mode"] = given.controls.rules[0].mode
    settings = settings.model_copy(update=options)
    # Controls act by default only if the study asks for the direct method, not if it just names inverters.
    act_by_default = bool({"method", *ONLY_DIRECT} & set(asked_for))
    if given.controls.moves and "controls" not in settings.given():  # frozen taps would misjudge a move
        settings, act_by_default = settings.model_copy(update={"controls": None}), True
    return settings.on_feeder(inputs.feeder.controls_act and act_by_default)


def _is_as_filed(given: Given) -> bool:
    """Whether the inverters keep the settings that the feeder file gives them."""
    return isinstance(given.controls.rules[0], AsFiled)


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
            notes.add(
                f"The regulators act, so the taps given for {listing(names)} are only where they start."
            )
