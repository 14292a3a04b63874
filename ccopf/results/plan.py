"""What a plan found, as users hold it, and its folder."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ccopf.files.safe_csv import csv_text
from ccopf.files.safe_writing import check_writable, write_whole
from ccopf.results.folder import files_listed, folder_files
from ccopf.results.ladder import Ladder
from ccopf.results.plan_verdict import plan_verdict
from ccopf.results.result import Result
from ccopf.results.result_json import FORMAT
from ccopf.settings import STEPS
from cosim.errors import InputError, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MANIFEST = "plan.json"
_TABLES = ("plan.csv", "work_list.csv")


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Ladder):
    """Made by `Study.plan`. docs/plan.md describes it."""

    results: Mapping[str, Result]

    def __repr__(self) -> str:
        return f"Plan({', '.join(self.results)}; recommended: {self.recommended})"

    @property
    def verdict(self) -> str:
        """In plain words: what is wrong today, and the least that must be done about it."""
        return "\n".join(plan_verdict(self))

    def plot(self, kind: str = "ladder", ax: "Axes | None" = None) -> "Axes":
        """Draw the "ladder", or the feeder with the recommended "changes"."""
        from ccopf.results.report.plan_plots import PLAN_PLOTS

        if kind not in PLAN_PLOTS:
            raise InputError(f"There is no plot '{kind}' ({suggestion(kind, PLAN_PLOTS)}).")
        return PLAN_PLOTS[kind](self, ax)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the plan's folder, whole or not at all."""
        reports = {}
        if self.facts["today"].settings.report:
            from ccopf.results.report.plan_page import pages

            reports = pages(self)
        write_plan(Path(folder), self, reports)
        return Path(folder)


def check_plan_folder(folder: Path) -> None:
    """Find out before a long run whether its plan could be saved."""
    names = [*_TABLES, "report.html", _MANIFEST]
    for step in ("today", *STEPS):
        names += [f"{step}/{name}" for name in ("result.json", "apply.dss", "report.html")]
    check_writable(folder, names, files_listed(folder / _MANIFEST))


def write_plan(folder: Path, ladder: Ladder, pages: Mapping[str, bytes]) -> None:
    files: dict[str, bytes] = {}
    for step, result in ladder.results.items():
        report = {"report.html": pages[f"{step}/report.html"]} if pages else {}
        files |= {f"{step}/{name}": content for name, content in folder_files(result, report).items()}
    for name, table in zip(_TABLES, (ladder.table.reset_index(), ladder.work_list()), strict=True):
        files[name] = csv_text(table.assign(data="synthetic") if ladder.synthetic else table).encode()
    if pages:
        files["report.html"] = pages["report.html"]
    manifest = {
        "format": FORMAT,
        "recommended": ladder.recommended,
        "verdict": plan_verdict(ladder),
        "left_out": dict(ladder.left_out),
        "files": [*files, _MANIFEST],
    }
    files[_MANIFEST] = (json.dumps(manifest, indent=1) + "\n").encode()
    write_whole(folder, files, files_listed(folder / _MANIFEST))
