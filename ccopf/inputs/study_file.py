"""Read study.toml, lay options over it, and turn any mistake into a message that names its place."""

import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ccopf.files.tables import read_text
from ccopf.settings import PATH_KEYS, Settings
from cosim.errors import InputError, suggestion


def example(name: str) -> Path:
    """The study.toml of a bundled study: "ieee13" or "street"."""
    package = Path(__file__).parents[1]
    folder = package / "feeders" if (package / "feeders").is_dir() else package.parent / "feeders"
    names = sorted(path.parent.name for path in folder.glob("*/study.toml"))
    if name not in names:
        raise InputError(f"There is no bundled study '{name}' ({suggestion(name, names)}).")
    return folder / name / "study.toml"


def read_settings(path: Path | None, options: dict[str, Any]) -> Settings:
    """The file's settings with `options` over them. With no file and no feeder: the bundled IEEE 13 study."""
    if path is None and options.get("feeder") is None:
        options = {key: value for key, value in options.items() if key != "feeder"}
        return checked(_read(example("ieee13"))[0] | options)
    if path is None:
        return checked(options)
    stored, places = _read(path / "study.toml" if path.is_dir() else path)
    return checked(stored | options, {key: place for key, place in places.items() if key not in options})


def checked(values: dict[str, Any], places: dict[str, str] | None = None) -> Settings:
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


def _read(path: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """A study file's values, with paths made relative to it, and the place of each key."""
    if path.suffix.lower() == ".dss":
        raise InputError(f"{path} is a feeder, not a study file; give it as --feeder.")
    text = re.sub(r"\r\n?", "\n", read_text(path))
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = " Write paths with / or in single quotes." if "\\" in text else ""
        raise InputError(f"{path}: {error}.{hint}") from None
    values, places = {}, {"feeder": str(path)}
    for written, value in table.items():
        key = written.lower().replace("-", "_")
        match = re.search(rf"^[ \t\[\"']*{re.escape(written)}\b", text, re.MULTILINE)
        places[key] = f"{path}, line {text.count(chr(10), 0, match.start()) + 1}" if match else str(path)
        if key in values:
            raise InputError(f"{places[key]}: {key} is given twice.")
        is_path = key in PATH_KEYS and isinstance(value, str)
        values[key] = path.parent / Path(value.replace("\\", "/")).expanduser() if is_path else value
    return values, places
