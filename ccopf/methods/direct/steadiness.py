"""Keep designed Volt-VAR curves within their loop gain."""

from dataclasses import dataclass

import numpy as np

from ccopf.methods.direct.fleet import Fleet
from ccopf.methods.direct.modes import STEP_PU
from ccopf.opf.stability import MOST_GAIN, loop_gain
from cosim.data.curves import Curves

_AIM = MOST_GAIN - 0.01
_PRICE = 5.0
"""The price of the square of the gain past that aim."""
_PATTERNS = 16
_SHARPNESS = 40
"""The steepest of a curve's slopes is smoothed as their norm of this order."""
_KVAR_PARAMETERS = slice(4, None)


@dataclass(frozen=True)
class Steadiness:
    fleet: Fleet
    sensed_per_kvar: np.ndarray

    def patterns(self, settings: np.ndarray) -> list[np.ndarray]:
        """For each period, the sensed voltages (inverters × patterns) of the patterns of kvar that come
        nearest to oscillating. Nearby settings need to be tested on those alone.
        """
        x, y, _ = self.fleet.points(settings)
        found = []
        for steepest in _steepest(x, y)[0] * self.fleet.mode.kva:
            loop = self.sensed_per_kvar * (steepest + 1e-3 * self.fleet.mode.kva)
            found.append(self.sensed_per_kvar.T @ np.linalg.eigh(loop @ loop.T)[1][:, -_PATTERNS:])
        return found

    def price(self, settings: np.ndarray, patterns: list[np.ndarray]) -> tuple[float, np.ndarray]:
        """A price on too high a gain, and its gradient."""
        (x, y, gradient), kva = self.fleet.points(settings), self.fleet.mode.kva
        (steepest, by_slope), total = _steepest(x, y), 0.0
        by_steepest = np.zeros_like(steepest)
        for period, sensed in enumerate(patterns):
            loop = (steepest[period] * kva)[:, None] * sensed
            squares, mixes = np.linalg.eigh(loop.T @ loop)
            gains = np.sqrt(np.maximum(squares, 1e-18))
            past = np.maximum(gains - _AIM, 0)
            total += _PRICE * float(past @ past)
            by_steepest[period] = (
                steepest[period] * kva**2 * ((sensed @ mixes) ** 2 @ (2 * _PRICE * past / gains))
            )
        width = np.diff(x, axis=0)
        by_fall = by_steepest * by_slope / width
        by_width = by_fall * np.diff(y, axis=0) / width
        return total, gradient(
            -np.diff(by_width, axis=0, prepend=0, append=0), np.diff(by_fall, axis=0, prepend=0, append=0)
        )

    def enforced(self, settings: np.ndarray) -> np.ndarray:
        """Published settings, with the curves of any period that is still past the gain made flatter."""
        settings = settings.copy()
        for own in settings.swapaxes(0, 1):
            while (gain := self._gain(own)) > MOST_GAIN:
                steps = np.trunc(own[_KVAR_PARAMETERS] * (MOST_GAIN - 0.002) / gain / STEP_PU)
                own[_KVAR_PARAMETERS] = steps * STEP_PU
        return settings

    def _gain(self, parameters: np.ndarray) -> float:
        curves = Curves(*self.fleet.mode.points(parameters[:, self.fleet.group]))
        return loop_gain(curves, self.fleet.mode.kva, self.sensed_per_kvar)


def _steepest(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each falling curve's steepest slope, as a positive number, and its derivative by each slope."""
    slopes = np.maximum(-np.diff(y, axis=0) / np.diff(x, axis=0), 1e-6)
    steepest = (slopes**_SHARPNESS).sum(axis=0) ** (1 / _SHARPNESS)
    return steepest, (slopes / steepest) ** (_SHARPNESS - 1)
