"""The settings under which PV is added."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cosim.data.controls import GridSetting
from cosim.data.rules import PowerFactor


@dataclass(frozen=True)
class Strategy:
    """Settings for the feeder and its inverters. The defaults are today's, with new inverters at unity."""

    grid_settings: tuple[GridSetting, ...] = ()
    """The regulator settings and taps that differ from today's."""
    volt_var: bool = False
    """Whether the new inverters follow the default Volt-VAR curve."""
    power_factors: Mapping[str, float] = field(default_factory=dict, hash=False)
    """By phase, for old and new inverters; negative absorbs. If empty, old ones keep today's settings."""

    def rule(self, phases: Sequence[str]) -> PowerFactor:
        """The power factors of some inverters, given the phase of each."""
        return PowerFactor(np.array([self.power_factors.get(phase, 1.0) for phase in phases]))


TODAY, VOLT_VAR = Strategy(), Strategy(volt_var=True)
