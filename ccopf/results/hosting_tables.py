"""Lay out what a hosting study found as the tables that docs/hosting.md describes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ccopf.evaluation.limits import Limits
from ccopf.inputs.new_pv import Growth
from ccopf.inputs.rule_columns import rule_columns
from ccopf.methods.hosting.capacity import Capacity
from ccopf.methods.hosting.strategy import Strategy
from ccopf.methods.hosting.trials import Sketch
from ccopf.results.capacities import NO_POWER_FLOW, NOTHING
from cosim.data.rules import VoltVar


def capacity_table(found: Mapping[str, Sequence[Capacity]], limits: Limits) -> pd.DataFrame:
    """From the capacities of each placement, by the name of the settings."""
    rows = []
    for name, capacities in found.items():
        for number, capacity in enumerate(capacities, start=1):
            systems = capacity.last_held.level if capacity.last_held else 0
            first = {"settings": name, "placement": number, "kw": capacity.kw, "systems": systems}
            rows.append(first | outcome_columns(capacity, limits))
    return pd.DataFrame(rows)


def outcome_columns(capacity: Capacity, limits: Limits) -> dict[str, Any]:
    """Those that capacity.csv and sites.csv share."""
    held = capacity.last_held
    return {
        "kw": capacity.kw,
        **_what_breaks(capacity.first_broken, limits),
        "broken_at_kw": capacity.broken_at_kw,
        "pv_kwh_per_day": round(held.pv_kwh_per_day, 6) if held else np.nan,
        "curtailed_kwh_per_day": round(held.curtailed_kwh_per_day, 6) if held else np.nan,
        "levels_in_doubt": capacity.levels_in_doubt,
        "passes": round(capacity.passes, 2),
    }


def _what_breaks(run: Sketch | None, limits: Limits) -> dict[str, Any]:
    """Of the limits that are broken, the one that is furthest out."""
    blank = {"where": "", "side": "", "rule": "", "missed_by": np.nan}
    if run is None or run.broken is None:
        return {"quantity": NOTHING} | blank
    if run.unsolved > min(rule.share for rule in limits.rules):
        return {"quantity": NO_POWER_FLOW} | blank
    rule, side, place, _ = limits.named(run.broken.limit)
    is_overloaded_today = np.concatenate([own.excused for own in limits.by_rule])[run.broken.limit]
    return {
        "quantity": rule.quantity,
        "where": place,
        "side": side,
        "rule": "an overload no worse than today’s" if is_overloaded_today else rule.in_words(side),
        "missed_by": float(f"{run.broken.excess / rule.kind.pu_per_unit:.4g}"),
    }


def placements_table(customers: pd.DataFrame, placements: Sequence[Growth]) -> pd.DataFrame:
    """`customers` is their table."""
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
