"""Find the settings that the prediction likes best, within a trust region.

The chance constraints go into an augmented Lagrangian, which L-BFGS-B minimises. A quantile jumps from sample
to sample, so each is replaced by the mean over a *window* of the samples ranked near it. A *pass* minimises
with fixed windows; the next one ranks the predicted samples anew.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccopf.methods.direct.choice import Choice, Region
from ccopf.methods.direct.constraints import Tails
from ccopf.methods.direct.cost import Cost
from ccopf.methods.direct.outlook import Outlook
from ccopf.methods.direct.prediction import Prediction
from ccopf.methods.direct.smoothing import SmoothLimits
from ccopf.methods.direct.steadiness import Steadiness
from ccopf.methods.direct.unbalance import TotalVuf

_PENALTY = 1e5
"""Per pu²."""
_HIGHEST_PRICE = 1e3
"""Of a limit, per pu. Far above any gain in unbalance, it keeps limits out of reach from being fatal."""
_MOST_PASSES = 12
_PASSES_AFTER_ROUNDING = 4
_FIRST_REACH = 0.1
"""Of the region, for each pass, until it is known which limits bind. A longer stride lands on plateaus where
the sun caps an inverter in every sample of a window, and the search sticks there.
"""
_MOST_ITERATIONS = 40
_SETTLED = 2e-4
"""A pass that changes the cost by less has found nothing."""
_MOST_LIMITS = 400
_REACH_PU = 0.03
"""A limit that is further off than this is not watched."""
_UNBALANCE_VALUES = 100_000
"""The cost is the mean over as many samples as give about this many numbers."""
_WORK_OF_A_CORNER = 2
"""Each corner of an inverter's curve counts as so many of those numbers."""
_LEAST_SAMPLES = 200
_LEAST_SAMPLES_A_PERIOD = 30
_FINE_PU = 5e-4
"""Rounding a lever by less than this hardly matters."""
_ROUNDING_LOSS = 0.01


