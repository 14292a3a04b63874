"""Every option of a study, defined once. The command line, study.toml and `Study` are built from this."""

import re
from collections.abc import Iterator
from copy import deepcopy
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

GROUPS = {
    "The feeder and its data": (
        *("feeder", "load", "pv", "add_pv", "pv_generators", "nominal_volts", "controls"),
    ),
    "Limits and risk": (
        *("standard", "v_min", "v_max", "max_vuf", "max_loading", "eps_v", "confidence", "horizon_days"),
        *("joint", "monitor", "exclude"),
    ),
    "What may change": (
        "steps",
        "regulators",
        "taps",
        "moves",
        "keep",
        "inverters",
        "mode",
        "per",
        "periods",
    ),
    "New PV": ("placements", "system_kw", "at"),
    "The method": ("method", "eps_q", "capping"),
    "Matching profiles to devices": ("map", "in_order", "share_meters", "homes", "load_scale", "pv_scale"),
    "Reading meter files": (
        *("load_layout", "pv_layout", "load_unit", "pv_unit"),
        *("date_format", "time_label", "start", "step", "gaps", "trust_meters"),
    ),
    "Samples": ("test_days", "samples", "sampling", "seed"),
    "Output": ("out", "baselines", "report", "replay"),
    "Computing": ("jobs", "scheduler", "solver"),
}
"""The order and headings of the options, wherever users see them."""
BASELINES = ("unity_pf", "deterministic", "volt_var")
"""The baselines that `solve` and `validate` run by default."""
ChangingStep = Literal["regulators", "taps", "moves", "inverters"]
STEPS: tuple[ChangingStep, ...] = get_args(ChangingStep)
"""The steps of a plan, the cheapest first."""
STANDARDS = ("en50160", "ansi", "as61000")
LAYOUT_KEYS = ("load_layout", "pv_layout")
PATH_KEYS = ("feeder", "load", "pv", "map", "out", *LAYOUT_KEYS)
READ_KEYS = (
    *("feeder", "load", "pv", "map", "in_order", "load_scale", "pv_scale"),
    *("load_unit", "pv_unit", "date_format", "homes", "add_pv", "pv_generators", "nominal_volts"),
    *("share_meters", "gaps", "trust_meters", "start", "step", "time_label", "standard", *LAYOUT_KEYS),
)
"""The options that decide what a study reads. So does the seed, if inverters are added or meters shared."""
ONLY_DIRECT = ("mode", "per", "regulators", "taps", "moves")
"""The options that need the direct method. `inverters` does too, except in a validation."""
RULE_KEYS = ("standard", "max_vuf", "max_loading")
"""The rules that only the direct method can solve for. A validation judges by them under any method."""
ONLY_FOR_SOLVING = (
    *("method", *ONLY_DIRECT, "steps", "keep"),
    *("confidence", "horizon_days", "test_days", "sampling", "samples"),
)
"""The options that a validation ignores, because it chooses nothing and holds no day out."""
ONLY_FOR_HOSTING = GROUPS["New PV"]
NOT_FOR_HOSTING = (
    *("method", "mode", "per", "moves", "keep", "periods", "horizon_days", "eps_q", "capping"),
    *("test_days", "samples", "sampling", "baselines", "solver"),
)
USUAL_CONFIDENCE = 0.95
LEAST_DAYS_FOR_CONFIDENCE = 3
"""A confidence rests on how days differ from each other, which fewer days cannot show."""
_EPS = 0.05
"""The paper's share of the time for which a limit may be broken."""
_SECONDS_IN = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("", "m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
}


def _names(value: Any) -> Any:
    """A list of names, which may be one comma-separated text, and may hold numbers such as bus 650."""
    items = value.split(",") if isinstance(value, str) else [value] if isinstance(value, int) else value
    if not isinstance(items, list | tuple | set):
        return value
    return tuple(name for item in items if (name := str(item).strip().lower()) not in ("", "none"))


