"""Choose regulator settings, taps and a power factor for each phase, for the most PV on some placements.

Each round
1. runs the feeder with no new PV, where the rules must hold;
2. predicts each placement's capacity, and sketches a level somewhat beyond it;
3. moves the settings so that those levels come as near to holding as they can (step.py).
The *trust* scales the steps and the distance beyond. It halves after a round that gains nothing.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ccopf.evaluation.tally import LARGEST_EXCESS_PU
from ccopf.inputs.new_pv import Growth
from ccopf.inputs.rule_columns import LEAST_PF
from ccopf.methods.direct.levers import Lever
from ccopf.methods.hosting.capacity import CapacitySearch
from ccopf.methods.hosting.response import Responses
from ccopf.methods.hosting.sharing import on_the_workers
from ccopf.methods.hosting.step import Dial, Linearised, step
from ccopf.methods.hosting.strategy import Strategy
from ccopf.methods.hosting.trials import Sketch, Trials
from cosim.data.regulators import Regulator
from cosim.data.rules import PowerFactor

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 12
_LEAST_TRUST = 0.2
_BEYOND = 0.4
"""Of a placement's capacity, at first."""
_LEAST_BEYOND = 0.04
"""Of all its levels."""
_REACH_PU = 0.04
"""How far a regulator or a tap may move the voltage in one round."""
_PRICES = {"vreg": 0.01, "tap": 0.05, "kvar_per_kw": 2e-4}
"""The first two are for each pu that they move the voltage. A tap is dearer, since it takes an outage."""
_WEIGHT_WITH_NO_PV = 20
"""The rules must hold with no new PV, so what they lack there counts this much more than with it."""
_WEIGHT_OF_A_LOSS = 4
"""What a placement lacks of the capacity that it is to keep counts this much more than a gain."""
_NUDGE = 0.1
"""Of a dial's reach: the change over which a slope is taken."""
_NEAREST_LIMITS = 60
"""Of each side of each rule."""
_CUSHION_PU = {True: 0.002, False: 0.0005}
"""To keep from the limits with no new PV, by whether controls act: PV changes where those come to rest."""

_HUNDREDTHS = np.arange(round(100 * LEAST_PF), 100) / 100
_POWER_FACTORS = np.r_[-_HUNDREDTHS, 1.0, _HUNDREDTHS[::-1]]
_KVAR_PER_KW = PowerFactor(_POWER_FACTORS).kvar_per_kw


