"""The headline numbers of one run, as result.json holds them. docs/reference.md describes each."""

from pydantic import BaseModel

from ccopf.evaluation.rules import Side

KINDS = ("v_lower", "v_upper", "q_lower", "q_upper")
"""The kinds of limit."""
VUF_LIMIT_PCT = 2.0
"""The usual limit on unbalance, as in EN 50160."""
LEAST_GAIN = 0.02
"""A change is worth making if it removes this share of the total VUF, ..."""
LEAST_VUF_GAIN_PCT = 0.02
"""... and if that share comes to so many points at the worst bus."""


class Extreme(BaseModel, frozen=True):
    where: str
    value: float
    when: str


class Compliance(BaseModel, frozen=True):
    """Whether a run meets one side of one rule, at the place that is beyond it most often."""

    rule: int
    """Its position among the study's rules."""
    side: Side
    limit: float
    allowed: float
    share: float
    where: str
    holds: bool
    excused: bool = False
    """Whether that place was overloaded before, so that `limit` and `allowed` are its own."""
    places_broken: int = 0
    worst: float | None = None
    """The reading there that is furthest out, and `when` it was."""
    when: str | None = None
    week: str | None = None
    """The first day of the worst week."""
    further: Extreme | None = None
    """The furthest reading of any place that breaks the rule, if that is another place."""


class HeadlineFigures(BaseModel, frozen=True):
    samples: int
    days: int
    v_lower: float
    v_upper: float
    q_lower: float
    q_upper: float
    v_joint: float
    vuf_total_pct: float | None
    vuf_worst_pct: float | None
    losses_kw: float | None
    not_converged: int
    tap_operations: int
    intervals: dict[str, tuple[float, float]]
    # Results of the first release lack these.
    vuf_worst_bus: str | None = None
    vuf_over_limit: float | None = None
    not_settled: int = 0
    kvarh_per_day: float | None = None
    kvar_outside_ieee1547: float | None = None
    curtailed_kwh_per_day: float | None = None
    curtailed_worst_kwh_per_day: float | None = None
    curtailed_worst_inverter: str | None = None
    loading_peak_pct: float | None = None
    loading_peak_element: str | None = None
    # Those of the second release lack these.
    compliance: list[Compliance] = []
    hunting: list[str] = []
    """The elements whose controls hunted in some of the samples that did not converge."""
    head_mean_amps: list[float] | None = None
    head_peak_amps: list[float] | None = None
    """These two are of the three phases and the neutral, at the feeder's head."""

    def share(self, kind: str) -> float:
        """The violation share of one of `KINDS`, or of "v_joint"."""
        return float(getattr(self, kind))

    def gain_over(self, before: "HeadlineFigures") -> float | None:
        """The share of the total VUF `before` that is removed, if that is known."""
        if not before.vuf_total_pct or self.vuf_total_pct is None:
            return None
        return 1 - self.vuf_total_pct / before.vuf_total_pct

    def is_worthwhile_after(self, before: "HeadlineFigures") -> bool:
        return is_worthwhile(self.gain_over(before) or 0, before.vuf_worst_pct or 0)


def is_worthwhile(gain: float, worst_vuf_pct: float) -> bool:
    """Whether a change is worth making, from the share of the total VUF removed and the worst VUF before."""
    return bool(gain >= LEAST_GAIN and gain * worst_vuf_pct >= LEAST_VUF_GAIN_PCT)
