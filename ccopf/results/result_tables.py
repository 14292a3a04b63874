"""A result's data, which the verdict, the plots and the folder are all made from."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ccopf.results.compliance import compliance_table
from ccopf.results.moves import moves_table
from ccopf.results.result_json import ResultJson, Status

_FIGURES = (
    *("samples", "v_lower", "v_upper", "q_lower", "q_upper", "v_joint"),
    *("vuf_total_pct", "vuf_worst_pct", "losses_kw"),
)


@dataclass(frozen=True, eq=False, repr=False)
class ResultTables:
    details: dict[str, Any]
    """The content of result.json."""
    setpoints: pd.DataFrame
    nodes: pd.DataFrame
    buses: pd.DataFrame
    branches: pd.DataFrame
    time_of_day: pd.DataFrame
    history: pd.DataFrame
    samples: pd.DataFrame
    loading: pd.DataFrame
    _files: dict[str, bytes]
    """Scripts and settings for other tools, by their names in the folder."""

    @property
    def facts(self) -> ResultJson:
        """`details`, with types."""
        return ResultJson.model_validate(self.details)

    @property
    def status(self) -> Status:
        return self.facts.status

    @property
    def synthetic(self) -> bool:
        """Whether the load or the PV that every figure rests on is synthetic."""
        return self.facts.profiles.synthetic

    @property
    def summary(self) -> pd.DataFrame:
        """Violation shares, unbalance and losses: a row for each baseline, then in and out of sample."""
        facts = self.facts
        runs = {**facts.baselines, "in_sample": facts.in_sample, "out_of_sample": facts.out_of_sample}
        rows = {
            name: [getattr(figures, key) for key in _FIGURES] for name, figures in runs.items() if figures
        }
        summary = pd.DataFrame.from_dict(rows, orient="index", columns=list(_FIGURES))
        return summary.rename_axis("synthetic data" if self.synthetic else None)

    @property
    def compliance(self) -> pd.DataFrame:
        """For each run and side of a rule: the worst place's `share` beyond it, and whether it `holds`."""
        return compliance_table(self.facts)

    @property
    def moves(self) -> pd.DataFrame:
        """By element, in the order of their worth: the phases that each `was` on, and their new `value`."""
        return moves_table(self.facts)

    @property
    def regulators(self) -> pd.DataFrame:
        """By name: each `setting` (vreg or tap) that was chosen or given, what it `was`, and its `value`."""
        types = {"name": str, "setting": str, "was": float, "value": float}
        rows = [change.model_dump() for change in self.facts.regulators]
        return pd.DataFrame(rows, columns=list(types)).astype(types).set_index("name")
