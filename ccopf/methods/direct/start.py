"""Where the search starts: run unity power factor, and set the problem up around it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ccopf.evaluation.evaluator import Activity
from ccopf.evaluation.limits import Limits
from ccopf.evaluation.no_worse import no_worse_than
from ccopf.evaluation.tally import tallies_by_period
from ccopf.methods.direct.constraints import Constraint, constraints_of
from ccopf.methods.direct.cost import Cost, total_vuf
from ccopf.methods.direct.levers import Lever
from ccopf.methods.direct.linear_model import LinearModel
from ccopf.methods.direct.problem import Problem
from ccopf.methods.direct.seen_days import SeenDays
from ccopf.methods.direct.unbalance import TotalVuf
from ccopf.methods.task import Task
from ccopf.opf.power_flow import PowerFlow
from ccopf.opf.sensitivity import Response, Sensitivities
from cosim.data.block import Block
from cosim.data.controls import Controls, GridSetting, Regulation
from cosim.data.inverters import Capability, with_capability
from cosim.data.regulators import Regulator, TapChanger
from cosim.data.rules import FixedKvar
from cosim.data.samples import Samples

_LEAST_VUF_PCT = 0.01
"""For each bus. On a balanced feeder, no kvar is worth its price."""


@dataclass(frozen=True)
class Start:
    """Unity power factor on the working set. It does not depend on what the search may choose."""

    controls: Controls
    samples: Samples
    run: Block
    limits: Limits
    """Those of the first period. The others' are at the same places."""
    constraints: list[Constraint]
    seen_days: SeenDays | None

    @classmethod
    def of(cls, task: Task) -> "Start":
        evaluator, settings, samples = task.evaluator, task.settings, task.samples
        idle = FixedKvar(np.zeros(len(evaluator.monte_carlo.feeder.inverters)))
        controls = Controls(
            rules=(idle,) * len(task.periods),
            starts=tuple(period.start for period in task.periods),
            capability=Capability(settings.inverters),
            regulation=Regulation(str(settings.controls)),
        )
        seen_days = None if task.seen is None else SeenDays(task, task.seen, controls)
        if seen_days:
            samples = seen_days.with_the_worst_of(seen_days.unity, samples)
        run = evaluator.run(samples, controls, Activity.MONTE_CARLO, "round 1, unity power factor")
        if not run.converged.any():
            raise evaluator.monte_carlo.no_power_flow()
        if seen_days:
            limits, constraints = seen_days.limits, seen_days.constraints(seen_days.unity, samples, run)
        else:
            period = controls.period_of(samples.index)
            limits = _limits_beside(run, task, period, evaluator.tolerance(controls).in_a_search)
            constraints = constraints_of(limits, samples.index, period, task.confidence)
        return cls(controls, samples, run, limits[0], constraints, seen_days)

    def problem(self, task: Task, levers: Sequence[Lever]) -> Problem:
        inverters = with_capability(task.evaluator.monte_carlo.feeder.inverters, self.controls.capability)
        kva, unbalance = inverters["kva"].to_numpy(float), self.run.unbalance_pct
        vuf_pct = max(total_vuf(unbalance), _LEAST_VUF_PCT * unbalance.shape[1])
        cost = Cost(vuf_pct, kva, float(self.samples.pv_kw(inverters).sum(axis=1).mean()), levers)
        with task.evaluator.effort.timed(Activity.MODEL):
            model = self._linear_model(task, levers, kva)
            grouped = TotalVuf(model, unbalance[self.run.converged])
        return Problem(self.samples, self.constraints, inverters, self.controls, cost, model, grouped)

    def _linear_model(self, task: Task, levers: Sequence[Lever], kva: np.ndarray) -> LinearModel:
        """At the mean load, PV and taps of the run."""
        monte_carlo, acting = task.evaluator.monte_carlo, acting_regulators(task)
        taps = mean_taps(acting, self.run.taps[self.run.converged])
        is_as_settled = not taps and len(task.periods) == 1
        nominal = task.periods[0].nominal if is_as_settled else monte_carlo.nominal(self.samples, taps)
        devices = [*(regulator.changer for regulator in acting.values()), *(own.device for own in levers)]
        changers = [device for device in dict.fromkeys(devices) if isinstance(device, TapChanger)]
        found = Sensitivities(
            PowerFlow(nominal.network, np.zeros(len(kva))),
            monte_carlo.probes,
            monte_carlo.feeder.grid.sensors,
            list(acting.values()),
            nominal.tap_models(changers),
            nominal.rated_currents() if task.evaluator.limits.need_currents else None,
        )
        to_power = found.to_kvar()
        if self.controls.capability is Capability.IEEE1547:  # these give up kW for kvar
            to_power = Response.stacked([to_power, found.to_kw()])
        return LinearModel(
            to_power, found.to_taps(), changers, list(acting.values()), list(acting), levers, kva
        )


def _limits_beside(unity: Block, task: Task, period: np.ndarray, tolerance: float) -> list[Limits]:
    """By period."""
    limits = [task.evaluator.limits] * len(task.periods)
    if not task.evaluator.limits.need_unity:
        return limits
    tallies = tallies_by_period(limits, task.samples.index, period)
    for tally in chain(*tallies):
        tally.add(unity)
    return no_worse_than(tallies, task.confidence, tolerance)


def acting_regulators(task: Task) -> dict[int, Regulator]:
    """By their column in a `Block`."""
    if task.settings.controls != Regulation.ACTIVE:
        return {}
    regulators = task.evaluator.monte_carlo.feeder.grid.regulators
    return {column: regulator for column, regulator in enumerate(regulators) if regulator.moves}


def mean_taps(acting: dict[int, Regulator], taps: np.ndarray) -> list[GridSetting]:
    """From the `taps` of some samples of a `Block`."""
    means = {regulator.changer: float(taps[:, column].mean()) for column, regulator in acting.items()}
    return [GridSetting(changer, tap, tap) for changer, tap in means.items()]