def _lowered(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _mode(value: Any) -> Any:
    """Accept volt-var for volt_var."""
    return _lowered(value).replace("-", "_") if isinstance(value, str) else value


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


def _not_a_bool(value: Any) -> Any:
    """pydantic would take `true` for 1."""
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


def _start(value: Any) -> Any:
    try:
        start = datetime.fromisoformat(str(value).strip())
    except ValueError:
        raise ValueError("should be a date such as 2024-06-30, or a time such as 2024-06-30 13:45") from None
    return start.replace(tzinfo=None).isoformat(" ")


def length_of_time(value: Any) -> Any:
    """A duration as pandas writes it, such as "30min" or "10s". A bare number counts as minutes."""
    text = f"{value.total_seconds():g}s" if hasattr(value, "total_seconds") else str(value).strip().lower()
    seconds = 0.0
    if found := re.fullmatch(r"(\d*\.?\d+) ?([a-z]*)", text):
        seconds = float(found[1]) * _SECONDS_IN.get(found[2], 0)
    if not 1 <= seconds <= 86400 or abs(seconds - round(seconds)) > 1e-6:
        raise ValueError("should be a length of time of up to a day, such as 30min, 1h or 10s")
    return f"{round(seconds) // 60}min" if round(seconds) % 60 == 0 else f"{round(seconds)}s"


Lower = BeforeValidator(_lowered)
Number = Annotated[float, BeforeValidator(_not_a_bool)]
Count = Annotated[int, BeforeValidator(_not_a_bool)]
Names = Annotated[tuple[str, ...], BeforeValidator(_names)]
Baselines = Annotated[
    tuple[Literal["today", "unity_pf", "deterministic", "volt_var"], ...], BeforeValidator(_names)
]
Steps = Annotated[tuple[ChangingStep, ...], BeforeValidator(_names)]
Mode = Annotated[Literal["kvar", "pf", "watt_var", "volt_var"], BeforeValidator(_mode)]
Unit = Annotated[Literal["kW", "W", "kWh", "Wh"], BeforeValidator(_unit)]
Layout = Annotated[Any, BeforeValidator(_table_or_file)]
Profile = Annotated[Any, BeforeValidator(_file_or_frame)]
VufLimit = Annotated[Annotated[Number, Field(gt=0)] | None, BeforeValidator(_percent_or_none)]
# The floor catches a limit given in per unit, such as 1 for 100 %.
LoadingLimit = Annotated[Annotated[Number, Field(ge=5)] | None, BeforeValidator(_percent_or_none)]
ConfidenceLevel = Annotated[Annotated[Number, Field(gt=0, lt=1)] | None, BeforeValidator(_or_none)]


def _option(default: Any, description: str, if_unset: str = "", **limits: Any) -> Any:
    """`if_unset` puts the default in words, where its value alone would not tell what happens."""
    return Field(default, description=description, json_schema_extra={"if_unset": if_unset}, **limits)


class Settings(BaseModel):
    """The options of a study. They are checked when it is made, and never change."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    feeder: Path = _option(..., "The feeder's master .dss file.")
    load: Profile = _option(
        None,
        "A meter file, or a folder of them, with the kW of the loads.",
        "the feeder's own load shapes, or else synthetic profiles",
    )
    pv: Profile = _option(
        None,
        "A meter file, or a folder of them, with the AC output of the PV systems.",
        "the feeder's own PV shapes, or synthetic profiles if no meter file is given",
    )
    map: Path | None = _option(
        None,
        "A CSV file with the columns device, column and scale, which says which meter each device follows.",
        "meters are matched to devices by name",
    )
    in_order: bool = _option(False, "Match meters to devices by their order instead of by name.")
    share_meters: bool = _option(
        False, "Give each load that has no profile a random meter of the load file, scaled to the load's kW."
    )
    gaps: Annotated[Literal["drop", "fill"], Lower] = _option(
        "drop", "Drop every time at which a meter in use has no reading, or fill the gaps from similar days."
    )
    trust_meters: Names = _option(
        (), "The loads and inverters, or all, whose meter data are right although they look dead or too low."
    )
    start: Annotated[str, BeforeValidator(_start)] | None = _option(
        None, "The date or time of the first row, for a meter file without dates, such as 2024-06-30."
    )
    step: Annotated[str, BeforeValidator(length_of_time)] | None = _option(
        None, "The time step, such as 30min, of synthetic profiles or of a meter file without times."
    )
    time_label: Annotated[Literal["start", "end"], Lower] | None = _option(
        None,
        "Whether the times in a meter file mark the start or the end of each interval.",
        "what the file shows, or else start",
    )
    load_scale: Number = _option(1.0, "Multiply the load profiles by this factor.", ge=0)
    pv_scale: Number = _option(1.0, "Multiply the PV profiles by this factor.", ge=0)
    load_layout: Layout = _option(
        None,
        "A TOML file that says how to read the load file: its columns, unit and time zone.",
        "guessed; ccopf check prints the guess",
    )
    pv_layout: Layout = _option(
        None,
        "A TOML file that says how to read the PV file: its columns, unit and time zone.",
        "guessed; ccopf check prints the guess",
    )
    load_unit: Unit | None = _option(None, "The unit of the load file.", "what the file states, or else kW")
    pv_unit: Unit | None = _option(None, "The unit of the PV file.", "what the file states, or else kW")
    date_format: str | None = _option(
        None, "How to read ambiguous dates: day-first, month-first, year-first or a strptime pattern."
    )
    homes: Names = _option(
        (), "Loads and inverters that each follow one synthetic home, where no meter file is given."
    )
    add_pv: Number | None = _option(
        None, "Add PV to this share of the loads, chosen at random, on a feeder that has none.", gt=0, le=1
    )
    pv_generators: Names = _option(
        (), "Generators that are really PV, or all. They are replaced by inverters that can take settings."
    )
    nominal_volts: Number | None = _option(
        None,
        "The voltage that counts as 1 pu for low-voltage customers, such as 230.",
        "taken from the feeder file",
        gt=50,
        le=1000,
    )

    method: Annotated[Literal["quantile", "tuning", "direct"], Lower] = _option(
        "quantile",
        "quantile and tuning are the paper's methods, which freeze the regulators' taps. direct lets "
        "regulators act, and can choose more than a fixed kvar.",
        "quantile, or direct if another option needs it",
    )
    mode: Mode = _option(
        "kvar",
        "The kind of inverter setting: a fixed kvar, a power factor, a Watt-VAR curve or a Volt-VAR curve.",
    )
    per: Annotated[Literal["inverter", "phase", "feeder"], Lower] = _option(
        "inverter",
        "Choose a setting for each inverter, for each phase, or for the whole feeder. A shared setting is in "
        "per unit of each inverter's rating.",
    )
    inverters: Annotated[Literal["file", "ieee1547"], Lower] = _option(
        "file", "How much kvar inverters can give: what the feeder file allows, or what IEEE 1547 guarantees."
    )
    regulators: bool = _option(
        False, "Choose each regulator's set voltage (vreg), or its tap if the controls are frozen."
    )
    taps: Names = _option((), "The transformers whose off-load taps may be changed.")
    moves: Count = _option(
        0, "The most laterals, service transformers or customers that may be moved to another phase.", ge=0
    )
    keep: Names = _option((), "Elements that must stay on their phases, such as Line.l1.")
    steps: Steps | None = _option(
        None, "What plan and hosting may change: any of regulators, taps, moves and inverters.", "all"
    )
    placements: Count = _option(
        20, "How many random orders of customers to add rooftop PV in. 0 leaves rooftop PV out.", ge=0
    )
    system_kw: Number | None = _option(
        None, "The size of each new rooftop system, in kW.", "the customer's load kW, but at least 4", gt=0
    )
    at: Names = _option((), "Find the largest single PV plant that fits at each of these buses, or at all.")
    eps_v: Number = _option(
        _EPS,
        "The share of the time for which each limit may be broken, unless a standard states its own.",
        gt=0,
        lt=1,
    )
    eps_q: Number = _option(
        _EPS,
        "The share of the time for which a setpoint may be beyond its inverter's kvar limit. The direct "
        "method does not use it.",
        gt=0,
        lt=1,
    )
    capping: bool = _option(True, "In the simulation, cap each inverter's kvar at what it can deliver.")
    v_min: Number = _option(0.95, "The lower voltage limit, in pu.", ge=0.5, le=1.5)
    v_max: Number = _option(1.05, "The upper voltage limit, in pu.", ge=0.5, le=1.5)
    standard: Annotated[str | None, BeforeValidator(_standard)] = _option(
        None,
        "The standard to meet: en50160, ansi, as61000, or your own file of rules. It replaces the lower and "
        "upper voltage limits.",
    )
    max_vuf: VufLimit = _option(
        None, "The limit on voltage unbalance (VUF) at three-phase buses, in percent."
    )
    max_loading: LoadingLimit = _option(
        None, "The limit on the loading of lines and transformers, in percent of their ratings, or none."
    )
    monitor: Annotated[Literal["customers", "all"], Lower] = _option(
        "customers",
        "Where the limits apply: at buses with a load or an inverter, or at all buses but the source.",
    )
    exclude: Names = _option((), "Buses to leave out of the limits and of the total unbalance.")
    confidence: ConfidenceLevel = _option(
        None,
        "Leave enough margin to meet the limits on future days with this confidence, such as 0.95, or none.",
    )
    horizon_days: Count | None = _option(
        None, "The number of future days that the confidence covers.", "as many as are held out", ge=1
    )
    joint: bool = _option(
        False, "Apply the allowed share of the time to all voltage limits together, instead of to each."
    )
    periods: Count = _option(
        1, "Split the day into this many equal periods, each with its own inverter settings.", ge=1, le=96
    )

    test_days: Count | None = _option(
        None,
        "The number of whole days that are held out to test the settings.",
        "5, but at most a fifth of the days; with 8 weeks of data or more, a fifth of the weeks",
        ge=0,
    )
    sampling: Annotated[Literal["random", "days"], Lower] = _option(
        "random", "Draw the samples as random time steps, or as whole days."
    )
    samples: Count = _option(2880, "The number of time steps that are drawn to choose the settings on.", ge=1)
    seed: Count = _option(
        0, "The seed of every random choice, such as the held-out days and where PV is added.", ge=0
    )
    controls: Annotated[Literal["frozen", "active"], Lower] | None = _option(
        None,
        "Whether regulators and capacitor controls act during the simulation.",
        "frozen, but the direct method follows the feeder file",
    )
    baselines: Baselines | None = _option(
        None,
        "What to compare the settings with: any of today, unity_pf, deterministic and volt_var, or none.",
        "unity_pf, deterministic and, up to 1,000 nodes, volt_var",
    )

    solver: str | None = _option(
        None,
        "The Pyomo solver for the OPF of the paper's methods and of the deterministic baseline.",
        "the bundled Ipopt",
    )
    jobs: Count | None = _option(None, "The number of workers on this machine.", "one for each core", ge=1)
    scheduler: str | None = _option(None, "The address of a Dask scheduler to run on.")
    out: Path = _option(Path("results"), "The folder to write to.")
    report: bool = _option(True, "Write report.html.")
    replay: bool = _option(
        False, "Write replay/run.dss, which repeats the final simulation in plain OpenDSS."
    )

    @model_validator(mode="after")
    def _complete_and_check(self) -> Self:
        # These defaults depend on other options. They are not marked as given, so they follow a later change.
        if "method" not in self.model_fields_set and self._implies_direct():
            vars(self)["method"] = "direct"
        if self.controls is None and self.method != "direct":
            vars(self)["controls"] = "frozen"
        if conflicts := list(self._conflicts()):
            raise ValueError("; ".join(conflicts))
        return self

    def _changed(self, *keys: str) -> list[str]:
        """Those of the `keys` whose values are not their defaults."""
        return [key for key in keys if getattr(self, key) != Settings.model_fields[key].default]

    def _implies_direct(self) -> bool:
        if self._changed(*ONLY_DIRECT, "inverters"):
            return True
        # Rules beside an option of the paper's methods still make sense in a validation.
        return bool(self._changed(*RULE_KEYS)) and not self._changed("capping", "eps_q")

    def _conflicts(self) -> Iterator[str]:
        """Each way in which the options contradict each other, in words."""
        if self.method != "direct" and (keys := self._changed(*ONLY_DIRECT)):
            yield f"{' and '.join(keys)} can be used only with method direct, not {self.method}"
        if self.v_min >= self.v_max:
            yield f"v_min ({self.v_min}) must be below v_max ({self.v_max})"
        if self.standard is not None and {"v_min", "v_max"} & self.model_fields_set:
            yield "a standard sets the voltage limits, so v_min and v_max do not apply"
        if self.standard is not None and self.joint:
            yield "a standard says how its limits are counted, so joint does not apply"
        if self.method == "direct" and not self.capping:
            yield "method direct relies on inverters capping their own kvar, so it needs capping"
        if self.inverters != "file" and not self.capping:
            yield "inverters = ieee1547 limits the inverters' kvar, so it needs capping"
        if self.method == "direct" and self._changed("eps_q"):
            yield "method direct has no inverter margins, so eps_q does not apply"
        if 1440 % self.periods:
            yield f"periods ({self.periods}) must divide the day into whole minutes"
        if self.map is not None and self.in_order:
            yield "map and in_order both assign columns to devices; choose one"
        if self.share_meters and self.load is None:
            yield "share_meters shares the meters of a load file; give one"
        if self._changed("map", "in_order") and self.load is None and self.pv is None:
            yield "map and in_order assign the columns of load and pv files; give one"

    @property
    def beyond_its_method(self) -> list[str]:
        """The options in use that a validation accepts, but that the chosen method cannot solve for."""
        return [] if self.method == "direct" else self._changed("inverters", *RULE_KEYS)

    def may_change(self, step: str) -> bool:
        """Whether the option `steps` allows this kind of change."""
        return self.steps is None or step in self.steps

    def on_feeder(self, controls_act: bool) -> Self:
        """A copy in which `controls`, if still open, follows the feeder. It is not marked as given."""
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


def default_in_words(key: str) -> str:
    """An option's default for its help, or "" where it is simply off or empty."""
    field = Settings.model_fields[key]
    assert isinstance(field.json_schema_extra, dict)
    if if_unset := field.json_schema_extra["if_unset"]:
        return str(if_unset)
    if field.is_required() or field.default is False or field.default in (None, ()):
        return ""
    return "on" if field.default is True else str(field.default)


def described(key: str, meaning: str | None = None, default: str | None = None) -> str:
    """An option's meaning and default as help text. A command may have its own words for either."""
    meaning = meaning or Settings.model_fields[key].description or ""
    default = default_in_words(key) if default is None else default
    return f"{meaning} Default: {default}." if default else meaning


def names_a_file(key: str, value: Any) -> bool:
    """Whether this value of an option is a path, and not a standard's name or a layout's table."""
    if key == "standard":
        return isinstance(value, str) and _standard(value) not in (None, *STANDARDS)
    return key in PATH_KEYS and not isinstance(value, dict)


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
