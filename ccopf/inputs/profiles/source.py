"""Profiles of one kind of device, wherever they come from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosim.data.samples import Wiring


@dataclass(frozen=True)
class Source:
    """`values` is samples × columns; `wiring` points into it. `description` is shown to the user."""

    values: np.ndarray
    wiring: Wiring
    description: str
    synthetic: bool = False

    @classmethod
    def fixed(cls, time: pd.DatetimeIndex, devices: int) -> "Source":
        return cls(np.empty((len(time), 0)), Wiring.none(devices), "constant, as in the feeder file")

    def filled_from(self, other: "Source", what: str) -> "Source":
        """Devices that have no column here take `other`'s."""
        own = self.wiring.column >= 0
        if own.all() or not own.any():
            return self if own.any() else other
        shifted = np.where(other.wiring.column >= 0, other.wiring.column + self.values.shape[1], -1)
        wiring = Wiring(
            np.where(own, self.wiring.column, shifted), np.where(own, self.wiring.scale, other.wiring.scale)
        )
        description = f"{self.description}; {other.description} for {what}"
        return Source(
            np.hstack([self.values, other.values]), wiring, description, self.synthetic or other.synthetic
        )
