"""The rules by which inverters decide what kvar to ask of themselves. Positive kvar is injected."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Curves:
    """A piecewise-linear curve for each inverter, level beyond its ends. Both are points × inverters."""

    x: np.ndarray
    y: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        """Each curve's value at its own x (… × inverters)."""
        starts = self.x[:-1]
        along = np.minimum(np.maximum(x[..., None, :], starts), self.x[1:]) - starts
        return self.y[0] + np.add.reduce(self.slopes * along, -2)

    @cached_property
    def slopes(self) -> np.ndarray:
        """segments × inverters"""
        width = np.diff(self.x, axis=0)
        return np.diff(self.y, axis=0) / np.where(width > 0, width, np.inf)


@dataclass(frozen=True)
class FixedKvar:
    mode: ClassVar[str] = "kvar"
    kvar: np.ndarray

    def request(self, inverters: pd.DataFrame, kw: np.ndarray) -> np.ndarray:
        """The kvar asked for when the sun offers `kw` (… × inverters)."""
        return np.broadcast_to(self.kvar, kw.shape)


@dataclass(frozen=True)
class PowerFactor:
    mode: ClassVar[str] = "pf"
    pf: np.ndarray
    """Positive if it injects."""

    def request(self, inverters: pd.DataFrame, kw: np.ndarray) -> np.ndarray:
        """Where kvar has priority, kW and kvar are cut back together, so that the power factor holds."""
        most_kw = np.where(
            inverters["kvar_priority"], np.abs(self.pf) * inverters["kva"].to_numpy(float), np.inf
        )
        return np.minimum(kw, most_kw) * np.sqrt(1 - self.pf**2) / self.pf


@dataclass(frozen=True)
class WattVar:
    """kvar in per unit of kVA, against kW in per unit of the rated kW."""

    mode: ClassVar[str] = "watt_var"
    curves: Curves

    def request(self, inverters: pd.DataFrame, kw: np.ndarray) -> np.ndarray:
        share = kw / np.maximum(inverters["max_kw"].to_numpy(float), 1e-9)
        return inverters["kva"].to_numpy(float) * self.followed(inverters).at(share)

    def followed(self, inverters: pd.DataFrame) -> Curves:
        """Where kvar has priority, an inverter follows its curve only as far as its kVA allows."""
        if not inverters["kvar_priority"].any():
            return self.curves
        rated = inverters["max_kw"].to_numpy(float) / inverters["kva"].to_numpy(float)
        most = inverters["max_kvar"].to_numpy(float) / inverters["kva"].to_numpy(float)
        within, beyond = np.zeros(len(rated)), np.ones(len(rated))
        for _ in range(30):
            middle = (within + beyond) / 2
            fits = np.hypot(middle * rated, np.clip(self.curves.at(middle), -most, most)) <= 1
            within, beyond = np.where(fits, middle, within), np.where(fits, beyond, middle)
        corners = np.minimum(self.curves.x, beyond)
        return Curves(corners, self.curves.at(corners))


@dataclass(frozen=True)
class VoltVar:
    """kvar in per unit of kVA, against the voltage in per unit of the inverter's own rating."""

    mode: ClassVar[str] = "volt_var"
    curves: Curves
    vref: np.ndarray
    """The voltage that IEEE 1547 measures a curve's points from. It does not shift them here."""

    @classmethod
    def default(cls, inverters: int) -> "VoltVar":
        """The default curve of IEEE 1547-2018, category B."""
        points = np.array([[0.92, 0.98, 1.02, 1.08], [0.44, 0.0, 0.0, -0.44]])
        return cls(Curves(*np.repeat(points[:, :, None], inverters, axis=2)), np.ones(inverters))


InverterRule = FixedKvar | PowerFactor | WattVar | VoltVar
