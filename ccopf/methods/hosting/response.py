"""Predict what new PV, kvar and settings do to a limit, from the sensitivities at today's mean load.

All new PV follows one sun. So in a sample t, a voltage, a current or an unbalance x changes by

    Δx(t) = sun(t) · Σ (∂x/∂P · kW + ∂x/∂Q · kvar)

summed over the new systems at full sun. The derivatives include the reaction of the regulators that act.
"""

from collections.abc import Sequence
from dataclasses import fields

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
    """The feeder linearised around `today`, a run with no new PV. Each `Response` has a row for each case."""

    def __init__(
        self, trials: Trials, today: Sketch, regulation: Regulation, levers: Sequence[Lever]
    ) -> None:
        monte_carlo, self._watched = trials.evaluator.monte_carlo, trials.watched
        acting, solved = acting_regulators(monte_carlo.feeder, regulation), today.watched.converged
        nominal = monte_carlo.nominal(trials.samples, mean_taps(acting, today.watched.taps[solved]))
        changers = changers_of(acting, levers)
        self._sensitivities = sensitivities_at(
            nominal, trials.evaluator, monte_carlo.probes, acting, changers
        )
        self._model = LinearModel(
            self._sensitivities.to_nothing(),
            self._sensitivities.to_taps(),
            changers,
            list(acting.values()),
            list(acting),
            levers,
            kva=np.empty(0),
            kvar_priority=False,
        )
        # The regulators react as they do on average in the sun. The small term is for a study with no sun.
        answer, weights = self._model.tap_answer(today.watched), (self._watched.sun_per_kw + 1e-9) * solved
        self._taps_per_relay_volt = np.tensordot(weights / weights.sum(), answer.per_relay_volt, 1)
        self._taps_per_lever = np.tensordot(weights / weights.sum(), answer.per_lever, 1)
        self._tap_step = np.array([changer.step for changer in changers])

        band_pu = {
            regulator.changer: regulator.forward.band / regulator.vreg for regulator in acting.values()
        }
        is_acting = [changer in band_pu for changer in changers]
        self.to_one_tap_step = self._to_taps(np.diag(self._tap_step)[is_acting])
        """The response to one tap step of each regulator that acts."""
        self.band_in_steps = np.array(
            [band_pu[changer] / changer.step for changer in changers if changer in band_pu]
        )
        """The width of each such regulator's dead band."""

    def to_power(self, devices: Sequence[Sequence[Leg]], kva: np.ndarray) -> Response:
        """The response to the kW + j·kvar (cases × devices) of some devices, each given by its legs."""
        return self.to_power_with_tap_steps(devices, kva)[0]

    def to_power_with_tap_steps(
        self, devices: Sequence[Sequence[Leg]], kva: np.ndarray
    ) -> tuple[Response, np.ndarray]:
        """As `to_power`, and also by how many steps the taps move (cases × tap changers)."""
        used = np.flatnonzero(kva.any(axis=0))
        legs = [(i, leg) for i in used.tolist() for leg in devices[i]]
        nodes = np.array([(leg.start, leg.end) for _, leg in legs], int).reshape(-1, 2)
        by_leg = kva[:, [i for i, _ in legs]] * [leg.share for _, leg in legs]
        with_taps_still = self._sensitivities.to_injections(nodes, by_leg)
        relays = np.hstack([with_taps_still.relay_volts, with_taps_still.reverse_relay_volts])
        taps = relays @ self._taps_per_relay_volt.T
        of_the_taps = self._to_taps(taps)
        both = (getattr(with_taps_still, f.name) + getattr(of_the_taps, f.name) for f in fields(Response))
        return Response(*both), taps / self._tap_step

    def to_levers(self, changes: np.ndarray) -> Response:
        """The response to changes of set voltages and taps (cases × levers)."""
        return self._to_taps(changes @ self._taps_per_lever.T)

    def shift(
        self, run: Sketch, limits: RuleLimits, which: np.ndarray, change: np.ndarray, *, with_the_sun: bool
    ) -> np.ndarray:
        """cases × `which`: how far the excess of the limits at those positions moves from that in `run`.

        `change` is cases × all the channels of their quantity. With `with_the_sun` it is the change at full
        sun, and each reading gets its share. Otherwise every reading changes by all of it.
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