@dataclass(frozen=True)
class Forecast:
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
    """From one run in OpenDSS. Each limit is held `cushion` pu inside."""

    def __init__(
        self,
        prediction: Prediction,
        total_vuf: TotalVuf,
        unbalance_pct: np.ndarray,
        outlooks: Sequence[Outlook],
        cost: Cost,
        cushion: float,
        steadiness: Steadiness | None,
    ) -> None:
        self._prediction, self._total_vuf, self._outlooks = prediction, total_vuf, outlooks
        self._cost, self._cushion, self._steadiness = cost, cushion, steadiness
        model, periods = prediction.model, outlooks[-1].constraint.at[0] + 1
        width = len(model.cause_sizes) + 2 * total_vuf.groups
        width += _WORK_OF_A_CORNER * len(prediction.fleet.mode.placing) * len(model.kva)
        count = max(_UNBALANCE_VALUES // width, _LEAST_SAMPLES, _LEAST_SAMPLES_A_PERIOD * periods)
        shuffled = np.random.default_rng(0).permutation(len(unbalance_pct))
        self._cost_rows = np.sort(shuffled[~np.isnan(unbalance_pct[shuffled, 0])][:count])
        self._unbalance = total_vuf.grouped(unbalance_pct[self._cost_rows])

    def forecast(self, choice: Choice, prices: np.ndarray, wanted: np.ndarray | None = None) -> Forecast:
        """It has the tails of the limits that are near, have a price, or are `wanted` (periods × limits)."""
        prediction, binding = self._prediction, prices > 0
        predicted = prediction.at(choice)
        if prediction.fleet.mode.against_voltage:  # more steps of the loop, since the choice may be far off
            predicted = replace(prediction, seen=replace(prediction.seen, guess=predicted.kvar)).at(choice)
        cost = self._cost_near(choice, predicted.kvar)(choice)[0]
        wanted, excess, tails = binding if wanted is None else wanted, np.empty(prices.shape), []
        for outlook in self._outlooks:
            at = outlook.constraint.at
            excess[at], own_tails = outlook.after(predicted.causes, binding[at], wanted[at])
            tails.append(own_tails)
        return Forecast(choice, cost, predicted.kvar, predicted.causes, excess, tails, prices)

    def best(self, start: Forecast, region: Region) -> Forecast:
        """The best choice that devices can take. After each rounding, what is still free is tuned again."""
        found, region = self._with_real_levers(start, region)
        mode = self._prediction.fleet.mode
        if mode.placing:
            placed = found.choice._replace(inverters=mode.published(found.choice.inverters))
            region = region.with_settings_of(placed, mode.placing)
            found = self._passes(
                self.forecast(region.nearest(placed.flat), found.prices), region, _PASSES_AFTER_ROUNDING
            )
        settings = mode.published(found.choice.inverters)
        settings = self._steadiness.enforced(settings) if self._steadiness else settings
        return self.forecast(found.choice._replace(inverters=settings), found.prices)

    def _with_real_levers(self, start: Forecast, region: Region) -> tuple[Forecast, Region]:
        """Round the levers, first those that are nearest to a position. The region returned holds them."""
        found, levers, held = self._passes(start, region), self._prediction.model.levers, dict[int, float]()
        free = list(range(len(levers)))
        while free:
            nearest = {i: levers[i].nearest(found.choice.levers[i]) for i in free}
            off_pu = {i: abs(nearest[i][0] - found.choice.levers[i]) / levers[i].per_unit for i in free}
            free.sort(key=off_pu.__getitem__)
            count = max(len(free) // 2, 1, sum(off < _FINE_PU for off in off_pu.values()))
            held |= {i: nearest[i][0] for i in free[:count]}
            rounded, last, free = self._held(found, region, held), free[count - 1], free[count:]
            # The lever that had furthest to go may be better on its other side, if this one costs much.
            if off_pu[last] > _FINE_PU and self._worth(rounded) > self._worth(found) + _ROUNDING_LOSS:
                other = self._held(found, region, held | {last: nearest[last][-1]})
                if self._worth(other) < self._worth(rounded):
                    rounded, held[last] = other, nearest[last][-1]
            found = rounded
        return found, region.holding(held)

    def _held(self, start: Forecast, region: Region, held: dict[int, float]) -> Forecast:
        region = region.holding(held)
        levers = np.clip(start.choice.levers, region.low.levers, region.high.levers)
        rounded = self.forecast(start.choice._replace(levers=levers), start.prices)
        return self._passes(rounded, region, _PASSES_AFTER_ROUNDING)

    def _worth(self, forecast: Forecast) -> float:
        """The least is the best. A miss that the next round can mend is not counted."""
        return forecast.cost + _HIGHEST_PRICE * float(np.clip(forecast.excess - 1e-4, 0, 1).sum())

    def _passes(self, present: Forecast, region: Region, most: int = _MOST_PASSES) -> Forecast:
        reach, feared = region.high.flat - region.low.flat, present.excess
        reach *= 1 if present.prices.any() else _FIRST_REACH
        for _ in range(most):
            watched = self._watched(np.maximum(present.excess, feared), present)
            ranked = zip(self._outlooks, present.tails, strict=True)
            if sum(watched[own.constraint.at][tails.limits].sum() for own, tails in ranked) < watched.sum():
                present = self.forecast(present.choice, present.prices, watched)
            choice, prices = self._minimise(present, watched, region.around(present.choice, reach))
            trial = self.forecast(choice, present.prices, watched)
            gain, feared = self._merit(present) - self._merit(trial), trial.excess
            if gain < -_SETTLED / 10:  # the windows were misleading that far off
                reach = reach * choice.distance(present.choice, reach) / 2
                continue
            settled = gain < _SETTLED and np.abs(prices - present.prices).max() < _PENALTY * self._cushion / 2
            present = replace(trial, prices=prices)
            if settled:
                break
        return present

    def _merit(self, forecast: Forecast) -> float:
        return forecast.cost + _penalty(forecast.excess + self._cushion, forecast.prices)[0]

    def _watched(self, feared: np.ndarray, present: Forecast) -> np.ndarray:
        """periods × limits: those that are nearest to being broken."""
        feared = np.where(np.isfinite(present.excess), feared + present.prices / _PENALTY, -np.inf)
        most = min(max(_MOST_LIMITS // len(feared), 40), feared.shape[1])
        return (feared >= -np.sort(-feared, axis=1)[:, [most - 1]]) & (feared > -_REACH_PU)

    def _minimise(self, present: Forecast, watched: np.ndarray, region: Region) -> tuple[Choice, np.ndarray]:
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
            options={"maxiter": _MOST_ITERATIONS, "ftol": 1e-7, "gtol": 1e-9, "maxcor": 20},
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
        typical = np.median(of_groups) or 1.0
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
            self._steadiness,
        )
        model, count = prediction.model, len(self._cost_rows)
        patterns = steadiness.patterns(near.inverters) if steadiness else []
        kw, weight = slice(len(model.kva), model.powers), 1 / (count * cost.unity_vuf_pct)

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
        self, present: Forecast, watched: np.ndarray
    ) -> Callable[[Choice], tuple[np.ndarray, Callable[[np.ndarray], Choice]]]:
        """The watched limits' excess, with the cushion, as a smooth function that is exact at `present`."""
        smooth = SmoothLimits(self._outlooks, present.tails, watched, present.causes)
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
    pull = np.clip(prices + _PENALTY * excess, 0, _HIGHEST_PRICE)
    return float(np.sum(pull * excess - (pull - prices) ** 2 / (2 * _PENALTY))), pull
