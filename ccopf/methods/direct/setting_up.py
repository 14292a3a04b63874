"""Set the problem up around the position that a search starts from."""

from collections.abc import Sequence

import numpy as np

from ccopf.evaluation.evaluator import Activity, Evaluator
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
from cosim.data.network import Probes, Sensors
from cosim.data.regulators import Regulator, TapChanger
from cosim.feeder.feeder import Feeder
from cosim.montecarlo.nominal import Nominal

_LEAST_VUF_PCT = 0.01
"""The cost's scale is at least this VUF at each bus, so that a balanced feeder is asked for no kvar."""


def problem_at(start: Position, task: Task, levers: Sequence[Lever], sets_inverters: bool) -> Problem:
    """The problem around `start`. Without `sets_inverters`, they keep their rules, outside the model."""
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
    monte_carlo, run = task.evaluator.monte_carlo, start.run
    acting = acting_regulators(monte_carlo.feeder, task.settings.controls)
    taps = [*start.controls.grid_settings, *mean_taps(acting, run.taps[run.converged])]
    moves = start.controls.moves
    is_as_settled = not taps and not moves and len(task.periods) == 1
    nominal = task.periods[0].nominal if is_as_settled else monte_carlo.nominal(start.samples, taps, moves)
    changers, sensors = changers_of(acting, levers), monte_carlo.feeder.moved(moves).grid.sensors
    found = sensitivities_at(nominal, task.evaluator, monte_carlo.probes, acting, changers, sensors)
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


def sensitivities_at(
    nominal: Nominal,
    evaluator: Evaluator,
    probes: Probes,
    acting: dict[int, Regulator],
    changers: Sequence[TapChanger],
    sensors: Sensors | None = None,
) -> Sensitivities:
    """The sensitivities at zero kvar. The inverters' `sensors` are the feeder's, unless others are given."""
    return Sensitivities(
        PowerFlow(nominal.network, np.zeros(len(nominal.network.inverters))),
        probes,
        sensors or evaluator.monte_carlo.feeder.grid.sensors,
        list(acting.values()),
        nominal.tap_models(changers),
        nominal.rated_currents() if evaluator.limits.need_currents else None,
    )


def acting_regulators(feeder: Feeder, regulation: str | None) -> dict[int, Regulator]:
    """By their column in a `Block`."""
    if regulation != Regulation.ACTIVE:
        return {}
    return {column: regulator for column, regulator in enumerate(feeder.grid.regulators) if regulator.moves}


def changers_of(acting: dict[int, Regulator], levers: Sequence[Lever]) -> list[TapChanger]:
    """Every tap that moves: by its regulator, or by a lever."""
    chosen = [setting.device for lever in levers for setting in lever.at(lever.was)]
    devices = [*(regulator.changer for regulator in acting.values()), *chosen]
    return [device for device in dict.fromkeys(devices) if isinstance(device, TapChanger)]


def mean_taps(acting: dict[int, Regulator], taps: np.ndarray) -> list[GridSetting]:
    """Each acting regulator's mean tap, from the `taps` of some samples of a `Block`."""
    means = {regulator.changer: float(taps[:, column].mean()) for column, regulator in acting.items()}
    return [GridSetting(changer, tap, tap) for changer, tap in means.items()]
