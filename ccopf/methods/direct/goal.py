"""What the method minimises, and the chance constraints that it holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ccopf.evaluation.limits import VoltageLimits
from ccopf.evaluation.order_statistics import Ranked, ranked
from ccopf.evaluation.risk import ChanceConstraint
from ccopf.methods.direct.levers import Lever
from ccopf.methods.outcome import Standing

_KVAR_PRICE = 0.01
"""The whole rating of every inverter, as kvar, must buy this share of the unbalance."""
_KVAR_ROUNDING = 0.05
"""Of the kVA. Below about this, the price is quadratic, which keeps the cost smooth."""
_CURTAILMENT_PRICE = 1.0
"""Each percent of the PV energy that is given up must buy a percent of the unbalance."""
_LEVER_PRICE = 0.2
"""For each lever moved by 1 pu; so one volt of vreg must buy 0.17 % of the unbalance."""
_LEVER_ROUNDING_PU = 0.001
WINDOW = 1 / 3
"""A quantile is smoothed over the order statistics within this share of its rank."""


@dataclass(frozen=True)
class Cost:
    """The mean total VUF over unity power factor's, plus small prices on kvar, lost kW and moved levers."""

    unity_vuf_pct: float
    kva: np.ndarray
    sun_kw: float
    """The mean that the sun offers all inverters together."""
    levers: Sequence[Lever]

    @property
    def per_curtailed_kw(self) -> float:
        return _CURTAILMENT_PRICE / max(self.sun_kw, 1e-9)

    def of_kvar(self, kvar: np.ndarray) -> tuple[float, np.ndarray]:
        """The price of kvar (samples × inverters), and its gradient."""
        rounding = (_KVAR_ROUNDING * self.kva).astype(kvar.dtype)
        size, price = np.sqrt(kvar * kvar + rounding * rounding), _KVAR_PRICE / float(self.kva.sum())
        excess = float(size.sum(dtype=float)) / len(kvar) - float(rounding.sum(dtype=float))
        return price * excess, price / len(kvar) * kvar / size

    def of_levers(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        per_unit = np.array([lever.per_unit for lever in self.levers])
        moved = (values - [lever.was for lever in self.levers]) / per_unit
        size = np.hypot(moved, _LEVER_ROUNDING_PU)
        return _LEVER_PRICE * float((size - _LEVER_ROUNDING_PU).sum()), _LEVER_PRICE * moved / size / per_unit


@dataclass(frozen=True)
class Tails:
    """The worst samples of each limit in one period, and the rank of the one that must be within it."""

    worst: Ranked
    critical: np.ndarray

    @property
    def excess(self) -> np.ndarray:
        return self.worst.at(self.critical)


@dataclass(frozen=True)
class Constraints:
    """Each period is held to `chance` on its own samples."""

    limits: VoltageLimits
    chance: ChanceConstraint
    time: pd.DatetimeIndex
    period: np.ndarray

    @cached_property
    def rows(self) -> list[np.ndarray]:
        """The samples of each period."""
        return [np.flatnonzero(self.period == i) for i in range(self.period.max() + 1)]

    @cached_property
    def _days(self) -> list[np.ndarray]:
        return [pd.factorize(self.time[rows].normalize())[0] for rows in self.rows]

    def tails(self, voltage_pu: np.ndarray, binding: np.ndarray) -> list[Tails]:
        """By period, from voltages (nodes × samples) and which limits are `binding` (periods × limits)."""
        found = []
        for rows, day, held in zip(self.rows, self._days, binding, strict=True):
            most, excess = self.chance.most(len(rows)), self._excess(voltage_pu, rows)
            worst = ranked(excess, most + 2 + int(WINDOW * most))
            critical = self.chance.critical_ranks(Ranked(*(part[: most + 1] for part in worst)), day, held)
            found.append(Tails(Ranked(worst.values, rows[worst.rows]), critical))
        return found

    def standings(self, voltage_pu: np.ndarray, binding: np.ndarray) -> list[Standing]:
        found = []
        for rows, day, tails in zip(self.rows, self._days, self.tails(voltage_pu, binding), strict=True):
            broken = self._excess(voltage_pu, rows) > 0
            broken = np.atleast_2d(broken.any(axis=0)) if self.chance.joint else broken
            counts = np.add.reduceat(broken, np.flatnonzero(np.diff(day, prepend=-1)), axis=1, dtype=np.int32)
            risk = float(self.chance.risk(counts.T, np.bincount(day)).max())
            found.append(Standing(risk <= self.chance.eps, risk, tails.excess))
        return found

    def _excess(self, voltage_pu: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """limits × samples. A sample with no power flow is infinitely far beyond every limit."""
        own = voltage_pu if len(rows) == voltage_pu.shape[1] else voltage_pu[:, rows]
        excess = np.ascontiguousarray(self.limits.excess(own.T).T)
        excess[:, np.isnan(own[0])] = np.inf
        return excess
