"""Set the problem up around the position that a search starts from."""

from collections.abc import Sequence

import numpy as np

from ccopf.evaluation.evaluator import Activity
from ccopf.methods.direct.cost import Cost, total_vuf
from ccopf.methods.direct.levers import Lever
from ccopf.methods.direct.linear_model import LinearModel
from ccopf.methods.direct.position import Position
from ccopf.methods.direct.problem import Problem
from ccopf.methods.direct.unbalance import TotalVuf
from ccopf.methods.task import Task
from ccopf.opf.power_flow import PowerFlow
from ccopf.opf.sensitivity import Response, Sensitivities
from cosim.data.controls import GridSetting, Regulation
from cosim.data.inverters import Capability, with_capability
from cosim.data.regulators import Regulator, TapChanger

_LEAST_VUF_PCT = 0.01
"""For each bus. On a balanced feeder, no kvar is worth its price."""


def problem_at(start: Position, task: Task, levers: Sequence[Lever], sets_inverters: bool) -> Problem:
    """Unless it `sets_inverters`, they keep the rules of `start`, and the model leaves them out."""
    inverters = with_capability(task.evaluator.monte_carlo.feeder.inverters, start.controls.capability)
    kva, unbalance = (
        inverters["kva"].to_numpy(float) if sets_inverters else np.empty(0),
        start.run.unbalance_pct,
    )
    vuf_pct = max(total_vuf(unbalance), _LEAST_VUF_PCT * unbalance.shape[1])
    cost = Cost(vuf_pct, kva, float(start.samples.pv_kw(inverters).sum(axis=1).mean()), levers)
    with task.evaluator.effort.timed(Activity.MODEL):
        model = _linear_model(start, task, levers, kva)
        grouped = TotalVuf(model, unbalance[start.run.converged])
    return Problem(start.samples, start.constraints, inverters, start.controls, cost, model, grouped)


def _linear_model(start: Position, task: Task, levers: Sequence[Lever], kva: np.ndarray) -> LinearModel:
    """At the mean load, PV and taps of the run."""
    monte_carlo, acting, run = task.evaluator.monte_carlo, acting_regulators(task), start.run
    taps = [*start.controls.grid_settings, *mean_taps(acting, run.taps[run.converged])]
    moves = start.controls.moves
    is_as_settled = not taps and not moves and len(task.periods) == 1
    nominal = task.periods[0].nominal if is_as_settled else monte_carlo.nominal(start.samples, taps, moves)
    chosen = [setting.device for lever in levers for setting in lever.at(lever.was)]
    devices = [*(regulator.changer for regulator in acting.values()), *chosen]
    changers = [device for device in dict.fromkeys(devices) if isinstance(device, TapChanger)]
    found = Sensitivities(
        PowerFlow(nominal.network, np.zeros(len(nominal.network.inverters))),
        monte_carlo.probes,
        monte_carlo.feeder.moved(moves).grid.sensors,
        list(acting.values()),
        nominal.tap_models(changers),
        nominal.rated_currents() if task.evaluator.limits.need_currents else None,
    )
    kvar_priority = start.controls.capability is Capability.IEEE1547
    if not len(kva):
        to_power = found.to_nothing()
    elif kvar_priority or monte_carlo.feeder.own_settings.volt_watt:
        to_power = Response.stacked([found.to_kvar(), found.to_kw()])
    else:
        to_power = found.to_kvar()
    return LinearModel(
        to_power, found.to_taps(), changers, list(acting.values()), list(acting), levers, kva, kvar_priority
    )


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
