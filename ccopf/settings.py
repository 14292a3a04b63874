"""Every option of a study, once: the command line, study.toml and Python are all made from this table."""

import re
from copy import deepcopy
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

GROUPS = {
    "Most studies need": (
        *("feeder", "load", "pv", "standard", "method", "regulators", "inverters", "confidence", "out"),
    ),
    "What to choose": ("mode", "per", "taps", "moves", "keep", "periods", "steps"),
    "New PV": ("placements", "system_kw", "at"),
    "Limits and risk": (
        *("v_min", "v_max", "max_vuf", "max_loading", "eps_v", "joint", "horizon_days"),
        *("monitor", "exclude", "eps_q", "capping"),
    ),
    "The feeder": ("add_pv", "pv_generators", "nominal_volts", "controls"),
    "Which device follows what": ("map", "in_order", "share_meters", "homes", "load_scale", "pv_scale"),
    "Reading meter files": (
        *("load_layout", "pv_layout", "load_unit", "pv_unit"),
        *("date_format", "time_label", "start", "step", "gaps"),
    ),
    "Samples": ("test_days", "samples", "sampling", "seed"),
    "Output": ("baselines", "report", "replay"),
    "Computing": ("jobs", "scheduler", "solver"),
}
"""The order and headings of the options, wherever users see them."""
BASELINES = ("unity_pf", "deterministic", "volt_var")
ChangingStep = Literal["regulators", "taps", "moves", "inverters"]
STEPS: tuple[ChangingStep, ...] = get_args(ChangingStep)
"""Of a plan, the cheapest first."""
STANDARDS = ("en50160", "ansi", "as61000")
LAYOUT_KEYS = ("load_layout", "pv_layout")
PATH_KEYS = ("feeder", "load", "pv", "map", "out", *LAYOUT_KEYS)
READ_KEYS = (
    *("feeder", "load", "pv", "map", "in_order", "load_scale", "pv_scale"),
    *("load_unit", "pv_unit", "date_format", "homes", "add_pv", "pv_generators", "nominal_volts"),
    *("share_meters", "gaps", "start", "step", "time_label", "standard", *LAYOUT_KEYS),
)
"""The settings that a study's inputs depend on, with the seed when inverters are added or meters shared."""
ONLY_DIRECT = ("mode", "per", "regulators", "taps", "moves")
"""So is `inverters` when solving; but it applies to a validation too, whatever the method."""
RULE_KEYS = ("standard", "max_vuf", "max_loading")
"""Only the direct method holds these. A validation judges by them, whatever the method."""
ONLY_FOR_SOLVING = (
    "method",
    *ONLY_DIRECT,
    "confidence",
    "horizon_days",
    "test_days",
    "sampling",
    "samples",
    "steps",
    "keep",
)
ONLY_FOR_HOSTING = GROUPS["New PV"]
NOT_FOR_HOSTING = (
    *("method", "mode", "per", "moves", "keep", "periods", "horizon_days", "eps_q", "capping"),
    *("test_days", "samples", "sampling", "baselines", "solver"),
)
USUAL_CONFIDENCE = 0.95
LEAST_DAYS_FOR_CONFIDENCE = 3
_EPS = 0.05


def _names(value: Any) -> Any:
    """A list of names, which may be one comma-separated text, and may hold numbers such as bus 650."""
    items = value.split(",") if isinstance(value, str) else [value] if isinstance(value, int) else value
    if not isinstance(items, list | tuple | set):
        return value
    return tuple(name for item in items if (name := str(item).strip().lower()) not in ("", "none"))


