"""The result of a hosting study, with its public methods and its folder."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ccopf.files.safe_csv import csv_text
from ccopf.files.safe_writing import check_writable, write_whole
from ccopf.results.capacities import Capacities
from ccopf.results.folder import files_listed, folder_files
from ccopf.results.hosting_verdict import hosting_verdict
from ccopf.results.result import Result
from cosim.errors import InputError, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MANIFEST = "hosting.json"
_TABLES = ("capacity", "capacity_seen", "placements", "new_inverters", "sites", "sun")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Hosting(Capacities):
    """Made by `Study.hosting`. docs/hosting.md describes it."""

    chosen: Result | None = None

    def __repr__(self) -> str:
        parts = [f"{name} {kw:g} kW" for name, kw in self.summary["median_kw"].items()]
        parts += [f"{len(self.sites)} sites"] if len(self.sites) else []
        return f"Hosting({', '.join(parts)}{', synthetic' if self.synthetic else ''})"

    @property
    def verdict(self) -> str:
        """How much more PV fits, and what limits it. The first sentence can be quoted alone."""
        return "\n".join(hosting_verdict(self))

    def plot(self, kind: str = "capacity", ax: "Axes | None" = None) -> "Axes":
        """Draw the rooftops' "capacity", the "limits" that bind them, or the plants' "sites"."""
        from ccopf.results.report.hosting_plots import HOSTING_PLOTS

        if kind not in HOSTING_PLOTS:
            raise InputError(f"There is no plot '{kind}' ({suggestion(kind, HOSTING_PLOTS)}).")
        if (self.sites if kind == "sites" else self.capacity).empty:
            needed = "plants; name their buses with `at`" if kind == "sites" else "one or more `placements`"
            raise InputError(f"The plot '{kind}' needs a study with {needed}.")
        return HOSTING_PLOTS[kind](self, ax)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the folder, whole or not at all."""
        files, of_the_chosen = {}, {}
        for name in _TABLES:
            table = getattr(self, name)
            if table.empty:
                continue
            table = table.reset_index(drop=table.index.name is None)
            if self.synthetic:
                table = table.assign(data="synthetic")
            files[f"{name}.csv"] = csv_text(table).encode()
        if self.facts.settings.report:
            from ccopf.results.report import hosting_page, html

            files["report.html"] = hosting_page.render(self).encode()
            if self.chosen:
                of_the_chosen["report.html"] = html.render(self.chosen).encode()
        if self.chosen:
            for name, content in folder_files(self.chosen, of_the_chosen).items():
                files[f"chosen/{name}"] = content
        manifest = self.facts.model_dump(mode="json", exclude={"settings"}) | {
            "settings": self.facts.settings.plain(),
            "verdict": hosting_verdict(self),
            "files": [*files, _MANIFEST],
        }
        files[_MANIFEST] = (json.dumps(manifest, indent=1) + "\n").encode()
        write_whole(Path(folder), files, files_listed(Path(folder) / _MANIFEST))
        return Path(folder)


def check_hosting_folder(folder: Path) -> None:
    """Find out before a long run whether its result could be saved."""
    names = [*(f"{name}.csv" for name in _TABLES), "report.html", _MANIFEST]
    names += [f"chosen/{name}" for name in ("result.json", "apply.dss", "setpoints.csv", "report.html")]
    check_writable(folder, names, files_listed(folder / _MANIFEST))
