"""The content of result.json, with types. docs/reference.md describes each key."""

from enum import StrEnum
from typing import Annotated, Any, Literal

from pydantic import BaseModel, PlainSerializer, PlainValidator

from ccopf.evaluation.figures import Compliance, HeadlineFigures
from ccopf.evaluation.rules import Rule, Side
from ccopf.inputs.rule_files import rules_of
from ccopf.inputs.wording import own_settings_in_words
from ccopf.settings import Settings
from cosim.data.moves import BranchKind

FORMAT = 1
WIDEST_PU = (0.9, 1.1)
"""No utility could be asked to accept voltages beyond these."""
LEAST_NEW_DAYS = 3
"""A "Deploy" needs a test on at least so many days that the settings were not chosen on."""
_CLEAR_LOSS = 0.02
"""A share of today's unbalance. If a move adds less than this, that may be chance."""


Step = Literal["today", "regulators", "taps", "moves", "inverters"]


class Status(StrEnum):
    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    NOT_CONVERGED = "not_converged"


class BrokenLimit(BaseModel, frozen=True):
    """A voltage limit at one node that the closest settings miss."""

    node: str
    limit: Literal["v_min", "v_max"]
    lacks_pu: float


class BrokenRule(BaseModel, frozen=True):
    """One side of a rule that the closest settings miss."""

    rule: int
    side: Side
    where: str
    lacks: float
    """By how much it is missed at `where`, in the rule's unit, counting any margin for the confidence."""
    excused: bool
    """Whether that place was overloaded before, so that the limit is to get no worse."""
    places: int


class Explanation(BaseModel, frozen=True):
    """Why no settings were found that meet the limits, and what would help."""

    reason: str
    rules: list[BrokenRule] = []
    cause: str = ""
    nodes: list[BrokenLimit] = []
    suggestions: list[dict[str, Any]] = []
    """Sets of options. With any one of them, the limits can be met."""
    nearer: dict[str, Any] | None = None
    """Options that come much closer to the limits, but do not meet them."""


class Evidence(BaseModel, frozen=True):
    """How good a test of the settings the days judged are."""

    new_days: int
    """How many of them are complete, are not among the days seen, and repeat no other day."""
    days_needed: int
    fitted_days: list[str]
    """The dates among them that the settings were found on."""
    copied_days: int
    """How many of them repeat one of the days seen under another date."""
    fitted_digests: list[str]
    """A hash of the readings of each day seen, by which a later validation recognises that day."""
    fitted_days_unknown: bool = False
    """Whether the files that record the days seen are damaged."""
    lacks_a_week: bool
    step_minutes: float
    days_with_sun: int
    running_at_night: list[str]
    never_running: list[str]
    """Inverters that give power on the days seen, but on none of these."""


class Unruled(BaseModel, frozen=True):
    """The monitored nodes that lack a lower or an upper voltage limit, and how far they go on that side."""

    nodes: list[str]
    lowest_pu: float | None
    highest_pu: float | None


class Profiles(BaseModel, frozen=True):
    """Where the load and PV time series come from."""

    load: str
    pv: str
    synthetic: bool
    devices: dict[str, dict[str, int]] = {}
    """For each kind of device, how many follow each origin."""
    meters: dict[str, dict[str, Any]] = {}
    cautions: list[str] = []
    too_large: bool = False
    """Whether some PV profile looks a thousand times too large."""
    doubtful_meters: list[str] = []
    """A sentence for each way in which the meters seem to show too little load or PV."""
    trusted_meters: list[str] = []
    """The same for the meters that the user has vouched for."""
    mean_day: dict[str, list[float]] = {}


class OwnSettings(BaseModel, frozen=True):
    """What the feeder file tells its inverters to do."""

    inverters: dict[str, int] = {}
    """How many have each kind of setting."""
    unfollowed: dict[str, str] = {}
    """The controls that the study cannot follow, and why."""
    misled: list[str] = []
    """The inverters whose control sees far less or far more than their voltage."""

    @property
    def differ_from_unity(self) -> bool:
        return bool(self.inverters)

    @property
    def volt_watt(self) -> bool:
        return "Volt-Watt" in self.inverters

    @property
    def in_words(self) -> str:
        return own_settings_in_words(self.inverters)


class NominalFigures(BaseModel, frozen=True):
    """The power flow at the mean load and PV."""

    vuf_total_pct: float
    model_mismatch_pu: float | None


class InputFile(BaseModel, frozen=True):
    name: str
    sha256: str


class GridChange(BaseModel, frozen=True):
    """A row of regulators.csv, with the winding of a tap."""

    name: str
    setting: Literal["vreg", "tap"]
    was: float
    value: float
    winding: int | None = None
    bus: str = ""
    of_a_regulator: bool = False


class PhaseMove(BaseModel, frozen=True):
    """A row of moves.csv."""

    element: str
    bus: str
    was: str
    value: str
    customers: int
    kind: BranchKind
    others: list[str]
    """The other devices that are reconnected with it."""
    mends: str
    prevents: str
    vuf_total_left: float | None
    vuf_worst_pct: float | None
    """This and `vuf_total_left` are after this move and those before it, with no other change."""


