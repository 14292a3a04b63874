"""The rules by which inverters decide what kvar to ask of themselves. Positive kvar is injected."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from cosim.data.curves import Curves
from cosim.data.own_settings import AsFiled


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

    @cached_property
    def kvar_per_kw(self) -> np.ndarray:
        return np.sqrt(1 - self.pf**2) / self.pf

    def request(self, inverters: pd.DataFrame, kw: np.ndarray) -> np.ndarray:
        """Where kvar has priority, kW and kvar are cut back together, so that the power factor holds."""
        most_kw = np.where(
            inverters["kvar_priority"], np.abs(self.pf) * inverters["kva"].to_numpy(float), np.inf
        )
        return np.minimum(kw, most_kw) * self.kvar_per_kw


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


InverterRule = FixedKvar | PowerFactor | WattVar | VoltVar | AsFiled
