"""The result folder on disk."""

import io
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ccopf.files.safe_csv import csv_text, unguard
from ccopf.files.safe_writing import check_writable, is_inside, write_whole
from ccopf.results.result_json import FORMAT, ResultJson
from ccopf.results.result_tables import ResultTables
from ccopf.results.scripts import script_names
from ccopf.settings import Settings
from cosim import Feeder, InputError

# Each table's file is its name with ".csv"; the value is its index column.
_TABLES = {
    "setpoints": "inverter",
    "nodes": "node",
    "buses": "bus",
    "branches": None,
    "time_of_day": "hour",
    "history": None,
    "samples": None,
}
# How to read a cell of each column that does not hold floats, and the column's type.
_COLUMN_TYPES: dict[str, tuple[Callable[[str], Any], Any]] = {
    **dict.fromkeys(
        ("inverter", "node", "bus", "bus1", "bus2", "start", "set", "mode", "element", "today"),
        (unguard, str),
    ),
    **dict.fromkeys(("chosen", "source"), (lambda cell: cell.lower() == "true", bool)),
    **dict.fromkeys(("iteration", "samples"), (int, int)),
    "time": (str, "datetime64[ns]"),
}
_SYNTHETIC_COLUMN = "data"


def check_folder(settings: Settings, feeder: Feeder | None = None) -> None:
    """Find out before a long run whether its result could be saved. Some names depend on the `feeder`."""
    names = [
        *(f"{name}.csv" for name in _TABLES),
        *script_names(settings, feeder),
        "compliance.csv",
        "result.json",
    ]
    if settings.report:
        names.append("report.html")
    if settings.regulators or settings.taps:
        names.append("regulators.csv")
    if settings.moves:
        names.append("moves.csv")
    if feeder and feeder.grid.ratings:
        names.append("loading.csv")
    check_writable(settings.out, names, files_listed(settings.out / "result.json"))


def write_folder(folder: Path, record: ResultTables, more: Mapping[str, bytes]) -> None:
    write_whole(folder, folder_files(record, more), files_listed(folder / "result.json"))


def folder_files(record: ResultTables, more: Mapping[str, bytes]) -> dict[str, bytes]:
    tables = {name: getattr(record, name).reset_index(drop=index is None) for name, index in _TABLES.items()}
    tables["compliance"] = record.compliance
    if len(regulators := record.regulators):
        tables["regulators"] = regulators.reset_index()
    if (facts := record.facts).moves or (facts.movable_branches is not None and not facts.step):
        tables["moves"] = record.moves.reset_index()
    if len(record.loading):
        tables["loading"] = record.loading.reset_index()
    for name, table in tables.items():
        if record.synthetic and name not in ("branches", "samples"):
            table[_SYNTHETIC_COLUMN] = "synthetic"
    files = {f"{name}.csv": csv_text(table).encode() for name, table in tables.items()}
    files |= {**record._files, **more}
    stored = record.details | {"files": [*files, "result.json"]}
    files["result.json"] = (json.dumps(stored, indent=1, allow_nan=False) + "\n").encode()
    return files


def read_folder(folder: Path) -> ResultTables:
    path = folder / "result.json"
    try:
        details = json.loads(path.read_bytes())
        if details["format"] > FORMAT:
            raise InputError(
                f"{path} has format {details['format']}, from a newer ccopf; upgrade to open it."
            )
        ResultJson.model_validate(details)
        tables, files = (
            {"loading": pd.DataFrame([], pd.Index([], name="element", dtype=str), pd.Index([], dtype=str))},
            {},
        )
        for name in filter(is_inside, details.pop("files")):
            if name == "loading.csv":
                path = folder / name
                tables["loading"] = _table(path.read_bytes(), "element")
            if name.endswith(".dss") or "/" in name:
                path = folder / name
                files[name] = path.read_bytes()
        for name, index in _TABLES.items():
            path = folder / f"{name}.csv"
            tables[name] = _table(path.read_bytes(), index)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot read this part of the result ({error.strerror}).") from None
    except (ValueError, KeyError, TypeError) as error:
        reason = " ".join(str(error).splitlines()[:3])
        raise InputError(f"{path} is damaged or has been edited ({reason}).") from None
    return ResultTables(details, **tables, _files=files)


def files_listed(manifest: Path) -> list[str]:
    """The files that an earlier run wrote, according to its manifest."""
    try:
        return list(filter(is_inside, json.loads(manifest.read_bytes())["files"]))
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _table(content: bytes, index: str | None) -> pd.DataFrame:
    """Cells are read as text and converted here, because pandas would round floats and guess at names."""
    cells = pd.read_csv(io.BytesIO(content), dtype=str, keep_default_na=False)
    table = pd.DataFrame(index=cells.index)
    for key in cells.columns.drop(_SYNTHETIC_COLUMN, errors="ignore"):
        convert, dtype = _COLUMN_TYPES.get(key, (lambda cell: float(cell or "nan"), float))
        table[key] = pd.Series([convert(cell) for cell in cells[key]], dtype=dtype)
    return table.set_index(index) if index else table
