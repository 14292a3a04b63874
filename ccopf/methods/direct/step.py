"""Minimise the predicted cost within a region, with every variable taken as continuous.

The constraints go into an augmented Lagrangian, which L-BFGS-B minimises. A *pass* minimises with the
readings ranked as they were at its start (see `smoothing`), and the next one ranks them anew.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccopf.methods.direct import tolerances
from ccopf.methods.direct.choice import Choice, Region
from ccopf.methods.direct.constraints import Tails
from ccopf.methods.direct.cost import Cost
from ccopf.methods.direct.excess_predictor import ExcessPredictor
from ccopf.methods.direct.prediction import SamplePredictor
from ccopf.methods.direct.smoothing import SmoothLimits
from ccopf.methods.direct.steadiness import Steadiness
from ccopf.methods.direct.unbalance import TotalVuf

_MOST_LIMITS = 400
"""A pass watches so many of the nearest limits, shared among the periods."""
_LEAST_LIMITS_A_PERIOD = 40
_REACH_PU = 0.03
"""No pass moves a limit by this much, so one that is further off is not watched."""
_LEVER_UNIT_PU = 0.01
"""The scale of the variables, where no inverter gives one."""
_COST_VALUES = 100_000
"""The cost is the mean over as many samples as give about this many numbers."""
_LEAST_SAMPLES, _LEAST_SAMPLES_A_PERIOD = 200, 30


@dataclass(frozen=True)
class PredictedRound:
    """What the prediction makes of a choice, on every sample."""

    choice: Choice
    cost: float
    kvar: np.ndarray
    """samples × inverters"""
    causes: np.ndarray
    """samples × the linear model's causes"""
    excess: np.ndarray
    """periods × limits"""
    tails: list[Tails]
    """By constraint."""
    prices: np.ndarray
    """periods × limits: the multipliers of the limits, per pu."""


