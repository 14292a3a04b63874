"""Solve the optimiser's equations by Newton's method, and differentiate them at the solution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ccopf.opf.equations import DROPOUT_STEEPNESS, per_unit
from cosim.data.network import Law, Network
from cosim.errors import RunError

_TOLERANCE_PU = 1e-10
_ROUNDING_PU = 1e-7
"""A step that is this small and no longer shrinks is as near as rounding allows."""
_MOST_STEPS = 40


class PowerFlowFailed(RunError):
    """Newton's method found no power flow."""


class PowerFlow:
    """The solution of a network's equations when its inverters deliver `kvar`."""

    def __init__(self, network: Network, kvar: np.ndarray) -> None:
        self.network, self._equations = network, per_unit(network)
        equations, legs = self._equations, network.legs
        position = {name: i for i, name in enumerate(network.inverters)}
        own = [k for k, leg in enumerate(legs) if leg.kind == "PVSystem"]
        shares = [legs[k].share / equations.base_kva for k in own]
        self._legs_of_inverters = sparse.csc_array(
            (shares, (own, [position[legs[k].name] for k in own])), shape=(len(legs), len(position))
        )
        self._power = equations.leg_power - 1j * (self._legs_of_inverters @ kvar)
        self._kw_laws = _Laws([leg.kw_law for leg in legs])
        self._kvar_laws = _Laws([leg.kvar_law for leg in legs])
        self._dropout_pu = np.array([leg.dropout_pu for leg in legs])

        self._x, size = equations.start.copy(), np.inf
        for _ in range(_MOST_STEPS):
            residual, self._jacobian = self._linearised()
            self._factors = _factorised(self._jacobian)
            step = self._solve(-residual)
            self._x += step
            last, size = size, np.abs(step[: len(network.nodes)]).max()
            if size < _TOLERANCE_PU or _ROUNDING_PU > size > last / 2:
                break
        else:
            raise PowerFlowFailed("The optimiser's equations have no power flow at the mean load and PV.")
        self.volts = self._in_volts(self._x)
        """Complex, by node, with a last zero for ground."""

    def __getstate__(self) -> dict[str, Any]:
        """The factors cannot be sent to another process, so they are made again there."""
        return {key: value for key, value in vars(self).items() if key != "_factors"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._factors = _factorised(self._jacobian)

    def volts_per_power(self, inverters: slice, kva: complex) -> np.ndarray:
        """inverters × nodes and ground: the change in volts as each injects `kva` more (1j is one kvar)."""
        drawn_less = np.conj(kva / (self._equations.across @ self._x))
        legs = sparse.diags_array(drawn_less) @ self._legs_of_inverters[:, inverters]
        return self._in_volts(self._solve((self._equations.drawn_from @ legs).toarray()).T)

    def volts_per_current(self, amps: np.ndarray) -> np.ndarray:
        """cases × nodes and ground: the change in volts as `amps` (cases × nodes) more flow in."""
        right_side = np.zeros((len(self._x), len(amps)), complex)
        right_side[: amps.shape[1]] = (amps * self._equations.per_amp).T
        return self._in_volts(self._solve(right_side).T)

    def _in_volts(self, x: np.ndarray) -> np.ndarray:
        volts = x[..., : len(self.network.nodes)] * self.network.base_volts
        return np.concatenate([volts, np.zeros((*volts.shape[:-1], 1))], axis=-1)

    def _solve(self, right_side: np.ndarray) -> np.ndarray:
        real, imag = np.split(self._factors.solve(np.concatenate([right_side.real, right_side.imag])), 2)
        return real + 1j * imag

    def _linearised(self) -> tuple[np.ndarray, sparse.csc_array]:
        """The current balance's residual, and its Jacobian by the real and imaginary parts of x.

        A leg draws I = y(|V|)·V, so dI = (y + y′·|V|/2)·dV + y′·V²/(2|V|)·conj(dV).
        """
        equations = self._equations
        across = equations.across @ self._x
        pu = np.maximum(np.abs(across), 1e-12)
        (kw, kw_slope), (kvar, kvar_slope) = self._kw_laws.over_squared(pu), self._kvar_laws.over_squared(pu)
        y = self._power.real * kw - 1j * self._power.imag * kvar
        slope = self._power.real * kw_slope - 1j * self._power.imag * kvar_slope
        edge = np.where(self._dropout_pu > 0, np.tanh(DROPOUT_STEEPNESS * (pu - self._dropout_pu)), 1.0)
        y, slope = y * (1 + edge) / 2, slope * (1 + edge) / 2 + y * DROPOUT_STEEPNESS * (1 - edge**2) / 2

        def through_legs(factors: np.ndarray) -> sparse.csr_array:
            return equations.drawn_from @ sparse.diags_array(factors) @ equations.across

        by_x = equations.linear + through_legs(y + slope * pu / 2)
        by_conjugate = through_legs(slope * across**2 / (2 * pu))
        by_real, by_imag = by_x + by_conjugate, 1j * (by_x - by_conjugate)
        jacobian = sparse.block_array([[by_real.real, by_imag.real], [by_real.imag, by_imag.imag]])
        residual = equations.linear @ self._x + equations.drawn_from @ (y * across) - equations.source
        return residual, sparse.csc_array(jacobian)


def _factorised(jacobian: sparse.csc_array) -> SuperLU:
    try:
        return splu(jacobian)
    except RuntimeError:
        raise PowerFlowFailed("The optimiser's equations are singular at the mean load and PV.") from None


class _Laws:
    """The voltage laws of all legs at once."""

    def __init__(self, laws: Sequence[Law]) -> None:
        terms = max(map(len, laws), default=1)
        padded = np.array([[*law, *[(0.0, 2.0)] * (terms - len(law))] for law in laws]).reshape(-1, terms, 2)
        self._weights, self._exponents = padded[..., 0], padded[..., 1] - 2

    def over_squared(self, pu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """law(|V|) / |V|², and its derivative by |V|."""
        terms = self._weights * pu[:, None] ** self._exponents
        return terms.sum(axis=1), (terms * self._exponents).sum(axis=1) / pu
