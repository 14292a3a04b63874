"""What the method minimises."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ccopf.methods.direct.levers import Lever

_KVAR_PRICE = 0.01
"""The whole rating of every inverter, as kvar, must buy this share of the unbalance."""
_KVAR_ROUNDING = 0.05
"""Below about this share of the kVA, the price of kvar is quadratic, which keeps the cost smooth."""
_CURTAILMENT_PRICE = 1.0
"""Each percent of the PV energy that is given up must buy a percent of the unbalance."""
_LEVER_PRICE = 0.2
"""The price of moving a lever by 1 pu. One volt of vreg must then remove 0.17 % of the unbalance."""
_LEVER_ROUNDING_PU = 0.001


@dataclass(frozen=True)
class Cost:
    """The mean total VUF over that at the start, plus small prices on kvar, lost kW and moved levers."""

    start_vuf_pct: float
    kva: np.ndarray
    """The rating of each inverter that the search sets."""
    sun_kw: float
    """The mean that the sun offers all inverters together."""
    levers: Sequence[Lever]

    @property
    def per_curtailed_kw(self) -> float:
        return _CURTAILMENT_PRICE / max(self.sun_kw, 1e-9)

    def of_kvar(self, kvar: np.ndarray) -> tuple[float, np.ndarray]:
        """The price of kvar (samples × inverters), and its gradient."""
        rounding = (_KVAR_ROUNDING * self.kva).astype(kvar.dtype)
        size, price = np.sqrt(kvar * kvar + rounding * rounding), _KVAR_PRICE / (float(self.kva.sum()) or 1)
        excess = float(size.sum(dtype=float)) / len(kvar) - float(rounding.sum(dtype=float))
        return price * excess, price / len(kvar) * kvar / size

    def of_levers(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        per_unit = np.array([lever.per_unit for lever in self.levers])
        moved = (values - [lever.was for lever in self.levers]) / per_unit
        size = np.hypot(moved, _LEVER_ROUNDING_PU)
        price = _LEVER_PRICE * np.array([lever.dearness for lever in self.levers])
        return float((price * (size - _LEVER_ROUNDING_PU)).sum()), price * moved / size / per_unit


def total_vuf(unbalance_pct: np.ndarray) -> float:
    """Summed over the buses, as the mean of the samples that converged."""
    totals = np.abs(unbalance_pct).sum(axis=1)
    return float(np.nansum(totals) / (np.isfinite(totals).sum() or np.nan))
