"""How far each limit of a rule would be from its critical reading, under other settings.

Ranking every reading for every limit takes long on a large feeder. So a few samples first tell roughly how
each limit moves, and only the limits that then are near are ranked on all readings.
"""

from functools import cached_property
from statistics import NormalDist

import numpy as np

from ccopf.evaluation.quantities import largest
from ccopf.methods.direct.constraints import Constraint, Tails
from cosim.data.block import Block

_ALWAYS_RANKED = 400
"""This many of the nearest limits are ranked on all readings."""
_NEAR_PU = 0.002
"""Nearer limits are ranked too: the rough estimate can be off by about this much."""
_ROUGH_SAMPLES = 200


class ExcessPredictor:
    """Predicts one constraint, from a run in OpenDSS in which its limits had this `excess`.

    `response` is the linear model's, as causes × the quantity's channels.
    """

    def __init__(self, constraint: Constraint, run: Block, excess: np.ndarray, response: np.ndarray) -> None:
        self.constraint, self.response, self._excess = constraint, response, excess
        self._limits, self._converged = constraint.limits, run.converged
        self._in_run = self._limits.quantity.channels(run).T

    def after(self, causes: np.ndarray, binding: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, Tails]:
        """Each limit's excess after `causes` (all samples × causes), and the tails of those that were ranked.

        The limits that are `binding` or `wanted` are among those.
        """
        constraint, excess = self.constraint, self._excess.copy()
        if len(excess) > _ALWAYS_RANKED and len(self._few):
            excess += self._rough(causes) - self._rough_now
        near = excess >= min(-_NEAR_PU, np.sort(excess)[-_ALWAYS_RANKED:][0])
        limits = np.flatnonzero(near | binding | wanted)
        values = self._values(self._limits.place[limits], constraint.rows, causes)
        tails = constraint.tails(limits, constraint.excess(limits, values), binding)
        excess[limits] = tails.excess
        return excess, tails

    def channels(self, channels: np.ndarray, rows: np.ndarray, causes: np.ndarray) -> np.ndarray:
        """channels × rows, after `causes`."""
        is_all = len(rows) == len(causes)
        in_run = self._in_run[channels] if is_all else self._in_run[np.ix_(channels, rows)]
        slopes, causes = self.response.T[channels], causes if is_all else causes[rows]
        if np.iscomplexobj(slopes):  # two real products are half the work of a complex one
            return in_run + slopes.real.copy() @ causes.T + 1j * (slopes.imag.copy() @ causes.T)
        return in_run + slopes @ causes.T

    def _values(self, places: np.ndarray, rows: np.ndarray, causes: np.ndarray) -> np.ndarray:
        channels, firsts = self._limits.quantity.channels_at(places)
        return largest(self.channels(channels, rows, causes), firsts)

    @cached_property
    def _few(self) -> np.ndarray:
        rows = self.constraint.rows
        return np.sort(np.random.default_rng(0).permutation(rows[self._converged[rows]])[:_ROUGH_SAMPLES])

    @cached_property
    def _rough_now(self) -> np.ndarray:
        return self._rough(np.zeros((len(self._converged), len(self.response)), np.float32))

    def _rough(self, causes: np.ndarray) -> np.ndarray:
        """Each limit's excess, up to a constant, if its values had a normal distribution."""
        limits = self._limits
        places, place = np.unique(limits.place, return_inverse=True)
        values = self._values(places, self._few, causes)
        deviations = NormalDist().inv_cdf(1 - max(limits.rule.share, 1 / _ROUGH_SAMPLES))
        spread = limits.direction * deviations * values.std(axis=1)[place]
        return limits.pu_per_unit * (values.mean(axis=1)[place] + spread)