class Head(BaseModel, frozen=True):
    """Where the currents at the feeder's head are measured."""

    bus: str
    phases: list[int]


class Overload(BaseModel, frozen=True):
    """An element that is past its rating at times."""

    element: str
    peak_pct: float
    unity_pf_peak_pct: float | None
    today_peak_pct: float | None = None
    judged_peak_pct: float | None = None
    """On the days judged alone. The other peaks cover the days seen too, where those were measured."""
    under_a_rule: bool = False
    """Whether a rule bounds its loading, and so decides how often that may be."""

    @property
    def peaks_on_the_days_seen(self) -> bool:
        return self.judged_peak_pct is not None and self.judged_peak_pct < self.peak_pct


class Audit(BaseModel, frozen=True):
    """The outcome of running the master file and apply.dss in plain OpenDSS."""

    samples: int
    largest_gap_pu: float | None
    """The largest difference from a voltage of the study. It includes the effect of any dead bands."""
    agrees: bool
    findings: list[str]
    """Each is a reason not to trust the figures."""
    first: str
    last: str
    loads: int
    loads_without_supply: list[str]


def _as_stored(values: Any) -> Settings:
    """The stored options, unchecked, so that a stricter release opens them. Missing ones get defaults."""
    return values if isinstance(values, Settings) else Settings.model_construct(**values)


