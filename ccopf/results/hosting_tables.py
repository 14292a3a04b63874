"""Lay out what a hosting study found as the tables that docs/hosting.md describes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ccopf.inputs.new_pv import Growth
from ccopf.inputs.rule_columns import rule_columns
from ccopf.methods.hosting.capacity import Capacity
from ccopf.methods.hosting.strategy import Strategy
from ccopf.methods.hosting.trials import Break
from ccopf.results.capacities import NO_POWER_FLOW, NOTHING
from cosim.data.rules import VoltVar


def capacity_table(found: Mapping[str, Sequence[Capacity]]) -> pd.DataFrame:
    """The content of capacity.csv. `found` has each placement's capacity, by the name of the settings."""
    rows = []
    for name, capacities in found.items():
        for number, capacity in enumerate(capacities, start=1):
            first = {"settings": name, "placement": number, "kw": capacity.kw, "systems": capacity.level}
            rows.append(first | outcome_columns(capacity))
    return pd.DataFrame(rows)


def outcome_columns(capacity: Capacity) -> dict[str, Any]:
    """The columns that capacity.csv and sites.csv share."""
    return {
        "kw": capacity.kw,
        **_what_breaks(capacity.first_break),
        "broken_at_kw": capacity.broken_at_kw,
        "pv_kwh_per_day": round(capacity.pv_kwh_per_day, 6),
        "curtailed_kwh_per_day": round(capacity.curtailed_kwh_per_day, 6),
        "unsolved_share": round(capacity.unsolved, 6),
        "hunting": " ".join(capacity.hunting),
        "levels_in_doubt": capacity.levels_in_doubt,
        "passes": round(capacity.passes, 2),
    }


def _what_breaks(found: Break | None) -> dict[str, Any]:
    blank = {"where": "", "side": "", "rule": "", "missed_by": np.nan}
    if found is None:
        return {"quantity": NOTHING} | blank
    if found.is_for_lack_of_a_power_flow:
        return {"quantity": NO_POWER_FLOW} | blank
    rule, side, place, _ = found.limit
    return {
        "quantity": rule.quantity,
        "where": place,
        "side": side,
        "rule": "an overload no worse than today’s" if found.is_overloaded_today else rule.in_words(side),
        "missed_by": float(f"{found.excess_pu / rule.kind.pu_per_unit:.4g}"),
    }


def placements_table(customers: pd.DataFrame, placements: Sequence[Growth]) -> pd.DataFrame:
    """The content of placements.csv: the order in which each placement gives the customers a system."""
    parts = [
        customers.iloc[growth.added_at[:, 0]]
        .reset_index()
        .assign(placement=number, rank=range(1, growth.last + 1))
        for number, growth in enumerate(placements, start=1)
    ]
    return pd.concat(parts, ignore_index=True)[["placement", "rank", "load", "kw", "bus", "phase"]]


def new_inverters_table(strategy: Strategy, phases: Sequence[str]) -> pd.DataFrame:
    """By phase, with the columns that setpoints.csv has for the mode."""
    rule = VoltVar.default(len(phases)) if strategy.volt_var else strategy.rule(phases)
    return pd.DataFrame(rule_columns(rule), pd.Index(phases, name="phase"))
