"""Profiles of one kind of device, wherever they come from."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
import pandas as pd

from cosim.data.samples import Samples, Wiring


class Origin(StrEnum):
    """What a device follows, as result.json names it."""

    METERS = "meters"
    OWN_SHAPES = "own_shapes"
    SYNTHETIC = "synthetic"
    NOTHING = "nothing"


@dataclass(frozen=True)
class Source:
    """`values` is samples × columns; `wiring` points into it. `description` is shown to the user."""

    values: np.ndarray
    wiring: Wiring
    description: str
    origins: np.ndarray
    """Each device's `Origin`."""
    synthetic: bool
    may_be_totals: bool = False
    """Whether the meters look like running totals. If they are too large, advice to read W would mislead."""

    @classmethod
    def of(cls, origin: Origin, values: np.ndarray, wiring: Wiring, description: str) -> "Source":
        origins = np.where(wiring.column >= 0, origin, Origin.NOTHING)
        return cls(values, wiring, description, origins, origin is Origin.SYNTHETIC)

    @classmethod
    def fixed(cls, time: pd.DatetimeIndex, devices: int) -> "Source":
        no_values = np.empty((len(time), 0))
        return cls.of(Origin.NOTHING, no_values, Wiring.none(devices), "constant, as in the feeder file")

    def times(self, scale: float) -> "Source":
        if scale == 1 or not self.values.size:
            return self
        wiring = self.wiring.scaled(np.full(self.values.shape[1], scale))
        return replace(self, wiring=wiring, description=f"{self.description}, scaled by {scale:g}")

    def filled_from(self, other: "Source") -> "Source":
        """Devices that have no column here take `other`'s."""
        own = self.wiring.column >= 0
        if (other.wiring.column[~own] < 0).all():
            return self
        if not own.any():
            return other
        return Source(
            np.hstack([self.values, other.values]),
            self.wiring.filled_from(other.wiring.shifted(self.values.shape[1])),
            f"{self.description}; for others, {other.description}",
            np.where(own, self.origins, other.origins),
            self.synthetic or other.synthetic,
            self.may_be_totals or other.may_be_totals,
        )


def total_kw(samples: Samples, wiring: Wiring) -> np.ndarray:
    """By sample: the sum over the devices that follow a profile. `wiring` is the loads' or the inverters'."""
    driven = wiring.column >= 0
    return samples.values @ np.bincount(wiring.column[driven], wiring.scale[driven], samples.values.shape[1])
