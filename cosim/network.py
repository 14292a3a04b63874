"""The feeder as numbers for an optimiser: admittances, source currents and device legs, in volts and amps."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosim.feeder.devices import Leg
from cosim.opendss.engine import Engine

_BRANCHES = ("Line", "Transformer", "AutoTrans", "Reactor", "Capacitor", "Fault", "GICTransformer")
_SOURCES = ("Vsource", "Isource")


@dataclass(frozen=True)
class Branch:
    """A linear element: the currents into it are `siemens` (k × k) times the voltages of `nodes` (k)."""

    name: str
    nodes: np.ndarray
    siemens: np.ndarray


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

    def vuf_pct(self, volts: np.ndarray) -> np.ndarray:
        """100·|V−|/|V+| (… × three-phase buses) from complex node voltages."""
        a, b, c = (volts[..., nodes] for nodes in self.vuf_nodes.T)
        mean, swing = a - (b + c) / 2, (b - c) * (0.5j * np.sqrt(3))
        return 100 * np.abs(mean - swing) / np.abs(mean + swing)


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


def read_branches(
    engine: Engine, nodes: Sequence[str], kinds: Sequence[str] = _BRANCHES + _SOURCES
) -> tuple[tuple[Branch, ...], np.ndarray]:
    """The linear elements between `nodes`, and the sources' Norton currents into them.

    OpenDSS's own system matrix is of no use here: it includes the loads and inverters.
    """
    number = {name: i for i, name in enumerate(nodes)}
    position = np.array([*(number.get(name, -1) for name in engine.node_names()), -1])
    element, branches, amps = engine.dss.CktElement, [], np.zeros(len(nodes), complex)
    for kind in kinds:
        for name in engine.each(kind):
            at = position[engine.conductors().ravel()]
            siemens = _complex(element.YPrim()).reshape(len(at), len(at), order="F")
            kept = at >= 0
            if kind in _SOURCES:
                norton = siemens @ _complex(element.Voltages()) - _complex(element.Currents())
                np.add.at(amps, at[kept], norton[kept])
            if kept.any():
                branches.append(Branch(f"{kind}.{name}", at[kept], siemens[kept][:, kept]))
    return tuple(branches), amps


def _complex(pairs: Sequence[float]) -> np.ndarray:
    return np.array(pairs, dtype=float).view(complex)
