"""A job's final settings and their runs in OpenDSS, from which `build.py` makes a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ccopf.evaluation.rules import Rule
from ccopf.evaluation.statistics import RunStatistics
from ccopf.methods.solution import Baseline, Iteration, OperatingPoint
from ccopf.results.result_json import Audit, Evidence, Explanation, Status, Step
from cosim.audit.compare import Handover
from cosim.data.controls import Controls
from cosim.data.own_settings import AsFiled
from cosim.data.samples import Samples


class MeanVuf(NamedTuple):
    total_pct: float
    worst_pct: float


class Worth(NamedTuple):
    """What some phase moves buy, with every other setting as it is today."""

    after: Mapping[int, MeanVuf]
    """The unbalance by the number of moves made, starting from none."""
    left_from_other_taps: Sequence[float]
    """The share of the total VUF that all the moves leave, when the regulators start from other taps."""


@dataclass(frozen=True)
class FinalRuns:
    """Some settings, with their runs in OpenDSS and the runs of the baselines."""

    controls: Controls
    worth: Worth
    rules: list[Rule]
    evidence: Evidence
    handover: Handover
    audit: Audit | None
    points: list[OperatingPoint]
    """The power flow at the mean load and PV of each period."""
    fitted: Samples
    """The samples of the days seen that `in_sample` ran on."""
    held_out: Samples
    """In a validation: all the samples."""
    out_of_sample: RunStatistics | None
    baselines: dict[str, RunStatistics]
    """By name, on the days judged."""
    in_sample: RunStatistics | None = None
    unity_in_sample: Baseline | None = None
    today_in_sample: Baseline | None = None
    checked_every_day: bool = False
    loop_gain: float | None = None
    """The loop gain of Volt-VAR curves, if the settings have any."""
    history: tuple[Iteration, ...] = ()
    status: Status = Status.SOLVED
    explanation: Explanation | None = None
    step: Step | None = None
    """The step of a plan that this is, if any."""

    @property
    def inverters_kept(self) -> bool:
        has_none = not len(self.points[0].kvar_limits.lower)
        return has_none or self.step not in (None, "inverters") or isinstance(self.controls.rules[0], AsFiled)

    @property
    def sets(self) -> dict[str, RunStatistics]:
        """The runs on the days seen ("in") and on the held-out days ("out"), where they exist."""
        return {name: run for name, run in (("in", self.in_sample), ("out", self.out_of_sample)) if run}

    @property
    def judged(self) -> RunStatistics:
        """The run that the verdict rests on."""
        return list(self.sets.values())[-1]
