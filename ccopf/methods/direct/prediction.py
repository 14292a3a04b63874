"""Predict each sample under other settings: what OpenDSS gave, plus sensitivities × the change.

The change in kvar is that of the rule, limited as that very sample limits it. So capping needs no
approximation, and the prediction is exact at the settings that OpenDSS ran.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from ccopf.methods.direct.choice import Choice
from ccopf.methods.direct.fleet import Fleet
from ccopf.methods.direct.linear_model import FLOAT, LinearModel, TapAnswer
from cosim.data.inverters import curtailed_kw

_DAMPING = 0.7
_CURVE_STEPS = 5
"""Volt-VAR closes a loop. With a gain of up to 0.9, each damped step leaves a third of the error."""


class PredictedChange(NamedTuple):
    kvar: np.ndarray
    """samples × inverters, as delivered"""
    causes: np.ndarray
    """samples × the linear model's causes: how much each has changed."""
    gradient: Callable[[np.ndarray | int, np.ndarray], Choice]
    """Turns the gradients of some cost by `kvar` and by `causes` into that by the choice."""


@dataclass(frozen=True)
class KnownSamples:
    """What is known of each sample. All but `period` are samples × inverters."""

    period: np.ndarray
    sun_kw: np.ndarray
    """What Volt-Watt has left of it."""
    least_kvar: np.ndarray
    most_kvar: np.ndarray
    kvar: np.ndarray
    """As OpenDSS delivered it."""
    curtailed_kw: np.ndarray
    """What that kvar costs, if it has priority."""
    cut_kw: np.ndarray
    cut_kw_per_pu: np.ndarray
    """What Volt-Watt took, and how it answers a rise of the voltage. Without it they have no columns."""
    along_curve: np.ndarray
    """The voltage that OpenDSS sensed, or the kW in per unit: whichever the curves are against."""
    guess: np.ndarray
    """The kvar from which Volt-VAR's loop starts."""


@dataclass(frozen=True)
class SamplePredictor:
    """Predicts each sample under other settings, from a run in OpenDSS with the lever values `levers`."""

    model: LinearModel
    fleet: Fleet
    levers: np.ndarray
    seen: KnownSamples
    taps: TapAnswer

    def take(self, rows: np.ndarray, guess: np.ndarray) -> "SamplePredictor":
        """The predictor of some `rows`. `guess` is every sample's kvar at a choice near those to come."""
        seen = replace(self.seen, guess=guess)
        seen = KnownSamples(*(getattr(seen, field.name)[rows] for field in fields(KnownSamples)))
        return replace(self, seen=seen, taps=self.taps.take(rows))

    def at(self, choice: Choice) -> PredictedChange:
        seen, closed_loop = self.seen, self.fleet.mode.against_voltage
        x, y, by_points = self.fleet.points(choice.inverters)
        curves = _SampledCurves(x, y * self.model.kva, seen.period)
        by_levers = np.einsum("stl,l->st", self.taps.per_lever, (choice.levers - self.levers).astype(FLOAT))

        kvar, along = seen.guess, seen.along_curve
        for _ in range(_CURVE_STEPS if closed_loop else 1):
            if closed_loop:
                along = seen.along_curve + self._causes(kvar, by_levers) @ self.model.sensed
            requested = curves.at(along)
            limited = np.minimum(np.maximum(requested, seen.least_kvar), seen.most_kvar)
            kvar = kvar + _DAMPING * (limited - kvar) if closed_loop else limited

        causes = self._causes(kvar, by_levers)
        if seen.cut_kw.size:  # Volt-Watt answers, but can give back no more than it took
            restored_kw = np.minimum(-seen.cut_kw_per_pu * (causes @ self.model.sensed), seen.cut_kw)
            causes = self._causes(kvar, by_levers, restored_kw)

        def gradient(by_kvar: np.ndarray | int, by_causes: np.ndarray) -> Choice:
            if seen.cut_kw.size:
                by_restored = self._by_powers(by_causes)[:, kvar.shape[1] :] * (restored_kw < seen.cut_kw)
                by_causes = by_causes - (by_restored * seen.cut_kw_per_pu) @ self.model.sensed.T
            # At night an inverter may have no range at all, and then a request of 0 is not free to move.
            is_free = (limited == requested) & (seen.least_kvar < seen.most_kvar)
            direct = by_request = (by_kvar + self._by_kvar(by_causes, kvar)) * is_free
            if closed_loop:  # the adjoint of the loop, by the same damped steps
                slope = curves.slope(along)
                for _ in range(_CURVE_STEPS):
                    through_voltage = (by_request * slope) @ self.model.sensed.T
                    again = direct + self._by_kvar(through_voltage, kvar) * is_free
                    by_request = by_request + _DAMPING * (again - by_request)
                by_causes = by_causes + through_voltage
            by_x, by_y = curves.gradient(along, by_request)
            by_taps = by_causes[:, self.model.powers :]
            return Choice(
                by_points(by_x, by_y * self.model.kva), np.einsum("stl,st->l", self.taps.per_lever, by_taps)
            )

        return PredictedChange(kvar, causes, gradient)

    def _causes(
        self, kvar: np.ndarray, taps_by_levers: np.ndarray, restored_kw: np.ndarray | int = 0
    ) -> np.ndarray:
        model, seen, inverters = self.model, self.seen, kvar.shape[1]
        causes = np.empty((len(kvar), model.powers + len(model.changers)), FLOAT)
        np.subtract(kvar, seen.kvar, out=causes[:, :inverters])
        causes[:, inverters : model.powers] = restored_kw
        if model.kvar_priority:
            curtailed = curtailed_kw(model.kva.astype(FLOAT), seen.sun_kw, kvar)
            causes[:, inverters : model.powers] += seen.curtailed_kw - curtailed
        causes[:, model.powers :] = taps_by_levers
        if model.acting:
            relay_volts = causes[:, : model.powers] @ model.relays
            causes[:, model.powers :] += np.einsum("str,sr->st", self.taps.per_relay_volt, relay_volts)
        return causes

    def _by_powers(self, by_causes: np.ndarray) -> np.ndarray:
        """The gradient by each kvar and kW, with the regulators' answer to them."""
        model = self.model
        by_powers = by_causes[:, : model.powers]
        if model.acting:
            by_relays = np.einsum("str,st->sr", self.taps.per_relay_volt, by_causes[:, model.powers :])
            by_powers = by_powers + by_relays @ model.relays.T
        return by_powers

    def _by_kvar(self, by_causes: np.ndarray, kvar: np.ndarray) -> np.ndarray:
        """The adjoint of `_causes`."""
        model, inverters, by_powers = self.model, kvar.shape[1], self._by_powers(by_causes)
        if not model.kvar_priority:
            return by_powers[:, :inverters]
        most_kw = np.sqrt(model.kva.astype(FLOAT) ** 2 - kvar**2)
        return (
            by_powers[:, :inverters]
            - by_powers[:, inverters:] * (most_kw < self.seen.sun_kw) * kvar / most_kw
        )


