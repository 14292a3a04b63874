"""What a run hands over to be made into a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ccopf.evaluation.rules import Rule
from ccopf.evaluation.statistics import Evaluation
from ccopf.methods.outcome import Baseline, Iteration, OperatingPoint
from ccopf.results.facts import Audit, Evidence, Explanation, Status, Step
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
    """By the number of moves made, from none."""
    left_from_other_taps: Sequence[float]
    """The total VUF with them all over that with none, in runs whose regulators start from other taps."""


@dataclass(frozen=True)
class Findings:
    """Some controls, and what OpenDSS made of them and of their rivals."""

    controls: Controls
    worth: Worth
    rules: list[Rule]
    evidence: Evidence
    handover: Handover
    audit: Audit | None
    points: list[OperatingPoint]
    """By period."""
    fitted: Samples
    """Those that the figures in sample are of."""
    held_out: Samples
    """In a validation: all the samples."""
    out_of_sample: Evaluation | None
    baselines: dict[str, Evaluation]
    """By the number of moves made."""
    in_sample: Evaluation | None = None
    unity_in_sample: Baseline | None = None
    today_in_sample: Baseline | None = None
    checked_every_day: bool = False
    loop_gain: float | None = None
    """Of Volt-VAR curves."""
    history: tuple[Iteration, ...] = ()
    status: Status = Status.SOLVED
    explanation: Explanation | None = None
    step: Step | None = None
    """If it is one of a plan."""

    @property
    def inverters_kept(self) -> bool:
        has_none = not len(self.points[0].kvar_limits.lower)
        return has_none or self.step not in (None, "inverters") or isinstance(self.controls.rules[0], AsFiled)

    @property
    def sets(self) -> dict[str, Evaluation]:
        """Under "in" and "out", where they exist."""
        return {name: run for name, run in (("in", self.in_sample), ("out", self.out_of_sample)) if run}

    @property
    def judged(self) -> Evaluation:
        """The run that the verdict rests on."""
        return list(self.sets.values())[-1]
