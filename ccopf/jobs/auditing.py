"""Hand the settings over as scripts, and have those audited in plain OpenDSS."""

import logging
from collections.abc import Sequence

import numpy as np

from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.inputs.reading import Inputs
from ccopf.methods.solution import OperatingPoint
from ccopf.results.result_json import Audit
from ccopf.settings import Settings
from cosim.audit.compare import TOLERANCE_PU, Handover, StudyRun, compare
from cosim.data.controls import Controls
from cosim.export.apply import apply_commands
from cosim.export.setpoints import rule_commands
from cosim.export.standalone import standalone
from cosim.montecarlo.montecarlo import MonteCarlo

logger = logging.getLogger(__name__)


def hand_over(inputs: Inputs, controls: Controls, monte_carlo: MonteCarlo) -> Handover:
    feeder, days = inputs.feeder, inputs.audit_days
    first_hour = float(days.opendss_clock.hours(days.index[:1])[0])
    start = monte_carlo.starting_states(inputs.samples, controls, hour=first_hour)
    return Handover(
        repaired_master=standalone(feeder.master) if feeder.needed_repair else None,
        apply=[*inputs.added_pv, *apply_commands(feeder, controls, start)],
        periods=[rule_commands(feeder, controls, period) for period in range(len(controls.starts))],
    )


def audit(
    handover: Handover,
    inputs: Inputs,
    controls: Controls,
    points: Sequence[OperatingPoint],
    settings: Settings,
    evaluator: Evaluator,
) -> Audit:
    days = inputs.audit_days
    logger.info("auditing %d samples in plain OpenDSS", len(days))
    run = evaluator.run(days, controls, Activity.AUDIT, "auditing")
    with evaluator.effort.timed(Activity.AUDIT):
        study = StudyRun(inputs.feeder, evaluator.monte_carlo.probes, controls, days, run)
        found = compare(study, handover, inputs.shaped_by_scripts, settings.exclude)
    findings = [*found.findings, *_large_mismatch(points)]
    return Audit(
        samples=found.samples,
        largest_gap_pu=found.largest_gap_pu,
        agrees=not findings,
        findings=findings,
        first=f"{days.index[0]:%Y-%m-%d %H:%M}",
        last=f"{days.index[-1]:%Y-%m-%d %H:%M}",
        loads=found.supply.loads if found.supply else 0,
        loads_without_supply=found.supply.without_supply if found.supply else [],
    )


def _large_mismatch(points: Sequence[OperatingPoint]) -> list[str]:
    """Where two solvers of the same equations part, either may be the wrong one."""
    worst = max(points, key=lambda point: point.mismatch_pu, default=None)
    if worst is None or not TOLERANCE_PU < worst.mismatch_pu < np.inf:
        return []
    return [
        f"At the mean load, OpenDSS and the optimiser's equations are {worst.mismatch_pu:.3f} pu apart at "
        f"{worst.mismatch_node}.{worst.mismatch_cause}"
    ]
