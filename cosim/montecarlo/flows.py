"""Losses and flows, worked out from OpenDSS's node voltages and its own admittances.

Asking OpenDSS for them at every sample would cost half as much again as the power flow.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.data.network import assemble, bus_of
from cosim.data.regulators import Regulator, Reverse
from cosim.feeder.grid import Grid
from cosim.feeder.head import Head
from cosim.opendss.branches import admittance, node_positions, read_branches, read_elements
from cosim.opendss.engine import Engine
from cosim.opendss.fast import FastEngine

_SERIES = ("Line", "Transformer", "AutoTrans", "Reactor")

Taps = list[tuple[float, ...]]


class Measured(NamedTuple):
    """As in a `Block`."""

    losses_kw: np.ndarray
    current_pct: np.ndarray
    head_amps: np.ndarray
    taps: np.ndarray
    reversed: np.ndarray
    relay_volts: np.ndarray


class Flows:
    """Follows one engine. A regulator's admittance changes with its tap, so each one seen is kept."""

    def __init__(self, fast: FastEngine, grid: Grid) -> None:
        self._fast, self._grid, self._regulators, engine = fast, grid, grid.regulators, fast.engine
        self._tapped = list(dict.fromkeys(regulator.changer.element for regulator in grid.regulators))
        self._taps_of = [fast.locate(element, "taps") for element in self._tapped]
        self._admittances: list[dict[tuple[float, ...], np.ndarray]] = [{} for _ in self._tapped]
        position, self._terminals = node_positions(engine, grid.nodes), []
        for element in self._tapped:
            engine.dss.Circuit.SetActiveElement(element)
            self._terminals.append(position[engine.conductors()])

        branches = [
            branch
            for branch in read_branches(engine, grid.nodes, _SERIES)[0]
            if len({bus_of(grid.nodes[i]) for i in branch.nodes.tolist()}) > 1
            and branch.name not in self._tapped
        ]
        conductance = assemble(branches, len(grid.nodes)).real
        self._conductance = sparse.csr_array(sparse.triu(conductance) + sparse.triu(conductance, 1))

    def present_taps(self) -> Taps:
        """The taps of all windings of each regulated transformer. Call it after a solve."""
        taps = [tuple(self._fast.array(*located)) for located in self._taps_of]
        for element, known, key in zip(self._tapped, self._admittances, taps, strict=True):
            if key not in known:
                self._fast.engine.dss.Circuit.SetActiveElement(element)
                known[key] = admittance(self._fast.engine)
        return taps

    def measure(self, volts: np.ndarray, taps: list[Taps], loading: bool) -> Measured:
        """Work out the flows from volts (nodes and ground × samples) and each sample's `present_taps`.

        With no `taps` they have stood still, and the relays are not read.
        """
        parts, count = volts[:-1].view(float), volts.shape[1]
        watts = np.einsum("ij,ij->j", parts, self._conductance @ parts).reshape(-1, 2).sum(axis=1)
        shape, acting, taps = (count, len(self._regulators)), bool(taps), taps or [self.present_taps()]
        # With every tap where the engine was built. The regulators' are corrected below.
        current_pct = (
            (self._rated_currents @ volts).astype(np.complex64).T if loading else np.empty((count, 0))
        )
        head = self._grid.head if loading else None
        into_head = self._into_the_head(head, volts) if head else np.empty((count, 0))
        found = Measured(
            watts / 1000, current_pct, into_head, np.empty(shape), np.zeros(shape, bool), np.zeros(shape)
        )
        for i, element in enumerate(self._tapped):
            keys = [sample[i] for sample in taps]
            across = volts[self._terminals[i].ravel()].T
            amps = np.einsum(
                "...ij,...j->...i", np.array([self._admittances[i][key] for key in keys]), across
            )
            drawn_kw = (across * amps.conj()).real.reshape(-1, *self._terminals[i].shape).sum(axis=2) / 1000
            found.losses_kw[:] += drawn_kw.sum(axis=1)
            if loading and (rating := self._grid.ratings.get(element)):
                current_pct[:, rated_conductors(self._grid, element)] = amps @ rating.percent_per_amp.T
            if head and element in head.feeding:
                into_head -= amps @ (self._terminals[i].ravel()[:, None] == self._nodes_of(head))
            for j, regulator in enumerate(self._regulators):
                if regulator.changer.element == element:
                    found.taps[:, j] = [key[regulator.changer.winding - 1] for key in keys]
                    if acting:
                        found.reversed[:, j] = backward = _reversed(
                            regulator, -drawn_kw[:, regulator.terminal - 1]
                        )
                        found.relay_volts[:, j] = _relay_volts(regulator, volts.T, amps, backward)
        if head:  # what the phases do not cancel returns in the neutral and the earth
            return found._replace(head_amps=np.abs(np.column_stack([into_head, into_head.sum(axis=1)])))
        return found

    def _nodes_of(self, head: Head) -> list[int]:
        return [self._grid.position(head.bus, phase) for phase in self._grid.phases_at(head.bus)]

    def _into_the_head(self, head: Head, volts: np.ndarray) -> np.ndarray:
        """samples × phases: the amps from the elements that feed it, but for those of regulators."""
        siemens, source_amps = self._feeding_the_head
        nodes = self._nodes_of(head)
        return source_amps[nodes] - (siemens[nodes] @ volts[:-1]).T

    @cached_property
    def _feeding_the_head(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Their admittances, and their Norton currents if they are sources."""
        assert self._grid.head
        untapped = [element for element in self._grid.head.feeding if element not in self._tapped]
        branches, source_amps = read_elements(self._fast.engine, self._grid.nodes, untapped)
        return assemble(branches, len(self._grid.nodes)), source_amps

    @cached_property
    def _rated_currents(self) -> sparse.csr_array:
        return rated_currents(self._fast.engine, self._grid)


def rated_currents(engine: Engine, grid: Grid) -> sparse.csr_array:
    """rated conductors × nodes and ground: what gives a `Block`'s `current_pct` from the volts."""
    position, size = node_positions(engine, grid.nodes), len(grid.nodes) + 1
    values, columns, lengths = [np.empty(0, complex)], [np.empty(0, int)], [0]
    for element, rating in grid.ratings.items():
        engine.dss.Circuit.SetActiveElement(element)
        nodes = position[engine.conductors().ravel()] % size
        rows = rating.percent_per_amp @ admittance(engine)
        values.append(rows.ravel())
        columns.append(np.tile(nodes, len(rows)))
        lengths += [len(nodes)] * len(rows)
    entries = (np.concatenate(values), np.concatenate(columns), np.cumsum(lengths))
    return sparse.csr_array(entries, shape=(len(lengths) - 1, size))


def rated_conductors(grid: Grid, element: str) -> slice:
    """Where those of one rated element stand among all."""
    counts, position = (
        [len(r.percent_per_amp) for r in grid.ratings.values()],
        list(grid.ratings).index(element),
    )
    return slice(sum(counts[:position]), sum(counts[: position + 1]))


def _reversed(regulator: Regulator, passed_kw: np.ndarray) -> np.ndarray:
    """A regulator changes over when the flow passes its threshold, in either direction."""
    decisive = (np.abs(passed_kw) > regulator.reverse_kw) & (regulator.reverse is not Reverse.AS_FORWARD)
    last = np.maximum.accumulate(decisive * np.arange(len(passed_kw)))
    return (decisive & (passed_kw < 0))[last]


def _relay_volts(
    regulator: Regulator, volts: np.ndarray, amps: np.ndarray, backward: np.ndarray
) -> np.ndarray:
    phase, each = regulator.phase(volts), np.arange(len(volts))
    starts, ends = np.array(regulator.sensed)[phase].T
    sensed = (volts[each, starts] - volts[each, ends]) / regulator.pt_ratio
    current = amps[each, np.array(regulator.conductors)[phase]]
    in_reverse, forward = (
        np.abs(sensed + relay.impedance * current) - relay.magnitude * np.abs(current)
        for relay in (regulator.backward, regulator.forward)
    )
    return np.where(backward, in_reverse, forward)
