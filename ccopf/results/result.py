"""What a study found, as users hold it."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ccopf.results.folder import read_folder, write_folder
from ccopf.results.result_tables import ResultTables
from ccopf.results.verdict import verdict
from cosim.errors import InputError, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultTables):
    """Made by `Study.solve`, `Study.validate` and `Result.load`. docs/reference.md describes every column."""

    def __repr__(self) -> str:
        synthetic = ", synthetic" if self.synthetic else ""
        return f"Result({self.status}, {len(self.setpoints)} setpoints{synthetic})"

    @property
    def verdict(self) -> str:
        """In plain words: whether to deploy, whether the limits were met, and how the unbalance changed."""
        return "\n".join(verdict(self.facts))

    def plot(self, kind: str = "voltages", ax: "Axes | None" = None) -> "Axes":
        """Draw "voltages", "setpoints", "feeder", "time_of_day", "convergence" or "mean_day"."""
        from ccopf.results.report.plots import PLOTS

        if kind not in PLOTS:
            raise InputError(f"There is no plot '{kind}' ({suggestion(kind, PLOTS)}).")
        return PLOTS[kind](self, ax)

    def save(self, folder: str | os.PathLike[str] | None = None) -> Path:
        """Write the result folder (by default the study's `out`), whole or not at all."""
        settings, report = self.facts.settings, {}
        if settings.report:
            from ccopf.results.report.html import render

            report["report.html"] = render(self).encode()
        folder = Path(settings.out if folder is None else folder)
        write_folder(folder, self, report)
        return folder

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Result":
        """Read a result folder."""
        return cls(**vars(read_folder(Path(folder))))
