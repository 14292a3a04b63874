"""Choose regulator settings, taps and a power factor for each phase, for the most PV on some placements.

Each round
1. runs the feeder with no new PV, where the rules must be met;
2. predicts each placement's capacity, and sketches a level somewhat beyond it;
3. moves the settings so that those levels come as near to meeting the rules as they can (step.py).
The *trust* scales the step, and how far beyond the capacity the sketch is. It halves after a round that gains
nothing.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ccopf.evaluation.limits import RuleLimits
from ccopf.evaluation.tally import LARGEST_EXCESS_PU
from ccopf.inputs.new_pv import Growth
from ccopf.inputs.rule_columns import LEAST_PF
from ccopf.methods.direct.levers import Lever
from ccopf.methods.hosting.capacity import CapacitySearch
from ccopf.methods.hosting.response import Responses
from ccopf.methods.hosting.sharing import on_the_workers
from ccopf.methods.hosting.step import Dial, Linearised, step
from ccopf.methods.hosting.strategy import Strategy
from ccopf.methods.hosting.trials import Sketch
from cosim.data.regulators import Regulator
from cosim.data.rules import PowerFactor

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 12
_LEAST_TRUST = 0.2
"""The search ends after three rounds that gain nothing."""
_BEYOND = 0.4
"""At full trust, how far beyond a placement's capacity its sketch is, as a share of that capacity."""
_LEAST_BEYOND = 0.04
"""The same as a share of all the placement's levels, for a capacity near 0."""
_REACH_PU = 0.04
"""How far a regulator or a tap may move the voltage in one round."""
_VREG_PRICE, _TAP_PRICE = 0.01, 0.05
"""The excess that each pu of change must remove. A tap is dearer, since changing it takes an outage."""
_KVAR_PRICE = 2e-4
"""The excess, in pu, that each kvar per kW must remove."""
_WEIGHT_WITH_NO_PV = 20
"""The rules must be met with no new PV, so an excess there counts this many times one with new PV."""
_WEIGHT_OF_A_LOSS = 4
"""Each kW by which a placement falls short of its `least_kw` counts this many times a kW gained."""
_NUDGE = 0.1
"""The change over which a slope is taken, as a share of the dial's reach."""
_NEAREST_LIMITS = 60
"""How many limits, on each side of each rule, enter the linear program for each run."""
_MARGIN_PU, _MARGIN_WHERE_CONTROLS_ACT_PU = 0.0005, 0.002
"""The margin to keep with no new PV. It is larger where controls act, since PV changes where they rest."""

_HUNDREDTHS = np.arange(round(100 * LEAST_PF), 100) / 100
_POWER_FACTORS = np.r_[-_HUNDREDTHS, 1.0, _HUNDREDTHS[::-1]]
_KVAR_PER_KW = PowerFactor(_POWER_FACTORS).kvar_per_kw


class _Look(NamedTuple):
    """What one round learns about one placement."""

    capacity_kw: float
    """Predicted, not confirmed by a pass."""
    beyond: Sketch
    """The sketch of a level somewhat beyond that capacity."""


