"""The variables of the search, and the boxes that they are kept in."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Choice(NamedTuple):
    """Everything that the method chooses. The same shape holds a gradient, or a reach."""

    inverters: np.ndarray
    """The fleet's settings: parameters × periods × groups."""
    levers: np.ndarray
    """In volts or per unit, as each lever has it."""

    @property
    def flat(self) -> np.ndarray:
        return np.concatenate([self.inverters.ravel(), self.levers])

    def shaped(self, flat: np.ndarray) -> "Choice":
        """Other values, in the shape of this one."""
        return Choice(flat[: self.inverters.size].reshape(self.inverters.shape), flat[self.inverters.size :])

    def distance(self, other: "Choice", reach: np.ndarray) -> float:
        """The largest difference between the two, as a share of the `reach` of each variable."""
        return float(np.max(np.abs(self.flat - other.flat) / np.where(reach > 0, reach, np.inf)))


@dataclass(frozen=True)
class Region:
    low: Choice
    high: Choice

    def nearest(self, flat: np.ndarray) -> Choice:
        return self.low.shaped(np.clip(flat, self.low.flat, self.high.flat))

    def around(self, centre: Choice, reach: np.ndarray) -> "Region":
        return Region(self.nearest(centre.flat - reach), self.nearest(centre.flat + reach))

    def with_settings_of(self, choice: Choice, parameters: tuple[int, ...]) -> "Region":
        """The region with some of the inverters' `parameters` fixed at their values in `choice`."""
        low, high, held = self.low.inverters.copy(), self.high.inverters.copy(), list(parameters)
        low[held] = high[held] = choice.inverters[held]
        return Region(self.low._replace(inverters=low), self.high._replace(inverters=high))

    def holding(self, levers: dict[int, float]) -> "Region":
        low, high = self.low.levers.copy(), self.high.levers.copy()
        low[list(levers)] = high[list(levers)] = list(levers.values())
        return Region(self.low._replace(levers=low), self.high._replace(levers=high))
