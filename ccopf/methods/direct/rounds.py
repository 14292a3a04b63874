"""Run a choice of settings in OpenDSS, judge it, and prepare the next step from it."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccopf.evaluation.band import Sides
from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.evaluation.progress import duration
from ccopf.evaluation.risk import Confidence
from ccopf.evaluation.tally import LARGEST_EXCESS_PU, Standing
from ccopf.methods.direct.choice import Choice, Region
from ccopf.methods.direct.constraints import constraints_of, standings
from ccopf.methods.direct.cost import Cost
from ccopf.methods.direct.fleet import Fleet, groups
from ccopf.methods.direct.levers import Lever, find_levers
from ccopf.methods.direct.linear_model import FLOAT, LinearModel
from ccopf.methods.direct.modes import MODES, KvarMode
from ccopf.methods.direct.outlook import Outlook
from ccopf.methods.direct.prediction import Prediction, Seen
from ccopf.methods.direct.steadiness import Steadiness
from ccopf.methods.direct.step import Step
from ccopf.methods.direct.unbalance import TotalVuf
from ccopf.methods.outcome import Iteration, OperatingPoint
from ccopf.methods.period import Period
from ccopf.opf.power_flow import PowerFlow
from ccopf.opf.sensitivity import Response, Sensitivities
from ccopf.opf.stability import loop_gain
from ccopf.settings import Settings
from cosim.data.block import Block
from cosim.data.controls import Controls, GridSetting, Regulation
from cosim.data.inverters import Capability, curtailed_kw, kvar_limits, with_capability
from cosim.data.regulators import TapChanger
from cosim.data.rules import VoltVar
from cosim.data.samples import Samples
from cosim.montecarlo.nominal import Nominal

logger = logging.getLogger(__name__)

_LEAST_VUF_PCT = 0.01
"""For each bus. On a balanced feeder, no kvar is worth its price."""


@dataclass(frozen=True)
class Round:
    """Some settings, and what OpenDSS made of them."""

    number: int
    choice: Choice
    controls: Controls
    run: Block
    vuf_pct: float
    cost: float
    periods: list[Standing]
    prices: np.ndarray
    """periods × limits: the multipliers with which the settings were found."""

    @property
    def standing(self) -> Standing:
        return Standing.worst_of(self.periods)

    @property
    def lack_pu(self) -> float:
        return sum(period.lack_pu for period in self.periods if not period.meets)


class Rounds:
    """The `first` is unity power factor, with the feeder's own settings.

    The mode starts as fixed kvar, and the levers locked. `unity_run` spares OpenDSS from running it again.
    """

    def __init__(
        self,
        samples: Samples,
        periods: Sequence[Period],
        confidence: Confidence,
        settings: Settings,
        evaluator: Evaluator,
        unity_run: Block | None = None,
    ) -> None:
        self._samples, self._periods, self._evaluator = samples, periods, evaluator
        self.effort, monte_carlo = evaluator.effort, evaluator.monte_carlo
        regulation, capability = Regulation(str(settings.controls)), Capability(settings.inverters)
        self._inverters = inverters = with_capability(monte_carlo.feeder.inverters, capability)
        self.fleet = Fleet(KvarMode(inverters), groups(monte_carlo.feeder.grid, settings.per))
        self.all_levers = find_levers(monte_carlo, regulation, settings.regulators, settings.taps)
        self.levers: list[Lever] = []
        """Those that are free at present."""
        self._blank = Controls(
            (), tuple(period.start for period in periods), capability=capability, regulation=regulation
        )
        self._period = self._blank.period_of(samples.index)
        self._rows = [np.flatnonzero(self._period == i) for i in range(len(periods))]
        self._constraints = constraints_of(evaluator.limits, samples.index, self._period, confidence)
        regulators = monte_carlo.feeder.grid.regulators if regulation is Regulation.ACTIVE else ()
        self.acting = {column: regulator for column, regulator in enumerate(regulators) if regulator.moves}
        self._kva = inverters["kva"].to_numpy(float)
        self._sun_kw = samples.pv_kw(inverters)
        self._kvar_limits = Sides(*kvar_limits(inverters, self._sun_kw))
        self._curtails = capability is Capability.IEEE1547
        self.history: list[Iteration] = []
        self._solved: tuple[Block, Nominal, PowerFlow] | None = None

        unity = Choice(np.zeros((1, len(periods), self.fleet.group.max() + 1)), np.empty(0))
        run = unity_run or evaluator.run(
            samples, self._controls(unity), Activity.MONTE_CARLO, "round 1, unity power factor"
        )
        if not run.converged.any():
            raise monte_carlo.no_power_flow()
        with self.effort.timed(Activity.MODEL):
            self._linearise(run)
        least = _LEAST_VUF_PCT * run.unbalance_pct.shape[1]
        self._cost = Cost(
            max(_total_vuf(run.unbalance_pct), least),
            self._kva,
            float(self._sun_kw.sum(axis=1).mean()),
            self.levers,
        )
        self.first = self._judge(unity, run, np.zeros((len(periods), len(evaluator.limits))))
        _log(self.first, "unity power factor")
        self._last_round_ended = time.perf_counter()

    def with_free_levers(self, found: Round) -> Round:
        """From now on the levers are chosen too. Returns the same round, in those terms."""
        self.levers, self._cost = self.all_levers, replace(self._cost, levers=self.all_levers)
        with self.effort.timed(Activity.MODEL):
            self._linearise(found.run)
        choice = found.choice._replace(levers=np.array([lever.was for lever in self.levers]))
        return replace(found, choice=choice, controls=self._controls(choice))

    @property
    def next_number(self) -> int:
        return len(self.history) // len(self._periods) + 1

    def run(self, choice: Choice, prices: np.ndarray, stage: str, most_left: int) -> Round:
        """`stage`, and the most rounds that may follow in it, are for the log."""
        task = f"{stage}, round {self.next_number}"
        found = self._judge(
            choice,
            self._evaluator.run(self._samples, self._controls(choice), Activity.MONTE_CARLO, task),
            prices,
        )
        took = duration(time.perf_counter() - self._last_round_ended)
        _log(found, f"{stage}: up to {most_left} more rounds of about {took}")
        self._last_round_ended = time.perf_counter()
        return found

    def in_mode(self, mode: str, found: Round) -> tuple[Round, Choice]:
        """From now on the inverters get this mode.

        Returns the `first` round in its terms, and the choice that is nearest to the fixed kvar of `found`.
        """
        self.fleet = replace(self.fleet, mode=MODES[mode](self._inverters))
        (kvar,), was = found.choice.inverters, np.array([lever.was for lever in self.levers])
        idle = Choice(self.fleet.mode.holding(0 * kvar), was)
        holding = self.region().nearest(Choice(self.fleet.mode.holding(kvar), found.choice.levers).flat)
        if steadiness := self._steadiness():
            holding = holding._replace(inverters=steadiness.enforced(holding.inverters))
        return replace(self.first, choice=idle, controls=self._controls(idle)), holding

    def step_from(self, centre: Round, cushion: float) -> Step:
        run, levers, mode = centre.run, centre.choice.levers, self.fleet.mode
        kvar = np.nan_to_num(run.kvar).astype(FLOAT)
        along = (
            run.sensed_pu if mode.against_voltage else self._sun_kw / np.maximum(mode.rated * mode.kva, 1e-9)
        )
        seen = Seen(
            period=self._period,
            sun_kw=self._sun_kw.astype(FLOAT),
            least_kvar=self._kvar_limits.lower.astype(FLOAT),
            most_kvar=self._kvar_limits.upper.astype(FLOAT),
            kvar=kvar,
            curtailed_kw=self._curtailed_kw(kvar).astype(FLOAT),
            along_curve=np.nan_to_num(along, nan=1.0).astype(FLOAT),
            guess=kvar,
        )
        prediction = Prediction(self._model, self.fleet, levers, seen, self._model.tap_answer(run))
        excess = np.array([standing.excess for standing in centre.periods])
        outlooks = [
            Outlook(own, run, excess[own.at], self._model.response(own.limits.quantity))
            for own in self._constraints
        ]
        unbalance = self._model.unbalance_from_any_start(run, levers)
        return Step(prediction, self._total_vuf, unbalance, outlooks, self._cost, cushion, self._steadiness())

    def region(self) -> Region:
        (lower, upper), kva = self._kvar_limits, self._kva
        reached = [Sides(lower[rows].min(axis=0) / kva, upper[rows].max(axis=0) / kva) for rows in self._rows]
        low, high = self.fleet.bounds(reached)
        first, last = (np.array([lever.positions[end] for lever in self.levers]) for end in (0, -1))
        return Region(Choice(low, first), Choice(high, last))

    def loop_gain(self, controls: Controls) -> float | None:
        """Of Volt-VAR curves, in their least steady period."""
        curves = [rule.curves for rule in controls.rules if isinstance(rule, VoltVar)]
        return max((loop_gain(own, self._kva, self._sensed_per_kvar) for own in curves), default=None)

    @property
    def _sensed_per_kvar(self) -> np.ndarray:
        return self._model.to_power.sensed_pu[: len(self._kva)]

    def _steadiness(self) -> Steadiness | None:
        return Steadiness(self.fleet, self._sensed_per_kvar) if self.fleet.mode.against_voltage else None

    def _curtailed_kw(self, kvar: np.ndarray) -> np.ndarray:
        return curtailed_kw(self._kva, self._sun_kw, kvar) if self._curtails else np.zeros_like(kvar)

    def operating_points(self, found: Round) -> list[OperatingPoint]:
        """The mean kvar and taps, at the mean injections, between bounds as far off as the samples reach."""
        limits, points = self._evaluator.band, []
        for period, rows, standing in zip(self._periods, self._rows, found.periods, strict=True):
            good = rows[found.run.converged[rows]]
            good = good if len(good) else found.run.converged
            taps = [*found.controls.grid_settings, *self._mean_taps(found.run.taps[good])]
            point = period.operating_point(found.run.kvar[good].mean(axis=0), taps)
            margins = np.clip(standing.excess - limits.excess(point.voltage_pu), 0, LARGEST_EXCESS_PU)
            points.append(replace(point, voltage_bounds=limits.tightened(margins)))
        return points

    def _controls(self, choice: Choice) -> Controls:
        settings = tuple(lever.at(value) for lever, value in zip(self.levers, choice.levers, strict=True))
        return replace(self._blank, rules=self.fleet.rules(choice.inverters), grid_settings=settings)

    def _judge(self, choice: Choice, run: Block, prices: np.ndarray) -> Round:
        number, vuf, cost = self.next_number, _total_vuf(run.unbalance_pct), np.inf
        with self.effort.timed(Activity.OPF):
            if run.converged.any():
                cost = (
                    _total_vuf(self._model.unbalance_from_any_start(run, choice.levers))
                    / self._cost.unity_vuf_pct
                )
                cost += (
                    self._cost.of_kvar(run.kvar[run.converged])[0] + self._cost.of_levers(choice.levers)[0]
                )
                cost += (
                    self._cost.per_curtailed_kw
                    * self._curtailed_kw(run.kvar)[run.converged].sum(axis=1).mean()
                )
            periods = standings(self._constraints, run, prices > 0)
        for period, rows, standing in zip(self._periods, self._rows, periods, strict=True):
            own = _total_vuf(run.unbalance_pct[rows])
            self.history.append(Iteration(period.start, number, cost, standing.risk, own))
        return Round(number, choice, self._controls(choice), run, vuf, cost, periods, prices)

    def _mean_taps(self, taps: np.ndarray) -> list[GridSetting]:
        means = {regulator.changer: float(taps[:, i].mean()) for i, regulator in self.acting.items()}
        return [GridSetting(changer, tap, tap) for changer, tap in means.items()]

    def _linearise(self, run: Block) -> None:
        nominal, flow = self._at_the_mean(run)
        monte_carlo, acting = self._evaluator.monte_carlo, list(self.acting.values())
        devices = [*(regulator.changer for regulator in acting), *(lever.device for lever in self.levers)]
        changers = [device for device in dict.fromkeys(devices) if isinstance(device, TapChanger)]
        sensors = monte_carlo.feeder.grid.sensors
        found = Sensitivities(
            flow,
            monte_carlo.probes,
            sensors,
            acting,
            nominal.tap_models(changers),
            nominal.rated_currents() if self._evaluator.limits.need_currents else None,
        )
        to_power = Response.stacked([found.to_kvar(), *([found.to_kw()] if self._curtails else [])])
        self._model = LinearModel(
            to_power, found.to_taps(), changers, acting, list(self.acting), self.levers, self._kva
        )
        self._total_vuf = TotalVuf(self._model, run.unbalance_pct[run.converged])

    def _at_the_mean(self, run: Block) -> tuple[Nominal, PowerFlow]:
        """The feeder at the mean load, PV, taps and kvar of a run. The last answer is kept."""
        if self._solved is None or self._solved[0] is not run:
            taps, (first, *others) = self._mean_taps(run.taps[run.converged]), self._periods
            nominal = first.monte_carlo.nominal(self._samples, taps) if taps or others else first.nominal
            self._solved = run, nominal, PowerFlow(nominal.network, run.kvar[run.converged].mean(axis=0))
        return self._solved[1:]


def _log(found: Round, remark: str) -> None:
    risk, vuf = found.standing.risk, found.vuf_pct
    logger.info("round %d: risk %.4f, total VUF %.3f %% (%s)", found.number, risk, vuf, remark)


def _total_vuf(unbalance_pct: np.ndarray) -> float:
    """The mean over the samples that converged."""
    totals = np.abs(unbalance_pct).sum(axis=1)
    return float(np.nansum(totals) / (np.isfinite(totals).sum() or np.nan))
