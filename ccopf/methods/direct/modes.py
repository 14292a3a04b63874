"""Each mode as a few parameters in a box, within which its settings keep to IEEE 1547's ranges.

To the prediction every mode is a piecewise-linear curve of kvar, in per unit of kVA: against the sensed
voltage for Volt-VAR, and otherwise against kW in per unit of rated kW. Parameters are arrays
(parameters × …) in per unit. Ranges stop one step short of the standard's, so that no rounding leaves them.
"""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from ccopf.evaluation.band import Sides
from ccopf.inputs.rule_columns import LEAST_PF
from cosim.data.curves import Curves
from cosim.data.rules import FixedKvar, InverterRule, PowerFactor, VoltVar, WattVar

STEP_PU = 0.001
"""Devices take settings in steps of 0.1 %."""
_NUDGE = 1e-6


def rounded(values: np.ndarray) -> np.ndarray:
    return np.round(values, 3) + 0.0


class Mode(ABC):
    against_voltage = False
    placing: tuple[int, ...] = ()
    """The parameters that place the curve's corners along its axis."""
    unit: float | tuple[float, ...] = 1.0
    """The change in each parameter that does about as much as 1 pu of kvar."""

    def __init__(self, inverters: pd.DataFrame) -> None:
        self.kva = inverters["kva"].to_numpy(float)
        self.rated = inverters["max_kw"].to_numpy(float) / self.kva
        """The rated kW, in per unit of kVA."""
        self.kvar_priority = bool(inverters["kvar_priority"].any())
        self.most_kvar = Sides(
            *(
                sign * np.minimum(inverters[key].to_numpy(float) / self.kva, 1)
                for sign, key in ((-1, "max_absorbed_kvar"), (1, "max_kvar"))
            )
        )
        """In per unit of kVA."""

    @abstractmethod
    def bounds(self, reached: Sides) -> Sides:
        """Each is parameters × inverters. `reached` is the most kvar that any sample allows, in per unit."""

    @abstractmethod
    def holding(self, kvar: np.ndarray) -> np.ndarray:
        """The parameters that come nearest to a fixed `kvar`, in per unit."""

    @abstractmethod
    def points(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curves' x and y, each points × … × inverters."""

    @abstractmethod
    def rule(self, parameters: np.ndarray) -> InverterRule:
        """From parameters × inverters."""

    def gradient(self, parameters: np.ndarray, by_x: np.ndarray, by_y: np.ndarray) -> np.ndarray:
        """The gradient by the parameters, from those by the `points`, by finite differences."""
        nudges = _NUDGE * np.eye(len(parameters))[:, :, None, None]
        (x_up, y_up), (x_down, y_down) = (self.points(parameters[:, None] + s * nudges) for s in (1, -1))
        slopes = (x_up - x_down) * by_x[:, None] + (y_up - y_down) * by_y[:, None]
        return slopes.sum(axis=0) / (2 * _NUDGE)

    def published(self, parameters: np.ndarray) -> np.ndarray:
        """The nearest that a device takes."""
        return rounded(parameters)


class KvarMode(Mode):
    def bounds(self, reached: Sides) -> Sides:
        """Past an inverter's greatest limit nothing changes, so a search that went there would stick."""
        return Sides(reached.lower[None], reached.upper[None])

    def holding(self, kvar: np.ndarray) -> np.ndarray:
        return kvar[None]

    def points(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(parameters.shape), parameters

    def gradient(self, parameters: np.ndarray, by_x: np.ndarray, by_y: np.ndarray) -> np.ndarray:
        return by_y

    def rule(self, parameters: np.ndarray) -> InverterRule:
        return FixedKvar((parameters[0] * self.kva).round(9) + 0.0)


class PowerFactorMode(Mode):
    """Its parameter is tan φ: kvar over kW."""

    def bounds(self, reached: Sides) -> Sides:
        most = np.full((1, len(self.kva)), np.tan(np.arccos(LEAST_PF - STEP_PU / 4)))
        return Sides(-most, most)

    def holding(self, kvar: np.ndarray) -> np.ndarray:
        return np.zeros_like(kvar)[None]

    def points(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (tangent,) = parameters
        full = np.ones_like(tangent)
        if self.kvar_priority:  # the kW is cut back from where the line meets the kVA limit
            full = np.minimum(full, 1 / np.maximum(self.rated * np.hypot(1, tangent), 1e-9))
        return np.array([0 * full, full]), np.array([0 * full, tangent * full * self.rated])

    def rule(self, parameters: np.ndarray) -> InverterRule:
        pf = rounded(1 / np.hypot(1, parameters[0]))
        return PowerFactor(np.where((parameters[0] < 0) & (pf < 1), -pf, pf))

    def published(self, parameters: np.ndarray) -> np.ndarray:
        return np.sign(parameters) * np.tan(np.arccos(rounded(1 / np.hypot(1, parameters))))


class WattVarMode(Mode):
    """Its parameters are P1, P2, P3, Q1, Q2 and Q3."""

    placing = (0, 1, 2)
    _GAP = 0.1 + STEP_PU

    def bounds(self, reached: Sides) -> Sides:
        # Devices differ in how they follow a slope beyond the kVA limit, so the curve is level by then.
        last = np.full(len(self.kva), 1.0)
        if self.kvar_priority:
            last = np.minimum(last, np.sqrt(1 - self.most_kvar.upper**2) / np.maximum(self.rated, 1e-9))
        first = np.ones(len(self.kva))
        low = [0.05 * first, 0.4 * first, 0.5 * first, *[self.most_kvar.lower] * 3]
        high = [0.7 * first, np.minimum(0.8, last - self._GAP), last, *[self.most_kvar.upper] * 3]
        return Sides(np.array(low), np.array(high))

    def holding(self, kvar: np.ndarray) -> np.ndarray:
        return np.array([np.full_like(kvar, p) for p in (0.2, 0.5, 0.85)] + [kvar] * 3)

    def points(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p1, p2, p3 = parameters[:3]
        return np.array([np.minimum(p1, p2 - self._GAP), p2, np.maximum(p3, p2 + self._GAP)]), parameters[3:]

    def rule(self, parameters: np.ndarray) -> InverterRule:
        return WattVar(Curves(*map(rounded, self.points(parameters))))


class VoltVarMode(Mode):
    """Its parameters are VRef; the widths from VRef to V2 and V3, from V2 to V1 and from V3 to V4; Q2; and
    how far the kvar falls from Q2 to Q3, beyond that to Q4, and from Q1 to Q2. So the curve never rises.
    """

    against_voltage = True
    placing = (0, 1, 2, 3)
    unit = (0.1, 0.1, 0.2, 0.2, 1.0, 1.0, 1.0, 1.0)
    _WIDTHS = ((0.95, 1.05), (0.005, 0.03 - STEP_PU), (0.02 + STEP_PU, 0.15), (0.02 + STEP_PU, 0.15))

    def __init__(self, inverters: pd.DataFrame) -> None:
        super().__init__(inverters)
        # One level for all, so that inverters which share parameters share a curve.
        self._most = (
            np.floor(max(self.most_kvar.upper.max(), -self.most_kvar.lower.min()) / STEP_PU + 1e-6) * STEP_PU
        )

    def bounds(self, reached: Sides) -> Sides:
        ranges = np.array([*self._WIDTHS, (-self._most, self._most), *[(0, 2 * self._most)] * 3])
        return Sides(*np.repeat(ranges.T[:, :, None], len(self.kva), axis=2))

    def holding(self, kvar: np.ndarray) -> np.ndarray:
        """The standard asks for Q1 ≥ 0 ≥ Q4, so the curve must cross zero: gently, and far off."""
        vref = np.where(kvar == 0, 1.0, np.where(kvar > 0, self._WIDTHS[0][1], self._WIDTHS[0][0]))
        return np.array(
            [vref, *(np.full_like(kvar, high) for _, high in self._WIDTHS[1:]), kvar, *[0 * kvar] * 3]
        )

    def points(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        vref, middle, below, above, q2, fall, after, before = parameters
        q3 = np.maximum(q2 - fall, -self._most)
        q1 = np.minimum(np.maximum(q2, 0) + before, self._most)
        q4 = np.maximum(np.minimum(q3, 0) - after, -self._most)
        voltages = [vref - middle - below, vref - middle, vref + middle, vref + middle + above]
        return np.array(voltages), np.array([q1, q2, q3, q4])

    def rule(self, parameters: np.ndarray) -> InverterRule:
        return VoltVar(Curves(*map(rounded, self.points(parameters))), rounded(parameters[0]))


MODES: dict[str, type[Mode]] = {
    "kvar": KvarMode,
    "pf": PowerFactorMode,
    "watt_var": WattVarMode,
    "volt_var": VoltVarMode,
}
