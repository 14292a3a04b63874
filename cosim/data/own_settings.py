"""What a feeder file tells its own inverters to do: power factors, kvar and the curves of its InvControls.

Each array is by inverter. The arithmetic is OpenDSS's, with every control taken as settled.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from cosim.data.curves import Curves
from cosim.data.network import Sensors

_NUDGE_PU = 1e-4
_STEPS_ALONG_A_WATT_VAR_CURVE = 8


@dataclass(frozen=True)
class AsFiled:
    """The rule under which each inverter gives the kvar that the feeder file asks of it."""

    mode: ClassVar[str] = "as_filed"
    kvar: np.ndarray
    kvar_per_kw: np.ndarray
    """These two count where no control sets the kvar."""
    control_mode: np.ndarray
    """Of the control that does: voltvar, wattvar or wattpf; or else empty."""
    curves: Curves
    of_the_spare_kva: np.ndarray
    """Whether the curve is in per unit of the kvar that the kW leaves room for, not of the kvar limits."""
    ratings: dict[str, np.ndarray]
    """Those columns of the feeder's table of inverters that the curves are scaled by."""

    @cached_property
    def follows_voltage(self) -> np.ndarray:
        return self.control_mode == "voltvar"

    def wanted(self, sun_kw: np.ndarray, kw: np.ndarray, sensed_pu: np.ndarray) -> np.ndarray:
        """The kvar (… × inverters), where the panels offer `sun_kw` and the inverters may give `kw`."""
        kvar = self.kvar + self.kvar_per_kw * kw
        for mode, is_in_mode in self._modes.items():
            if mode == "voltvar":
                of_mode = self._in_kvar(self.curves.at(sensed_pu), kw)
            elif mode == "wattvar":
                of_mode = self._on_watt_var_curves(sun_kw, kw)
            else:
                of_mode = self._on_watt_pf_curves(sun_kw, kw)
            kvar = np.where(is_in_mode, of_mode, kvar)
        return kvar

    @cached_property
    def _modes(self) -> dict[str, np.ndarray]:
        return {mode: self.control_mode == mode for mode in set(self.control_mode.tolist()) - {""}}

    def _in_kvar(self, per_unit: np.ndarray, kw: np.ndarray) -> np.ndarray:
        limit = np.where(per_unit > 0, self.ratings["max_kvar"], self.ratings["max_absorbed_kvar"])
        return per_unit.clip(-1, 1) * np.where(self.of_the_spare_kva, self._beside(kw), limit)

    def _beside(self, power: np.ndarray) -> np.ndarray:
        """The kvar that the kVA leaves beside some kW, or the other way round."""
        return np.sqrt(np.maximum(self.ratings["kva"] ** 2 - power**2, 0))

    def _on_watt_var_curves(self, sun_kw: np.ndarray, kw: np.ndarray) -> np.ndarray:
        """An inverter follows its curve only as far as its kVA allows."""
        base_kw = np.maximum(np.minimum(self.ratings["kva"], self.ratings["pmpp_kw"]), 1e-9)
        offered = along = sun_kw * self.ratings["pmpp_share"]
        for _ in range(_STEPS_ALONG_A_WATT_VAR_CURVE):
            kvar = self._in_kvar(self.curves.at(along / base_kw), kw)
            along = (along + np.minimum(offered, self._beside(kvar))) / 2
        return kvar

    def _on_watt_pf_curves(self, sun_kw: np.ndarray, kw: np.ndarray) -> np.ndarray:
        offered = sun_kw * self.ratings["pmpp_share"]
        pf = self.curves.at(offered / np.maximum(self.ratings["pmpp_kw"], 1e-9))
        size = np.abs(pf).clip(1e-6, 1)
        of_kw = np.where(self.ratings["filed_watt_priority"], kw, offered)
        return of_kw * np.sqrt(1 - size**2) / size * np.sign(pf)


@dataclass(frozen=True)
class VoltWatt:
    """The most kW that each inverter may give, against its voltage. It acts under any rule for kvar."""

    curves: Curves
    base_kw: np.ndarray
    """What 1 on the curve stands for; NaN for all that the panels offer."""
    sensors: Sensors

    def limit_kw(self, sun_kw: np.ndarray, sensed_pu: np.ndarray) -> np.ndarray:
        return self.curves.at(sensed_pu).clip(0, 1) * np.where(np.isnan(self.base_kw), sun_kw, self.base_kw)

    def kw_per_pu(self, sun_kw: np.ndarray, sensed_pu: np.ndarray) -> np.ndarray:
        """How fast the limit falls as the voltage rises."""
        below, above = (self.limit_kw(sun_kw, sensed_pu + nudge) for nudge in (-_NUDGE_PU, _NUDGE_PU))
        return (below - above) / (2 * _NUDGE_PU)
