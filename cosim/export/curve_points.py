"""Inverters' curves as the points that OpenDSS's InvControl must be given, in its own units."""

from typing import Any

import numpy as np
import pandas as pd

from cosim.data.inverters import Capability, kvar_limits, with_capability
from cosim.data.rules import VoltVar, WattVar
from cosim.opendss.edits import LIFT

Points = tuple[np.ndarray, np.ndarray]

_FAR = 10.0
"""OpenDSS extends a curve's last slope, so each gets a level end this far out."""
_INSIDE = 1 - 1e-5
"""A Watt-VAR curve stays this far inside the inverter's limits, so that it never reaches them."""
_SUN = np.union1d(np.linspace(0, 1, 101), 1 - np.linspace(0, 0.3, 31) ** 2)
"""Shares of the rated kW, closer together where the kVA circle turns steep."""


def curve_points(inverters: pd.DataFrame, capability: Capability, rule: VoltVar | WattVar) -> list[Points]:
    """The x and y of each inverter's curve. y is in per unit of its limit for injecting, or for absorbing."""
    inverters, points = with_capability(inverters, capability), []
    curves = rule.followed(inverters) if isinstance(rule, WattVar) else rule.curves
    for i, (_, row) in enumerate(inverters.iterrows()):
        x, kvar = curves.x[:, i], curves.y[:, i] * row["kva"]
        if capability is Capability.UNLIMITED:
            lifted = LIFT * row["kva"]
            row.update(dict.fromkeys(("kva", "max_kvar", "max_absorbed_kvar"), lifted))
            row["pmpp_share"] = row["max_kw"] / (row["pmpp_kw"] or 1.0)
        elif isinstance(rule, WattVar):
            x, kvar = _within_limits(x, kvar, row)
        corners = np.union1d(x, _zeros(x, kvar))  # the unit changes with the sign
        x, kvar = corners, np.interp(corners, x, kvar)
        if isinstance(rule, WattVar):  # InvControl reads kW × %Pmpp, over the lesser of kVA and Pmpp
            base_kw = min(row["kva"], row["pmpp_kw"]) or 1.0
            x = x * (row["max_kw"] * row["pmpp_share"] / base_kw or 1.0)
        limit = np.where(kvar > 0, row["max_kvar"], row["max_absorbed_kvar"])
        y = kvar / np.maximum(limit, 1e-9 * row["kva"])
        points.append((np.r_[-_FAR, x, _FAR].round(12), np.r_[y[0], y, y[-1]].round(12)))
    return points


def _zeros(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Where the line through these points crosses zero."""
    changes = np.flatnonzero(y[:-1] * y[1:] < 0)
    return x[changes] - y[changes] * np.diff(x)[changes] / np.diff(y)[changes]


def _within_limits(share: np.ndarray, kvar: np.ndarray, inverter: "pd.Series[Any]") -> Points:
    """Cut a Watt-VAR curve down to what the inverter can deliver.

    Given one that reaches a limit, InvControl curtails the kW, even where active power has priority.
    """
    rated = inverter["max_kw"] or 1.0
    starts, full = inverter["no_vars_below_kw"] / rated, inverter["full_vars_from_kw"] / rated
    as_table = inverter.to_frame().T

    def limits(at: np.ndarray) -> np.ndarray:
        """The lowest and the highest kvar (2 × points) at these shares of the rated kW."""
        gives_kvar = (at > starts + 1e-8) | (starts == 0)
        return _INSIDE * gives_kvar * np.array(kvar_limits(as_table, rated * at[:, None]))[..., 0]

    # Sample the curve finely, with the points where it meets a limit. Then keep only those where it bends.
    fine = np.unique(np.clip([*_SUN, *share, starts, starts + 1e-7, full], 0, 1).round(9))
    meets = [_zeros(fine, np.interp(fine, share, kvar) - limit) for limit in limits(fine)]
    fine = np.unique(np.concatenate([fine, *meets]).round(9))
    delivered = np.clip(np.interp(fine, share, kvar), *limits(fine))
    bends = ~np.isclose(np.diff(np.diff(delivered) / np.diff(fine)), 0, atol=1e-6 * inverter["kva"])
    kept = np.r_[True, bends, True]
    return fine[kept], delivered[kept]
