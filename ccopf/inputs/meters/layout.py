"""How a meter file is to be read: a layout, stated or guessed, and the study's options."""

import json
import re
import zlib
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import BaseModel, BeforeValidator, PlainValidator, StrictBool, ValidationError

from ccopf.files.text import read_toml
from ccopf.inputs.meters import clock, dates, headers
from cosim.errors import InputError, suggestion


def _names(value: Any) -> list[str]:
    names = list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(name, str | int) for name in names):
        raise ValueError('should be a name or a list of names, such as ["Import", "-Export"]')
    return [str(name) for name in names]


def _sums(value: Any) -> list[str] | dict[str, list[str]]:
    return {str(key): _names(own) for key, own in value.items()} if isinstance(value, dict) else _names(value)


Names = Annotated[list[str], PlainValidator(_names)]
Sums = Annotated[list[str] | dict[str, list[str]], PlainValidator(_sums)]
# A zone and an order of dates are checked, and then kept as the user wrote them.
Zone = Annotated[str, BeforeValidator(lambda zone: clock.zone_named(str(zone)) and str(zone))]
Dates = Annotated[str, BeforeValidator(lambda text: dates.stated_order(str(text)) and text)]
Unit = Literal["kW", "W", "MW", "kWh", "Wh", "MWh"]


class Layout(BaseModel, frozen=True, extra="forbid"):
    """How to read a file. None means not stated. In a list of columns or rows, a leading minus subtracts."""

    time: Names | None = None
    zone: Zone | None = None
    dates: Dates | None = None
    time_marks: Literal["start", "end"] | None = None
    meter: str | None = None  # the column that names each row's meter; "" for none
    rows: dict[str, Names] | None = None  # by column, the cells whose rows are added up
    columns: Names | None = None  # each is a meter of its own; or "all"
    readings: Sums | None = None  # the columns that are added up, for every meter or by meter
    kvar: Sums | None = None
    kvar_rows: dict[str, Names] | None = None
    unit: Annotated[Unit, BeforeValidator(lambda unit: headers.unit_named(str(unit)) or unit)] | None = None
    running_total: StrictBool | None = None

    def stated(self) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None}

    def filled(self, **guesses: Any) -> "Layout":
        """A copy with guesses for the keys that are not stated."""
        return self.model_copy(update=guesses | self.stated())


@dataclass(frozen=True)
class Request:
    """What a study asks of a meter file. Its options apply where the layout states nothing."""

    kind: Literal["load", "pv"]
    layout: Layout = field(default_factory=Layout)
    unit: str | None = None
    date_format: str | None = None
    time_label: Literal["start", "end"] | None = None
    start: pd.Timestamp | None = None  # with `step`, the clock of a file that has none
    step: pd.Timedelta | None = None
    devices: frozenset[str] = frozenset()
    known_names: frozenset[str] = frozenset()  # from the map, or else the devices: these are always meters
    gives_both: bool = False  # whether the study takes its load and its PV from this one file

    @property
    def what(self) -> str:
        return "PV" if self.kind == "pv" else "load"


def terms_in(sums: list[str] | dict[str, list[str]] | None) -> list[str]:
    """All the columns that a layout's `readings` or `kvar` name."""
    return [term for terms in sums.values() for term in terms] if isinstance(sums, dict) else sums or []


def checksum(layout: Layout) -> str:
    """`init` writes it beside a guess, as the key `guessed`. It matches until the user changes the layout."""
    return f"{zlib.crc32(json.dumps(layout.stated(), sort_keys=True).encode()):08x}"


def read_layout(given: Path | dict[str, Any] | None, kind: str) -> Layout:
    """From a dict or a TOML file, which has the keys alone or in a table [load_layout] or [pv_layout]."""
    place, keys = f"{kind}_layout", {} if given is None else given
    if not isinstance(keys, dict):
        place, table = str(keys), read_toml(keys)[0]
        keys = table.get(f"{kind}_layout", table)
        if not isinstance(keys, dict) or {"load_layout", "pv_layout"} & keys.keys():
            raise InputError(f"{place} has no table [{kind}_layout].")
    keys = {str(key).lower().replace("-", "_"): value for key, value in keys.items()}
    try:
        guessed, layout = keys.pop("guessed", None), Layout(**keys)
    except ValidationError as error:
        raise InputError("\n".join(f"{place}: {_explained(fault)}." for fault in error.errors())) from None
    if layout.columns is not None and (layout.readings is not None or layout.meter):
        raise InputError(f"{place}: columns makes each column a meter, so leave out readings and meter.")
    if kind == "pv" and (layout.kvar or layout.kvar_rows):
        raise InputError(
            f"{place}: an inverter's kvar is not read from a file; leave out kvar and kvar_rows."
        )
    if layout.kvar_rows and not layout.rows:
        raise InputError(f"{place}: kvar_rows needs the key rows too; give the rows of kW there.")
    by_meter = layout.readings.values() if isinstance(layout.readings, dict) else []
    if layout.columns == [] or layout.readings in ([], {}) or [] in by_meter:
        raise InputError(f"{place}: name at least one column of readings.")
    return Layout() if guessed == checksum(layout) else layout


def _explained(fault: Any) -> str:
    key, reason = fault["loc"][0], fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if fault["type"] == "extra_forbidden":
        return f"'{key}' is not a key of a layout ({suggestion(key, Layout.model_fields)})"
    return f"{key} {reason}, not {fault['input']!r}" if reason.startswith("should") else f"{key}: {reason}"


def layout_text(kind: str, keys: dict[str, Any], assumed: Collection[str] = ()) -> str:
    """A layout as TOML to paste. The `assumed` keys are comments, so that pasting silences no warning."""
    lines = [f"[{kind}_layout]"]
    for key, value in keys.items():
        is_one_name = (key == "time" and len(value) == 1) or (key, value) == ("columns", ["all"])
        line = f"{key} = {_toml(value[0] if is_one_name else value)}"
        lines.append(f"# {line}  # assumed, not stated" if key in assumed else line)
    return "\n".join(lines)


def _toml(value: Any) -> str:
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    bare = {key: key if re.fullmatch(r"\w+", key, re.ASCII) else _toml(key) for key in value}
    return "{ " + ", ".join(f"{bare[key]} = {_toml(own)}" for key, own in value.items()) + " }"


class Unclear(InputError):
    """A file may be read in more than one way. Its arguments: the doubts, then the likeliest layouts."""

    def __str__(self) -> str:
        advice = (
            "The likeliest layout follows. Correct it if need be. Then paste it into study.toml, or into a "
            "file for --load-layout or --pv-layout; in Python, give its keys as a dict."
        )
        return "\n\n".join([f"{self.args[0]}\n{advice}", *self.args[1:]])
