"""Predict every level of a growth, from the few that OpenDSS has run."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ccopf.evaluation.limits import RuleLimits
from ccopf.evaluation.quantities import largest
from ccopf.inputs.new_pv import Growth
from ccopf.methods.hosting.dead_bands import scatter_from_dead_bands
from ccopf.methods.hosting.response import Responses
from ccopf.methods.hosting.strategy import Strategy
from ccopf.methods.hosting.trials import Sketch, Trials
from ccopf.methods.hosting.volt_var import VoltVarAnswer

_LEVELS_AT_ONCE = 16
_NEAREST_LIMITS = 12
"""Of each side of each rule. Only these are predicted in every watched row."""
_SUNNIEST_ROWS = 4
_FURTHEST_EXTRAPOLATION = 2.0
"""As a multiple of the distance between the last two runs."""
_DOUBT = 0.2
"""The share by which a predicted change may be wrong."""
_MOST_UNSOLVED = 0.01
"""A run with a larger share of unsolved samples is too near a collapse to predict from."""


class Predicted(NamedTuple):
    """Both are by level, for the limit that is furthest out."""

    excess: dict[int, float]
    at_worst: dict[int, float]
    """If every change from the nearest run is as wrong as it may be, and the taps rest unluckily."""


class Forecast:
    """Under one strategy. `start` is its run with no new PV."""

    def __init__(
        self, trials: Trials, responses: Responses, strategy: Strategy, start: Sketch, growth: Growth
    ) -> None:
        self._trials, self._responses, self._growth = trials, responses, growth
        self._kvar_per_kw = strategy.rule(growth.phases).kvar_per_kw
        self._on_the_curve = (
            VoltVarAnswer(trials, responses, start, growth.places) if strategy.volt_var else None
        )
        self._kva: dict[int, np.ndarray] = {}
        self._sunniest = np.argsort(trials.watched.sun_per_kw, kind="stable")[-_SUNNIEST_ROWS:]

    def first_break(
        self, runs: Sequence[Sketch], end: int, known: Sequence[int] = ()
    ) -> tuple[int, Predicted]:
        """The first level that is predicted to break a rule, or else `end`; and the levels before it.

        The `runs` must include one of level 0. Levels that are `known` to hold are passed over.
        """
        solved = [run for run in runs if not run.level or run.unsolved <= _MOST_UNSOLVED]
        runs, found = sorted(solved, key=lambda run: run.level), Predicted({}, {})
        for levels in self._levels_to_scan(runs, end):
            excess, at_worst = self._predict(runs, levels)
            for level, own, worst in zip(levels.tolist(), excess.tolist(), at_worst.tolist(), strict=True):
                if level not in known:
                    found.excess[level], found.at_worst[level] = own, worst
                    if own > 0:
                        return level, found
        return end, found

    def _levels_to_scan(self, runs: Sequence[Sketch], end: int) -> Iterator[np.ndarray]:
        """In batches. A plant grows smoothly, so a batch whose last level holds needs no closer look."""
        batches = np.split(np.arange(1, end), range(_LEVELS_AT_ONCE, end - 1, _LEVELS_AT_ONCE))
        if end <= 1:
            return
        if not self._growth.is_a_plant:
            yield from batches
            return
        for first in range(0, len(batches), _LEVELS_AT_ONCE):
            some = batches[first : first + _LEVELS_AT_ONCE]
            excess, _ = self._predict(runs, np.array([batch[-1] for batch in some]))
            yield from (
                batch for batch, own in zip(some, excess, strict=True) if own > 0 or batch is batches[-1]
            )

    def _predict(self, runs: Sequence[Sketch], levels: np.ndarray) -> np.ndarray:
        """The two rows of `Predicted`. Each level goes by the runs on either side, or else the last two."""
        above = np.minimum(np.searchsorted([run.level for run in runs], levels), len(runs) - 1)
        parts = [self._between(runs[max(i - 1, 0) : i + 1], levels[above == i]) for i in np.unique(above)]
        return np.hstack(parts)

    def _between(self, runs: Sequence[Sketch], levels: np.ndarray) -> np.ndarray:
        """The two rows of `Predicted`, from one or two runs. The nearer run counts for more."""
        kw, kva = self._growth.kw, self._kva_at([*levels.tolist(), *(run.level for run in runs)])
        legs = [place.legs for place in self._growth.places]
        response, tap_steps = self._responses.to_power_with_tap_steps(legs, kva)
        from_each_run = np.abs(tap_steps[: len(levels), None] - tap_steps[len(levels) :])
        steps_from_a_run = from_each_run.max(axis=2, initial=0).min(axis=1)
        low_kw, high_kw = kw[runs[0].level], kw[runs[-1].level]
        along = np.minimum((kw[levels] - low_kw) / (high_kw - low_kw or 1), _FURTHEST_EXTRAPOLATION)[:, None]

        by_rule = []
        for limits, columns in self._trials.limits.with_columns():
            at_levels, at_runs = np.split(limits.quantity.channels(response), [len(levels)])
            changes = [at_levels - at_run for at_run in at_runs]  # by run: levels × channels
            which = self._nearest(limits, runs[-1], runs[-1].excess[columns], changes[-1])
            if len(runs) > 1:
                which = np.union1d(which, self._nearest(limits, runs[0], runs[0].excess[columns], changes[0]))

            # From here on, each array is levels × those limits.
            ran = [run.excess[columns][which] for run in runs]
            by_run = [
                excess + self._responses.shift(run, limits, which, change, with_the_sun=True)
                for run, excess, change in zip(runs, ran, changes, strict=True)
            ]
            excess = (1 - along) * by_run[0] + along * by_run[-1]

            # The doubt grows with the distance from the nearer run, and with the regulators' dead bands.
            doubt = _DOUBT * np.minimum(np.abs(excess - ran[0]), np.abs(excess - ran[-1]))
            doubt += scatter_from_dead_bands(
                self._trials, runs, limits, which, self._responses, steps_from_a_run
            )
            by_rule.append([excess.max(axis=1), (excess + doubt).max(axis=1)])
        return np.max(by_rule, axis=0)

    def _kva_at(self, levels: Sequence[int]) -> np.ndarray:
        """levels × places: the kW + j·kvar of the new PV at full sun."""
        if new := [level for level in levels if level not in self._kva]:
            kw = np.array([self._growth.kw_by_place(level) for level in new])
            kvar = self._on_the_curve.kvar_at_full_sun(kw) if self._on_the_curve else kw * self._kvar_per_kw
            self._kva |= zip(new, (kw + 1j * kvar).astype(np.complex64), strict=True)
        return np.array([self._kva[level] for level in levels])

    def _nearest(self, limits: RuleLimits, run: Sketch, excess: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The positions of the limits that may come nearest to breaking, as the sunniest rows show it."""
        channels, firsts = limits.quantity.channels_at(limits.place)
        before = limits.quantity.channels(run.watched)[np.ix_(self._sunniest, channels)]
        after = before + change[:, None, channels] * self._trials.watched.sun_per_kw[self._sunniest, None]
        was, will_be = (
            np.nan_to_num(limits.excess(largest(own.reshape(-1, len(channels)).T, firsts))).max(axis=1)
            for own in (before, after)
        )
        # It rises by no more than it does in the sun, and to no more than it comes to there.
        guess = np.minimum(excess + np.maximum(will_be - was, 0), np.maximum(excess, will_be))
        return limits.furthest_out(guess, _NEAREST_LIMITS)
