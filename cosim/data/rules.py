"""The rules by which inverters decide what kvar to ask of themselves. Positive kvar is injected."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Curves:
    """A piecewise-linear curve for each inverter, level beyond its ends. Both are points × inverters."""

    x: np.ndarray
    y: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        """Each curve's value at its own x (… × inverters)."""
        along = np.minimum(np.maximum(x[..., None, :], self.x[:-1]), self.x[1:]) - self.x[:-1]
        return self.y[0] + (self.slopes * along).sum(axis=-2)

    @cached_property
    def slopes(self) -> np.ndarray:
        """segments × inverters"""
        width = np.diff(self.x, axis=0)
        return np.diff(self.y, axis=0) / np.where(width > 0, width, np.inf)


@dataclass(frozen=True)
class FixedKvar:
    kvar: np.ndarray

    def request(self, inverters: pd.DataFrame, kw: np.ndarray) -> np.ndarray:
        """The kvar asked for beside `kw` (… × inverters)."""
        return np.broadcast_to(self.kvar, kw.shape)


@dataclass(frozen=True)
class VoltVar:
    """kvar in per unit of kVA, against the voltage in per unit of the inverter's own rating."""

    curves: Curves

    @classmethod
    def default(cls, inverters: int) -> "VoltVar":
        """The default curve of IEEE 1547-2018, category B."""
        points = np.array([[0.92, 0.98, 1.02, 1.08], [0.44, 0.0, 0.0, -0.44]])
        return cls(Curves(*np.repeat(points[:, :, None], inverters, axis=2)))


InverterRule = FixedKvar | VoltVar
