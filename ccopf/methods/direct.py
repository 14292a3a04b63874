"""The direct method: the quantile loop, with capping inside the optimisation.

The OPF's variable is the kvar that an inverter delivers on average, g(q) = mean(clip(q, ±headroom)).
g rises with the setpoint q, so bounding it by the mean headroom and inverting it afterwards is exact.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ccopf.evaluation import Evaluation
from ccopf.methods.margins import headrooms
from ccopf.methods.problem import Problem
from ccopf.opf import Opf, Point

_LEAST_SPREAD = 1e-4


class CappedProblem(Problem):
    """Minimises the VUF averaged over the samples, which the model follows as √(nominal VUF² + spread)."""

    _spread: np.ndarray | None = None

    @cached_property
    def kvar_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        absorbed, injected = np.array([room.mean(axis=1) for room in self._headrooms()]).T
        return -absorbed, injected

    @cached_property
    def _mean_vuf_opf(self) -> Opf:
        return self.build_opf(mean_vuf=True)

    def solve(self, margins: np.ndarray) -> Point:
        opf = self._mean_vuf_opf
        with self.context.timed("opf"):
            return opf.solve(self.bounds(margins, self.kvar_bounds), self._spread)

    def setpoints(self, point: Point) -> np.ndarray:
        pairs = zip(point.kvar, self._headrooms(), strict=True)
        return np.array(
            [np.sign(mean) * setpoint_for(abs(mean), room[int(mean > 0)]) for mean, room in pairs]
        )

    def cost(self, point: Point, evaluation: Evaluation) -> float:
        sampled = evaluation.mean("vuf")
        self._spread = np.maximum(sampled**2 - point.vuf_pct**2, _LEAST_SPREAD)
        return float(sampled.sum())

    def _headrooms(self) -> Iterator[np.ndarray]:
        return headrooms(self.samples, self.context.carlo.feeder.inverters)


def setpoint_for(mean_kvar: float, headroom: np.ndarray) -> float:
    """The q ≥ 0 with mean(min(q, headroom)) = `mean_kvar`: a piecewise linear equation."""
    knots = np.append(0, np.sort(headroom))
    delivered = (np.cumsum(knots) + knots * np.arange(len(headroom), -1, -1)) / len(headroom)
    return float(np.interp(mean_kvar, delivered, knots))
