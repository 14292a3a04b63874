"""Predict the excess at every level of PV, from the few levels that OpenDSS has run."""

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
from ccopf.methods.hosting.volt_var import VoltVarKvar

_LEVELS_AT_ONCE = 16
"""Levels are predicted in batches, so that the work stops soon after the first break."""
_NEAREST_LIMITS = 12
"""How many limits, on each side of each rule, are predicted in every watched row."""
_SUNNIEST_ROWS = 4
"""How many rows are used to pick those limits."""
_FURTHEST_EXTRAPOLATION = 2.0
"""How far the trend between two runs is followed, as a multiple of the distance between them."""
_DOUBT = 0.2
"""The share by which a predicted change may be wrong."""
_MOST_UNSOLVED = 0.01
"""A run with a larger share of unsolved samples is too near a collapse to predict from."""


class ExcessByLevel(NamedTuple):
    """For each level of PV: the largest excess that is predicted at any limit."""

    expected_pu: dict[int, float]
    at_worst_pu: dict[int, float]
    """The same if the prediction is as wrong as it may be, and the regulators rest on unfavourable taps."""


class BreakPredictor:
    """Predicts where one growth first breaks a rule under a strategy. `start` is the run with no new PV."""

    def __init__(
        self, trials: Trials, responses: Responses, strategy: Strategy, start: Sketch, growth: Growth
    ) -> None:
        self._trials, self._responses, self._growth = trials, responses, growth
        self._kvar_per_kw = strategy.rule(growth.phases).kvar_per_kw
        self._volt_var = VoltVarKvar(trials, responses, start, growth.places) if strategy.volt_var else None
        self._kva: dict[int, np.ndarray] = {}
        self._sunniest = np.argsort(trials.watched.sun_per_kw, kind="stable")[-_SUNNIEST_ROWS:]

    def first_break(
        self, runs: Sequence[Sketch], end: int, known: Sequence[int] = ()
    ) -> tuple[int, ExcessByLevel]:
        """The first level that is predicted to break a rule (or else `end`), and the predictions up to it.

        The `runs` must include level 0. Levels that are `known` to meet the rules are skipped.
        """
        usable = [run for run in runs if run.level == 0 or run.unsolved <= _MOST_UNSOLVED]
        usable.sort(key=lambda run: run.level)
        predicted = ExcessByLevel({}, {})
        for levels in self._levels_to_scan(usable, end):
            expected, at_worst = self._predict(usable, levels).tolist()
            for level, excess, worst in zip(levels.tolist(), expected, at_worst, strict=True):
                if level in known:
                    continue
                predicted.expected_pu[level], predicted.at_worst_pu[level] = excess, worst
                if excess > 0:
                    return level, predicted
        return end, predicted

    def _levels_to_scan(self, runs: Sequence[Sketch], end: int) -> Iterator[np.ndarray]:
        """The levels below `end` that need a prediction, in batches."""
        if end <= 1:
            return
        batches = np.split(np.arange(1, end), range(_LEVELS_AT_ONCE, end - 1, _LEVELS_AT_ONCE))
        if not self._growth.is_a_plant:
            yield from batches
            return
        # A plant grows smoothly, so a batch whose last level meets the rules needs no closer look.
        for first in range(0, len(batches), _LEVELS_AT_ONCE):
            group = batches[first : first + _LEVELS_AT_ONCE]
            expected, _ = self._predict(runs, np.array([batch[-1] for batch in group]))
            for batch, excess in zip(group, expected, strict=True):
                if excess > 0 or batch is batches[-1]:
                    yield batch

    def _predict(self, runs: Sequence[Sketch], levels: np.ndarray) -> np.ndarray:
        """2 × levels: the expected and the worst excess, from the runs around each level or the last two."""
        above = np.minimum(np.searchsorted([run.level for run in runs], levels), len(runs) - 1)
        parts = [self._between(runs[max(i - 1, 0) : i + 1], levels[above == i]) for i in np.unique(above)]
        return np.hstack(parts)

    def _between(self, runs: Sequence[Sketch], levels: np.ndarray) -> np.ndarray:
        """2 × levels: the expected and the worst excess, from one or two runs. The nearer counts for more."""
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
            measured = [run.excess[columns][which] for run in runs]
            by_run = [
                excess + self._responses.shift(run, limits, which, change, with_the_sun=True)
                for run, excess, change in zip(runs, measured, changes, strict=True)
            ]
            excess = (1 - along) * by_run[0] + along * by_run[-1]

            # The doubt grows with the distance from the nearer run, and with the regulators' dead bands.
            doubt = _DOUBT * np.minimum(np.abs(excess - measured[0]), np.abs(excess - measured[-1]))
            doubt += scatter_from_dead_bands(
                self._trials, runs, limits, which, self._responses, steps_from_a_run
            )
            by_rule.append([excess.max(axis=1), (excess + doubt).max(axis=1)])
        return np.max(by_rule, axis=0)

    def _kva_at(self, levels: Sequence[int]) -> np.ndarray:
        """levels × places: the kW + j·kvar of the new PV at full sun."""
        if new := [level for level in levels if level not in self._kva]:
            kw = np.array([self._growth.kw_by_place(level) for level in new])
            kvar = self._volt_var.at_full_sun(kw) if self._volt_var else kw * self._kvar_per_kw
            self._kva |= zip(new, (kw + 1j * kvar).astype(np.complex64), strict=True)
        return np.array([self._kva[level] for level in levels])

    def _nearest(self, limits: RuleLimits, run: Sketch, excess: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The positions of the limits that may come nearest to breaking, judged by the sunniest rows."""
        channels, firsts = limits.quantity.channels_at(limits.place)

        def largest_excess(values: np.ndarray) -> np.ndarray:
            by_limit = largest(values.reshape(-1, len(channels)).T, firsts)
            return np.nan_to_num(limits.excess(by_limit)).max(axis=1)

        before = limits.quantity.channels(run.watched)[np.ix_(self._sunniest, channels)]
        after = before + change[:, None, channels] * self._trials.watched.sun_per_kw[self._sunniest, None]
        sunny_before, sunny_after = largest_excess(before), largest_excess(after)
        # A limit's excess rises by no more than it does in those rows, and to no more than it reaches there.
        rise = np.maximum(sunny_after - sunny_before, 0)
        return limits.furthest_out(
            np.minimum(excess + rise, np.maximum(excess, sunny_after)), _NEAREST_LIMITS
        )
