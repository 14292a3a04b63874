"""The band of each node's voltage. The paper's methods hold it, and nodes.csv describes the samples by it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Sides(NamedTuple):
    """Something for the lower limits and for the upper ones, each by node or by inverter."""

    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class VoltageBand:
    """Two limits for each monitored node. An array "by limit" has one entry for each; `sides` labels it.

    An *excess* is how far a voltage is beyond a limit, in pu. It is negative within it, on either side.
    A *margin* moves a limit inward.
    """

    v_min: np.ndarray
    v_max: np.ndarray
    """Both are by node."""
    nodes: tuple[str, ...]

    def __len__(self) -> int:
        return 2 * len(self.nodes)

    def by_limit(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return np.concatenate([lower, upper], axis=-1)

    def sides(self, by_limit: np.ndarray) -> Sides:
        return Sides(*np.split(by_limit, 2, axis=-1))

    def excess(self, voltage_pu: np.ndarray) -> np.ndarray:
        """… × limits, from … × nodes."""
        return self.by_limit(self.v_min - voltage_pu, voltage_pu - self.v_max)

    def voltages(self, excess: np.ndarray) -> Sides:
        """The voltages that have this excess over each limit."""
        lower, upper = self.sides(excess)
        return Sides(self.v_min - lower, self.v_max + upper)

    def tightened(self, margins: np.ndarray) -> Sides:
        return self.voltages(-margins)
