"""One chance-constrained problem: solve the OPF with given margins, judge it in OpenDSS, keep the best.

Voltage arrays here are "signed": −V for each monitored node, then +V. So both limits are upper limits.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccopf.evaluation.risk import Rule
from ccopf.evaluation.statistics import Evaluation
from ccopf.methods.context import Context
from ccopf.methods.margins import tightened_kvar
from ccopf.opf import Bounds, Opf, Point, Scenario
from cosim.errors import InputError
from cosim.feeder.devices import kvar_limits
from cosim.montecarlo.montecarlo import Schedule
from cosim.network import Network
from cosim.samples import Samples

logger = logging.getLogger(__name__)

_BINDING_PU = 1e-5
_LARGEST_MARGIN_PU = 0.5


@dataclass(frozen=True)
class Attempt:
    point: Point
    evaluation: Evaluation
    risk: float
    critical: np.ndarray
    """Signed: the tightest limits that these setpoints would meet."""
    needed: np.ndarray
    """Signed: the margins that the samples ask for."""
    record: dict[str, float]
    """Its row in the history."""


def signed(sides: np.ndarray) -> np.ndarray:
    """From 2 × nodes."""
    return np.concatenate([-sides[0], sides[1]])


def binding(point: Point) -> np.ndarray:
    """Signed: which voltage bounds the OPF has reached."""
    return np.concatenate(point.room_pu) < _BINDING_PU


class Problem:
    """The samples of one period. `best` is the cheapest attempt that meets ε, or else the nearest miss."""

    best: Attempt
    first_critical: np.ndarray
    """Of the attempt with no margins."""

    def __init__(self, context: Context, samples: Samples, horizon_days: int = 1, label: str = "") -> None:
        self.context, self.samples, self.label = context, samples, label
        settings, nodes = context.settings, len(context.carlo.probes.names)
        self.rule = Rule(settings.eps_v, settings.confidence, horizon_days, settings.joint)
        self.limits = np.repeat([-settings.v_min, settings.v_max], nodes)
        with context.timed("model"):
            self.nominal = context.carlo.nominal(samples)
        self.nominal_kvar = kvar_limits(context.carlo.feeder.inverters, self.nominal.pv_kw)
        self.history: list[dict[str, float]] = []

    @cached_property
    def opf(self) -> Opf:
        return self.build_opf(self.nominal.network)

    @cached_property
    def kvar_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """A capped inverter breaks no limit, so a confidence applies to it only without capping."""
        settings = self.context.settings
        rule = Rule(settings.eps_q, None if settings.capping else settings.confidence, self.rule.horizon_days)
        return tightened_kvar(self.samples, self.context.carlo.feeder.inverters, self.nominal_kvar, rule)

    def build_opf(self, grid: Network | Sequence[Scenario]) -> Opf:
        with self.context.timed("model"):
            return Opf(grid, self.context.carlo.probes, self.context.settings.solver)

    def bounds(self, margins: np.ndarray, kvar: tuple[np.ndarray, np.ndarray]) -> Bounds:
        low, high = np.split(self.limits - margins, 2)
        return Bounds(-low, high, *kvar)

    def solve(self, margins: np.ndarray) -> Point:
        opf = self.opf
        with self.context.timed("opf"):
            return opf.solve(self.bounds(margins, self.kvar_bounds))

    def without_margins(self) -> np.ndarray:
        """The setpoints of the OPF that ignores uncertainty."""
        opf = self.opf
        with self.context.timed("opf"):
            return opf.solve(self.bounds(np.zeros(len(self.limits)), self.nominal_kvar)).kvar

    def power_flow(self, kvar: np.ndarray) -> Point:
        """The model's voltages at the mean of the samples when inverters deliver `kvar`."""
        opf = self.opf
        with self.context.timed("opf"):
            return opf.power_flow(kvar)

    def nominal_point(self) -> Point:
        """The best attempt as an operating point at the mean of the samples."""
        return self.best.point

    def learn(self, point: Point, evaluation: Evaluation, critical: np.ndarray) -> tuple[np.ndarray, float]:
        """The margins that an evaluation asks for, and the cost by which attempts are compared."""
        return np.maximum(critical - signed(point.limited_pu(None)), 0), point.objective

    def judge(self, point: Point) -> Attempt:
        """Run every sample in OpenDSS at the point's setpoints."""
        evaluation = self.context.evaluate(self.samples, Schedule.constant(point.kvar), "monte_carlo")
        if evaluation.failed == len(self.samples):
            raise InputError("OpenDSS found no power flow for any sample: check the loads' units and scales.")
        critical = self._critical(evaluation, binding(point))
        needed, cost = self.learn(point, evaluation, critical)
        risk, vuf = evaluation.risk(self.rule), float(evaluation.mean("vuf").sum())
        record = {"objective": cost, "risk": risk, "vuf_total_pct": vuf}
        attempt = Attempt(point, evaluation, risk, critical, np.minimum(needed, _LARGEST_MARGIN_PU), record)
        if not self.history:
            self.best, self.first_critical = attempt, critical
        self.best = min(self.best, attempt, key=self._rank)
        self.history.append(record)
        logger.info(
            "%siteration %d: risk %.4f, total VUF %.3f %%", self.label, len(self.history), attempt.risk, vuf
        )
        return attempt

    def meets(self, attempt: Attempt) -> bool:
        return attempt.risk <= self.rule.eps

    def _rank(self, attempt: Attempt) -> tuple[bool, float]:
        lacking = float(np.clip(attempt.critical - self.limits, 0, _LARGEST_MARGIN_PU).sum())
        return (False, attempt.record["objective"]) if self.meets(attempt) else (True, lacking)

    def _critical(self, evaluation: Evaluation, held: np.ndarray) -> np.ndarray:
        """The order statistic of each voltage that the rule puts on its limit."""
        values, rows = evaluation.tail.worst()
        if self.rule.joint:
            # A limit that holds the OPF back will use up whatever it is allowed; the others stay as they are.
            breaking = np.where(held, len(values), (values > self.limits).sum(axis=0))
            return values[self.rule.allowed_jointly(rows, breaking, evaluation.day)]
        return values[self.rule.allowed(evaluation.day[rows], evaluation.rows), np.arange(values.shape[1])]
