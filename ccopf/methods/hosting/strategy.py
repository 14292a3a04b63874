"""The settings under which PV is added."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cosim.data.controls import GridSetting
from cosim.data.rules import PowerFactor


@dataclass(frozen=True)
class Strategy:
    """With its defaults it is today's: the feeder as filed, and new inverters at unity power factor."""

    grid_settings: tuple[GridSetting, ...] = ()
    """The regulator settings and taps that differ from today's."""
    volt_var: bool = False
    """Whether the new inverters follow the default Volt-VAR curve."""
    power_factors: Mapping[str, float] = field(default_factory=dict)
    """By phase, for every inverter, old and new; negative absorbs. With none, old ones stay as filed."""

    def rule(self, phases: Sequence[str]) -> PowerFactor:
        """For inverters on these phases."""
        return PowerFactor(np.array([self.power_factors.get(phase, 1.0) for phase in phases]))


TODAY, VOLT_VAR = Strategy(), Strategy(volt_var=True)
