"""The first steps of every job: settle the feeder, and cut the day into periods."""

from collections.abc import Sequence

from ccopf.evaluation.evaluator import Activity, Effort, Evaluator
from ccopf.inputs.coverage import limits_of
from ccopf.inputs.notes import Notes
from ccopf.inputs.reading import Inputs, monitored
from ccopf.inputs.setpoints import clock
from ccopf.methods.period import Period
from ccopf.settings import Settings
from cosim.data.controls import Controls
from cosim.data.inverters import Capability
from cosim.data.samples import Samples
from cosim.errors import InputError
from cosim.montecarlo.montecarlo import MonteCarlo
from cosim.workers import Workers


def prepare(inputs: Inputs, settings: Settings, workers: Workers) -> tuple[Evaluator, Notes]:
    """Settle the taps and capacitors at the mean of `inputs.samples`."""
    feeder, effort, notes = inputs.feeder, Effort(), Notes(inputs.notes)
    probes = monitored(feeder, settings, inputs.standard)
    with effort.timed(Activity.MODEL):
        monte_carlo = MonteCarlo(feeder, inputs.samples, probes)
    notes.add(*monte_carlo.notes)
    if settings.controls == "active" and not feeder.grid_controls:
        notes.add("The feeder has no regulator or capacitor control, so controls = active changes nothing.")
    if settings.solver:
        from ccopf.opf.opf import require_solver

        require_solver(settings.solver)
    limits = limits_of(feeder, probes, settings, inputs.standard, notes)
    return Evaluator(monte_carlo, limits, settings.eps_v, workers, effort), notes


def capability_of(settings: Settings) -> Capability:
    return Capability(settings.inverters) if settings.capping else Capability.UNLIMITED


def periods_of(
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
                start, own, evaluator.monte_carlo, settings.solver, evaluator.effort, capability_of(settings)
            )
        )
        _ = periods[-1].nominal  # a feeder with no power flow is refused before the long run
    return periods
