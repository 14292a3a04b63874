"""Predict the total VUF quickly, on a feeder of any size.

On a large feeder, neighbouring buses are unbalanced alike. Their complex unbalances point nearly the same
way, so the magnitude of their sum is the sum of their magnitudes, to second order in the angles between them.
Such buses are taken as one.
"""

import numpy as np
from scipy import sparse

from ccopf.methods.direct.linear_model import FLOAT, LinearModel

_MOST_GROUPS = 100
_SAMPLES_COMPARED = 16
_SMOOTHING_PCT = 1e-3


class TotalVuf:
    """`unbalance_pct` is that of some samples that converged (samples × buses), to tell like buses by."""

    def __init__(self, model: LinearModel, unbalance_pct: np.ndarray) -> None:
        sizes = model.cause_sizes[:, None]
        response = model.unbalance * sizes
        some = unbalance_pct[:: len(unbalance_pct) // _SAMPLES_COMPARED or 1]
        group = like_buses(np.vstack([response, some / np.sqrt(len(some))]), _MOST_GROUPS)
        self._members = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
        self._smoothing = (_SMOOTHING_PCT * np.bincount(group)).astype(FLOAT) ** 2
        self.groups = len(self._smoothing)
        self._response = (self.grouped(response) / sizes).astype(FLOAT)

    def grouped(self, by_bus: np.ndarray) -> np.ndarray:
        """From complex values (… × buses): the real part of each group's sum, then the imaginary parts."""
        summed = (self._members @ by_bus.T).T
        return np.hstack([summed.real, summed.imag]).astype(FLOAT, order="C")

    def summed(self, grouped: np.ndarray, causes: np.ndarray) -> tuple[float, np.ndarray]:
        """The total VUF, summed over samples whose `causes` have changed, and its gradient by those."""
        unbalance = causes @ self._response + grouped
        parts = unbalance.reshape(len(causes), 2, -1)
        vuf = np.sqrt(parts[:, 0] ** 2 + parts[:, 1] ** 2 + self._smoothing)
        parts /= vuf[:, None]
        return float(vuf.sum(dtype=float)), unbalance @ self._response.T


def like_buses(traits: np.ndarray, most_groups: int) -> np.ndarray:
    """Each bus's group, from traits × buses. The bus that is least like any group so far starts the next."""
    buses = traits.shape[1]
    if buses <= most_groups:
        return np.arange(buses)
    points = np.vstack([traits.real, traits.imag])
    squares, group, unlike = (points**2).sum(axis=0), np.zeros(buses, int), np.full(buses, np.inf)
    for _ in range(most_groups):
        first = unlike.argmax()
        apart = squares + squares[first] - 2 * points[:, first] @ points
        group[apart < unlike], unlike = first, np.minimum(unlike, apart)
    return np.unique(group, return_inverse=True)[1]
