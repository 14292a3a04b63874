"""The feeder as it runs today, which every change is measured against."""

from dataclasses import replace

import numpy as np

from cosim import Feeder
from cosim.data.controls import Controls
from cosim.data.inverters import Capability
from cosim.data.rules import FixedKvar


def at_unity(feeder: Feeder, controls: Controls) -> Controls:
    """The same, but no inverter gives kvar."""
    return replace(controls, rules=(FixedKvar(np.zeros(len(feeder.inverters))),) * len(controls.starts))


def as_filed(feeder: Feeder, controls: Controls) -> Controls:
    """The same, but the inverters do as the feeder file tells them."""
    if not feeder.own_settings.differ_from_unity:
        return at_unity(feeder, controls)
    rules = (feeder.own_settings.rule,) * len(controls.starts)
    return replace(controls, rules=rules, capability=Capability.AS_FILED)
