"""Run the final settings in OpenDSS, and their baselines on the same samples."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ccopf.evaluation.band import VoltageBand
from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.evaluation.statistics import Evaluation
from ccopf.methods.period import Period
from ccopf.settings import BASELINES, Settings
from cosim.data.controls import Controls
from cosim.data.inverters import Capability
from cosim.data.rules import FixedKvar, VoltVar
from cosim.data.samples import Samples

logger = logging.getLogger(__name__)

_VOLT_VAR_NODES = 1000


def judge(
    samples: Samples, ours: Controls, periods: Sequence[Period], settings: Settings, evaluator: Evaluator
) -> tuple[Evaluation, dict[str, Evaluation]]:
    """What OpenDSS makes of `ours`, and of each baseline."""
    is_small = len(evaluator.monte_carlo.feeder.grid.nodes) <= _VOLT_VAR_NODES
    affordable = [name for name in BASELINES if is_small or name != "volt_var"]
    names = list(dict.fromkeys(affordable if settings.baselines is None else settings.baselines))

    baselines: dict[str, Evaluation] = {}
    if evaluator.limits.need_unity:  # it comes first, since some limits depend on it
        names = list(dict.fromkeys(["unity_pf", *names]))
    for number, name in enumerate(names, start=1):
        logger.info(task := f"baseline {name} ({number} of {len(names)})")
        controls = _baseline(name, ours, periods, evaluator.band)
        baselines[name] = evaluator.evaluate(samples, controls, Activity.BASELINES, task)
        if name == "unity_pf":
            evaluator = evaluator.beside(baselines[name])
    logger.info("validating on %d samples", len(samples))
    return evaluator.evaluate(samples, ours, Activity.VALIDATION, "validating"), baselines


def _baseline(name: str, ours: Controls, periods: Sequence[Period], limits: VoltageBand) -> Controls:
    """It keeps the regulator settings and taps that the feeder has."""
    inverters, rival = len(periods[0].kvar_limits.lower), replace(ours, starts=(0,), grid_settings=())
    if name == "unity_pf":
        return replace(rival, rules=(FixedKvar(np.zeros(inverters)),))
    if name == "volt_var":
        capability = Capability.FILE if ours.capability is Capability.UNLIMITED else ours.capability
        return replace(rival, rules=(VoltVar.default(inverters),), capability=capability)
    no_margins = limits.tightened(np.zeros(len(limits)))
    rules = tuple(FixedKvar(period.solve_opf(no_margins, period.kvar_limits).kvar) for period in periods)
    return replace(rival, rules=rules, starts=ours.starts)
