"""What a study found, and its folder on disk."""

import io
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ccopf.files.safe_writing import check_writable, is_inside, write_whole
from ccopf.files.tables import csv_text, unguard
from ccopf.results.verdict import verdict
from cosim.errors import InputError, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = 1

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
    **dict.fromkeys(("inverter", "node", "bus", "bus1", "bus2", "start", "set"), (unguard, str)),
    **dict.fromkeys(("chosen", "source"), (lambda cell: cell.lower() == "true", bool)),
    "iteration": (int, int),
    "time": (str, "datetime64[ns]"),
}
_SYNTHETIC_COLUMN = "data"
_FIGURES = (
    "samples",
    "v_lower",
    "v_upper",
    "q_lower",
    "q_upper",
    "v_joint",
    "vuf_total_pct",
    "vuf_worst_pct",
    "losses_kw",
)


class Status(StrEnum):
    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    NOT_CONVERGED = "not_converged"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Made by `Study.solve`, `Study.validate` and `Result.load`. docs/reference.md describes every column."""

    details: dict[str, Any]
    """The content of result.json."""
    setpoints: pd.DataFrame
    nodes: pd.DataFrame
    buses: pd.DataFrame
    branches: pd.DataFrame
    time_of_day: pd.DataFrame
    history: pd.DataFrame
    samples: pd.DataFrame
    _scripts: dict[str, bytes]

    def __repr__(self) -> str:
        return f"Result({self.status}, {len(self.setpoints)} setpoints{', synthetic' * self.synthetic})"

    @property
    def status(self) -> Status:
        return Status(self.details["status"])

    @property
    def synthetic(self) -> bool:
        """Whether the load or the PV that every figure rests on is synthetic."""
        return bool(self.details["profiles"]["synthetic"])

    @property
    def summary(self) -> pd.DataFrame:
        """Violation shares, unbalance and losses: a row for each baseline, then in and out of sample."""
        runs = self.details["baselines"] | {key: self.details[key] for key in ("in_sample", "out_of_sample")}
        rows = {name: [figures[key] for key in _FIGURES] for name, figures in runs.items() if figures}
        summary = pd.DataFrame.from_dict(rows, orient="index", columns=list(_FIGURES))
        return summary.rename_axis("synthetic data" if self.synthetic else None)

    @property
    def verdict(self) -> str:
        """In plain words: were the limits held, and how much did unbalance fall?"""
        return "\n".join(verdict(self.details))

    def plot(self, kind: str = "voltages", ax: "Axes | None" = None) -> "Axes":
        """Draw "voltages", "setpoints", "feeder", "time_of_day" or "convergence"."""
        from ccopf.results.report.plots import PLOTS

        if kind not in PLOTS:
            raise InputError(f"There is no plot '{kind}' ({suggestion(kind, PLOTS)}).")
        return PLOTS[kind](self, ax)

    def save(self, folder: str | os.PathLike[str] | None = None) -> Path:
        """Write the result folder (by default the study's `out`), whole or not at all."""
        folder = Path(self.details["settings"]["out"] if folder is None else folder)
        files = {f"{name}.csv": self._csv(name, index) for name, index in _TABLES.items()} | self._scripts
        if self.details["settings"]["report"]:
            from ccopf.results.report.html import render

            files["report.html"] = render(self).encode()
        stored = self.details | {"files": [*files, "result.json"]}
        files["result.json"] = (json.dumps(stored, indent=1, allow_nan=False) + "\n").encode()
        write_whole(folder, files, _written(folder))
        return folder

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Result":
        """Read a result folder."""
        folder = path = Path(folder)
        try:
            path = folder / "result.json"
            details = json.loads(path.read_bytes())
            if details["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {details['format']}, from a newer ccopf; upgrade to open it."
                )
            tables, scripts = [], {}
            for name, index in _TABLES.items():
                path = folder / f"{name}.csv"
                tables.append(_table(path.read_bytes(), index))
            for name in filter(is_inside, details.pop("files")):
                if name.endswith(".dss") or name.startswith("replay/"):
                    path = folder / name
                    scripts[name] = path.read_bytes()
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{path}: cannot read this part of the result ({error.strerror}).") from None
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is not as ccopf wrote it ({error}).") from None
        return cls(details, **dict(zip(_TABLES, tables, strict=True)), _scripts=scripts)

    def _csv(self, name: str, index: str | None) -> bytes:
        table = getattr(self, name).reset_index(drop=index is None)
        if self.synthetic and name not in ("branches", "samples"):
            table[_SYNTHETIC_COLUMN] = "synthetic"
        return csv_text(table).encode()


def check_folder(folder: Path) -> None:
    """Find out before a long run whether its result could be saved."""
    names = [*(f"{name}.csv" for name in _TABLES), "setpoints.dss", "controls.dss", "result.json"]
    check_writable(folder, names, _written(folder))


def _written(folder: Path) -> list[str]:
    """The files of the result that a folder holds already."""
    try:
        return list(filter(is_inside, json.loads((folder / "result.json").read_bytes())["files"]))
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