class Choice:
    """Of the `levers`, and of a power factor for each of `phases`. All else stays as in `start`.

    Each of the `placements` is to keep at least its `least_kw`.
    """

    def __init__(
        self,
        trials: Trials,
        responses: Responses,
        placements: Sequence[Growth],
        least_kw: np.ndarray,
        start: CapacitySearch,
        levers: Sequence[Lever],
        phases: Sequence[str],
    ) -> None:
        self._trials, self._responses, self._placements, self._start = trials, responses, placements, start
        self._least_kw, self._levers, self._phases = least_kw, levers, phases
        for_a_phase = Dial(0.0, _KVAR_PER_KW, _KVAR_PER_KW[-1], _PRICES["kvar_per_kw"])
        self._dials = [*map(_dial, levers), *[for_a_phase] * len(phases)]
        # A limit that is nearer today than the cushion need keep only half of that distance.
        today = start.start.excess
        self._cushion = np.minimum(_CUSHION_PU[trials.controls_act], np.where(today <= 0, -today / 2, np.inf))

    def candidates(self) -> list[CapacitySearch]:
        """Under each of the new settings that hold the rules with no new PV, with the likeliest first."""
        values, trust = np.array([dial.today for dial in self._dials]), 1.0
        placements, levels = self._placements, [0] * len(self._placements)
        scores, tried = dict[CapacitySearch, float](), set[tuple[float, ...]]()
        while (
            self._dials and tuple(values) not in tried and len(tried) < _MOST_ROUNDS and trust >= _LEAST_TRUST
        ):
            tried.add(tuple(values))
            search = self._search_with(values)
            search.calibrate()
            tasks = [(search, pair) for pair in zip(placements, levels, strict=True)]
            looks = list(on_the_workers(self._trials, partial(_look_beyond, trust=trust), tasks))
            kw, sketches = np.array([kw for kw, _ in looks]), [sketch for _, sketch in looks]
            loss_kw = np.maximum(self._least_kw - kw, 0)
            if search.start.holds:
                score = max(float(np.mean(kw - _WEIGHT_OF_A_LOSS * loss_kw)), 0)
                logger.info("round %d: about %s kW fit", len(tried), f"{np.median(kw):,.0f}")
            else:
                score = -_lack_pu(search.start)
                logger.info("round %d: a rule is broken with no new PV", len(tried))
            if scores and score <= max(scores.values()):
                trust /= 2
            scores[search], levels = score, [sketch.level for sketch in sketches]

            with_no_pv = replace(search.start, excess=search.start.excess + self._cushion)
            weights = (1 + _WEIGHT_OF_A_LOSS * (loss_kw > 0)) / len(placements)
            runs = [
                self._linearised(with_no_pv, placements[0], _WEIGHT_WITH_NO_PV),
                *map(self._linearised, sketches, placements, weights),
            ]
            values = step(self._dials, values, trust, runs)
        found = [search for search in scores if search.start.holds and search is not self._start]
        return sorted(found, key=lambda search: -scores[search])

    def _search_with(self, values: np.ndarray) -> CapacitySearch:
        of_levers, of_phases = np.split(values, [len(self._levers)])
        settings = [
            own for lever, value in zip(self._levers, of_levers, strict=True) for own in lever.at(value)
        ]
        pf = _POWER_FACTORS[np.searchsorted(_KVAR_PER_KW, of_phases)].tolist()
        has_own_settings = self._trials.evaluator.monte_carlo.feeder.own_settings.differ_from_unity
        # Unity everywhere is today's, unless old inverters have settings of their own for it to replace.
        sets_inverters = of_phases.any() or has_own_settings
        strategy = Strategy(
            tuple(own for own in settings if own.value != own.was),
            self._start.strategy.volt_var,
            dict(zip(self._phases, pf, strict=True)) if sets_inverters else {},
        )
        return self._start if strategy == self._start.strategy else self._start.under(strategy)

    def _linearised(self, run: Sketch, growth: Growth, weight: float) -> Linearised:
        trials, responses = self._trials, self._responses
        nudges = _NUDGE * np.array([dial.reach for dial in self._dials])
        of_levers, of_phases = np.split(nudges, [len(self._levers)])
        old_kw = trials.evaluator.monte_carlo.feeder.inverters["max_kw"].to_numpy(float)
        kw = np.append(old_kw, growth.kw_by_place(run.level))
        is_on_phase = np.array(self._phases, str)[:, None] == np.array([*trials.old_phases, *growth.phases])
        devices = [*trials.old_legs, *(place.legs for place in growth.places)]
        to_levers = responses.to_levers(np.diag(of_levers))
        to_kvar = responses.to_power(devices, 1j * of_phases[:, None] * is_on_phase * kw)

        excess, slopes = [], []
        for limits, columns in trials.limits.with_columns():
            which = limits.furthest_out(run.excess[columns], _NEAREST_LIMITS)
            up, down = (
                np.vstack(
                    [
                        responses.shift(
                            run, limits, which, sign * limits.quantity.channels(own), with_the_sun=sun
                        )
                        for own, sun in ((to_levers, False), (to_kvar, True))
                    ]
                )
                for sign in (1, -1)
            )
            excess.append(run.excess[columns][which])
            slopes.append((up - down).T / (2 * nudges))
        return Linearised(np.concatenate(excess), np.vstack(slopes), weight)


def _look_beyond(search: CapacitySearch, looked_at: tuple[Growth, int], trust: float) -> tuple[float, Sketch]:
    """A placement's predicted capacity in kW, and a sketch beyond it.

    `looked_at` is the placement, and the level of its last sketch.
    """
    growth, last_level = looked_at
    forecast = search.forecast(growth)
    runs: dict[int, Sketch] = {0: search.start}

    def sketch_at(level: int) -> Sketch:
        if level not in runs:
            runs[level] = search.sketch(growth, level)
        return runs[level]

    def capacity() -> int:
        return forecast.first_break(list(runs.values()), growth.last + 1)[0] - 1

    if not search.start.holds:
        return 0.0, sketch_at(last_level or _beyond(0, growth, trust))
    sketch_at(last_level)
    beyond = sketch_at(_beyond(capacity(), growth, trust))
    return float(growth.kw[capacity()]), beyond


def _dial(lever: Lever) -> Dial:
    reach = _REACH_PU * lever.per_unit
    if isinstance(lever.device, Regulator):
        return Dial(lever.was, lever.positions, reach, _PRICES["vreg"] / lever.per_unit)
    return Dial(lever.was, lever.positions, reach, _PRICES["tap"], notch=lever.device.step)


def _beyond(capacity: int, growth: Growth, trust: float) -> int:
    further = trust * max(_BEYOND * capacity, _LEAST_BEYOND * growth.last)
    return min(capacity + int(np.ceil(further)), growth.last)


def _lack_pu(run: Sketch) -> float:
    return float(np.clip(run.excess, 0, LARGEST_EXCESS_PU).sum())
