"""The few samples that predictions are made on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ccopf.evaluation.limits import RuleLimits
from ccopf.evaluation.tally import Tally

_SAMPLES_FOR_EACH_ROW = 20
_FEWEST_ROWS, _MOST_ROWS = 360, 1500
_MOST_VOLTAGES = 4_000_000
"""The rows times the feeder's nodes."""
_EXTREMES = 24
"""Of each kind."""
_LEAST_READINGS_BEYOND = 3


@dataclass(frozen=True)
class WatchedRows:
    """Rows that are spread evenly over the samples, and the extremes on which a strict rule turns."""

    rows: np.ndarray
    is_evenly_drawn: np.ndarray
    sun_per_kw: np.ndarray
    """These two are by watched row."""

    def for_rule(self, limits: RuleLimits) -> np.ndarray:
        """Which of them stand for a rule's readings. The extremes would distort any share but a tiny one."""
        if limits.rule.share * self.is_evenly_drawn.sum() < _LEAST_READINGS_BEYOND:
            return np.arange(len(self.rows))
        return np.flatnonzero(self.is_evenly_drawn)


def rows_to_watch(
    sun_per_kw: np.ndarray, load_kw: np.ndarray, today: Sequence[Tally], nodes: int
) -> WatchedRows:
    """The extremes are the sunniest rows, those with much sun and little load, and the worst of `today`."""
    samples = len(sun_per_kw)
    count = np.clip(min(samples // _SAMPLES_FOR_EACH_ROW, _MOST_VOLTAGES // nodes), _FEWEST_ROWS, _MOST_ROWS)
    # Evenly through the samples in the order of their sun, so that every brightness has its share.
    by_sun = np.argsort(sun_per_kw, kind="stable")
    even = np.unique(by_sun[((np.arange(count) + 0.5) * samples / count).astype(int)])
    surplus = sun_per_kw - load_kw / (np.abs(load_kw).max() or 1)
    extremes = [by_sun[-_EXTREMES:], np.argsort(surplus, kind="stable")[-_EXTREMES:]]
    for tally in today:
        for side in tally.limits.rule.sides:
            worst = tally.worst_rows(tally.limits.on_side(side), days=1)
            extremes.append(worst[np.linspace(0, len(worst) - 1, _EXTREMES).astype(int)])
    rows = np.unique(np.concatenate([even, *extremes]))
    return WatchedRows(rows, np.isin(rows, even), sun_per_kw[rows])
