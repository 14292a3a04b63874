"""What new PV, kvar and settings do to a limit, by the feeder's sensitivities at today's mean load.

All new PV follows one sun. So in a sample t, a voltage, a current or an unbalance x changes by

    Δx(t) = sun(t) · Σ (∂x/∂P · kW + ∂x/∂Q · kvar)

summed over the new systems at full sun. The derivatives include the answer of the regulators that act.
"""

from collections.abc import Sequence
from dataclasses import fields
from itertools import compress

import numpy as np

from ccopf.evaluation.limits import RuleLimits
from ccopf.evaluation.quantities import largest
from ccopf.evaluation.tally import critical_excess
from ccopf.methods.direct.levers import Lever
from ccopf.methods.direct.linear_model import FLOAT, LinearModel
from ccopf.methods.direct.setting_up import acting_regulators, changers_of, mean_taps, sensitivities_at
from ccopf.methods.hosting.trials import Sketch, Trials
from ccopf.opf.sensitivity import Response
from cosim.data.controls import Regulation
from cosim.data.network import Leg


class Responses:
    """Around `today`, a run with no new PV. Each `Response` that it gives is cases × effects."""

    def __init__(
        self, trials: Trials, today: Sketch, regulation: Regulation, levers: Sequence[Lever]
    ) -> None:
        monte_carlo, self._watched = trials.evaluator.monte_carlo, trials.watched
        acting, solved = acting_regulators(monte_carlo.feeder, regulation), today.watched.converged
        nominal = monte_carlo.nominal(trials.samples, mean_taps(acting, today.watched.taps[solved]))
        changers = changers_of(acting, levers)
        self._found = sensitivities_at(nominal, trials.evaluator, monte_carlo.probes, acting, changers)
        self._model = LinearModel(
            self._found.to_nothing(),
            self._found.to_taps(),
            changers,
            list(acting.values()),
            list(acting),
            levers,
            kva=np.empty(0),
            kvar_priority=False,
        )
        # The regulators answer as they do on average in the sun. (The small term is for a study with none.)
        answer, weights = self._model.tap_answer(today.watched), (self._watched.sun_per_kw + 1e-9) * solved
        self._taps_per_relay_volt = np.tensordot(weights / weights.sum(), answer.per_relay_volt, 1)
        self._taps_per_lever = np.tensordot(weights / weights.sum(), answer.per_lever, 1)
        self._tap_step = np.array([changer.step for changer in changers])
        acts = [any(own.changer == changer for own in acting.values()) for changer in changers]
        self.to_one_tap_step = self._to_taps(np.diag(self._tap_step)[acts])
        """Of each regulator that acts."""
        band_pu = {own.changer: own.forward.band / own.vreg for own in acting.values()}
        self.band_in_steps = np.array([band_pu[own] / own.step for own in compress(changers, acts)])
        """Of the same: the width of its dead band."""

    def to_power(self, devices: Sequence[Sequence[Leg]], kva: np.ndarray) -> Response:
        """To the kW + j·kvar (cases × devices) that some devices inject, each given by its legs."""
        return self.to_power_with_tap_steps(devices, kva)[0]

    def to_power_with_tap_steps(
        self, devices: Sequence[Sequence[Leg]], kva: np.ndarray
    ) -> tuple[Response, np.ndarray]:
        """The same; and by how many steps the taps answer (cases × tap changers)."""
        used = np.flatnonzero(kva.any(axis=0))
        legs = [(i, leg) for i in used.tolist() for leg in devices[i]]
        nodes = np.array([(leg.start, leg.end) for _, leg in legs], int).reshape(-1, 2)
        by_leg = kva[:, [i for i, _ in legs]] * [leg.share for _, leg in legs]
        with_taps_still = self._found.to_injections(nodes, by_leg)
        relays = np.hstack([with_taps_still.relay_volts, with_taps_still.reverse_relay_volts])
        taps = relays @ self._taps_per_relay_volt.T
        of_the_taps = self._to_taps(taps)
        both = (getattr(with_taps_still, f.name) + getattr(of_the_taps, f.name) for f in fields(Response))
        return Response(*both), taps / self._tap_step

    def to_levers(self, changes: np.ndarray) -> Response:
        """To some `changes` (cases × levers)."""
        return self._to_taps(changes @ self._taps_per_lever.T)

    def shift(
        self, run: Sketch, limits: RuleLimits, which: np.ndarray, change: np.ndarray, *, with_the_sun: bool
    ) -> np.ndarray:
        """cases × `which`: how far the excess of some limits moves from that in a `run`.

        `change` is cases × all the channels of their quantity: at full sun, or else at all times.
        """
        readings = self._watched.readings[limits.rule]
        channels, firsts = limits.quantity.channels_at(limits.place[which])
        before = (readings @ limits.quantity.channels(run.watched)[:, channels]).T
        share = readings @ self._watched.sun_per_kw if with_the_sun else np.ones(readings.shape[0])
        changes = np.vstack([np.zeros(len(channels)), change[:, channels]]).T
        kind = np.complex64 if np.iscomplexobj(before) else FLOAT
        after = before.astype(kind)[:, None] + changes.astype(kind)[:, :, None] * share.astype(FLOAT)
        values = largest(after.reshape(len(channels), -1), firsts).reshape(-1, len(share))
        cases = len(change) + 1
        excess = critical_excess(limits, np.repeat(which, cases), values).reshape(len(which), cases).T
        return excess[1:] - excess[0]

    def _to_taps(self, taps: np.ndarray) -> Response:
        return Response(*(taps @ getattr(self._model.to_taps, f.name) for f in fields(Response)))