class _SampledCurves:
    """Curves (points × periods × inverters) as each sample has them, with their derivatives."""

    def __init__(self, x: np.ndarray, y: np.ndarray, period: np.ndarray) -> None:
        self._period, self._shape = period, x.shape
        x, y = x.astype(FLOAT), y.astype(FLOAT)
        if x.shape[1] > 1:  # the curves of a single period are left to broadcast
            x, y = x[:, period], y[:, period]
        self._x, self._y, self._per_width, self._rise = x, y, 1 / (x[1:] - x[:-1]), y[1:] - y[:-1]

    def at(self, along: np.ndarray) -> np.ndarray:
        return sum(
            (rise * share for rise, share in zip(self._rise, self._shares(along), strict=True)), self._y[0]
        )

    def slope(self, along: np.ndarray) -> np.ndarray:
        segments = zip(self._rise * self._per_width, self._shares(along), strict=True)
        return sum((slope * ((share > 0) & (share < 1)) for slope, share in segments), np.zeros_like(along))

    def gradient(self, along: np.ndarray, by_value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By the points' x and y."""
        in_period = (self._period == np.arange(self._shape[1])[:, None]).astype(FLOAT)
        by_x, by_y = np.zeros((2, *self._shape))
        by_y[0] = in_period @ by_value
        for k, share in enumerate(self._shares(along)):
            by_rise = in_period @ (by_value * share)
            by_y[k], by_y[k + 1] = by_y[k] - by_rise, by_rise
            on_slope = by_value * ((share > 0) & (share < 1)) * (self._rise[k] * self._per_width[k])
            by_end = in_period @ (on_slope * share)
            by_x[k], by_x[k + 1] = by_x[k] + by_end - in_period @ on_slope, -by_end
        return by_x, by_y

    def _shares(self, along: np.ndarray) -> list[np.ndarray]:
        """How much of each segment lies to the left."""
        return [((along - x) * scale).clip(0, 1) for x, scale in zip(self._x, self._per_width, strict=False)]
