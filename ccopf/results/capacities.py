"""A hosting study's data, which its verdict, its plots and its folder are all made from."""

from dataclasses import dataclass, field

import pandas as pd
from pydantic import BaseModel

from ccopf.evaluation.rules import Rule
from ccopf.results.result_json import FORMAT, Audit, Evidence, OwnSettings, Profiles
from ccopf.results.result_tables import ResultTables
from ccopf.settings import Settings

NOTHING, NO_POWER_FLOW = "none", "power_flow"
"""The `quantity` of a capacity where no rule is ever broken, and where too many samples have no solution."""
WORTHWHILE_RATIO = 1.02
"""New settings are worth the work only if they raise the capacity by this factor."""
LIMIT_COLUMNS = ["quantity", "side", "where", "hunting"]
"""They say what limits a capacity, in every table that has one."""
_SUMMARY = ("median_kw", "lowest_kw", "highest_kw", "at_the_bound", "curtailed_kwh_per_day", *LIMIT_COLUMNS)


class HostingJson(BaseModel, frozen=True):
    """What hosting.json holds, beside the verdict and the list of files."""

    format: int = FORMAT
    profiles: Profiles
    sun: str
    """What new PV follows, in words."""
    sun_is_synthetic: bool
    sun_cautions: list[str]
    sun_fault: str
    evidence: Evidence
    own_settings: OwnSettings
    standard: str | None
    rules: list[Rule]
    samples: int
    days: int
    customers: int
    customers_with_pv: int
    pv_today_kw: float
    overloaded_today: list[str]
    """The elements that only have to get no worse."""
    curtailed_today_kwh_per_day: float
    unrated_lines: int
    buses_with_no_upper_limit: list[str]
    """The buses that are monitored or get a plant, and whose voltage no rule limits."""
    feeder_controls_act: bool
    audit: Audit
    """The audit of today's feeder."""
    doubts: list[str]
    """The findings of that audit, and of the audit of the chosen settings."""
    warnings: list[str]
    power_flows: dict[str, int]
    settings: Settings


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Capacities:
    """A table is empty where the study did not ask for it. docs/hosting.md describes the columns."""

    facts: HostingJson
    capacity: pd.DataFrame = field(default_factory=pd.DataFrame)
    capacity_seen: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The same, on the placements that the settings were chosen on."""
    placements: pd.DataFrame = field(default_factory=pd.DataFrame)
    chosen: ResultTables | None = None
    """The chosen settings, on the feeder as it is today."""
    new_inverters: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The setting chosen for a new inverter, by its phase."""
    sites: pd.DataFrame = field(default_factory=pd.DataFrame)
    sun: pd.Series
    buses: pd.DataFrame
    branches: pd.DataFrame

    @property
    def synthetic(self) -> bool:
        return self.facts.profiles.synthetic or self.facts.sun_is_synthetic

    @property
    def by_settings(self) -> dict[str, pd.DataFrame]:
        """The rows of `capacity` for "today", "volt_var" and "chosen". It is empty with no placements."""
        return {} if self.capacity.empty else dict(iter(self.capacity.groupby("settings", sort=False)))

    @property
    def all_capacities(self) -> pd.DataFrame:
        """The rows of the placements that are reported, and then those of the plants."""
        return pd.concat([self.capacity, self.sites], ignore_index=True)

    @property
    def summary(self) -> pd.DataFrame:
        """By settings: the median and the range, how many placements reach the bound, and the usual limit."""
        rows = {}
        for name, placements in self.by_settings.items():
            rows[name] = [
                *placements["kw"].agg(["median", "min", "max"]),
                int((placements["quantity"] == NOTHING).sum()),
                placements["curtailed_kwh_per_day"].fillna(0).median(),
                *most_often_binding(placements)[LIMIT_COLUMNS],
            ]
        return pd.DataFrame.from_dict(rows, orient="index", columns=list(_SUMMARY)).rename_axis("settings")

    @property
    def share_assured(self) -> float | None:
        """The share p of all possible placements that take at least the lowest capacity found.

        All n random placements fall within a share p with a chance of pⁿ, so pⁿ = 1 − the confidence.
        """
        confidence, count = self.facts.settings.confidence, self.facts.settings.placements
        return (1 - confidence) ** (1 / count) if confidence and count else None


def most_often_binding(capacities: pd.DataFrame) -> pd.Series:
    """A row with the kind of limit that binds most often, at the place where it does so most often."""
    for keys in (["quantity", "side"], ["where"]):
        counts = capacities.groupby(keys)["kw"].transform("size")
        capacities = capacities[(capacities[keys] == capacities.loc[counts.idxmax(), keys]).all(axis=1)]
    return capacities.iloc[0]
