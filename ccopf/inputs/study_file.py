"""Read study.toml, apply the options that override it, and say where any mistake is."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ccopf.files.text import read_toml, tidy_key
from ccopf.settings import LAYOUT_KEYS, Settings, names_a_file
from cosim.errors import InputError, suggestion

RECOMMENDED = "# recommended"


def example(name: str) -> Path:
    """The study.toml of a bundled study: "ieee13" or "street"."""
    package = Path(__file__).parents[1]
    folder = package / "feeders" if (package / "feeders").is_dir() else package.parent / "feeders"
    names = sorted(path.parent.name for path in folder.glob("*/study.toml"))
    if name not in names:
        raise InputError(f"There is no bundled study '{name}' ({suggestion(name, names)}).")
    return folder / name / "study.toml"


@dataclass(frozen=True)
class Asked:
    """A study's options as the user wrote them, before they are checked."""

    named: dict[str, Any]
    """The options of the study file, the command line or the call, except the recommended ones."""
    recommended: dict[str, Any]
    """The lines of a study file that end in `RECOMMENDED`. They are ignored where they do not fit."""
    places: dict[str, str]
    """The file and line of each option that comes from a study file."""

    @classmethod
    def read(cls, path: Path | None, options: dict[str, Any]) -> "Asked":
        """A study file overridden by `options`. With no file and no feeder, that is the IEEE 13 study."""
        if path is None and options.get("feeder") is None:
            options = {key: value for key, value in options.items() if key != "feeder"}
            return replace(_read(example("ieee13")), places={}).overridden_by(options)
        if path is None:
            return cls(options, {}, {})
        return _read(path / "study.toml" if path.is_dir() else path).overridden_by(options)

    def overridden_by(self, options: dict[str, Any]) -> "Asked":
        recommended = {key: value for key, value in self.recommended.items() if key not in options}
        places = {key: place for key, place in self.places.items() if key not in options}
        named = self.named
        # A standard replaces the voltage limits, so it overrides those of the file too.
        if str(options.get("standard")).lower() != "none":
            named = {key: value for key, value in named.items() if key not in ("v_min", "v_max")}
        return Asked(named | options, recommended, places)

    def settings(self, without: Collection[str] = ()) -> Settings:
        """The checked settings `without` some recommended lines, or without any if they cause a conflict."""
        recommended = {key: value for key, value in self.recommended.items() if key not in without}
        together = recommended | self.named
        return checked(self.named if _has_conflict(together) else together, self.places)


def _has_conflict(values: dict[str, Any]) -> bool:
    """Whether options that are each valid cannot be solved for together."""
    try:
        return bool(Settings(**values).beyond_its_method)
    except ValidationError as error:
        return not any(fault["loc"] for fault in error.errors())  # a fault of one option names it in "loc"


def checked(values: dict[str, Any], places: dict[str, str] | None = None) -> Settings:
    """The values as `Settings`, or an `InputError` with every mistake and its place in the study file."""
    try:
        return Settings(**values)
    except ValidationError as error:
        raise InputError("\n".join(_explain(fault, places or {}) for fault in error.errors())) from None


def _explain(fault: Any, places: dict[str, str]) -> str:
    reason = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if not fault["loc"]:
        return f"These settings do not go together: {reason}."
    key = str(fault["loc"][0])
    place = f"{places[key]}: " if key in places else ""
    if fault["type"] == "extra_forbidden":
        return f"{place}'{key}' is not a setting ({suggestion(key, Settings.model_fields)})"
    if fault["type"] == "missing":
        return f'{place}the study names no feeder; add feeder = "master.dss".'
    flag = "" if place else f" (--{key.replace('_', '-')})"
    return f"{place}{key}{flag} {reason}, not {fault['input']!r}."


def _read(path: Path) -> Asked:
    """Read a study file. The paths in it are relative to its folder."""
    if path.suffix.lower() == ".dss":
        raise InputError(f"{path} is a feeder, not a study file; give it as --feeder.")
    table, text = read_toml(path)
    values, places, recommended = {}, {"feeder": str(path)}, []
    for written, value in _entries(table):
        key = tidy_key(written)
        match = re.search(rf"^[ \t\[\"']*{re.escape(written)}\b.*", text, re.MULTILINE)
        places[key] = f"{path}, line {text.count(chr(10), 0, match.start()) + 1}" if match else str(path)
        if key in values:
            raise InputError(f"{places[key]}: {key} is given twice.")
        is_path = names_a_file(key, value) and isinstance(value, str)
        values[key] = path.parent / Path(value.replace("\\", "/")).expanduser() if is_path else value
        if match and match[0].rstrip().lower().endswith(RECOMMENDED):
            recommended.append(key)
    named = {key: value for key, value in values.items() if key not in recommended}
    return Asked(named, {key: values[key] for key in recommended}, places)


def _entries(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The file's options, including those below a layout's heading, which TOML puts in the layout's table."""
    for written, value in table.items():
        if tidy_key(written) in LAYOUT_KEYS and isinstance(value, dict):
            strays = [key for key in value if tidy_key(key) in Settings.model_fields]
            yield from ((key, value.pop(key)) for key in strays)
        yield written, value