class SettingsSearch:
    """Searches for values of the `levers`, and a power factor for each of `phases`, that take the most PV.

    All other settings stay as in `start`. Each of the `placements` should take at least its `least_kw`.
    """

    def __init__(
        self,
        start: CapacitySearch,
        responses: Responses,
        placements: Sequence[Growth],
        least_kw: np.ndarray,
        levers: Sequence[Lever],
        phases: Sequence[str],
    ) -> None:
        self._start, self._trials, self._responses = start, start.trials, responses
        self._placements, self._least_kw, self._levers, self._phases = placements, least_kw, levers, phases
        phase_dial = Dial(today=0.0, positions=_KVAR_PER_KW, reach=_KVAR_PER_KW[-1], price=_KVAR_PRICE)
        self._dials = [_dial(lever) for lever in levers] + [phase_dial for _ in phases]
        # A limit that is met today by less than twice the margin need keep only half of its distance.
        margin_pu = _MARGIN_WHERE_CONTROLS_ACT_PU if self._trials.controls_act else _MARGIN_PU
        today = start.start.excess
        self._margin_pu = np.minimum(margin_pu, np.where(today <= 0, -today / 2, np.inf))

    def candidates(self) -> list[CapacitySearch]:
        """A search for each round's new settings that meet the rules with no new PV, the best score first."""
        scores = self._run_rounds() if self._dials else {}
        usable = [search for search in scores if search.start.meets_the_rules and search is not self._start]
        return sorted(usable, key=lambda search: -scores[search])

    def _run_rounds(self) -> dict[CapacitySearch, float]:
        """The score of each round's settings."""
        values, trust = np.array([dial.today for dial in self._dials]), 1.0
        last_levels = [0] * len(self._placements)
        scores: dict[CapacitySearch, float] = {}
        tried: set[tuple[float, ...]] = set()
        for number in range(1, _MOST_ROUNDS + 1):
            # 1. Run the settings with no new PV.
            tried.add(tuple(values))
            search = self._search_with(values)

            # 2. Predict each placement's capacity, and sketch a level beyond it.
            looks = self._look_beyond_each(search, last_levels, trust)
            last_levels = [look.beyond.level for look in looks]
            kw = np.array([look.capacity_kw for look in looks])
            score = self._score(search.start, kw)
            if scores and score <= max(scores.values()):
                trust /= 2
            scores[search] = score
            if search.start.meets_the_rules:
                logger.info("round %d: about %s kW fit", number, f"{np.median(kw):,.0f}")
            else:
                logger.info("round %d: a rule is broken with no new PV", number)
            if trust < _LEAST_TRUST:
                break

            # 3. Move the settings.
            values = step(self._dials, values, trust, self._linearised_runs(search.start, looks))
            if tuple(values) in tried:
                break
        return scores

    def _search_with(self, values: np.ndarray) -> CapacitySearch:
        """The capacity search under the settings that these values of the dials stand for."""
        lever_values, kvar_per_kw = np.split(values, [len(self._levers)])
        changes = []
        for lever, value in zip(self._levers, lever_values, strict=True):
            changes += [setting for setting in lever.at(value) if setting.value != setting.was]
        # Unity on every phase is today's setting, unless it replaces settings that old inverters have.
        power_factors = {}
        if kvar_per_kw.any() or self._trials.evaluator.monte_carlo.feeder.own_settings.differ_from_unity:
            by_phase = _POWER_FACTORS[np.searchsorted(_KVAR_PER_KW, kvar_per_kw)].tolist()
            power_factors = dict(zip(self._phases, by_phase, strict=True))
        strategy = Strategy(tuple(changes), self._start.strategy.volt_var, power_factors)
        return self._start if strategy == self._start.strategy else self._start.under(strategy)

    def _look_beyond_each(self, search: CapacitySearch, last_levels: list[int], trust: float) -> list[_Look]:
        search.calibrate()
        tasks = [(search, pair) for pair in zip(self._placements, last_levels, strict=True)]
        return list(on_the_workers(self._trials, partial(_look_beyond, trust=trust), tasks))

    def _score(self, with_no_pv: Sketch, kw: np.ndarray) -> float:
        """The mean capacity in kW, less a penalty for losses. It is negative if `with_no_pv` is broken."""
        if not with_no_pv.meets_the_rules:
            return -float(np.clip(with_no_pv.excess, 0, LARGEST_EXCESS_PU).sum())
        loss_kw = np.maximum(self._least_kw - kw, 0)
        return max(float(np.mean(kw - _WEIGHT_OF_A_LOSS * loss_kw)), 0)

    def _linearised_runs(self, with_no_pv: Sketch, looks: list[_Look]) -> list[Linearised]:
        """The run with no new PV and each placement's sketch, weighted for the linear program."""
        with_margin = replace(with_no_pv, excess=with_no_pv.excess + self._margin_pu)
        runs = [self._linearised(with_margin, self._placements[0], _WEIGHT_WITH_NO_PV)]
        for look, placement, least_kw in zip(looks, self._placements, self._least_kw, strict=True):
            weight = 1 + _WEIGHT_OF_A_LOSS if look.capacity_kw < least_kw else 1
            runs.append(self._linearised(look.beyond, placement, weight / len(looks)))
        return runs

    def _linearised(self, run: Sketch, growth: Growth, weight: float) -> Linearised:
        """The limits that are nearest to breaking in a run, with their slopes by central differences."""
        trials, responses = self._trials, self._responses
        nudges = _NUDGE * np.array([dial.reach for dial in self._dials])
        lever_nudges, phase_nudges = np.split(nudges, [len(self._levers)])
        old_kw = trials.evaluator.monte_carlo.feeder.inverters["max_kw"].to_numpy(float)
        kw = np.append(old_kw, growth.kw_by_place(run.level))
        is_on_phase = np.array(self._phases, str)[:, None] == np.array([*trials.old_phases, *growth.phases])
        devices = [*trials.old_legs, *(place.legs for place in growth.places)]
        to_levers = responses.to_levers(np.diag(lever_nudges))
        to_kvar = responses.to_power(devices, 1j * phase_nudges[:, None] * is_on_phase * kw)

        def shift(limits: RuleLimits, which: np.ndarray, sign: int) -> np.ndarray:
            """dials × `which`: how far each excess moves when one dial is nudged up (1) or down (−1)."""
            channels = limits.quantity.channels
            by_lever = responses.shift(run, limits, which, sign * channels(to_levers), with_the_sun=False)
            by_phase = responses.shift(run, limits, which, sign * channels(to_kvar), with_the_sun=True)
            return np.vstack([by_lever, by_phase])

        excess, slopes = [], []
        for limits, columns in trials.limits.with_columns():
            which = limits.furthest_out(run.excess[columns], _NEAREST_LIMITS)
            excess.append(run.excess[columns][which])
            slopes.append((shift(limits, which, 1) - shift(limits, which, -1)).T / (2 * nudges))
        return Linearised(np.concatenate(excess), np.vstack(slopes), weight)


def _look_beyond(search: CapacitySearch, task: tuple[Growth, int], trust: float) -> _Look:
    """Step 2 for one placement. `task` is the placement, and the level of its sketch in the last round."""
    growth, last_level = task
    if not search.start.meets_the_rules:
        return _Look(0.0, search.sketch(growth, last_level or _level_beyond(0, growth, trust)))
    predictor, runs = search.predictor(growth), {0: search.start}

    def predicted_capacity() -> int:
        first_break, _ = predictor.first_break(list(runs.values()), growth.last + 1)
        return first_break - 1

    if last_level:
        runs[last_level] = search.sketch(growth, last_level)
    level = _level_beyond(predicted_capacity(), growth, trust)
    if level not in runs:
        runs[level] = search.sketch(growth, level)
    return _Look(float(growth.kw[predicted_capacity()]), runs[level])


def _level_beyond(capacity_level: int, growth: Growth, trust: float) -> int:
    further = trust * max(_BEYOND * capacity_level, _LEAST_BEYOND * growth.last)
    return min(capacity_level + int(np.ceil(further)), growth.last)


def _dial(lever: Lever) -> Dial:
    reach = _REACH_PU * lever.per_unit
    if isinstance(lever.device, Regulator):
        return Dial(lever.was, lever.positions, reach, _VREG_PRICE / lever.per_unit)
    return Dial(lever.was, lever.positions, reach, _TAP_PRICE, notch=lever.device.step)
