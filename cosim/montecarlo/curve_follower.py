"""Settle inverters on their Volt-VAR curves. OpenDSS's own InvControl is slow, and can crash."""

import numpy as np

from cosim.data.network import Sensors
from cosim.data.rules import Curves
from cosim.opendss.edits import TOLERANCE_PU
from cosim.opendss.fast import FastEngine

_SETTLED = 5e-4
"""Of its kVA: how near to its curve an inverter must come."""
_FAR = 0.01
"""While an inverter is further than this from its curve, a rough power flow shows the way as well."""
_ROUGH_PU = 1e-3
_MOST_CURVE_STEPS = 60
_MOST_CONTROL_STEPS = 500


class Unsettled(Exception):
    """The inverters keep moving along their curves."""


class CurveFollower:
    """For consecutive samples on one engine. `sensors` are numbered as that engine's voltages are."""

    def __init__(self, fast: FastEngine, sensors: Sensors, kva: np.ndarray, acting: bool) -> None:
        self._fast, self._sensors, self._kva, self._acting = fast, sensors, kva, acting
        self._damping, self._started_far = 1.0, True

    def follow(self, curves: Curves, kvar: np.ndarray) -> bool:
        """Move `kvar` until inverters and regulators rest. Returns False if a power flow fails.

        Inverters act in seconds and regulators in tens of seconds, so the curves settle first.
        """
        for _ in range(_MOST_CONTROL_STEPS):
            if not self._settle(curves, kvar):
                return False
            if not self._acting or self._fast.controls_rest():
                return True
        return False

    def _settle(self, curves: Curves, kvar: np.ndarray) -> bool:
        """Inverters overshoot together, so each step is damped by a factor that a secant finds."""
        fast, last_gap, rough = self._fast, None, self._started_far
        for step in range(_MOST_CURVE_STEPS):
            fast.request(kvar)
            if not fast.power_flow(_ROUGH_PU if rough else TOLERANCE_PU):
                return False
            gap = curves.at(self._sensors.voltage_pu(fast.volts)) - kvar / self._kva
            largest = float(np.maximum.reduce(np.abs(gap), initial=0))
            if step == 0:  # the next sample is likely to start as far off
                self._started_far = largest > _FAR
            if largest < _SETTLED and not rough:
                return True
            rough = largest > _FAR
            if largest < _SETTLED:
                continue
            if last_gap is not None:
                closed = 1 - float(gap.dot(last_gap) / last_gap.dot(last_gap))
                self._damping = min(max(self._damping / max(closed, 0.5), 0.01), 1.0)
            kvar += self._damping * gap * self._kva
            last_gap = gap
        raise Unsettled
