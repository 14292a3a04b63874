"""Predict the kvar of new inverters that follow the default Volt-VAR curve.

Their kvar changes their voltages, which change their kvar. The two are iterated on the feeder's
sensitivities at a single operating point, the mean of the sunniest watched rows.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ccopf.methods.hosting.response import Responses
from ccopf.methods.hosting.trials import Sketch, Trials
from cosim.data.network import Probes
from cosim.data.rules import VoltVar
from cosim.feeder.additions import KVA_PER_KW, Terminals

_SUNNIEST_SHARE = 0.1
_ITERATIONS = 8
_CURVE = VoltVar.default(1).curves


class VoltVarKvar:
    """Predicts the kvar of new inverters at some `places`. `start` is a run with no new PV."""

    def __init__(
        self, trials: Trials, responses: Responses, start: Sketch, places: Sequence[Terminals]
    ) -> None:
        self._responses, self._legs = responses, [place.legs for place in places]
        self._sensing = _sensing(trials.evaluator.monte_carlo.probes, places)
        sun = trials.watched.sun_per_kw[start.watched.converged]
        is_sunny = sun >= np.quantile(sun, 1 - _SUNNIEST_SHARE)
        self._sun = sun[is_sunny].mean()
        before_pu = self._sensing @ start.watched.voltage_pu[start.watched.converged][is_sunny].mean(axis=0)
        # A place with no monitored voltage is taken to be at 1 pu, where the curve asks for no kvar.
        self._before_pu = np.where(before_pu > 0, before_pu, 1.0)

    def at_full_sun(self, kw: np.ndarray) -> np.ndarray:
        """The kvar of systems of these `kw` (cases × places), scaled to full sun as `Responses` expects."""
        kvar = np.zeros_like(kw)
        for iteration in range(_ITERATIONS):
            change_pu = self._responses.to_power(self._legs, self._sun * kw + 1j * kvar).voltage_pu
            voltage_pu = self._before_pu + change_pu @ self._sensing.T
            asked = KVA_PER_KW * kw * np.interp(voltage_pu, _CURVE.x[:, 0], _CURVE.y[:, 0])
            kvar += (asked - kvar) * 2 / (iteration + 4)  # in shrinking steps, since full ones would hunt
        return kvar / (self._sun or 1)


def _sensing(probes: Probes, places: Sequence[Terminals]) -> sparse.csr_array:
    """places × probes: the matrix that averages the monitored voltages on each place's phases."""
    on_node: dict[int, list[int]] = defaultdict(list)
    for i, node in enumerate(probes.nodes[:, 0].tolist()):
        on_node[node].append(i)
    sensing = sparse.lil_array((len(places), len(probes.names)))
    for row, place in enumerate(places):
        if sensed := sorted({i for leg in place.legs for i in on_node[leg.start]}):
            sensing[row, sensed] = 1 / len(sensed)
    return sensing.tocsr()
