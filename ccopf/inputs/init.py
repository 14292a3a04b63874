"""Write a study folder for a feeder, ready to be edited."""

import os
import textwrap
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from ccopf.files.safe_csv import csv_text
from ccopf.files.safe_writing import write_whole
from ccopf.inputs.meters.layout import Layout, Unclear, checksum, layout_text, read_layout
from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles.assign import read_map
from ccopf.inputs.profiles.from_meters import OPTIONS, read_file
from ccopf.inputs.reading import read_feeder
from ccopf.inputs.recommended import recommendations
from ccopf.inputs.rule_files import read_standard
from ccopf.inputs.study_file import RECOMMENDED, Asked, checked
from ccopf.settings import GROUPS, Settings, described, names_a_file
from cosim import Feeder, InputError

_EXAMPLES: dict[str, Any] = {
    "load": "load_kw.csv",
    "pv": "pv_kw.csv",
    "add_pv": 0.3,
    "nominal_volts": 230,
    "controls": "active",
    "standard": "en50160",
    "max_vuf": 2,
    "max_loading": 100,
    "confidence": 0.95,
    "horizon_days": 30,
    "steps": ["regulators", "taps"],
    "system_kw": 5,
    "map": "map.csv",
    "load_layout": "load_layout.toml",
    "pv_layout": "pv_layout.toml",
    "load_unit": "W",
    "pv_unit": "W",
    "date_format": "day-first",
    "time_label": "end",
    "start": "2024-06-30",
    "step": "30min",
    "test_days": 5,
    "baselines": ["unity_pf"],
    "jobs": 2,
    "scheduler": "tcp://127.0.0.1:8786",
    "solver": "ipopt",
}
"""The value that a commented line shows, for each option that has no default value."""
_HEAD = """\
# A ccopf study. Paths are relative to this file.
# Run it with ccopf plan study.toml, or likewise with check, hosting or solve.
# A line that is marked as recommended is ignored where it does not fit. Remove the mark to insist on it."""
_OTHER_OPTIONS = """\
# The other options follow as comments. To set one, remove its "#" and edit the value.
# The defaults are those of solve; ccopf plan --help and ccopf hosting --help give theirs."""
_LINE_WIDTH = 110


def init_study(
    feeder: str | os.PathLike[str], folder: str | os.PathLike[str] = "study", **options: Any
) -> Path:
    """Write a study.toml, and a map.csv to fill in. Return the path of study.toml.

    The study has the `options`, those that we recommend for the feeder, and the layout of each meter file.
    All other options are there as comments. No file is ever overwritten.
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
    """The options that are set, then the others as comments, and last the meter files' layouts."""
    advised = recommendations(feeder)
    asked = Asked({}, {key: advice.value for key, advice in advised.items()}, {}).overridden_by(named.given())
    settings = asked.settings()
    values = settings.plain()
    mapped = _mapped_meters(settings)
    layouts = {
        f"{option}_layout": _layout_text(settings, feeder, kind, mapped) for kind, option in OPTIONS.items()
    }
    given = settings.model_fields_set - layouts.keys()
    # TOML has no null, and without a line a plan would fall back on its own default.
    values |= {key: "none" for key in ("confidence", "max_loading") if key in given and values[key] is None}
    set_keys = [key for key in chain(*GROUPS.values()) if key in given and values[key] is not None]

    paragraphs = [_HEAD]
    if feeder.inverters.empty:
        paragraphs.append(
            "# The feeder has no inverter. For solve, add PVSystems to it, or set add_pv below."
        )
    for key in set_keys:
        value = _relative(Path(values[key]), folder) if names_a_file(key, values[key]) else values[key]
        if key in asked.recommended:
            paragraphs.append(f"{_comment(advised[key].reason)}\n{_entry(key, value)}  {RECOMMENDED}")
        else:
            paragraphs.append(f"{_comment(described(key, default=''))}\n{_entry(key, value)}")

    paragraphs.append(f"\n{_OTHER_OPTIONS}")
    for title, keys in GROUPS.items():
        paragraphs.append(f"\n# ---- {title} ----")
        for key in keys:
            if key not in set_keys and not layouts.get(key):
                value = _EXAMPLES[key] if values[key] is None or key in layouts else values[key]
                one_line = "".join(map(str.strip, _entry(key, value).splitlines())).replace(",]", "]")
                paragraphs.append(f"{_comment(described(key))}\n# {one_line}")

    # These come last, because TOML puts every line after a heading in that heading's table.
    if tables := [text for text in layouts.values() if text]:
        paragraphs += ["\n# ---- How to read the meter files. Any key may be left out. ----", *tables]
    return "\n\n".join(paragraphs) + "\n"


def _entry(key: str, value: Any) -> str:
    return tomli_w.dumps({key: value}).rstrip()


def _comment(text: str) -> str:
    return textwrap.fill(text, _LINE_WIDTH, initial_indent="# ", subsequent_indent="# ")


def _mapped_meters(settings: Settings) -> frozenset[str] | None:
    """The meters that the study's map names. The user may have yet to write it, so a fault only warns."""
    try:
        return frozenset(read_map(settings.map)["column"]) if settings.map else None
    except InputError as error:
        Notes().add(f"The meter files' layouts were guessed without the map: {error}")
        return None


def _layout_text(settings: Settings, feeder: Feeder, kind: str, mapped: frozenset[str] | None) -> str | None:
    """A meter file's layout as TOML: the user's, or else our guess, commented out if it is in doubt."""
    option, warnings = OPTIONS[kind], Notes()
    if stated := read_layout(getattr(settings, f"{option}_layout"), option).stated():
        return layout_text(option, stated)
    if getattr(settings, option) is None:
        return None
    try:
        file = read_file(settings, kind, feeder, mapped)
    except Unclear as error:
        doubts, likeliest = error.args
        warnings.add(f"{doubts} study.toml has the likeliest layout as a comment, for you to correct.")
        return textwrap.indent(likeliest, "# ")
    except InputError as error:
        warnings.add(f"study.toml has no layout for the {option} file yet: {error}")
        return None
    written = Layout(**{key: value for key, value in file.layout.items() if key not in file.assumed})
    guessed = f'guessed = "{checksum(written)}"  # until you edit a line above, each run guesses anew'
    return f"{layout_text(option, file.layout, file.assumed)}\n{guessed}"


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive, on Windows
        return path.resolve().as_posix()
