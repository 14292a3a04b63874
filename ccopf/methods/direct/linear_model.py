"""The feeder's sensitivities, and how acting regulators answer a change."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ccopf.evaluation.quantities import Quantity
from ccopf.methods.direct.levers import Lever
from ccopf.opf.sensitivity import Response
from cosim.data.block import Block
from cosim.data.regulators import Regulator, Reverse, TapChanger

FLOAT = np.float32
"""Predictions need no more, and are twice as fast with it."""

_LARGE_TAP_CHANGE_PU = 0.01


@dataclass(frozen=True)
class TapAnswer:
    """How the taps move, in each of some samples: `per_relay_volt` · Δrelay volts + `per_lever` · Δlevers."""

    per_relay_volt: np.ndarray
    """samples × taps × relays"""
    per_lever: np.ndarray
    """samples × taps × levers"""

    def take(self, rows: np.ndarray) -> "TapAnswer":
        return TapAnswer(self.per_relay_volt[rows], self.per_lever[rows])


@dataclass(frozen=True)
class LinearModel:
    """The *causes* of a change are the inverters' kvar, their kW if that can change, and the taps."""

    to_power: Response
    to_taps: Response
    changers: Sequence[TapChanger]
    acting: Sequence[Regulator]
    """The regulators that move, in the order of the responses' relays."""
    columns: Sequence[int]
    """Where each of them stands in a `Block`."""
    levers: Sequence[Lever]
    kva: np.ndarray
    """The ratings of the inverters that the search sets, which are all or none."""
    kvar_priority: bool
    """Whether they give up kW for kvar."""
    _responses: dict[Quantity, np.ndarray] = field(default_factory=dict, init=False)

    @property
    def powers(self) -> int:
        """How many of the causes are kvar and kW."""
        return len(self.to_power.voltage_pu)

    @cached_property
    def sensed(self) -> np.ndarray:
        """causes × inverters"""
        return np.vstack([self.to_power.sensed_pu, self.to_taps.sensed_pu]).astype(FLOAT)

    def response(self, quantity: Quantity) -> np.ndarray:
        """causes × its channels"""
        if quantity not in self._responses:
            both = np.vstack([quantity.channels(self.to_power), quantity.channels(self.to_taps)])
            self._responses[quantity] = both.astype(
                np.complex64 if np.iscomplexobj(both) else FLOAT, order="F"
            )
        return self._responses[quantity]

    @property
    def sensed_per_kvar(self) -> np.ndarray:
        """inverters × inverters, with the taps still"""
        return self.to_power.sensed_pu[: len(self.kva)]

    @property
    def cause_sizes(self) -> np.ndarray:
        """A large change in each cause."""
        return np.append(np.resize(self.kva, self.powers), [_LARGE_TAP_CHANGE_PU] * len(self.changers))

    @property
    def unbalance(self) -> np.ndarray:
        """causes × three-phase buses, and complex"""
        return np.vstack([self.to_power.unbalance_pct, self.to_taps.unbalance_pct])

    @cached_property
    def relays(self) -> np.ndarray:
        """Inverters' causes × relays: each acting regulator's forward, then each one's reverse."""
        return np.hstack([self.to_power.relay_volts, self.to_power.reverse_relay_volts]).astype(FLOAT)

    def volt_watt_answer(self, cut_kw_per_pu: np.ndarray) -> np.ndarray:
        """samples × inverters: the kW that Volt-Watt cuts for each pu that the voltage would rise without it.

        Each cut takes back some of the rise. That is worked out as if all voltages rose alike.
        """
        if not cut_kw_per_pu.size:
            return cut_kw_per_pu
        taken_back = cut_kw_per_pu @ self.to_power.sensed_pu[len(self.kva) :]
        return (cut_kw_per_pu / (1 + np.maximum(taken_back, 0))).astype(FLOAT)

    def tap_answer(self, run: Block) -> TapAnswer:
        """A regulator holds its relay at vreg, so Δtaps = R_tap⁻¹ · (Δvreg − Δrelay volts).

        It does not answer in a sample in which it has run out of taps, or has let go in reverse flow. Dead
        bands and switched capacitors are not in this model; they come back with the next run.
        """
        taps, backward = run.taps[:, self.columns], run.reversed[:, self.columns]
        lowest, highest = (
            np.array([getattr(r.changer, end) for r in self.acting]) for end in ("lowest", "highest")
        )
        lets_go = backward & np.array([r.reverse is Reverse.LETS_GO for r in self.acting], bool)
        answers = (taps > lowest + 1e-6) & (taps < highest - 1e-6) & ~lets_go
        cases, case = np.unique(np.hstack([answers, backward & answers]), axis=0, return_inverse=True)
        per_relay_volt, per_lever = zip(*(self._answer(*np.split(flags, 2)) for flags in cases), strict=True)
        return TapAnswer(np.array(per_relay_volt, FLOAT), np.array(per_lever, FLOAT)).take(case.ravel())

    def unbalance_from_any_start(self, run: Block, levers: np.ndarray) -> np.ndarray:
        """The run's unbalance, but in every other sample as if each relay stood exactly at its vreg.

        Where a regulator rests within its dead band depends partly on the taps that came before.
        Settings fitted to those places alone would owe some of their gain to that history.
        """
        if not self.acting:
            return run.unbalance_pct
        chosen = {lever.device: value for lever, value in zip(self.levers, levers, strict=True)}
        vreg = [chosen.get(r, r.vreg) for r in self.acting] + [r.backward.vreg for r in self.acting]
        band = np.array([r.forward.band for r in self.acting] + [r.backward.band for r in self.acting])
        off = np.tile(run.relay_volts[:, self.columns], 2) - vreg
        # Outside its band something else holds a regulator, such as its voltage limit or too coarse a tap.
        off = np.where(np.abs(off) <= band / 2, off, 0)
        off[::2] = 0
        taps = np.einsum("str,sr->st", self.tap_answer(run).per_relay_volt, off)
        return run.unbalance_pct + taps @ self.to_taps.unbalance_pct

    def _answer(self, answers: np.ndarray, backward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        regulators = np.flatnonzero(answers)
        relays = regulators + len(self.acting) * backward[regulators]
        own_taps = [self.changers.index(self.acting[i].changer) for i in regulators.tolist()]
        volts_per_tap = np.hstack([self.to_taps.relay_volts, self.to_taps.reverse_relay_volts]).T
        per_relay_volt = np.zeros((len(self.changers), 2 * len(self.acting)))
        if len(regulators):
            # Regulators that share a winding, or work in parallel, make this singular.
            inverse = np.linalg.pinv(volts_per_tap[np.ix_(relays, own_taps)], rcond=1e-3)
            np.subtract.at(per_relay_volt, np.ix_(own_taps, relays), inverse)
        per_lever = np.zeros((len(self.changers), len(self.levers)))
        for i, lever in enumerate(self.levers):
            if isinstance(lever.device, Regulator):  # a higher vreg is as if the relay saw less
                per_lever[:, i] = -per_relay_volt[:, self.acting.index(lever.device)]
            else:
                for changer, sign in [
                    (lever.device, 1),
                    *((own.changer, own.sign) for own in lever.partners),
                ]:
                    tap = self.changers.index(changer)
                    per_lever[:, i] += sign * per_relay_volt @ volts_per_tap[:, tap]
                    per_lever[tap, i] += sign
        return per_relay_volt, per_lever
