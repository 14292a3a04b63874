"""The direct method's problem: what it chooses, at what cost, within which constraints, on which samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from ccopf.evaluation.band import Sides
from ccopf.evaluation.inverters import lost_kw, uncut_kw
from ccopf.evaluation.tally import LimitStatus
from ccopf.methods.direct.choice import Choice, Region
from ccopf.methods.direct.constraints import Constraint, by_period
from ccopf.methods.direct.cost import Cost, total_vuf
from ccopf.methods.direct.excess_predictor import ExcessPredictor
from ccopf.methods.direct.fleet import Fleet
from ccopf.methods.direct.linear_model import FLOAT, LinearModel
from ccopf.methods.direct.modes import Mode, PowerFactorMode
from ccopf.methods.direct.prediction import KnownSamples, SamplePredictor
from ccopf.methods.direct.steadiness import Steadiness
from ccopf.methods.direct.step import Step
from ccopf.methods.direct.unbalance import TotalVuf
from cosim.data.block import Block
from cosim.data.controls import Controls
from cosim.data.inverters import curtailed_kw, kvar_limits
from cosim.data.samples import Samples


@dataclass(frozen=True)
class Round:
    """Some settings, and what OpenDSS made of them."""

    number: int
    choice: Choice
    controls: Controls
    run: Block
    vuf_pct: float
    cost: float
    periods: list[LimitStatus]
    prices: np.ndarray
    """periods × limits: the multipliers with which the settings were found."""

    @property
    def standing(self) -> LimitStatus:
        return LimitStatus.worst_of(self.periods)

    @property
    def excess(self) -> np.ndarray:
        """periods × limits"""
        return np.array([period.excess for period in self.periods])

    @property
    def rank(self) -> tuple[bool, float]:
        return self.standing.rank(self.cost)


@dataclass(frozen=True)
class Problem:
    samples: Samples
    constraints: Sequence[Constraint]
    inverters: pd.DataFrame
    """With the capability that the study gives them."""
    start: Controls
    """If the search sets the inverters, they are at unity power factor here."""
    cost: Cost
    model: LinearModel
    total_vuf: TotalVuf

    @property
    def inverters_set(self) -> pd.DataFrame:
        """Those that the search sets: all, or none."""
        return self.inverters.iloc[self._set]

    @property
    def levers_at_start(self) -> np.ndarray:
        moved = {setting.device: setting.value for setting in self.start.grid_settings}
        return np.array([moved.get(lever.device, lever.was) for lever in self.model.levers])

    def region(self, fleet: Fleet) -> Region:
        """All that the devices can take."""
        (lower, upper), kva = kvar_limits(self.inverters_set, self._sun_kw[:, self._set]), self.model.kva
        periods = (self._period == i for i in range(len(self.start.starts)))
        reached = [Sides(lower[rows].min(axis=0) / kva, upper[rows].max(axis=0) / kva) for rows in periods]
        low, high = fleet.bounds(reached)
        first, last = (np.array([lever.positions[end] for lever in self.model.levers]) for end in (0, -1))
        return Region(Choice(low, first), Choice(high, last))

    def controls(self, fleet: Fleet, choice: Choice) -> Controls:
        settings = (lever.at(value) for lever, value in zip(self.model.levers, choice.levers, strict=True))
        rules = fleet.rules(choice.inverters) if len(fleet.group) else self.start.rules
        return replace(self.start, rules=rules, grid_settings=tuple(chain(*settings)))

    def shifted(self, run: Block, excess: np.ndarray) -> "Problem":
        """With each limit moved, so that it has this `excess` (periods × limits) in the `run`."""
        return replace(self, constraints=[own.shifted(run, excess[own.at]) for own in self.constraints])

    def judged(
        self, number: int, choice: Choice, controls: Controls, run: Block, prices: np.ndarray
    ) -> Round:
        """The cost of a run in OpenDSS, and how far it is from each limit."""
        standings = [own.standing(run, prices[own.at] > 0) for own in self.constraints]
        periods, vuf_pct = by_period(self.constraints, standings), total_vuf(run.unbalance_pct)
        return Round(number, choice, controls, run, vuf_pct, self._cost_of(choice, run), periods, prices)

    def _cost_of(self, choice: Choice, run: Block) -> float:
        if not run.converged.any():
            return np.inf
        cost, kvar = self.cost, run.kvar[run.converged, self._set]
        unbalance = total_vuf(self.model.unbalance_from_any_start(run, choice.levers)) / cost.start_vuf_pct
        lost = lost_kw(self.inverters, self._sun_kw, run)[run.converged].sum(axis=1).mean()
        return (
            unbalance
            + cost.of_kvar(kvar)[0]
            + cost.of_levers(choice.levers)[0]
            + cost.per_curtailed_kw * lost
        )

    def steadiness(self, fleet: Fleet) -> Steadiness | None:
        return Steadiness(fleet, self.model.sensed_per_kvar) if fleet.mode.against_voltage else None

    def step_from(self, centre: Round, fleet: Fleet, cushion: float) -> Step:
        """The model of the problem around one run in OpenDSS."""
        run, levers, model, excess = centre.run, centre.choice.levers, self.model, centre.excess
        prediction = SamplePredictor(model, fleet, levers, self._seen(run, fleet.mode), model.tap_answer(run))
        predictors = [
            ExcessPredictor(own, run, excess[own.at], model.response(own.limits.quantity))
            for own in self.constraints
        ]
        unbalance = model.unbalance_from_any_start(run, levers)
        return Step(
            prediction, self.total_vuf, unbalance, predictors, self.cost, cushion, self.steadiness(fleet)
        )

    def _seen(self, run: Block, mode: Mode) -> KnownSamples:
        model, kvar = self.model, np.nan_to_num(run.kvar[:, self._set]).astype(FLOAT)
        kw = uncut_kw(self._sun_kw, run)[:, self._set]
        least_kvar, most_kvar = kvar_limits(self.inverters_set, kw)
        if mode.against_voltage:
            along = run.sensed_pu
        else:
            along_kw = kw if isinstance(mode, PowerFactorMode) else self._sun_kw[:, self._set]
            along = along_kw / np.maximum(mode.rated * mode.kva, 1e-9)
        return KnownSamples(
            period=self._period,
            sun_kw=kw.astype(FLOAT),
            least_kvar=least_kvar.astype(FLOAT),
            most_kvar=most_kvar.astype(FLOAT),
            kvar=kvar,
            curtailed_kw=curtailed_kw(model.kva, kw, kvar).astype(FLOAT),
            cut_kw=run.cut_kw[:, self._set].astype(FLOAT),
            cut_kw_per_pu=model.volt_watt_answer(np.nan_to_num(run.cut_kw_per_pu[:, self._set])),
            along_curve=np.nan_to_num(along, nan=1.0).astype(FLOAT),
            guess=kvar,
        )

    @property
    def _set(self) -> slice:
        return slice(len(self.model.kva))

    @cached_property
    def _period(self) -> np.ndarray:
        return self.start.period_of(self.samples.index)

    @cached_property
    def _sun_kw(self) -> np.ndarray:
        return self.samples.pv_kw(self.inverters)
