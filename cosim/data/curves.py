"""Piecewise-linear curves, as inverters follow them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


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
