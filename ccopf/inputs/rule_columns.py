"""The columns of each mode in setpoints.csv: write them, read them, and check them against IEEE 1547."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cosim.data.curves import Curves
from cosim.data.own_settings import AsFiled
from cosim.data.rules import FixedKvar, InverterRule, PowerFactor, VoltVar, WattVar

_P, _V = ("p1", "p2", "p3"), ("v1", "v2", "v3", "v4")
_Q = ("q1", "q2", "q3", "q4")
COLUMNS = {"kvar": ("kvar",), "pf": ("pf",), "watt_var": (*_P, *_Q[:3]), "volt_var": ("vref", *_V, *_Q)}
LEAST_PF = 0.9
"""The lowest power factor that IEEE 1547 makes an inverter reach."""
_SLACK = 1e-9
"""For rounding, so that a value on the edge of a range counts as inside."""


def rule_columns(rule: InverterRule) -> dict[str, Any]:
    """The inverters' settings as columns of setpoints.csv."""
    if isinstance(rule, FixedKvar):
        return {"kvar": rule.kvar}
    if isinstance(rule, AsFiled):
        return {"mode": rule.mode}
    if isinstance(rule, PowerFactor):
        values = [rule.pf]
    else:
        values = [*([rule.vref] if isinstance(rule, VoltVar) else []), *rule.curves.x, *rule.curves.y]
    return {"mode": rule.mode} | dict(zip(COLUMNS[rule.mode], values, strict=True))


def rule_of(mode: str, table: pd.DataFrame) -> InverterRule:
    """The inverters' settings from a table with a row for each."""

    def columns(names: tuple[str, ...]) -> np.ndarray:
        return table[list(names)].to_numpy(float).T

    if mode == "kvar":
        return FixedKvar(table["kvar"].to_numpy(float))
    if mode == "pf":
        return PowerFactor(table["pf"].to_numpy(float))
    if mode == "watt_var":
        return WattVar(Curves(columns(_P), columns(_Q[:3])))
    return VoltVar(Curves(columns(_V), columns(_Q)), table["vref"].to_numpy(float))


def malformed(mode: str, t: pd.DataFrame) -> dict[str, pd.Series]:
    """Each fault that makes a setting unusable, with a mask of the rows of the table `t` that have it."""

    def any_outside(names: Sequence[str], low: float, high: float) -> pd.Series:
        return ((t[list(names)] < low) | (t[list(names)] > high)).any(axis=1)

    if mode == "kvar":
        return {}
    if mode == "pf":
        return {"pf must be from -1 to 1 and not 0, positive to inject": (t.pf.abs() > 1) | (t.pf == 0)}
    kvar = [name for name in COLUMNS[mode] if name in _Q]
    faults = {"each q must be in per unit of kVA, from -1 to 1": any_outside(kvar, -1, 1)}
    if mode == "watt_var":
        return faults | {
            "each p must be in per unit of rated kW, from 0 to 1": any_outside(_P, 0, 1),
            "the points must rise: p1 < p2 < p3": (t.p1 >= t.p2) | (t.p2 >= t.p3),
        }
    return faults | {
        "each voltage must be in per unit, from 0.5 to 1.5": any_outside(["vref", *_V], 0.5, 1.5),
        "the points must rise: v1 < v2 ≤ v3 < v4": (t.v1 >= t.v2) | (t.v2 > t.v3) | (t.v3 >= t.v4),
        "v2 equals v3, so q2 must equal q3": (t.v2 == t.v3) & (t.q2 != t.q3),
    }


def outside_the_standard(mode: str, t: pd.DataFrame) -> dict[str, pd.Series]:
    """Each range of IEEE 1547-2018, category B, and which rows of the table `t` leave it."""

    def outside(value: pd.Series, low: Any, high: Any) -> pd.Series:
        return (value < low - _SLACK) | (value > high + _SLACK)

    if mode == "pf":
        return {f"a power factor of at least {LEAST_PF}": outside(t.pf.abs(), LEAST_PF, 1)}
    if mode == "watt_var":
        return {
            "p1 at most p2 − 0.1": outside(t.p1, 0, t.p2 - 0.1),
            "p2 from 0.4 to 0.8": outside(t.p2, 0.4, 0.8),
            "p3 at least p2 + 0.1": outside(t.p3, t.p2 + 0.1, 1),
        }
    if mode == "volt_var":
        return {
            "vref from 0.95 to 1.05": outside(t.vref, 0.95, 1.05),
            "v1 from vref − 0.18 to v2 − 0.02": outside(t.v1, t.vref - 0.18, t.v2 - 0.02),
            "v2 from vref − 0.03 to vref": outside(t.v2, t.vref - 0.03, t.vref),
            "v3 from vref to vref + 0.03": outside(t.v3, t.vref, t.vref + 0.03),
            "v4 from v3 + 0.02 to vref + 0.18": outside(t.v4, t.v3 + 0.02, t.vref + 0.18),
            "q1 ≥ 0 ≥ q4": outside(t.q1, 0, 1) | outside(t.q4, -1, 0),
        }
    return {}
