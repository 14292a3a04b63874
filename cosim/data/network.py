"""The feeder as numbers for an optimiser: admittances, source currents and device legs, in volts and amps."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np
from scipy import sparse

Law = tuple[tuple[float, float], ...]
"""Power at u pu of rated voltage, over power at 1 pu: the sum of weight · u ** exponent."""

POWER: Law = ((1.0, 0.0),)
CURRENT: Law = ((1.0, 1.0),)
IMPEDANCE: Law = ((1.0, 2.0),)


@dataclass(frozen=True)
class Leg:
    """One phase of a device. It draws current from node `start` and returns it to `end` (-1 is ground)."""

    kind: str
    name: str
    start: int
    end: int
    rated_volts: float
    share: float
    """Its part of the device's power."""
    kw_law: Law = POWER
    kvar_law: Law = POWER
    dropout_pu: float = 0.0
    """Below this voltage a ZIP load switches off; 0 for never."""

    @property
    def device(self) -> str:
        return f"{self.kind}.{self.name}"


@dataclass(frozen=True)
class Branch:
    """A linear element: the currents into it are `siemens` (k × k) times the voltages of `nodes` (k)."""

    name: str
    nodes: np.ndarray
    siemens: np.ndarray


@dataclass(frozen=True)
class Rating:
    """An element's loading, in percent, is the largest magnitude in `percent_per_amp` @ its currents."""

    percent_per_amp: np.ndarray
    """rated conductors × the conductors of all its terminals"""
    buses: tuple[str, ...]


