"""Settle inverters on their Volt-VAR and Volt-Watt curves. OpenDSS's InvControl is slow, and can crash."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from cosim.data.inverters import Capability, kvar_limits
from cosim.data.network import Sensors
from cosim.data.own_settings import AsFiled, VoltWatt
from cosim.data.rules import InverterRule, PowerFactor, VoltVar, WattVar
from cosim.feeder.feeder import Feeder
from cosim.montecarlo.restless import until_at_rest
from cosim.opendss.edits import TOLERANCE_PU
from cosim.opendss.fast import FastEngine

_SETTLED = 5e-4
"""How near to its curve an inverter must come, as a share of its kVA."""
_FAR = 0.01
"""While an inverter is further than this from its curve, a rough power flow shows the way as well."""
_ROUGH_PU = 1e-3
_MOST_CURVE_STEPS = 60

KvarGap = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From the inverters' kvar, their kW and their sun's kW: how far each kvar is from its rule, over the kVA."""


class Unsettled(Exception):
    """The inverters keep moving along their curves."""


def follows_voltage(rule: InverterRule) -> np.ndarray | bool:
    """Whether the kvar does: for all inverters, or for each."""
    return rule.follows_voltage if isinstance(rule, AsFiled) else isinstance(rule, VoltVar)


def needs_following(rule: InverterRule, feeder: Feeder) -> bool:
    return bool(np.any(follows_voltage(rule))) or feeder.own_settings.volt_watt is not None


def volt_watt_sensors(volt_watt: VoltWatt, rule: InverterRule, feeder: Feeder) -> Sensors:
    """One InvControl measures one voltage, so under our Volt-VAR curves Volt-Watt goes by theirs."""
    return feeder.grid.sensors if isinstance(rule, VoltVar) else volt_watt.sensors


class CurveFollower:
    """Follows one rule through consecutive samples. The engine has the feeder's node i at `order[i]`."""

    def __init__(
        self,
        fast: FastEngine,
        order: np.ndarray,
        feeder: Feeder,
        inverters: pd.DataFrame,
        capability: Capability,
        rule: InverterRule,
        acting: bool,
    ) -> None:
        self._inverters = inverters
        self._curve_ends_at_the_limits = isinstance(rule, WattVar) and capability is not Capability.UNLIMITED
        """The Watt-VAR curve that we hand over is cut at the inverter's limits for the kW that the sun
        offers. So the kVA that Volt-Watt frees gives no more kvar."""
        self._fast, self._acting, self._volt_watt = fast, acting, feeder.own_settings.volt_watt
        self._kva = inverters["kva"].to_numpy(float)
        self._kvar_gap = self._kvar_gap_of(rule, inverters, feeder, order)
        self._follows_voltage = follows_voltage(rule)
        self._damping, self._started_far = 1.0, True
        self._last_cut_to_kw = np.full(len(inverters), np.inf)
        """What Volt-Watt has left of each inverter's kW, if it cut any. The next sample starts from there."""
        if self._volt_watt:
            self._sensors = volt_watt_sensors(self._volt_watt, rule, feeder).renumbered(order)

    def follow(self, kvar: np.ndarray, kvar_before: np.ndarray, kw: np.ndarray, sun_kw: np.ndarray) -> bool:
        """Move `kvar` and `kw` until inverters and regulators rest. Returns False if a power flow fails.

        Both come as they would be with no regard to voltage, and start from where the last sample left them.
        Inverters act in seconds and regulators in tens of seconds, so the curves settle first.
        """
        np.copyto(kvar, kvar_before, where=self._follows_voltage)
        most_kw = kw.copy()
        if self._curve_ends_at_the_limits:
            kvar = kvar.clip(*kvar_limits(self._inverters, most_kw))
        np.minimum(kw, self._last_cut_to_kw, out=kw)
        settle = partial(self._settle, kvar, kw, most_kw, sun_kw)
        return until_at_rest(self._fast, settle) if self._acting else settle()

    def _settle(self, kvar: np.ndarray, kw: np.ndarray, most_kw: np.ndarray, sun_kw: np.ndarray) -> bool:
        """Inverters overshoot together, so each step is damped by a factor that a secant finds.

        `gap` is how far each inverter's kvar is from its curve, and then each one's kW, if Volt-Watt acts.
        """
        fast, last_gap, rough, count = self._fast, None, self._started_far, len(kvar)
        for step in range(_MOST_CURVE_STEPS):
            fast.request(kvar)
            if self._volt_watt:
                fast.dim(np.divide(kw, sun_kw, out=np.ones(count), where=kw < most_kw))
            if not fast.power_flow(_ROUGH_PU if rough else TOLERANCE_PU):
                return False
            gap = self._kvar_gap(kvar, kw, sun_kw)
            if self._volt_watt:
                limit_kw = self._volt_watt.limit_kw(sun_kw, self._sensors.voltage_pu(fast.volts))
                self._last_cut_to_kw = np.where(limit_kw < most_kw, kw, np.inf)
                gap = np.append(gap, (np.minimum(limit_kw, most_kw) - kw) / self._kva)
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
            kvar += self._damping * gap[:count] * self._kva
            if self._volt_watt:
                kw += self._damping * gap[count:] * self._kva
                np.maximum(kw, 0, out=kw)  # a cut to nothing may be rounded to just below it
            last_gap = gap
        raise Unsettled

    def _kvar_gap_of(
        self, rule: InverterRule, inverters: pd.DataFrame, feeder: Feeder, order: np.ndarray
    ) -> KvarGap:
        volts, kva = self._fast.volts, self._kva
        sensors = feeder.own_settings.sensors if isinstance(rule, AsFiled) else feeder.grid.sensors
        sensors = sensors.renumbered(order)
        if isinstance(rule, VoltVar):
            return lambda kvar, kw, sun_kw: rule.curves.at(sensors.voltage_pu(volts)) - kvar / kva
        if isinstance(rule, AsFiled):
            return lambda kvar, kw, sun_kw: (rule.wanted(sun_kw, kw, sensors.voltage_pu(volts)) - kvar) / kva
        if isinstance(rule, PowerFactor):
            most_kw = inverters["max_kw"].to_numpy(float)
            most_kvar = np.abs(rule.request(inverters, most_kw))
            return lambda kvar, kw, sun_kw: ((rule.kvar_per_kw * kw).clip(-most_kvar, most_kvar) - kvar) / kva
        # A Watt-VAR curve goes by the kW that the sun offers, as OpenDSS's does.
        return lambda kvar, kw, sun_kw: np.zeros(len(kva))