class Step:
    """The model of the problem around one run in OpenDSS. It aims `cushion` pu inside each limit."""

    def __init__(
        self,
        prediction: SamplePredictor,
        total_vuf: TotalVuf,
        unbalance_pct: np.ndarray,
        predictors: Sequence[ExcessPredictor],
        cost: Cost,
        cushion: float,
        steadiness: Steadiness | None,
    ) -> None:
        self._prediction, self._total_vuf, self._predictors = prediction, total_vuf, predictors
        self._cost, self._cushion, self.steadiness = cost, cushion, steadiness
        model, periods = prediction.model, predictors[-1].constraint.at[0] + 1
        self.fleet, self.levers = prediction.fleet, model.levers
        self.is_precise = not model.acting
        """The dead bands of acting regulators are not in the model, so its last digits then mean nothing."""
        corners = len(self.fleet.mode.placing) * len(model.kva)
        width = len(model.cause_sizes) + 2 * total_vuf.groups + 2 * corners
        count = max(_COST_VALUES // width, _LEAST_SAMPLES, _LEAST_SAMPLES_A_PERIOD * periods)
        shuffled = np.random.default_rng(0).permutation(len(unbalance_pct))
        self._cost_rows = np.sort(shuffled[~np.isnan(unbalance_pct[shuffled, 0])][:count])
        self._unbalance = total_vuf.grouped(unbalance_pct[self._cost_rows])

    def predict(self, choice: Choice, prices: np.ndarray, wanted: np.ndarray | None = None) -> PredictedRound:
        """Predict a choice, and rank the limits that are near, priced, or `wanted` (periods × limits)."""
        prediction, binding = self._prediction, prices > 0
        predicted = prediction.at(choice)
        if prediction.fleet.mode.against_voltage:  # more steps of the loop, since the choice may be far off
            predicted = replace(prediction, seen=replace(prediction.seen, guess=predicted.kvar)).at(choice)
        cost = self._cost_near(choice, predicted.kvar)(choice)[0]
        wanted, excess, tails = binding if wanted is None else wanted, np.empty(prices.shape), []
        for predictor in self._predictors:
            at = predictor.constraint.at
            excess[at], own_tails = predictor.after(predicted.causes, binding[at], wanted[at])
            tails.append(own_tails)
        return PredictedRound(choice, cost, predicted.kvar, predicted.causes, excess, tails, prices)

    def minimised(
        self, present: PredictedRound, region: Region, passes: int = tolerances.MOST_PASSES
    ) -> PredictedRound:
        """The best predicted round that these many passes find within the region."""
        reach, feared = region.high.flat - region.low.flat, present.excess
        if not present.prices.any():
            reach *= tolerances.FIRST_REACH
        for _ in range(passes):
            # 1. Watch the limits that are nearest now, or that the last trial came near to.
            watched = self._watched(np.maximum(present.excess, feared), present)
            if not self._has_ranked(present, watched):
                present = self.predict(present.choice, present.prices, watched)
            # 2. Minimise, and rank the readings anew.
            choice, prices = self._pass(present, watched, region.around(present.choice, reach))
            trial = self.predict(choice, present.prices, watched)
            gain, feared = self._merit(present) - self._merit(trial), trial.excess
            # 3. If the old ranks were misleading that far off, try again with a shorter stride.
            if gain < -tolerances.SETTLED / 10:
                reach = reach * choice.distance(present.choice, reach) / 2
                continue
            # 4. Stop when neither the merit nor the prices change.
            shift_pu = np.abs(prices - present.prices).max() / tolerances.PENALTY
            present = replace(trial, prices=prices)
            if gain < tolerances.SETTLED and shift_pu < self._cushion / 2:
                break
        return present

    def mended(self, found: PredictedRound, region: Region) -> PredictedRound:
        """After a near miss, aim further and further inside, until the limits are met.

        The critical reading need not move as the others in its window do, so a small push may not reach it.
        """
        if not self.is_precise:
            return found
        bolder, tried = copy.copy(self), found
        for cushion in tolerances.MENDING_CUSHIONS_PU:
            if not 0 < tried.excess.max() < tolerances.MENDING_CUSHIONS_PU[-1]:
                break
            bolder._cushion = self._cushion + cushion
            tried = bolder.minimised(tried, region, tolerances.PASSES_AFTER_ROUNDING)
        return tried if tried.excess.max() <= 0 else found

    def _has_ranked(self, predicted: PredictedRound, watched: np.ndarray) -> bool:
        ranked = np.zeros_like(watched)
        for predictor, tails in zip(self._predictors, predicted.tails, strict=True):
            ranked[predictor.constraint.at][tails.limits] = True
        return bool(ranked[watched].all())

    def _merit(self, predicted: PredictedRound) -> float:
        return predicted.cost + _penalty(predicted.excess + self._cushion, predicted.prices)[0]

    def _watched(self, feared: np.ndarray, present: PredictedRound) -> np.ndarray:
        """periods × limits: those that are nearest to being broken."""
        feared = np.where(np.isfinite(present.excess), feared + present.prices / tolerances.PENALTY, -np.inf)
        most = min(max(_MOST_LIMITS // len(feared), _LEAST_LIMITS_A_PERIOD), feared.shape[1])
        return (feared >= -np.sort(-feared, axis=1)[:, [most - 1]]) & (feared > -_REACH_PU)

    def _pass(
        self, present: PredictedRound, watched: np.ndarray, region: Region
    ) -> tuple[Choice, np.ndarray]:
        """One pass. Returns the choice, and the new prices of the limits."""
        from scipy import optimize  # slow to import, and the paper's methods do without it

        excess_of, prices = self._smoothed(present, watched), present.prices[watched]
        cost_of = self._cost_near(present.choice, present.kvar)
        scale = self._scale(present.choice)

        def merit(x: np.ndarray) -> tuple[float, np.ndarray]:
            choice = present.choice.shaped(x * scale)
            (cost, of_cost), (excess, of_limits) = cost_of(choice), excess_of(choice)
            penalty, pull = _penalty(excess, prices)
            return cost + penalty, (of_cost.flat + of_limits(pull).flat) * scale

        found = optimize.minimize(
            merit,
            present.choice.flat / scale,
            jac=True,
            bounds=optimize.Bounds(region.low.flat / scale, region.high.flat / scale),
            method="L-BFGS-B",
            options={"maxiter": tolerances.ITERATIONS_A_PASS, "ftol": 1e-7, "gtol": 1e-9, "maxcor": 20},
        )
        choice, new_prices = region.nearest(found.x * scale), np.zeros_like(present.prices)
        new_prices[watched] = _penalty(excess_of(choice)[0], prices)[1]
        return choice, new_prices

    def _scale(self, like: Choice) -> np.ndarray:
        """Units in which each variable moves the voltages by about as much as any other."""
        model, fleet = self._prediction.model, self._prediction.fleet
        of_groups = fleet.summed(
            np.linalg.norm(model.to_power.voltage_pu[: len(model.kva)], axis=1) * model.kva
        )
        typical = (np.median(of_groups) if len(of_groups) else 0) or _LEVER_UNIT_PU
        # A lever moves about a third of the nodes by as much as itself.
        of_levers = np.array(
            [np.sqrt(model.to_power.voltage_pu.shape[1] / 3) / lever.per_unit for lever in model.levers]
        )
        groups = np.clip(typical / np.maximum(of_groups, 1e-12), 0.1, 10) * np.reshape(
            fleet.mode.unit, (-1, 1, 1)
        )
        return Choice(np.broadcast_to(groups, like.inverters.shape), typical / of_levers).flat

    def _cost_near(self, near: Choice, kvar: np.ndarray) -> Callable[[Choice], tuple[float, Choice]]:
        """The cost and its gradient, for choices `near` one with which the samples deliver `kvar`."""
        prediction, cost, steadiness = (
            self._prediction.take(self._cost_rows, kvar),
            self._cost,
            self.steadiness,
        )
        model, count = prediction.model, len(self._cost_rows)
        patterns = steadiness.patterns(near.inverters) if steadiness else []
        kw, weight = slice(len(model.kva), model.powers), 1 / (count * cost.start_vuf_pct)

        def cost_of(choice: Choice) -> tuple[float, Choice]:
            predicted = prediction.at(choice)
            vuf, by_causes = self._total_vuf.summed(self._unbalance, predicted.causes)
            by_causes *= weight
            by_causes[:, kw] -= cost.per_curtailed_kw / count
            kvar_price, by_kvar = cost.of_kvar(predicted.kvar)
            lever_price, by_levers = cost.of_levers(choice.levers)
            gain_price, by_settings = (
                steadiness.price(choice.inverters, patterns) if steadiness else (0.0, 0.0)
            )
            kw_price = -cost.per_curtailed_kw * float(predicted.causes[:, kw].sum(dtype=float)) / count
            total = weight * vuf + kvar_price + kw_price + lever_price + gain_price
            gradient = predicted.gradient(by_kvar, by_causes)
            return total, Choice(gradient.inverters + by_settings, gradient.levers + by_levers)

        return cost_of

    def _smoothed(
        self, present: PredictedRound, watched: np.ndarray
    ) -> Callable[[Choice], tuple[np.ndarray, Callable[[np.ndarray], Choice]]]:
        """The watched limits' excess, with the cushion, as a smooth function that is exact at `present`."""
        smooth = SmoothLimits(self._predictors, present.tails, watched, present.causes)
        prediction = self._prediction.take(smooth.rows, present.kvar)
        before = prediction.at(present.choice).causes
        start = present.excess[watched] + self._cushion

        def excess_of(choice: Choice) -> tuple[np.ndarray, Callable[[np.ndarray], Choice]]:
            predicted = prediction.at(choice)
            change, by_causes = smooth.change(predicted.causes - before)
            return start + change, lambda pull: predicted.gradient(0, by_causes(pull))

        return excess_of


def _penalty(excess: np.ndarray, prices: np.ndarray) -> tuple[float, np.ndarray]:
    """The augmented Lagrangian's term for these limits, and its derivative by each excess."""
    excess = np.minimum(excess, 1.0)
    pull = np.minimum(np.maximum(prices + tolerances.PENALTY * excess, 0), tolerances.HIGHEST_PRICE)
    return float((pull * excess - (pull - prices) ** 2 / (2 * tolerances.PENALTY)).sum()), pull
