"""Find which nodes are live, which sections are grounded, and which voltages a customer sees."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from cosim.data.network import Probes, bus_of, probe_name
from cosim.errors import InputError
from cosim.feeder.bases import Bases, Section
from cosim.opendss.engine import Engine

_ROOT3 = float(np.sqrt(3))
ENERGISED_PU = 0.7
NO_SUPPLY_PU = 0.1
"""A customer below this has no supply. One above it has a low voltage, however low."""
_NEUTRAL_PU = 0.2
_STRAY_VOLTS = 50


def idle_volts(y: sparse.sparray, amps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that a source reaches through `y`, and the solution of y·V = amps on them."""
    if not np.abs(amps).max(initial=0) > 0:
        raise InputError(
            "No source gives any voltage. Check that a Vsource is enabled, that its pu is above 0, and "
            "that it runs at the circuit's frequency."
        )
    _, island = connected_components(abs(y) > 1e-11, directed=False)
    live = np.flatnonzero(np.isin(island, island[amps != 0]))
    try:
        return live, splu(sparse.csc_array(y[live][:, live])).solve(amps[live])
    except (RuntimeError, ValueError):
        raise InputError(
            "The feeder's admittance matrix is singular: a section has no "
            "path to ground at all (leave its transformer's ppm_antifloat above 0)."
        ) from None


def read_sections(engine: Engine) -> tuple[set[str], dict[str, Section]]:
    """The nodes that conductors tie to ground, and each bus's section."""
    element, wires, windings, ratings = engine.dss.CktElement, [], list[tuple[int, int]](), []
    for kind in ("Line", "Reactor", "Vsource", "Fault"):
        for _ in engine.each(kind):
            ends = engine.conductors()
            opened = len(ends) == 2 and (element.IsOpen(1, 0) or element.IsOpen(2, 0))
            for i, pair in enumerate(ends.T if len(ends) == 2 else (), start=1):
                if not (opened and (element.IsOpen(1, i) or element.IsOpen(2, i))):
                    wires.append(tuple(pair))
            if kind == "Vsource":
                ratings.append(
                    (ends[0].max(), engine.number("basekv") / (_ROOT3 if ends.shape[1] > 1 else 1))
                )
    for kind in ("Transformer", "AutoTrans"):
        for _ in engine.each(kind):
            phases, conns, kvs = element.NumPhases(), engine.array("conns"), engine.array("kVs")
            for i, (winding, conn, kv) in enumerate(zip(engine.conductors(), conns, kvs, strict=True)):
                delta = conn.lower() in ("delta", "ll")
                windings += pairwise(winding[:3] if delta and phases == 3 else winding)
                if kind == "Transformer" and not delta and winding[-1] >= 0 and _has_rneut(engine, i + 1):
                    windings.append((winding[-1], -1))
                # A one-phase winding between two nodes may span two phases, or a phase and a neutral.
                divisors = [_ROOT3] if phases > 1 else [1.0] if winding.min() < 0 else [1.0, _ROOT3]
                ratings += [(winding.max(), float(kv) / divisor) for divisor in divisors]
    names = engine.node_names()
    tied = components(np.array(wires + windings) % (len(names) + 1), len(names) + 1)
    buses, bus_at = np.unique([bus_of(name) for name in names], return_inverse=True)
    section = components(
        bus_at[np.array([pair for pair in wires if min(pair) >= 0], int).reshape(-1, 2)], len(buses)
    )
    rated = defaultdict(set)
    for node, rated_kv in ratings:
        rated[section[bus_at[node]]].add(1000 * rated_kv)
    grounded = {names[i] for i in np.flatnonzero(tied[:-1] == tied[-1])}
    sections = {part: Section(tuple(sorted(rated[part])), int(part)) for part in set(section)}
    return grounded, {str(bus): sections[part] for bus, part in zip(buses, section, strict=True)}


def components(pairs: np.ndarray, size: int) -> np.ndarray:
    """A label for each of `size` points, the same for all that `pairs` join."""
    graph = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def _has_rneut(engine: Engine, winding: int) -> bool:
    api = engine.dss.Transformers
    api.Name(engine.dss.CktElement.Name().partition(".")[2])
    api.Wdg(winding)
    return bool(api.Rneut() >= 0)