@dataclass(frozen=True)
class Probes:
    """Where voltages are measured. Node numbers are positions in `Network.nodes`; -1 is ground."""

    names: tuple[str, ...]
    buses: tuple[str, ...]
    nodes: np.ndarray
    """probes × 2: a voltage is that of the first node less that of the second."""
    base_volts: np.ndarray
    vuf_buses: tuple[str, ...]
    vuf_nodes: np.ndarray
    """three-phase buses × 3, in positive-sequence order."""

    def voltage_pu(self, volts: np.ndarray) -> np.ndarray:
        """Magnitudes (… × probes) from complex node voltages (… × nodes, with a last zero for ground)."""
        return np.abs(volts[..., self.nodes[:, 0]] - volts[..., self.nodes[:, 1]]) / self.base_volts

    def between_phases(self, nodes: Sequence[str], above_volts: float) -> "Probes":
        """The same, but line to line at each bus that has a higher base and several phases to neutral."""
        rows = []
        for bus, group in groupby(range(len(self.buses)), key=self.buses.__getitem__):
            own = list(group)
            phases, base = list(dict.fromkeys(self.nodes[own, 0].tolist())), self.base_volts[own[0]]
            if base < above_volts or len(phases) < 2 or self.nodes[own[0], 1] in phases:
                rows += [(self.names[i], bus, self.nodes[i], base) for i in own]
            else:
                mesh = pairwise([*phases, phases[0]] if len(phases) > 2 else phases)
                rows += [(probe_name(nodes, *pair), bus, pair, base * np.sqrt(3)) for pair in mesh]
        names, buses, ends, bases = zip(*rows, strict=True)
        return replace(self, names=names, buses=buses, nodes=np.array(ends), base_volts=np.array(bases))

    def distinct_bases(self) -> list[float]:
        return np.unique(self.base_volts.round(1)).tolist()

    def sequences(self, volts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """3·V+ and 3·V− (… × three-phase buses) from complex node voltages."""
        a, b, c = (volts[..., nodes] for nodes in self.vuf_nodes.T)
        # In place, since this runs for every sample: a − (b + c)/2 ± j·(b − c)·√3/2
        swing = b - c
        swing *= 0.5j * np.sqrt(3)
        b += c
        b *= 0.5
        a -= b
        return np.add(a, swing, out=b), np.subtract(a, swing, out=c)

    def unbalance_pct(self, volts: np.ndarray) -> np.ndarray:
        """100·V−/V+, which is complex. Its magnitude is the VUF."""
        positive, negative = self.sequences(volts)
        negative *= 100
        return np.divide(negative, positive, out=negative)

    def vuf_pct(self, volts: np.ndarray) -> np.ndarray:
        return np.abs(self.unbalance_pct(volts))


@dataclass(frozen=True)
class Network:
    """One operating point. Current balance is: Y·V + currents drawn by legs = `source_amps`."""

    nodes: tuple[str, ...]
    base_volts: np.ndarray
    branches: tuple[Branch, ...]
    source_amps: np.ndarray
    legs: tuple[Leg, ...]
    leg_kva: np.ndarray
    """kW + j·kvar that each leg draws at its rated voltage, before any inverter kvar."""
    inverters: tuple[str, ...]
    inverter_kva: np.ndarray

    @property
    def y(self) -> sparse.csr_array:
        """The admittance matrix of lines, transformers, shunts and source impedances, without devices."""
        return assemble(self.branches, len(self.nodes))


@dataclass(frozen=True)
class Sensors:
    """What inverters sense: the mean voltage across their legs, in per unit of their own rating."""

    starts: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    """For each leg: its share of its inverter, over its rated volts."""
    first_legs: np.ndarray
    """For each inverter; its other legs follow."""
    extremes: np.ndarray | None = None
    """For each inverter: 1 if it takes its highest leg in place of the mean, −1 if its lowest, or else 0."""

    @classmethod
    def of(cls, legs: Sequence[Leg]) -> "Sensors":
        own = [leg for leg in legs if leg.kind == "PVSystem"]
        first = [i for i, leg in enumerate(own) if i == 0 or leg.name != own[i - 1].name]
        return cls(
            np.array([leg.start for leg in own], int),
            np.array([leg.end for leg in own], int),
            np.array([leg.share / leg.rated_volts for leg in own], float),
            np.array(first, int),
        )

    def voltage_pu(self, volts: np.ndarray) -> np.ndarray:
        """… × inverters, from complex node voltages (… × nodes, with a last zero for ground)."""
        return self.by_inverter(np.abs(volts.T[self.starts] - volts.T[self.ends]).T)

    def renumbered(self, position: np.ndarray) -> "Sensors":
        """For voltages in another order, in which node i stands at `position[i]`."""
        return replace(self, starts=position[self.starts], ends=position[self.ends])

    def by_inverter(self, leg_volts: np.ndarray) -> np.ndarray:
        weighted = leg_volts * self.weights
        if len(self.weights) == len(self.first_legs):
            return weighted
        mean = np.add.reduceat(weighted, self.first_legs, axis=-1)
        if self.extremes is None:
            return mean
        highest, lowest = (of.reduceat(weighted, self.first_legs, axis=-1) for of in (np.maximum, np.minimum))
        return np.select([self.extremes > 0, self.extremes < 0], [highest, lowest], mean)


def bus_of(node: str) -> str:
    return node.rpartition(".")[0]


def probe_name(nodes: Sequence[str], start: int, end: int) -> str:
    """A voltage's name, as OpenDSS writes terminals: "634.1" to ground, "701.1.2" across."""
    return nodes[start] + ("" if end < 0 else "." + nodes[end].rpartition(".")[2])


def assemble(branches: Iterable[Branch], size: int) -> sparse.csr_array:
    """Sum branches into a nodal admittance matrix."""
    rows, columns, values = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0, complex)]
    for branch in branches:
        rows.append(np.repeat(branch.nodes, len(branch.nodes)))
        columns.append(np.tile(branch.nodes, len(branch.nodes)))
        values.append(branch.siemens.ravel())
    entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
    return sparse.csr_array(entries, shape=(size, size))


def incidence(legs: Sequence[Leg], size: int) -> sparse.csr_array:
    """The matrix (legs × nodes) that gives the voltage across each leg."""
    ends = np.array([(leg.start, leg.end) for leg in legs], dtype=int).reshape(-1, 2)
    rows, side = np.nonzero(ends >= 0)
    return sparse.csr_array((1.0 - 2 * side, (rows, ends[rows, side])), shape=(len(legs), size))
