"""What the devices do. The Monte Carlo, the exports and every baseline take this one value."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

import numpy as np
import pandas as pd

from cosim.data.inverters import Capability
from cosim.data.moves import Move
from cosim.data.regulators import Regulator, TapChanger
from cosim.data.rules import FixedKvar, InverterRule


class Regulation(StrEnum):
    """Whether regulators and capacitor controls rest, or act on every sample."""

    FROZEN = "frozen"
    ACTIVE = "active"


@dataclass(frozen=True)
class GridSetting:
    """A regulator's set voltage, in volts at its relay, or a transformer's tap, in per unit."""

    device: Regulator | TapChanger
    was: float
    value: float

    @property
    def kind(self) -> Literal["vreg", "tap"]:
        return "vreg" if isinstance(self.device, Regulator) else "tap"


@dataclass(frozen=True)
class Controls:
    rules: tuple[InverterRule, ...]
    """What the inverters are asked for, in each period of the day."""
    starts: tuple[int, ...] = (0,)
    """The minute of the day at which each period starts, rising. The last one runs over midnight."""
    capability: Capability = Capability.FILE
    regulation: Regulation = Regulation.FROZEN
    grid_settings: tuple[GridSetting, ...] = ()
    moves: tuple[Move, ...] = ()

    @classmethod
    def fixed(cls, kvar: np.ndarray, capability: Capability = Capability.FILE) -> "Controls":
        """One kvar for each inverter, all day, with the taps frozen."""
        return cls((FixedKvar(np.asarray(kvar, float)),), capability=capability)

    @property
    def grid_changes(self) -> tuple[GridSetting, ...]:
        """The grid settings that differ from what they were."""
        return tuple(setting for setting in self.grid_settings if setting.value != setting.was)

    def period_of(self, time: pd.Index) -> np.ndarray:
        """The period that each time falls in."""
        if len(self.starts) == 1:
            return np.zeros(len(time), int)
        minute = time.hour * 60 + time.minute
        return (np.searchsorted(self.starts, minute, side="right") - 1) % len(self.starts)
