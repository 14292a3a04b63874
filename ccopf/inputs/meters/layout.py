"""A layout says how to read a meter file. It comes from the user or from a guess, and goes back as TOML."""

import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, PlainValidator, StrictBool, ValidationError

from ccopf.files.tables import read_toml
from ccopf.inputs.meters.clock import zone_named
from ccopf.inputs.meters.dates import stated_order
from ccopf.inputs.meters.headers import unit_named
from cosim.errors import InputError, suggestion

ALL = ["all"]


def _names(value: Any) -> list[str]:
    names = list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(name, str | int) for name in names):
        raise ValueError('should be a name or a list of names, such as ["Import", "-Export"]')
    return [str(name) for name in names]


def _sums(value: Any) -> list[str] | dict[str, list[str]]:
    return {str(key): _names(own) for key, own in value.items()} if isinstance(value, dict) else _names(value)


Names = Annotated[list[str], PlainValidator(_names)]
Sums = Annotated[list[str] | dict[str, list[str]], PlainValidator(_sums)]
Unit = Literal["kW", "W", "MW", "kWh", "Wh", "MWh"]


class Layout(BaseModel, frozen=True, extra="forbid"):
    """None is a key that is not stated. In a list of columns or rows, a leading minus subtracts."""

    time: Names | None = None
    zone: Annotated[str, BeforeValidator(lambda zone: zone_named(str(zone)) and str(zone))] | None = None
    dates: Annotated[str, AfterValidator(lambda text: stated_order(text) and text)] | None = None
    time_marks: Literal["start", "end"] | None = None
    meter: str | None = None  # the column that names each row's meter; "" for none
    rows: dict[str, Names] | None = None  # by column, the cells whose rows are added up
    columns: Names | None = None  # each is a meter of its own; or `ALL`
    readings: Sums | None = None  # the columns that are added up, for every meter or by meter
    kvar: Sums | None = None
    kvar_rows: dict[str, Names] | None = None
    unit: Annotated[Unit, BeforeValidator(lambda unit: unit_named(str(unit)) or unit)] | None = None
    running_total: StrictBool | None = None

    def filled(self, **guesses: Any) -> "Layout":
        """With guesses for the keys that are not stated."""
        return self.model_copy(update=guesses | self.stated())

    def stated(self) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None}


def read_layout(given: Path | dict[str, Any] | None, kind: str) -> Layout:
    """A file holds the keys alone, or the table [load_layout] or [pv_layout] among others."""
    place, keys = f"{kind}_layout", {} if given is None else given
    if not isinstance(keys, dict):
        place, table = str(keys), read_toml(keys)[0]
        keys = table.get(f"{kind}_layout", table)
        if not isinstance(keys, dict) or {"load_layout", "pv_layout"} & keys.keys():
            raise InputError(f"{place} has no table [{kind}_layout].")
    try:
        layout = Layout(**{str(key).lower().replace("-", "_"): value for key, value in keys.items()})
    except ValidationError as error:
        raise InputError("\n".join(f"{place}: {_explained(fault)}." for fault in error.errors())) from None
    if layout.columns is not None and (layout.readings is not None or layout.meter):
        raise InputError(f"{place}: columns makes each column a meter, so leave out readings and meter.")
    if empty := [key for key in ("columns", "readings") if getattr(layout, key) in ([], {})]:
        raise InputError(f"{place}: {empty[0]} names no column.")
    return layout


def _explained(fault: Any) -> str:
    key, reason = fault["loc"][0], fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if fault["type"] == "extra_forbidden":
        return f"'{key}' is not a key of a layout ({suggestion(key, Layout.model_fields)})"
    return f"{key} {reason}, not {fault['input']!r}" if reason.startswith("should") else f"{key}: {reason}"


def layout_text(kind: str, keys: dict[str, Any], assumed: Collection[str] = ()) -> str:
    """Ready to paste. What was only `assumed` is a comment, so that pasting it silences no warning."""
    lines = [f"[{kind}_layout]"]
    for key, value in keys.items():
        is_one_name = (key == "time" and len(value) == 1) or (key == "columns" and value == ALL)
        line = f"{key} = {_toml(value[0] if is_one_name else value)}"
        lines.append(f"# {line}  # assumed: the file does not say" if key in assumed else line)
    return "\n".join(lines)


def _toml(value: Any) -> str:
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    keys = [key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _toml(key) for key in value]
    return "{ " + ", ".join(f"{k} = {_toml(own)}" for k, own in zip(keys, value.values(), strict=True)) + " }"


class Unclear(InputError):
    """The file may be read in more than one way. The message ends with the likeliest layout."""

    @classmethod
    def of(
        cls, doubts: list[str], kind: str, likeliest: dict[str, Any], assumed: Collection[str] = ()
    ) -> "Unclear":
        advice = (
            "The likeliest layout follows. Correct it if need be, then paste it into study.toml, or into a "
            f"file for --{kind}-layout. In Python, give its keys as {kind}_layout=dict(...)."
        )
        return cls("\n".join([*doubts, advice, "", layout_text(kind, likeliest, assumed)]))

    @classmethod
    def of_both(cls, errors: list["Unclear"]) -> "Unclear":
        """With the layouts together at the end, for one paste."""
        texts, layouts = zip(*(str(error).rpartition("\n\n")[::2] for error in errors), strict=True)
        return cls("\n\n".join(["\n".join(texts), *layouts]))
