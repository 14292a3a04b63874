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
_WINDOW = 1 / 3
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
    """The worst samples of some limits in one period, and the rank of the one that must be within each."""

    limits: np.ndarray
    """Their positions among all limits, rising."""
    worst: Ranked
    critical: np.ndarray

    @property
    def excess(self) -> np.ndarray:
        return self.worst.at(self.critical)

    def windows(self, limits: np.ndarray, size: int) -> np.ndarray:
        """limits × `size`: the samples with a power flow that are ranked around each critical one."""
        columns = np.searchsorted(self.limits, limits)
        critical = self.critical[columns, None]
        ranks = np.round(critical + np.maximum(_WINDOW * critical, 1) * np.linspace(-1, 1, size)).astype(int)
        failed = np.isinf(self.worst.values[:, columns]).sum(axis=0)[:, None]
        return self.worst.rows[np.clip(ranks, failed, len(self.worst.rows) - 1), columns[:, None]]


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

    def tails(self, period: int, limits: np.ndarray, excess: np.ndarray, binding: np.ndarray) -> Tails:
        """From the `excess` of some `limits` in the period, and which of all limits are `binding`."""
        rows = self.rows[period]
        most = self.chance.most(len(rows))
        worst = ranked(excess, most + 2 + int(_WINDOW * most))
        allowed = Ranked(*(part[: most + 1] for part in worst))
        critical = self.chance.critical_ranks(allowed, self._days[period], binding[limits])
        return Tails(limits, Ranked(worst.values, rows[worst.rows]), critical)

    def standings(self, voltage_pu: np.ndarray, binding: np.ndarray) -> list[Standing]:
        """By period, from voltages (samples × nodes) and which limits are `binding` (periods × limits)."""
        found, every = [], np.arange(len(self.limits))
        for period, (rows, day) in enumerate(zip(self.rows, self._days, strict=True)):
            excess = self.excess(every, voltage_pu[rows].T[self.limits.node])
            broken = np.atleast_2d((excess > 0).any(axis=0)) if self.chance.joint else excess > 0
            counts = np.add.reduceat(broken, np.flatnonzero(np.diff(day, prepend=-1)), axis=1, dtype=np.int32)
            risk = float(self.chance.risk(counts.T, np.bincount(day)).max())
            tails = self.tails(period, every, excess, binding[period])
            found.append(Standing(risk <= self.chance.eps, risk, tails.excess))
        return found

    def excess(self, limits: np.ndarray, voltage_pu: np.ndarray) -> np.ndarray:
        """Turn the voltages that some `limits` are for (limits × samples) into their excess, in place.

        A sample with no power flow is infinitely far beyond every limit.
        """
        failed = np.isnan(voltage_pu[0])
        voltage_pu -= self.limits.bound[limits, None]
        voltage_pu *= self.limits.direction[limits, None]
        voltage_pu[:, failed] = np.inf
        return voltage_pu
