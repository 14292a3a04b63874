"""What a method returns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccopf.evaluation.band import Sides
from ccopf.evaluation.limits import Limits
from ccopf.evaluation.statistics import RunStatistics
from ccopf.evaluation.tally import LimitStatus
from cosim.data.block import Block
from cosim.data.controls import Controls
from cosim.data.samples import Samples


class Iteration(NamedTuple):
    """A row of history.csv."""

    start: int
    """The minute of the day at which its period starts."""
    iteration: int
    objective: float
    risk: float
    vuf_total_pct: float
    miss_pu: float
    samples: int
    """How many samples OpenDSS ran in it."""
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


class Baseline(NamedTuple):
    """Other settings, on the samples that a method has seen."""

    evaluation: RunStatistics
    meets: bool


@dataclass(frozen=True)
class Solution:
    """The cheapest controls found that meet the limits, or else those that miss them least."""

    controls: Controls
    in_sample: RunStatistics
    limits: Limits
    """The limits that `standing` and `first` refer to."""
    standing: LimitStatus
    first: LimitStatus
    """The status of the first attempt, which ignores how the voltages vary."""
    points: list[OperatingPoint]
    """By period."""
    history: list[Iteration]
    stopped: str | None
    """Why the method did not run its course. If it did, a miss means that the limits are out of reach."""
    loop_gain: float | None = None
    """The loop gain of Volt-VAR curves."""
    unity: Baseline | None = None
    today: Baseline | None = None
    """These two baselines on the days seen, if the method ran them."""
    last_run: tuple[Samples, Block] | None = None
    """If the limits were missed: some samples, and all that OpenDSS gave for them under these controls."""

    @property
    def hunting_from_the_start(self) -> list[str]:
        """The elements whose controls hunt before any change, if that alone breaks the limits."""
        start = self.unity or self.today
        return list(start.evaluation.hunting) if start and self.first.fails_too_often else []