@dataclass
class Survey:
    """Decides, bus by bus, what to measure, from the voltages of the nearly unloaded feeder."""

    nodes: Sequence[str]
    volts: np.ndarray
    """By node, with a last zero for ground."""
    loaded_volts: np.ndarray
    """The same under a light load."""
    grounded: set[str]
    returns: set[int]
    """Nodes to which a wye device returns its current."""
    earthed: set[str]
    """Buses where a device returns its current to ground."""
    customers: set[int]
    """Nodes that a load or an inverter is connected to."""
    floating: frozenset[str]
    wired: set[int]
    """Nodes that a line or a transformer reaches."""
    bases: Bases
    unpowered: list[str] = field(default_factory=list)

    def probes(self) -> Probes:
        by_bus: dict[str, dict[int, int]] = defaultdict(dict)
        for position, name in enumerate(self.nodes):
            bus, _, number = name.rpartition(".")
            if name in self.floating:
                self.unpowered.append(name)
            else:
                by_bus[bus][int(number)] = position
        rows, triples = [], {}
        for bus, numbered in by_bus.items():
            pairs, base = self._pairs(bus, dict(sorted(numbered.items())))
            powered: dict[int, None] = {}
            for start, end in pairs:
                name = probe_name(self.nodes, start, end)
                if not self._is_live(start, end, base):
                    self.unpowered.append(name)
                else:
                    rows.append((name, bus, (start, end), base))
                    powered[start] = None
            if len(powered) >= 3 and (triple := self._rotation(list(powered)[:3])):
                triples[bus] = triple
        if not rows:
            raise InputError(
                "No node has even a tenth of its nominal voltage. Check the source's basekv and pu."
            )
        names, buses, ends, bases = zip(*rows, strict=True)
        vuf_nodes = np.array(list(triples.values()), dtype=int).reshape(-1, 3)
        return Probes(names, buses, np.array(ends), np.array(bases), tuple(triples), vuf_nodes)

    def _is_live(self, start: int, end: int, base: float) -> bool:
        """A customer on an open phase has an induced voltage, which its load then takes away."""
        idle, loaded = (abs(volts[start] - volts[end]) / base for volts in (self.volts, self.loaded_volts))
        has_customer = start in self.customers
        return bool(idle >= ENERGISED_PU or (has_customer and min(idle, loaded) >= NO_SUPPLY_PU))

    def _pairs(self, bus: str, numbered: dict[int, int]) -> tuple[list[tuple[int, int]], float]:
        """The pairs of nodes to measure between at a bus, and their base voltage."""
        size = {position: abs(self.volts[position]) for position in numbered.values()}
        top = max(size.values())
        grounded = any(self.nodes[position] in self.grounded for position in size)
        scale = max(top, self.bases.in_file[bus] * (top < _STRAY_VOLTS))
        neutrals = [
            position
            for number, position in numbered.items()
            if size[position]
            < scale * (ENERGISED_PU if number > 3 else _NEUTRAL_PU * (position in self.returns))
        ]
        if not grounded and len(size) > 3:  # a floating star point may sit anywhere
            neutrals = [position for number, position in numbered.items() if number > 3]
        phases = [position for position in size if position not in neutrals]
        if not phases:
            self.bases.volts[bus] = self.bases.in_file[bus] or 1.0
            return [], 1.0
        # Measure to every return that the bus's devices use. A capacitor's star point is none.
        used = [position for position in neutrals if position in self.returns]
        earthed = bus in self.earthed and grounded
        references = [-1] * earthed + used or [p for p in neutrals if p in self.wired][:1] or [-1]
        star = [(position, reference) for reference in references for position in phases]
        mesh = list(pairwise([*phases, phases[0]] if len(phases) > 2 else phases))
        across_star, across_mesh = ([abs(self.volts[a] - self.volts[b]) for a, b in p] for p in (star, mesh))
        # On a high-leg or corner-grounded delta only the line-to-line voltages are alike. So they are on a
        # wye with a low phase or an open neutral, whose customers do see the difference.
        lopsided = len(phases) == 3 and alike(across_mesh) and not alike(across_star)
        if lopsided and grounded:
            lopsided = _is_off_centre(self.volts[phases])
        if mesh and (lopsided or not (grounded or references != [-1])):
            return mesh, self.bases.choose(bus, max(across_mesh) / _ROOT3, line_to_line=True) * _ROOT3
        return star, self.bases.choose(bus, max(across_star), line_to_line=False)

    def _rotation(self, triple: list[int]) -> list[int] | None:
        """Three nodes in positive-sequence order, or None if they do not carry three phases."""
        a, b, c = self.volts[triple]
        mean, swing = a - (b + c) / 2, (b - c) * 0.5j * _ROOT3
        positive, negative = abs(mean + swing), abs(mean - swing)
        if min(positive, negative) > 0.4 * max(positive, negative):
            return None
        return triple if positive > negative else [triple[0], triple[2], triple[1]]


def _is_off_centre(volts: np.ndarray) -> bool:
    """Whether three phases have a large zero sequence, and far less negative sequence."""
    zero, *rotating = np.abs(np.fft.fft(volts))
    return bool(zero > max(2 * min(rotating), 0.2 * max(rotating)))


def alike(values: Sequence[float]) -> bool:
    return max(values) < 1.25 * min(values)