def _lowered(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _unit(value: Any) -> Any:
    return {"kw": "kW", "w": "W", "kwh": "kWh", "wh": "Wh"}.get(str(value).lower(), value)


def _file_or_frame(value: Any) -> Any:
    if value is None or hasattr(value, "columns"):
        return value
    if not isinstance(value, str | Path):
        raise ValueError("should be a path or a DataFrame")
    return Path(value)


def _table_or_file(value: Any) -> Any:
    """A meter file's layout. Its keys are checked when the file is read."""
    if not isinstance(value, dict | str | Path | None):
        raise ValueError("should be a table of keys, or the path of a TOML file")
    return Path(value) if isinstance(value, str) else deepcopy(value)


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _standard(value: Any) -> Any:
    """One of `STANDARDS`, however it is spelt, or else a path."""
    if not isinstance(value, str | Path | None):
        raise ValueError(f"should be {', '.join(STANDARDS)} or the path of a file of rules")
    name = "none" if value is None else re.sub(r"[ _-]", "", str(value).lower())
    if name in ("", "none"):
        return None
    return name if name in STANDARDS else str(value)


def _or_none(value: Any) -> Any:
    return None if _lowered(value) == "none" else value


def _percent_or_none(value: Any) -> Any:
    return _or_none(value.strip().removesuffix("%") if isinstance(value, str) else value)


def names_a_file(key: str, value: Any) -> bool:
    if key == "standard":
        return isinstance(value, str) and _standard(value) not in (None, *STANDARDS)
    return key in PATH_KEYS and not isinstance(value, dict)


def _start(value: Any) -> Any:
    try:
        start = datetime.fromisoformat(str(value).strip())
    except ValueError:
        raise ValueError("should be a date such as 2024-06-30, or a time such as 2024-06-30 13:45") from None
    return start.replace(tzinfo=None).isoformat(" ")


def length_of_time(value: Any) -> Any:
    """A bare number is minutes."""
    text = f"{value.total_seconds():g}s" if hasattr(value, "total_seconds") else str(value).strip().lower()
    found = re.fullmatch(r"(\d*\.?\d+) ?(?:(s)(?:ec(?:ond)?s?)?|(h)(?:ours?|rs?)?|m(?:in(?:ute)?s?)?)?", text)
    seconds = float(found[1]) * (1 if found[2] else 3600 if found[3] else 60) if found else 0
    if not 1 <= seconds <= 86400 or abs(seconds - round(seconds)) > 1e-6:
        raise ValueError("should be a length of time of up to a day, such as 30min, 1h or 10s")
    return f"{round(seconds) // 60}min" if round(seconds) % 60 == 0 else f"{round(seconds)}s"


Lower = BeforeValidator(_lowered)
Mode = BeforeValidator(lambda value: _lowered(value).replace("-", "_") if isinstance(value, str) else value)
Number = Annotated[float, BeforeValidator(_no_truth_value)]
Count = Annotated[int, BeforeValidator(_no_truth_value)]
Names = Annotated[tuple[str, ...], BeforeValidator(_names)]
Baselines = Annotated[
    tuple[Literal["today", "unity_pf", "deterministic", "volt_var"], ...], BeforeValidator(_names)
]
Steps = Annotated[tuple[ChangingStep, ...], BeforeValidator(_names)]
Unit = Annotated[Literal["kW", "W", "kWh", "Wh"], BeforeValidator(_unit)]
Layout = Annotated[Any, BeforeValidator(_table_or_file)]
Profile = Annotated[Any, BeforeValidator(_file_or_frame)]


def _option(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class Settings(BaseModel):
    """The options of a study. They are checked when it is made, and never change."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    feeder: Path = _option(..., "The feeder's master .dss file.")
    load: Profile = _option(None, "Meter file or folder of loads, a column or meter for each Load.")
    pv: Profile = _option(
        None, "Meter file or folder of PV output (AC), a column or meter for each PVSystem."
    )
    map: Path | None = _option(None, "CSV of device,column,scale that replaces matching by name.")
    in_order: bool = _option(False, "Assign columns to devices in order, not by name.")
    share_meters: bool = _option(
        False, "Give loads with no profile the load file's meters, drawn by seed and scaled to their kW."
    )
    gaps: Annotated[Literal["drop", "fill"], Lower] = _option(
        "drop", "Drop each time at which a meter in use has a gap, or fill gaps from like days."
    )
    start: Annotated[str, BeforeValidator(_start)] | None = _option(
        None, "The first date or time of a meter file that has no dates."
    )
    step: Annotated[str, BeforeValidator(length_of_time)] | None = _option(
        None, "The step of a meter file that has no times, or of synthetic profiles, such as 30min."
    )
    time_label: Annotated[Literal["start", "end"], Lower] | None = _option(
        None, "Whether a meter file's times start or end their intervals. Default: as it shows, else start."
    )
    load_scale: Number = _option(1.0, "Multiplier on the load profiles.", ge=0)
    pv_scale: Number = _option(1.0, "Multiplier on the PV profiles.", ge=0)
    load_layout: Layout = _option(
        None, "How to read the load file: its time, zone, meter, rows, readings and unit. Default: guessed."
    )
    pv_layout: Layout = _option(
        None, "How to read the PV file, likewise. check prints the layout that it used."
    )
    load_unit: Unit | None = _option(None, "Unit of the load file. Default: what it states, else kW.")
    pv_unit: Unit | None = _option(None, "Unit of the PV file. Default: what it states, else kW.")
    date_format: str | None = _option(
        None, "For ambiguous dates: day-first, month-first or a strptime pattern."
    )
    homes: Names = _option((), "Loads and inverters that each get one synthetic home when no file is given.")
    add_pv: Number | None = _option(
        None, "Share of the loads that get an inverter, placed by seed.", gt=0, le=1
    )
    pv_generators: Names = _option(
        (), "Generators, comma-separated or all, that are solar: they become inverters that take settings."
    )
    nominal_volts: Number | None = _option(
        None,
        "The nominal voltage of low-voltage customers, such as 230. Default: from the file.",
        gt=50,
        le=1000,
    )

    method: Annotated[Literal["quantile", "tuning", "direct"], Lower] = _option(
        "quantile", "direct plans for the feeder as it runs; the paper's two methods freeze its taps."
    )
    mode: Annotated[Literal["kvar", "pf", "watt_var", "volt_var"], Mode] = _option(
        "kvar", "What inverters are given: a fixed kvar, a power factor, or a curve against power or voltage."
    )
    per: Annotated[Literal["inverter", "phase", "feeder"], Lower] = _option(
        "inverter",
        "One setting, in per unit of rating, for each inverter, each phase connection or the feeder.",
    )
    inverters: Annotated[Literal["file", "ieee1547"], Lower] = _option(
        "file", "What inverters can do: as the feeder file has it, or only what IEEE 1547 guarantees."
    )
    regulators: bool = _option(
        False, "Also choose the regulators' settings: vreg where they act, the tap where they are frozen."
    )
    taps: Names = _option((), "Also choose the off-load tap of these transformers, comma-separated.")
    moves: Count = _option(
        0, "Also move at most so many laterals, service transformers or customers to other phases.", ge=0
    )
    keep: Names = _option((), "Elements, comma-separated, that must stay on their phases, such as Line.l1.")
    steps: Steps | None = _option(
        None, "What plan and hosting may change: any of regulators, taps, moves, inverters. Default: all."
    )
    placements: Count = _option(
        20, "How many random orders of customers get rooftop PV; 0 for only the plants of at.", ge=0
    )
    system_kw: Number | None = _option(
        None, "The size of each new rooftop system. Default: the customer's kW, and at least 4.", gt=0
    )
    at: Names = _option((), "Buses, comma-separated or all, at each of which to find the largest plant.")
    eps_v: Number = _option(
        _EPS, "Allowed probability of breaking a limit, unless a standard states its own.", gt=0, lt=1
    )
    eps_q: Number = _option(
        _EPS, "Allowed probability that a setpoint is past an inverter's limit.", gt=0, lt=1
    )
    capping: bool = _option(True, "Inverters hold their kVA limit in evaluation.")
    v_min: Number = _option(0.95, "Lower voltage limit, pu.", ge=0.5, le=1.5)
    v_max: Number = _option(1.05, "Upper voltage limit, pu.", ge=0.5, le=1.5)
    standard: Annotated[str | None, BeforeValidator(_standard)] = _option(
        None, "The rules to hold, in place of v_min and v_max: en50160, ansi, as61000 or a file of rules."
    )
    max_vuf: Annotated[Annotated[Number, Field(gt=0)] | None, BeforeValidator(_percent_or_none)] = _option(
        None, "Hold each three-phase bus's VUF to this percentage, for all but eps_v of the time."
    )
    max_loading: Annotated[Annotated[Number, Field(ge=5)] | None, BeforeValidator(_percent_or_none)] = (
        _option(
            None, "Hold each rated line and transformer to this percentage of its rating, likewise; or none."
        )
    )
    monitor: Annotated[Literal["customers", "all"], Lower] = _option(
        "customers", "Hold the limits at buses with a load or inverter, or at all but the source bus."
    )
    exclude: Names = _option((), "Buses, comma-separated, left out of the limits and the objective.")
    confidence: Annotated[Annotated[Number, Field(gt=0, lt=1)] | None, BeforeValidator(_or_none)] = _option(
        None, "Hold the limits on unseen days with this confidence, such as 0.95; or none."
    )
    horizon_days: Count | None = _option(
        None, "Days that the confidence is for. Default: the held-out days.", ge=1
    )
    joint: bool = _option(False, "eps_v bounds the share of samples with a violation anywhere.")
    periods: Count = _option(1, "Equal periods of the day, each with its own setpoints.", ge=1, le=96)

    test_days: Count | None = _option(
        None, "Whole days held out. Default: 5, at most a fifth; from 8 weeks on, a fifth of the weeks.", ge=0
    )
    sampling: Annotated[Literal["random", "days"], Lower] = _option(
        "random", "Draw random rows, or whole days."
    )
    samples: Count = _option(2880, "Rows to draw (all, if there are fewer).", ge=1)
    seed: Count = _option(0, "Fixes the held-out days, the draw, and where added PV goes.", ge=0)
    controls: Annotated[Literal["frozen", "active"], Lower] | None = _option(
        None,
        "Whether regulators and capacitor controls act. By default only with direct, if the file's do.",
    )
    baselines: Baselines | None = _option(
        None,
        "Any of today, unity_pf, deterministic, volt_var, or none. Default: the last three; in plan, today.",
    )

    solver: str | None = _option(None, "An NLP solver that Pyomo knows. Default: the bundled Ipopt.")
    jobs: Count | None = _option(None, "Local workers. Default: all cores.", ge=1)
    scheduler: str | None = _option(None, "Address of a Dask scheduler to run on.")
    out: Path = _option(Path("results"), "Result folder.")
    report: bool = _option(True, "Write report.html.")
    replay: bool = _option(False, "Write replay/run.dss, which plays the held-out days in plain OpenDSS.")

    @model_validator(mode="after")
    def _make_sense_together(self) -> Self:
        beyond_the_paper = [
            key for key in ONLY_DIRECT if getattr(self, key) != Settings.model_fields[key].default
        ]
        # Defaults that depend on other options. They are not marked as given, so they follow a later change.
        has_rules = any(getattr(self, key) is not None for key in RULE_KEYS)
        needs_direct = (
            beyond_the_paper
            or self.inverters != "file"
            or (has_rules and self.capping and self.eps_q == _EPS)
        )
        if needs_direct and "method" not in self.model_fields_set:
            vars(self)["method"] = "direct"
        direct, no_file = self.method == "direct", self.load is None and self.pv is None
        if self.controls is None and not direct:
            vars(self)["controls"] = "frozen"
        conflicts = {
            f"{' and '.join(beyond_the_paper)} can be used only with method direct, not {self.method}": (
                bool(beyond_the_paper) and not direct
            ),
            f"v_min ({self.v_min}) must be below v_max ({self.v_max})": self.v_min >= self.v_max,
            "a standard sets the voltage limits, so v_min and v_max do not apply": (
                self.standard is not None and bool({"v_min", "v_max"} & self.model_fields_set)
            ),
            "a standard says how its limits are counted, so joint does not apply": (
                self.standard is not None and self.joint
            ),
            "method direct counts on inverters to cap their kvar, so it needs capping": direct
            and not self.capping,
            "inverters = ieee1547 sets limits that inverters hold, so it needs capping": (
                self.inverters != "file" and not self.capping
            ),
            "method direct has no inverter margins, so eps_q does not apply": direct and self.eps_q != _EPS,
            "horizon_days says how long a confidence must hold; give confidence too": (
                self.horizon_days is not None and self.confidence is None
            ),
            f"periods ({self.periods}) must divide the day into whole minutes": 1440 % self.periods != 0,
            "map and in_order both assign columns; choose one": self.map is not None and self.in_order,
            "share_meters shares the meters of a load file; give one": self.share_meters
            and self.load is None,
            "map and in_order assign the columns of load and pv files; give one": (
                no_file and (self.map is not None or self.in_order)
            ),
        }
        if found := [reason for reason, present in conflicts.items() if present]:
            raise ValueError("; ".join(found))
        return self

    @property
    def beyond_its_method(self) -> list[str]:
        """The options that a validation takes, but that the method cannot solve for."""
        if self.method == "direct":
            return []
        return [
            key
            for key in ("inverters", *RULE_KEYS)
            if getattr(self, key) != Settings.model_fields[key].default
        ]

    def may_change(self, step: str) -> bool:
        """Whether `steps` allows it."""
        return self.steps is None or step in self.steps

    def on_feeder(self, controls_act: bool) -> Self:
        """With the default that depends on the feeder filled in, but not marked as given."""
        settings = self.model_copy()
        vars(settings)["controls"] = self.controls or ("active" if controls_act else "frozen")
        return settings

    def given(self) -> dict[str, Any]:
        """The options that were named, and not left to their defaults."""
        return {key: value for key, value in self if key in self.model_fields_set}

    def plain(self) -> dict[str, Any]:
        """The settings as JSON values."""
        frames = {key: "DataFrame" for key in ("load", "pv") if hasattr(getattr(self, key), "columns")}
        return self.model_copy(update=frames).model_dump(mode="json")


def choices(key: str) -> tuple[str, ...]:
    """The words that an option takes, if it takes one of a few."""

    def words(annotation: Any) -> tuple[str, ...]:
        if get_origin(annotation) is Literal:
            return get_args(annotation)
        return () if get_origin(annotation) is tuple else sum(map(words, get_args(annotation)), ())

    return words(Settings.model_fields[key].annotation)


def for_direct(settings: Settings) -> dict[str, Any]:
    """The options that must change for a study to run with the direct method."""
    needed = {"method": "direct", "capping": True, "eps_q": _EPS}
    return {key: value for key, value in needed.items() if getattr(settings, key) != value}
