"""Read study.toml, lay options over it, and turn any mistake into a message that names its place."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ccopf.files.tables import read_toml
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
    """What a study asks for, before it is checked."""

    named: dict[str, Any]
    recommended: dict[str, Any]
    """The lines of a study file that end in `RECOMMENDED`. They give way to all that is named."""
    places: dict[str, str]
    """Where in the file each of these stands."""

    @classmethod
    def read(cls, path: Path | None, options: dict[str, Any]) -> "Asked":
        """A file's settings with `options` over them. With no file and no feeder: the IEEE 13 study."""
        if path is None and options.get("feeder") is None:
            options = {key: value for key, value in options.items() if key != "feeder"}
            return replace(_read(example("ieee13")), places={}).under(options)
        if path is None:
            return cls(options, {}, {})
        return _read(path / "study.toml" if path.is_dir() else path).under(options)

    def under(self, options: dict[str, Any]) -> "Asked":
        recommended, places = (
            {key: value for key, value in own.items() if key not in options}
            for own in (self.recommended, self.places)
        )
        named = self.named
        # A standard overrides the limits, as any option overrides the file.
        if str(options.get("standard")).lower() != "none":
            named = {key: value for key, value in named.items() if key not in ("v_min", "v_max")}
        return Asked(named | options, recommended, places)

    def settings(self, unsuited: Collection[str] = ()) -> Settings:
        """Without the `unsuited` recommendations, or without any if they clash with what is named."""
        kept = {key: value for key, value in self.recommended.items() if key not in unsuited}
        try:
            together = Settings(**kept | self.named)
            clash = bool(together.beyond_its_method)
        except ValidationError as error:
            clash = not any(fault["loc"] for fault in error.errors())
        return checked(self.named if clash else kept | self.named, self.places)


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


def _read(path: Path) -> Asked:
    """Paths are made relative to the file."""
    if path.suffix.lower() == ".dss":
        raise InputError(f"{path} is a feeder, not a study file; give it as --feeder.")
    table, text = read_toml(path)
    values, places, recommended = {}, {"feeder": str(path)}, []
    for written, value in _entries(table):
        key = _key(written)
        match = re.search(rf"^[ \t\[\"']*{re.escape(written)}\b.*", text, re.MULTILINE)
        places[key] = f"{path}, line {text.count(chr(10), 0, match.start()) + 1}" if match else str(path)
        if key in values:
            raise InputError(f"{places[key]}: {key} is given twice.")
        is_path = names_a_file(key, value) and isinstance(value, str)
        values[key] = path.parent / Path(value.replace("\\", "/")).expanduser() if is_path else value
        if match and match[0].rstrip().lower().endswith(RECOMMENDED):
            recommended.append(key)
    soft = {key: values.pop(key) for key in recommended}
    return Asked(values, soft, places)


def _key(written: str) -> str:
    return written.lower().replace("-", "_")


def _entries(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """TOML counts every line below a layout's heading to that layout. A setting there is the study's."""
    for written, value in table.items():
        if _key(written) in LAYOUT_KEYS and isinstance(value, dict):
            strays = [key for key in value if _key(key) in Settings.model_fields]
            yield from ((key, value.pop(key)) for key in strays)
        yield written, value
