"""Pick the *watched* rows: the few samples that sketches run and predictions are made on."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from ccopf.evaluation.readings import Readings
from ccopf.evaluation.rules import Rule
from ccopf.evaluation.tally import Tally

_SAMPLES_FOR_EACH_ROW = 20
_FEWEST_ROWS, _MOST_ROWS = 360, 1500
"""One sample in 20 is drawn, within these bounds."""
_MOST_VOLTAGES = 4_000_000
"""A bound on the rows times the feeder's nodes, since every run keeps its watched voltages in memory."""
_FEWEST_EXTREMES, _MOST_EXTREMES, _ROWS_OF_EXTREMES = 4, 24, 160
"""Bounds on the extreme readings of each kind, and on their rows where a reading is a mean of several."""
_LEAST_ROWS_BEYOND = 3
"""A rule is *strict* if it allows fewer than this many of the evenly drawn rows beyond its limit."""


class WatchedRows:
    """Rows that are drawn evenly from the samples, plus the extreme readings that decide a strict rule.

    `today` has the tally of each rule with no new PV. It is empty for the first pass, which makes those
    tallies. `load_kw` and `sun_per_kw` are by sample.
    """

    def __init__(
        self,
        time: pd.DatetimeIndex,
        sun_per_kw: np.ndarray,
        load_kw: np.ndarray,
        today: Sequence[Tally],
        nodes: int,
    ) -> None:
        even = _evenly_drawn(sun_per_kw, nodes)
        strict = [tally for tally in today if tally.limits.rule.share * len(even) < _LEAST_ROWS_BEYOND]
        self.rows = np.unique(
            np.concatenate([even, *(_extremes(tally, sun_per_kw, load_kw) for tally in strict)])
        )
        self.sun_per_kw = sun_per_kw[self.rows]
        self.hours = time.floor("h").nunique()
        """How many hours of the study have a sample."""

        self.readings: dict[Rule, sparse.csr_array] = {}
        """For each rule, the matrix (readings × watched rows) that gives a sample of the rule's readings."""
        for tally in today:
            if tally in strict or len(even) == len(time):
                self.readings[tally.limits.rule] = _whole_readings(tally.readings, self.rows)
            else:  # single samples stand in for any means, and the extremes would distort the share
                each = sparse.eye_array(len(self.rows), format="csr")
                self.readings[tally.limits.rule] = each[np.flatnonzero(np.isin(self.rows, even))]


def _evenly_drawn(sun_per_kw: np.ndarray, nodes: int) -> np.ndarray:
    """Rows at even steps through the samples sorted by sun, so that every brightness is represented."""
    samples = len(sun_per_kw)
    count = np.clip(min(samples // _SAMPLES_FOR_EACH_ROW, _MOST_VOLTAGES // nodes), _FEWEST_ROWS, _MOST_ROWS)
    ranks = ((np.arange(count) + 0.5) * samples / count).astype(int)
    return np.unique(np.argsort(sun_per_kw, kind="stable")[ranks])


def _extremes(today: Tally, sun_per_kw: np.ndarray, load_kw: np.ndarray) -> np.ndarray:
    """The rows of the sunniest readings, of those with much sun and little load, and of today's worst."""
    readings, limits = today.readings, today.limits
    rows_each = len(sun_per_kw) / len(readings)
    count = int(np.clip(_ROWS_OF_EXTREMES / rows_each, _FEWEST_EXTREMES, _MOST_EXTREMES))
    surplus = sun_per_kw - load_kw / (np.abs(load_kw).max() or 1)
    found = [
        readings.rows(np.argsort(readings.means(by_sample), kind="stable")[-count:])
        for by_sample in (sun_per_kw, surplus)
    ]
    for side in limits.rule.sides:
        of_side = limits.on_side(side)
        found.append(today.worst_rows(of_side[np.linspace(0, len(of_side) - 1, count).astype(int)], days=2))
    return np.concatenate(found)


def _whole_readings(readings: Readings, rows: np.ndarray) -> sparse.csr_array:
    """The averaging matrix (readings × `rows`) of the readings whose samples are all among `rows`."""
    averaging = readings.averaging[:, rows]
    return averaging[np.flatnonzero(np.isclose(averaging.sum(axis=1), 1, rtol=1e-9, atol=0))]
