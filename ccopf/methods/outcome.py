"""What a method returns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccopf.evaluation.limits import Sides
from ccopf.evaluation.statistics import Evaluation
from cosim.data.block import Block
from cosim.data.controls import Controls

LARGEST_EXCESS_PU = 0.5
"""It stands in for the excess of a sample with no power flow, which is infinite."""


class Iteration(NamedTuple):
    """A row of history.csv."""

    start: int
    """The minute of the day at which its period starts."""
    iteration: int
    objective: float
    risk: float
    vuf_total_pct: float
    chosen: bool = False


@dataclass(frozen=True)
class OperatingPoint:
    """The optimiser's model at the mean of one period's samples."""

    voltage_pu: np.ndarray
    vuf_total_pct: float
    mismatch_pu: float
    """Its distance from OpenDSS."""
    mismatch_node: str
    kvar_limits: Sides
    voltage_bounds: Sides | None = None
    """The limits less their margins, if a method set any."""
    kvar_bounds: Sides | None = None
    mismatch_cause: str = ""


@dataclass(frozen=True)
class Standing:
    """How some controls stand to the chance constraints, in sample."""

    meets: bool
    risk: float
    """The share of samples, or the bound on it, that is held to ε."""
    excess: np.ndarray
    """By limit: how far beyond it the worst sample is that must be within it."""

    @property
    def lack_pu(self) -> float:
        """What all limits together lack."""
        return float(np.clip(self.excess, 0, LARGEST_EXCESS_PU).sum())

    def rank(self, cost: float) -> tuple[bool, float]:
        """The least is the best: the cheapest that meets ε, or else the nearest miss."""
        return (False, cost) if self.meets else (True, self.lack_pu)

    @classmethod
    def worst_of(cls, periods: "list[Standing]") -> "Standing":
        excess = np.max([period.excess for period in periods], axis=0)
        return cls(all(period.meets for period in periods), max(period.risk for period in periods), excess)


@dataclass(frozen=True)
class Outcome:
    """The cheapest controls found that meet ε, or else those that miss it least."""

    controls: Controls
    in_sample: Evaluation
    standing: Standing
    first: Standing
    """Of the first attempt, which pays no heed to how the voltages vary."""
    points: list[OperatingPoint]
    """By period."""
    history: list[Iteration]
    stopped: str | None
    """Why the method did not run its course. If it did, a miss means that the limits are out of reach."""
    loop_gain: float | None = None
    """Of Volt-VAR curves."""
    unity: Evaluation | None = None
    """Unity power factor on the same samples, if the method ran it."""
    unity_run: Block | None = None
    """All that OpenDSS gave for it, if the limits were missed: the search for remedies starts there too."""
