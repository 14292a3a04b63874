"""How far each voltage limit would be from its ε, under other settings.

Ranking every sample for every limit takes long on a large feeder. So a few samples first tell roughly how
each limit moves, and only the limits that then are near are ranked on all samples.
"""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from ccopf.methods.direct.goal import Constraints, Tails

_ALWAYS_RANKED = 400
"""So many of the nearest limits."""
_NEAR_PU = 0.002
_ROUGH_SAMPLES = 200


@dataclass(frozen=True)
class Outlook:
    """For one period of a run in OpenDSS."""

    constraints: Constraints
    period: int
    voltage_pu: np.ndarray
    """nodes × the period's samples, in that run"""
    excess: np.ndarray
    """By limit, in that run."""
    per_cause: np.ndarray
    """causes × nodes: the linear model's voltages."""

    def after(self, causes: np.ndarray, binding: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, Tails]:
        """Each limit's excess after `causes` (all samples × causes), and the tails of those that were ranked.

        The limits that are `binding` or `wanted` are among those.
        """
        constraints = self.constraints
        causes, excess = causes[constraints.rows[self.period]], self.excess.copy()
        if len(excess) > _ALWAYS_RANKED:
            few = self._few
            excess += (
                self._rough(self.voltage_pu[:, few] + self.per_cause.T @ causes[few].T) - self._rough_now
            )
        near = excess >= min(-_NEAR_PU, np.sort(excess)[-_ALWAYS_RANKED:][0])
        limits = np.flatnonzero(near | binding | wanted)
        nodes = constraints.limits.node[limits]
        voltage_pu = self.voltage_pu[nodes] + self.per_cause.T[nodes] @ causes.T
        tails = constraints.tails(self.period, limits, constraints.excess(limits, voltage_pu), binding)
        excess[limits] = tails.excess
        return excess, tails

    @cached_property
    def _few(self) -> np.ndarray:
        converged = np.flatnonzero(~np.isnan(self.voltage_pu[0]))
        return np.random.default_rng(0).permutation(converged)[:_ROUGH_SAMPLES]

    @cached_property
    def _rough_now(self) -> np.ndarray:
        return self._rough(self.voltage_pu[:, self._few])

    def _rough(self, voltage_pu: np.ndarray) -> np.ndarray:
        """Each limit's excess, up to a constant, if its voltage had a normal distribution."""
        if not voltage_pu.size:
            return np.zeros(len(self.excess))
        mean, spread = voltage_pu.mean(axis=1), self._deviations * voltage_pu.std(axis=1)
        return self.constraints.limits.by_limit(spread - mean, spread + mean)

    @property
    def _deviations(self) -> float:
        return NormalDist().inv_cdf(1 - self.constraints.chance.eps)
