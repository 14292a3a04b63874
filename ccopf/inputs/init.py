"""Write a study folder for a feeder, ready to be edited."""

import os
import textwrap
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from ccopf.files.safe_writing import write_whole
from ccopf.files.tables import csv_text
from ccopf.inputs.meters.layout import Layout, Unclear, checksum, layout_text, read_layout
from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles.assign import read_map
from ccopf.inputs.profiles.from_meters import OPTIONS, read_file
from ccopf.inputs.reading import read_feeder
from ccopf.inputs.recommended import recommendations
from ccopf.inputs.rule_files import read_standard
from ccopf.inputs.study_file import RECOMMENDED, Asked, checked
from ccopf.settings import GROUPS, Settings, names_a_file
from cosim import Feeder, InputError

# Shown, commented out, for the options that have no default.
_EXAMPLES: dict[str, Any] = {
    **{"load": "load_kw.csv", "pv": "pv_kw.csv", "map": "map.csv", "load_unit": "W", "pv_unit": "W"},
    **{"load_layout": "load_layout.toml", "pv_layout": "pv_layout.toml"},
    **{
        "controls": "active",
        "date_format": "day-first",
        "add_pv": 0.3,
        "system_kw": 5,
        "standard": "en50160",
        "max_vuf": 2,
        "max_loading": 100,
        "nominal_volts": 230,
        "start": "2024-06-30",
        "step": "30min",
        "time_label": "end",
        "confidence": 0.95,
        "horizon_days": 30,
        "test_days": 5,
    },
    **{
        "steps": ["regulators", "taps"],
        "baselines": ["unity_pf"],
        "solver": "ipopt",
        "jobs": 2,
        "scheduler": "tcp://127.0.0.1:8786",
    },
}


def init_study(
    feeder: str | os.PathLike[str], folder: str | os.PathLike[str] = "study", **options: Any
) -> Path:
    """Write study.toml and a map.csv to fill in.

    The study has `options`, the settings that we recommend for the feeder, and the rest as comments.
    It also has the layout of each meter file that is given.
    Returns the path of study.toml. Nothing is ever overwritten.
    """
    folder, settings = Path(folder), checked({"feeder": feeder, **options})
    if (folder / "study.toml").exists():
        raise InputError(f"{folder / 'study.toml'} exists already; edit it, or choose another folder.")
    if any(isinstance(value, pd.DataFrame) for value in options.values()):
        raise InputError("A study file can name only files; save the DataFrame as CSV first.")
    compiled, _ = read_feeder(settings, read_standard(settings.standard))
    text = _study_text(settings, compiled, folder)
    names = [
        *(("Load", name) for name in compiled.loads.index),
        *(("PVSystem", name) for name in compiled.inverters.index),
    ]
    devices = pd.DataFrame(
        [(f"{kind}.{name}", name, 1) for kind, name in names], columns=["device", "column", "scale"]
    )
    files = {} if (folder / "map.csv").exists() else {"map.csv": csv_text(devices).encode()}
    write_whole(folder, files | {"study.toml": text.encode()})
    return folder / "study.toml"


def _study_text(named: Settings, feeder: Feeder, folder: Path) -> str:
    advised = recommendations(feeder)
    asked = Asked({}, {key: advice.value for key, advice in advised.items()}, {}).under(named.given())
    settings = asked.settings()
    values = settings.plain()
    texts = {f"{option}_layout": _layout_text(settings, feeder, kind) for kind, option in OPTIONS.items()}
    layouts = {key: text for key, text in texts.items() if text}
    lines = ["# A ccopf study. Paths are relative to this file.", "# Run it with: ccopf solve study.toml"]
    if feeder.inverters.empty:
        lines += ["#", "# The feeder has no inverter: add PVSystems to it, or set add_pv below."]
    for title, keys in GROUPS.items():
        lines += ["", "", f"# ---- {title} ----"]
        for key in (key for key in keys if key not in layouts):
            is_set = key in settings.model_fields_set and values[key] is not None and key not in texts
            value = _EXAMPLES[key] if values[key] is None or key in texts else values[key]
            if is_set and names_a_file(key, value):
                value = _relative(Path(value), folder)
            entry = tomli_w.dumps({key: value}).rstrip()
            description = Settings.model_fields[key].description
            if not is_set:
                one_line = "".join(map(str.strip, entry.splitlines())).replace(",]", "]")
                lines += ["", f"# {description}", f"# {one_line}"]
            elif key in asked.recommended:
                lines += ["", f"# {advised[key].reason}", f"{entry}  {RECOMMENDED}"]
            else:
                lines += ["", f"# {description}", entry]
    if layouts:  # last, since TOML counts all that follows a heading to its table
        lines += ["", "", "# ---- How to read the meter files. Any key may be left out. ----"]
        lines += [line for text in layouts.values() for line in ("", text)]
    return "\n".join([*lines, ""])


def _layout_text(settings: Settings, feeder: Feeder, kind: str) -> str | None:
    """The layout that the user gave; or the one that reads the file; or the likeliest, as a comment."""
    option, warnings = OPTIONS[kind], Notes()
    if stated := read_layout(getattr(settings, f"{option}_layout"), option).stated():
        return layout_text(option, stated)
    if getattr(settings, option) is None:
        return None
    try:
        mapped = frozenset(read_map(settings.map)["column"]) if settings.map else None
        file = read_file(settings, kind, feeder, mapped)
    except Unclear as error:
        doubts, likeliest = error.args
        warnings.add(f"{doubts} study.toml has the likeliest layout as a comment, for you to correct.")
        return textwrap.indent(likeliest, "# ")
    except InputError as error:
        warnings.add(f"study.toml has no layout for the {option} file yet: {error}")
        return None
    written = Layout(**{key: own for key, own in file.layout.items() if key not in file.assumed})
    guessed = f'guessed = "{checksum(written)}"  # each run guesses again, until you change a line above'
    return f"{layout_text(option, file.layout, file.assumed)}\n{guessed}"


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive, on Windows
        return path.resolve().as_posix()
