"""The direct method: the quantile loop on an OPF that knows about capping.

The samples are sorted by how much room the sun leaves the inverters, and cut into three strata. Each is a
scenario of the OPF, in which an inverter delivers its capped setpoint. So the OPF sees that a large
setpoint lifts the evening's low voltages in full, and noon's high ones only in part.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ccopf.evaluation.statistics import Evaluation
from ccopf.methods.margins import headrooms
from ccopf.methods.problem import Problem, signed
from ccopf.opf import Opf, Point, Scenario

_STRATA_ENDS = (0.15, 0.4)
"""Shares of the samples, the sunniest first."""
_LEAST_WIDTH = 0.01
"""Of the kVA; it keeps the cap smooth where the headroom does not vary."""
_LEAST_SPREAD = 1e-4
_LEARNING_ITERATIONS = 2


class CappedProblem(Problem):
    """Minimises the VUF averaged over the samples. Setpoints may reach an inverter's whole rating."""

    _spread: np.ndarray | None = None
    _mix: np.ndarray | None = None

    @cached_property
    def kvar_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        rooms = headrooms(self.samples, self.context.carlo.feeder.inverters)
        absorbed, injected = np.array([room.max(axis=1) for room in rooms]).T
        return -absorbed, injected

    @cached_property
    def _stratum(self) -> np.ndarray:
        """By sample, from 0 up, with none empty."""
        room = sum(room.sum(axis=0) for room in headrooms(self.samples, self.context.carlo.feeder.inverters))
        return np.unique(np.searchsorted(np.quantile(room, _STRATA_ENDS), room), return_inverse=True)[1]

    @cached_property
    def _capped_opf(self) -> Opf:
        carlo, scenarios = self.context.carlo, []
        for stratum in range(self._stratum.max() + 1):
            samples = self.samples.take(self._stratum == stratum)
            rooms = np.array(
                [
                    [*room.mean(axis=1), room.std(axis=1).max()]
                    for room in headrooms(samples, carlo.feeder.inverters)
                ]
            ).T
            # For a normal headroom, E|q − headroom| is 0.8 standard deviations at the corner.
            rooms[2] = np.maximum(0.8 * rooms[2], _LEAST_WIDTH * self.nominal.network.inverter_kva)
            with self.context.timed("model"):
                scenarios.append(
                    Scenario(carlo.nominal(samples).network, len(samples) / len(self.samples), rooms)
                )
        return self.build_opf(scenarios)

    def solve(self, margins: np.ndarray) -> Point:
        opf, shares = self._capped_opf, np.bincount(self._stratum) / len(self.samples)
        mix = np.tile(shares, (2, len(margins) // 2, 1)) if self._mix is None else self._mix
        with self.context.timed("opf"):
            return opf.solve(replace(self.bounds(margins, self.kvar_bounds), mix=mix), self._spread)

    def learn(self, point: Point, evaluation: Evaluation, critical: np.ndarray) -> tuple[np.ndarray, float]:
        """Each limit is put on the strata that its near-critical samples come from.

        That mix soon stands still, so that the margins have a fixed point to settle on.
        """
        sampled = evaluation.mean("vuf")
        if len(self.history) < _LEARNING_ITERATIONS:
            _, rows = evaluation.tail.worst()
            strata = self._stratum[rows[len(rows) // 2 :]]
            shares = [(strata == stratum).mean(axis=0) for stratum in range(self._stratum.max() + 1)]
            self._mix = np.stack(shares, axis=1).reshape(2, -1, len(shares))
            self._spread = np.maximum(sampled**2 - point.vuf_pct**2, _LEAST_SPREAD)
        return critical - signed(point.limited_pu(self._mix)), float(sampled.sum())

    def nominal_point(self) -> Point:
        """The mean kvar delivered, at the mean injections, between bounds as far off as the samples reach."""
        point = self.power_flow(self.best.evaluation.inverters()["delivered_kvar"][0])
        margins, _ = super().learn(point, self.best.evaluation, np.minimum(self.best.critical, 2))
        return replace(point, bounds=self.bounds(margins, self.kvar_bounds))
