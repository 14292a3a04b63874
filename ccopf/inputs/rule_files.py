"""Read a standard, which is a TOML file of rules, and combine it with the rules of a study's options."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ccopf.evaluation.quantities import QUANTITIES
from ccopf.evaluation.rules import Rule
from ccopf.files.faults import shown
from ccopf.files.text import guessed_code_page, read_toml, tidy_key
from ccopf.settings import STANDARDS, Settings, length_of_time
from cosim.errors import InputError, suggestion


@dataclass(frozen=True)
class Standard:
    """The checked content of a file of rules."""

    path: Path
    rules: tuple[dict[str, Any], ...]
    """The keys of each rule. A rule with no `share` takes the study's `eps_v`."""
    name: str
    nominal_volts: float | None = None
    mv_line_to_line: bool = False
    notes: tuple[str, ...] = ()
    """Warnings about the file."""


def rules_of(settings: Settings, standard: Standard | None) -> list[Rule]:
    """The standard's rules, or else one of `v_min` and `v_max`; and any of `max_vuf` and `max_loading`."""
    voltage = {"quantity": "voltage", "min": settings.v_min, "max": settings.v_max, "joint": settings.joint}
    stated = [keys | {"of_the_standard": True} for keys in standard.rules] if standard else [voltage]
    for quantity, limit in (("vuf", settings.max_vuf), ("loading", settings.max_loading)):
        if limit is not None:
            stated.append({"quantity": quantity, "max": limit})
    return [Rule(**{"share": settings.eps_v} | keys) for keys in stated]


def read_standard(name: str | None) -> Standard | None:
    """Read a bundled standard by its name, or a file by its path. All its faults are reported at once."""
    if name is None:
        return None
    path = Path(__file__).with_name("standards") / f"{name}.toml" if name in STANDARDS else Path(name)
    if not path.suffix and not path.exists():
        hint = suggestion(path.name, STANDARDS)
        raise InputError(f"standard: '{path.name}' is neither a file nor a standard that we ship ({hint}).")
    faults: list[str] = []
    top = _checked(read_toml(path)[0], _FILE_KEYS, str(path), faults)
    tables = top.pop("rule", [])
    if not tables and not faults:
        faults.append(f"{path} holds no rule; begin each with a line [[rule]].")
    rules = tuple(_rule(table, f"{path}, rule {i}", faults) for i, table in enumerate(tables, start=1))
    if faults:
        raise InputError("\n".join(faults))
    title = top.pop("name", "")
    notes = _notes_on_encoding(path, [title, *(rule.get("name", "") for rule in rules)])
    return Standard(path, rules, title or path.name, **top, notes=notes)


def _notes_on_encoding(path: Path, names: list[str]) -> tuple[str, ...]:
    """A name or two is too little text to tell a code page by, so a guess may garble them."""
    doubtful = [name for name in names if not name.isascii()]
    if not doubtful or not (code_page := guessed_code_page(path)):
        return ()
    return (
        f"{path.name} is not UTF-8, and was read as {code_page}, which gives the name {shown(doubtful[0])}. "
        "If that is wrong, save the file as UTF-8.",
    )


def _checked(
    table: dict[str, Any], readers: dict[str, Callable[[Any], Any]], place: str, faults: list[str]
) -> dict[str, Any]:
    """Read each key of a table with its reader. An unknown key or a bad value is added to `faults`."""
    values = {}
    for written, value in table.items():
        key = tidy_key(written)
        if key not in readers:
            faults.append(f"{place}: '{written}' is not a key here ({suggestion(key, readers)}).")
        elif key in values:
            faults.append(f"{place}: {key} is given twice.")
        else:
            try:
                values[key] = readers[key](value)
            except ValueError as error:
                faults.append(f"{place}: {key} {error}, not {value!r}.")
    return values


def _rule(table: dict[str, Any], place: str, faults: list[str]) -> dict[str, Any]:
    """The keys of one [[rule]]. Whatever is wrong with it is added to `faults`."""
    keys, written = _checked(table, _RULE_KEYS, place, faults), set(map(tidy_key, table))
    if "quantity" not in written:
        faults.append(f"{place}: quantity is missing; it may be {', '.join(QUANTITIES)}.")
    if not written & {"min", "max"}:
        faults.append(f"{place}: it needs min, max or both.")
    if kind := QUANTITIES.get(keys.get("quantity", "")):
        for side in (side for side in ("min", "max") if side in keys):
            if side not in kind.plausible:
                faults.append(f"{place}: {side} does not apply to {keys['quantity']}, which has only a max.")
                continue
            low, high = kind.plausible[side]
            if not low <= keys[side] <= high:
                faults.append(
                    f"{place}: {side} should be in {kind.unit}, from {low:g} to {high:g}, not {keys[side]:g}."
                )
    if "min" in keys and "max" in keys and keys["min"] >= keys["max"]:
        faults.append(f"{place}: min ({keys['min']:g}) must be below max ({keys['max']:g}).")
    return keys


def _one_of(*words: str) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        if str(value).strip().lower() not in words:
            raise ValueError("should be " + " or ".join(f'"{word}"' for word in words))
        return str(value).strip().lower()

    return read


def _of_type(kind: type, example: str) -> Callable[[Any], Any]:
    def read(value: Any) -> Any:
        if not isinstance(value, kind):
            raise ValueError(f"should be {example}")
        return value

    return read


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("should be a number")
    return float(value)


def _share(value: Any) -> float:
    if not 0 <= _number(value) < 0.5:
        raise ValueError(
            "should be the share of the time for which the limit may be broken, such as 0.05, and below 0.5"
        )
    return float(value)


def _volts(value: Any) -> float:
    if not 50 < _number(value) <= 1000:
        raise ValueError("should be the volts of low-voltage customers, such as 230")
    return float(value)


def _window(value: Any) -> str:
    text = length_of_time(value)
    if pd.Timedelta(days=1) % pd.Timedelta(text):
        raise ValueError("should divide the day evenly, as 10min does")
    return text


def _tables(value: Any) -> list[dict[str, Any]]:
    tables = value if isinstance(value, list) else [value]
    if not all(isinstance(table, dict) for table in tables):
        raise ValueError("should be a table that begins with a line [[rule]]")
    return tables


_NAME = _of_type(str, "text in quotes")
_FILE_KEYS: dict[str, Callable[[Any], Any]] = {
    "name": _NAME,
    "nominal_volts": _volts,
    "mv_line_to_line": _of_type(bool, "true or false"),
    "rule": _tables,
}
_RULE_KEYS: dict[str, Callable[[Any], Any]] = {
    "quantity": _one_of(*QUANTITIES),
    "level": _one_of("lv", "mv"),
    "min": _number,
    "max": _number,
    "share": _share,
    "mean_over": _window,
    "per": _one_of("week"),
    "name": _NAME,
}
