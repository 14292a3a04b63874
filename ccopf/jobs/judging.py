"""Run the final settings in OpenDSS, and their baselines on the same samples."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.evaluation.statistics import RunStatistics
from ccopf.methods.period import Period
from ccopf.methods.today import as_filed, at_unity
from ccopf.settings import BASELINES, Settings
from cosim.data.controls import Controls, Regulation
from cosim.data.inverters import Capability
from cosim.data.rules import FixedKvar, VoltVar
from cosim.data.samples import Samples

logger = logging.getLogger(__name__)

_VOLT_VAR_NODES = 1000


def run_baselines(
    samples: Samples, periods: Sequence[Period], settings: Settings, evaluator: Evaluator, for_moves: bool
) -> dict[str, RunStatistics]:
    """Run the baselines. Today comes first, if it is among them, since some limits depend on it.

    It is always included `for_moves`, whose gain is measured against it.
    """
    names, baselines = _names(settings, evaluator, for_moves), dict[str, RunStatistics]()
    differs_from_unity = evaluator.monte_carlo.feeder.own_settings.differ_from_unity
    for number, name in enumerate(names, start=1):
        controls, today = _baseline(name, periods, settings, evaluator), baselines.get("today")
        if (
            name == "unity_pf"
            and today
            and not differs_from_unity
            and today.controls.regulation is controls.regulation
        ):
            baselines[name] = today
            continue
        logger.info(task := f"baseline {name} ({number} of {len(names)})")
        baselines[name] = _beside_today(evaluator, baselines).evaluate(
            samples, controls, Activity.BASELINES, task
        )
    return baselines


def judge(
    samples: Samples, ours: Controls, baselines: dict[str, RunStatistics], evaluator: Evaluator
) -> RunStatistics:
    """What OpenDSS makes of `ours`, on the samples of the `baselines`."""
    logger.info("validating on %d samples", len(samples))
    return _beside_today(evaluator, baselines).evaluate(samples, ours, Activity.VALIDATION, "validating")


def _beside_today(evaluator: Evaluator, baselines: dict[str, RunStatistics]) -> Evaluator:
    today = baselines.get("today") or baselines.get("unity_pf")
    return evaluator.beside(today) if today else evaluator


def _names(settings: Settings, evaluator: Evaluator, for_moves: bool) -> list[str]:
    feeder = evaluator.monte_carlo.feeder
    asked: tuple[str, ...] = settings.baselines or ()
    if settings.baselines is None:
        is_small = len(feeder.grid.nodes) <= _VOLT_VAR_NODES
        asked = tuple(name for name in BASELINES if is_small or name != "volt_var")
    if feeder.inverters.empty:  # all are then the same
        asked = tuple(name for name in asked if name in ("today", "unity_pf"))
    if feeder.own_settings.differ_from_unity or "today" in asked or for_moves:
        asked = ("today", *asked)
    elif evaluator.limits.need_today:
        asked = ("unity_pf", *asked)
    return list(dict.fromkeys(asked))


def _baseline(name: str, periods: Sequence[Period], settings: Settings, evaluator: Evaluator) -> Controls:
    """The controls of a baseline. Each keeps the regulator settings and taps that the feeder has."""
    feeder, capability = evaluator.monte_carlo.feeder, periods[0].capability
    rival = Controls((), (0,), capability, Regulation(str(settings.controls)))
    if name == "today":
        if feeder.controls_act and "controls" not in settings.given():
            rival = replace(rival, regulation=Regulation.ACTIVE)
        return as_filed(feeder, rival)
    if name == "unity_pf":
        return at_unity(feeder, rival)
    if name == "volt_var":
        capability = Capability.FILE if capability is Capability.UNLIMITED else capability
        return replace(rival, rules=(VoltVar.default(len(feeder.inverters)),), capability=capability)
    no_margins = evaluator.band.tightened(np.zeros(len(evaluator.band)))
    rules = tuple(FixedKvar(period.solve_opf(no_margins, period.kvar_limits).kvar) for period in periods)
    return replace(rival, rules=rules, starts=tuple(period.start for period in periods))