class ResultJson(BaseModel, frozen=True):
    """The keys of result.json. One with a default may be missing from the result of an earlier release."""

    format: int = FORMAT
    status: Status
    command: Literal["solve", "validate"]
    step: Step | None = None
    profiles: Profiles
    own_settings: OwnSettings = OwnSettings()
    standard: str | None = None
    rules: list[Rule] = []
    evidence: Evidence | None = None
    unruled: Unruled | None = None
    checked_every_day: bool = False
    nominal: NominalFigures
    in_sample: HeadlineFigures | None
    out_of_sample: HeadlineFigures | None
    baselines: dict[str, HeadlineFigures]
    unity_pf_in_sample: HeadlineFigures | None = None
    unity_pf_meets_eps: bool | None = None
    today_in_sample: HeadlineFigures | None = None
    today_meets_eps: bool | None = None
    regulators: list[GridChange] = []
    moves: list[PhaseMove] = []
    movable_branches: int | None = None
    """How many branches the study could choose its moves from."""
    vuf_worst_without_moves_pct: float | None = None
    """On the same samples as the moves' own figures."""
    vuf_total_left_from_other_taps: list[float] = []
    """Like the last move's `vuf_total_left`, in runs whose regulators start from other taps."""
    head: Head | None = None
    inverters: int | None = None
    inverters_kept: bool = False
    """Whether the inverters keep the settings that they have today."""
    inverters_changed: int = 0
    feeder_controls_act: bool = False
    volt_var_gain: float | None = None
    overloaded: list[Overload] = []
    overloaded_before: list[Overload] = []
    overloads_ended: list[Overload] = []
    overloaded_within_the_rule: list[Overload] = []
    audit: Audit | None = None
    explanation: Explanation | None
    warnings: list[str]
    settings: Annotated[Settings, PlainValidator(_as_stored), PlainSerializer(lambda value: value.plain())]
    versions: dict[str, str]
    inputs: list[InputFile]
    iterations: int
    seconds: dict[str, float]
    power_flows: dict[str, int]
    monitored_nodes: list[str]
    base_volts: list[float] = []
    vuf_buses: list[str]

    @property
    def judged(self) -> HeadlineFigures:
        """The figures that the verdict rests on. The baselines ran on the same samples."""
        figures = self.out_of_sample or self.in_sample
        assert figures is not None
        return figures

    @property
    def today(self) -> HeadlineFigures | None:
        """Today's figures on the days judged. Unity power factor stands in if the file sets no other."""
        return self.baselines.get("today") or self.baselines.get("unity_pf")

    @property
    def distinct_baselines(self) -> dict[str, HeadlineFigures]:
        """The baselines to show: unity power factor is left out where it only repeats today."""
        today = self.baselines.get("today")
        return {name: own for name, own in self.baselines.items() if name != "unity_pf" or own != today}

    @property
    def today_name(self) -> str:
        return "today" if "today" in self.baselines else "unity power factor"

    @property
    def today_on_days_seen(self) -> HeadlineFigures | None:
        return self.today_in_sample or self.unity_pf_in_sample

    @property
    def today_meets(self) -> bool | None:
        """Whether today meets the limits on the days seen, with any margin; None if that was not run."""
        return self.today_meets_eps if self.today_in_sample else self.unity_pf_meets_eps

    @property
    def grid_changes(self) -> list[GridChange]:
        return [change for change in self.regulators if change.value != change.was]

    @property
    def changes(self) -> int:
        return len(self.grid_changes) + len(self.moves) + self.inverters_changed

    @property
    def shares_left_by_the_moves(self) -> list[float]:
        """The share of today's total VUF that the moves alone leave: as run, then from other taps."""
        as_run = self.moves[-1].vuf_total_left if self.moves else None
        return [] if as_run is None else [as_run, *self.vuf_total_left_from_other_taps]

    @property
    def moves_that_pay(self) -> int:
        """The number of moves that leaves the least unbalance on the days judged, with all those needed."""
        needed = sum(bool(move.mends or move.prevents) for move in self.moves)
        left = [1.0, *(move.vuf_total_left for move in self.moves)]
        with_all = left[-1] or 0
        better = {
            made: share
            for made, share in enumerate(left)
            if made >= needed and share is not None and share < with_all - _CLEAR_LOSS
        }
        return min(better, key=better.__getitem__, default=len(self.moves))

    @property
    def moves_raise_the_worst_bus(self) -> bool:
        """Whether the worst VUF is above today's, both with the moves alone and with every change."""
        if not self.moves or not self.today:
            return False
        pairs = [
            (self.moves[-1].vuf_worst_pct, self.vuf_worst_without_moves_pct),
            (self.judged.vuf_worst_pct, self.today.vuf_worst_pct),
        ]
        return all((after or 0) > (before or 0) for after, before in pairs)

    @property
    def counts_on_more_than_ieee1547(self) -> bool:
        is_outside = bool(self.judged.kvar_outside_ieee1547)
        return is_outside and self.settings.inverters == "file" and not self.inverters_kept

    @property
    def runs(self) -> list[HeadlineFigures]:
        """The figures of these settings: on the days seen and on the held-out days, where they exist."""
        return [figures for figures in (self.in_sample, self.out_of_sample) if figures]

    @property
    def unsolved(self) -> int:
        """The samples in which a control hunted, or the power flow failed."""
        return sum(figures.not_converged - figures.not_settled for figures in self.runs)

    @property
    def hunting(self) -> list[str]:
        """The elements whose controls hunt in some sample."""
        return list(dict.fromkeys(element for figures in self.runs for element in figures.hunting))

    @property
    def doubts(self) -> list[str]:
        """Why the figures cannot be trusted, if they cannot."""
        return self.audit.findings if self.audit else []

    @property
    def found_with_frozen_taps(self) -> bool:
        """Only the direct method allows for acting regulators, and only it runs today on the days seen."""
        return self.command == "solve" and (self.settings.controls == "frozen" or not self.today_on_days_seen)

    @property
    def has_own_rules(self) -> bool:
        """Whether the study has any rule other than `v_min` and `v_max`."""
        return self.standard is not None or len(self.rules) > 1

    @property
    def excuses_overloads(self) -> bool:
        """Whether some element breaks a rule on loading today, and so only has to get no worse."""
        return any(element.under_a_rule for element in self.overloaded_before)

    @property
    def bounds_loading(self) -> bool:
        return any(rule.quantity == "loading" for rule in self.rules)

    @property
    def met_on_held_out_days(self) -> bool:
        """Whether no limit is broken on the held-out days. That is so if there are none."""
        figures = self.out_of_sample
        return figures is None or not (self.broken_in(figures) or self.overloads_inverters(figures))

    @property
    def holds(self) -> bool:
        """Whether the rules are met on the days seen and on those held out, and the audit agrees."""
        return self.status == Status.SOLVED and self.met_on_held_out_days and not self.doubts

    @property
    def holds_and_converges(self) -> bool:
        """Whether it `holds`, and every sample has a power flow in which the controls come to rest."""
        return self.holds and not any(figures.not_converged for figures in self.runs)

    def rule_of(self, row: Compliance | BrokenRule) -> Rule:
        return (self.rules or rules_of(self.settings, None))[row.rule]

    def compliance(self, figures: HeadlineFigures | None) -> list[Compliance]:
        """A run's row for each side of each rule. For an earlier release's result, they are rebuilt."""
        if figures is None or figures.compliance:
            return figures.compliance if figures else []
        (rule,), rows = rules_of(self.settings, None), []
        for (side, limit), own in zip(rule.sides.items(), (figures.v_lower, figures.v_upper), strict=True):
            share = figures.v_joint if rule.joint else own
            rows.append(
                Compliance(
                    rule=0,
                    side=side,
                    limit=limit,
                    allowed=rule.share,
                    share=share,
                    where="",
                    holds=share <= rule.share,
                )
            )
        return rows

    def broken_in(self, figures: HeadlineFigures | None, but_for_excused: bool = False) -> list[Compliance]:
        """The rules that a run breaks, the most often broken first.

        `but_for_excused` leaves out those that ask only for "no worse".
        """
        rows = (row for row in self.compliance(figures) if not row.holds)
        broken = sorted(rows, key=lambda row: row.allowed - row.share)
        return [row for row in broken if not (but_for_excused and self.rule_of(row).kind.excuses_what_was)]

    def overloads_inverters(self, figures: HeadlineFigures) -> list[str]:
        """The kinds of inverter limit that are exceeded too often, which only happens without capping."""
        return [kind for kind in ("q_lower", "q_upper") if figures.share(kind) > self.settings.eps_q]
