"""The content of result.json, with types. docs/reference.md describes each key."""

from enum import StrEnum
from typing import Annotated, Any, Literal

from pydantic import BaseModel, PlainSerializer, PlainValidator

from ccopf.evaluation.figures import Figures
from ccopf.settings import Settings

FORMAT = 1


class Status(StrEnum):
    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    NOT_CONVERGED = "not_converged"


class BrokenLimit(BaseModel, frozen=True):
    node: str
    limit: Literal["v_min", "v_max"]
    lacks_pu: float


class Explanation(BaseModel, frozen=True):
    reason: str
    nodes: list[BrokenLimit] = []
    suggestions: list[dict[str, Any]] = []
    """Alternative changes of settings, with each of which the limits can be met."""


class Profiles(BaseModel, frozen=True):
    load: str
    pv: str
    synthetic: bool
    devices: dict[str, dict[str, int]] = {}
    """For each kind of device, how many follow each origin."""
    meters: dict[str, dict[str, Any]] = {}
    cautions: list[str] = []
    mean_day: dict[str, list[float]] = {}


class NominalFigures(BaseModel, frozen=True):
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


class Overload(BaseModel, frozen=True):
    """An element that the settings take past its rating, and unity power factor does not."""

    element: str
    peak_pct: float
    unity_pf_peak_pct: float | None


class Audit(BaseModel, frozen=True):
    """What came of running the handed-over files in plain OpenDSS."""

    samples: int
    largest_gap_pu: float | None
    """Between any voltage and the study's. Where controls act, it includes what their dead bands allow."""
    agrees: bool
    findings: list[str]
    """Each is a reason not to trust the figures."""
    first: str
    last: str
    loads: int
    loads_without_supply: list[str]


def _as_stored(values: Any) -> Settings:
    """Unchecked, so that no later rule can shut out a stored result. Options that it lacks get defaults."""
    return values if isinstance(values, Settings) else Settings.model_construct(**values)


class Facts(BaseModel, frozen=True):
    """A key with a default may be missing from the results of an earlier release."""

    format: int = FORMAT
    status: Status
    command: Literal["solve", "validate"]
    profiles: Profiles
    nominal: NominalFigures
    in_sample: Figures | None
    out_of_sample: Figures | None
    baselines: dict[str, Figures]
    unity_pf_in_sample: Figures | None = None
    unity_pf_meets_eps: bool | None = None
    regulators: list[GridChange] = []
    feeder_controls_act: bool = False
    volt_var_gain: float | None = None
    overloaded: list[Overload] = []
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
    def judged(self) -> Figures:
        """The figures that the verdict rests on, and that the baselines stand beside."""
        figures = self.out_of_sample or self.in_sample
        assert figures is not None
        return figures

    @property
    def doubts(self) -> list[str]:
        """Why the figures cannot be trusted, if they cannot."""
        return self.audit.findings if self.audit else []

    @property
    def found_with_frozen_taps(self) -> bool:
        """Only the direct method takes acting regulators in. It alone runs unity power factor in sample."""
        return self.command == "solve" and (self.settings.controls == "frozen" or not self.unity_pf_in_sample)

    @property
    def broken(self) -> list[str]:
        """The figures that exceed their allowance out of sample."""
        return over_allowance(self.out_of_sample, self.settings) if self.out_of_sample else []


def allowances(settings: Settings) -> dict[str, float]:
    """The violation share that the study allows for each figure that it bounds."""
    voltage = ("v_joint",) if settings.joint else ("v_lower", "v_upper")
    return dict.fromkeys(voltage, settings.eps_v) | dict.fromkeys(("q_lower", "q_upper"), settings.eps_q)


def over_allowance(figures: Figures, settings: Settings) -> list[str]:
    return [kind for kind, eps in allowances(settings).items() if figures.share(kind) > eps]
