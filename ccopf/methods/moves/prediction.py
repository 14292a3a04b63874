"""Predict each sample after some moves: what OpenDSS gave without them, plus sensitivities × the change.

A move takes a branch's power off one connection at its bus, and puts it on another. That is as if the power
were injected at the first and drawn at the second. So any voltage, current or unbalance x changes by

    Δx = (∂x/∂P_old − ∂x/∂P_new)·P + (∂x/∂Q_old − ∂x/∂Q_new)·Q + ∂x/∂taps·Δtaps

where P and Q are the branch's in that sample, and Δtaps keeps each acting regulator's relay at its voltage,
as in the direct method. The changes of several moves add up.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ccopf.evaluation.limits import Limits, RuleLimits
from ccopf.evaluation.quantities import Voltage, largest
from ccopf.evaluation.tally import critical_excess
from ccopf.methods.direct.linear_model import FLOAT, LinearModel
from ccopf.methods.direct.unbalance import like_buses
from ccopf.methods.moves.parts import Part
from cosim.data.block import Block
from cosim.data.moves import Move
from cosim.data.samples import Samples

_SAMPLES_FOR_THE_TOTAL = 160
_GROUPS_OF_BUSES = 40
"""The total VUF is predicted for every move at once, so on fewer samples, and with like buses as one."""

MoveSet = frozenset[int]
"""Moves, by their positions among the candidates."""


class Transfer(NamedTuple):
    """A part of a branch, and the positions of its connections before and after a move."""

    part: Part
    old: int
    new: int


class MovePredictor:
    """Predicts the `samples` of a `run` with no moves. The total VUF leaves out the rows `kept_apart`.

    The `model`'s causes are the kW injected at each connection, then the kvar, then the taps. After the
    monitored voltages, both it and the run have the voltage across each connection.
    """

    def __init__(
        self,
        transfers: Mapping[Move, Sequence[Transfer]],
        model: LinearModel,
        samples: Samples,
        run: Block,
        kept_apart: np.ndarray,
    ) -> None:
        self.candidates, self._transfers = list(transfers), list(transfers.values())
        self.model, self.samples, self.kept_apart = model, samples, kept_apart
        to_choose_on = np.setdiff1d(np.arange(len(samples)), kept_apart)
        self.to_choose_on = to_choose_on if len(to_choose_on) else kept_apart  # one day must do for both
        self._connections = model.powers // 2  # each has a kW and a kvar
        monitored, connections = slice(-self._connections), slice(-self._connections, None)
        self.run = replace(run, voltage_pu=run.voltage_pu[:, monitored])
        self._across_pu = np.nan_to_num(run.voltage_pu[:, connections])
        self._across_response = np.vstack(
            [response.voltage_pu[:, connections] for response in (model.to_power, model.to_taps)]
        ).astype(FLOAT)
        self._taps_per_relay_volt = model.tap_answer(run).per_relay_volt
        self._causes = [self._causes_of(own) for own in self._transfers]
        branches = {branch: i for i, branch in enumerate(dict.fromkeys(move.branch for move in transfers))}
        self._branch = np.array([branches[move.branch] for move in transfers])

        self._unbalance = model.unbalance.astype(np.complex64)
        spread = np.linspace(0, len(self.to_choose_on) - 1, _SAMPLES_FOR_THE_TOTAL).astype(int)
        self._few = self.to_choose_on[np.unique(spread)]
        each = [MoveSet([i]) for i in range(len(transfers))]
        traits = [self._effect(moves, self._unbalance, self._few).mean(axis=0) for moves in each]
        group = like_buses(np.vstack([*traits, np.nanmean(run.unbalance_pct, axis=0)]), _GROUPS_OF_BUSES)
        self._members = sparse.csr_array((np.ones(len(group), FLOAT), (np.arange(len(group)), group)))
        of_groups = self._unbalance @ self._members
        self._changes = np.array([self._effect(moves, of_groups, self._few) for moves in each])
        """moves × a few samples × groups of buses: what each adds to their summed unbalance."""

    def moves_of(self, moves: Collection[int]) -> tuple[Move, ...]:
        return tuple(self.candidates[i] for i in sorted(moves))

    def may_join(self, moves: MoveSet) -> np.ndarray:
        """By candidate: whether its branch is not among theirs."""
        return ~np.isin(self._branch, self._branch[list(moves)])

    def totals_with_one_more(self, moves: MoveSet, known: MoveSet, unbalance_pct: np.ndarray) -> np.ndarray:
        """By candidate: the total VUF with it and `moves`, from OpenDSS's unbalance with those `known`.

        It is infinite for a candidate whose branch is among theirs.
        """
        summed = unbalance_pct[self._few] @ self._members
        summed += self._changes[list(moves)].sum(axis=0) - self._changes[list(known)].sum(axis=0)
        totals = np.abs(self._changes + summed).sum(axis=(1, 2)) / len(self._few)
        return np.where(self.may_join(moves), totals, np.inf)

    def total(self, unbalance_pct: np.ndarray) -> float:
        """The total VUF of a trial, counted as the predicted ones are."""
        return float(np.abs(unbalance_pct[self._few] @ self._members).sum()) / len(self._few)

    def worst_vuf_pct(self, moves: MoveSet) -> float:
        """The mean at the worst bus."""
        unbalance = self.run.unbalance_pct[self._few] + self._effect(moves, self._unbalance, self._few)
        return float(np.nanmean(np.abs(unbalance), axis=0).max())

    def excess_at(self, limits: Limits, which: np.ndarray) -> Callable[[MoveSet], np.ndarray]:
        """What gives the `critical_excess` of some limits after some moves."""
        by_rule = [
            self._excess_in_a_rule(own, some - columns.start)
            for own, columns in limits.with_columns()
            if len(some := which[(which >= columns.start) & (which < columns.stop)])
        ]
        return lambda moves: np.concatenate([excess(moves) for excess in by_rule])

    def _excess_in_a_rule(self, limits: RuleLimits, which: np.ndarray) -> Callable[[MoveSet], np.ndarray]:
        quantity, places = limits.quantity, limits.place[which]
        channels, firsts = quantity.channels_at(places)
        in_run = quantity.channels(self.run)[:, channels]
        response = np.vstack(
            [quantity.channels(own)[:, channels] for own in (self.model.to_power, self.model.to_taps)]
        )

        def excess(moves: MoveSet) -> np.ndarray:
            values = largest((in_run + self._effect(moves, response)).T, firsts)
            for part, old, new in (own for i in moves for own in self._transfers[i]):
                # What is beyond a move follows the voltage of its new phase, in place of its old one.
                if isinstance(quantity, Voltage) and (beyond := np.isin(places, part.followers)).any():
                    across = self._across_pu[:, [old, new]] + self._effect(
                        moves, self._across_response[:, [old, new]]
                    )
                    values[beyond] += across[:, 1] - across[:, 0]
            return critical_excess(limits, which, values)

        return excess

    def _effect(
        self, moves: MoveSet, response: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """samples × channels, from the `response` of some channels to every cause."""
        if not moves:
            return np.zeros((len(self._across_pu[rows]), response.shape[1]), response.dtype)
        causes, amounts = zip(*(self._causes[i] for i in sorted(moves)), strict=True)
        return np.hstack([own[rows] for own in amounts]) @ response[np.concatenate(causes)]

    def _causes_of(self, transfers: Sequence[Transfer]) -> tuple[np.ndarray, np.ndarray]:
        """Which causes a move changes, and by how much in each sample (samples × those)."""
        causes, columns, count = [], [], self._connections
        for part, old, new in transfers:
            causes += [old, count + old, new, count + new]
            columns += [part.kva.real, part.kva.imag, -part.kva.real, -part.kva.imag]
        amounts = np.column_stack(columns).astype(FLOAT)
        taps = np.einsum("str,sr->st", self._taps_per_relay_volt, amounts @ self.model.relays[causes])
        return np.append(causes, self.model.powers + np.arange(taps.shape[1])), np.hstack([amounts, taps])
