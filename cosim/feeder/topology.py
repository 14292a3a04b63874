"""Find which nodes are live, which sections are grounded, and which voltages a customer sees."""

from collections import defaultdict
from collections.abc import Callable, Sequence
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
"""A node above this at no load is live. An open phase picks up less from its neighbours."""
NO_SUPPLY_PU = 0.1
"""A customer below this has no supply. One above it is monitored, however low its voltage is."""
_NEUTRAL_PU = 0.2
"""A node numbered 1 to 3 is a neutral if it is below this, and a device returns its current to it."""
_STRAY_VOLTS = 50
"""A bus whose nodes are all below this may have nothing but a neutral, or induced voltages."""
_JOINING_SIEMENS = 1e-11
"""OpenDSS leaves 1e-12 S on an open conductor. Anything larger than that joins its nodes."""
_MOST_UNBALANCE = 0.4
"""Three nodes whose negative sequence is above this share of the positive one are not three phases."""
_ALIKE = 1.25
"""Voltages within this ratio are alike. The high leg of a delta is √3 times the other two."""


def idle_volts(y: sparse.sparray, amps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that a source reaches through `y`, and the solution of y·V = amps on them."""
    if not np.abs(amps).max(initial=0) > 0:
        raise InputError(
            "No source gives any voltage. Check that a Vsource is enabled, that its pu is above 0, and "
            "that it runs at the circuit's frequency."
        )
    _, island = connected_components(abs(y) > _JOINING_SIEMENS, directed=False)
    live = np.flatnonzero(np.isin(island, island[amps != 0]))
    try:
        return live, splu(sparse.csc_array(y[live][:, live])).solve(amps[live])
    except (RuntimeError, ValueError):
        raise InputError(
            "The feeder's admittance matrix is singular: a section has no "
            "path to ground at all (leave its transformer's ppm_antifloat above 0)."
        ) from None


def closed_conductors(engine: Engine, ends: np.ndarray) -> list[tuple[int, int]]:
    """The pair of nodes of each closed conductor of the active element, whose `ends` are 2 × conductors."""
    element, pairs = engine.dss.CktElement, list(zip(*ends.tolist(), strict=True))
    if not (element.IsOpen(1, 0) or element.IsOpen(2, 0)):  # conductor 0 stands for any
        return pairs
    return [
        pair for i, pair in enumerate(pairs, start=1) if not (element.IsOpen(1, i) or element.IsOpen(2, i))
    ]


def read_sections(engine: Engine) -> tuple[set[str], dict[str, Section]]:
    """The nodes that conductors and windings tie to ground, and each bus's section."""
    wires: list[tuple[int, int]] = []
    windings: list[tuple[int, int]] = []
    ratings: list[tuple[int, float]] = []  # a node, and a line-to-neutral kV that it may be rated at
    for kind in ("Line", "Reactor", "Vsource", "Fault"):
        for _ in engine.each(kind):
            ends = engine.conductors()
            if len(ends) == 2:  # a reactor in delta has one terminal
                wires += closed_conductors(engine, ends)
            if kind == "Vsource":
                divisor = _ROOT3 if ends.shape[1] > 1 else 1
                ratings.append((ends[0].max(), engine.number("basekv") / divisor))
    for kind in ("Transformer", "AutoTrans"):
        for _ in engine.each(kind):
            phases, conns, kvs = engine.dss.CktElement.NumPhases(), engine.array("conns"), engine.array("kVs")
            for i, (winding, conn, kv) in enumerate(
                zip(engine.conductors().tolist(), conns, kvs, strict=True)
            ):
                delta = conn.lower() in ("delta", "ll")
                windings += pairwise(winding[:3] if delta and phases == 3 else winding)
                if kind == "Transformer" and not delta and winding[-1] >= 0 and _has_rneut(engine, i + 1):
                    windings.append((winding[-1], -1))
                # A one-phase winding between two nodes may span two phases, or a phase and a neutral.
                if phases == 1:
                    ratings.append((max(winding), float(kv)))
                if phases > 1 or min(winding) >= 0:
                    ratings.append((max(winding), float(kv) / _ROOT3))
    names = engine.node_names()
    tied = components(wires + windings, len(names) + 1)  # the last point is ground
    buses, bus_at = np.unique([bus_of(name) for name in names], return_inverse=True)
    section = components(bus_at[np.array([pair for pair in wires if min(pair) >= 0], int)], len(buses))
    rated = defaultdict(set)
    for node, rated_kv in ratings:
        rated[section[bus_at[node]]].add(1000 * rated_kv)
    grounded = {names[i] for i in np.flatnonzero(tied[:-1] == tied[-1])}
    sections = {part: Section(tuple(sorted(rated[part])), int(part)) for part in set(section)}
    return grounded, {str(bus): sections[part] for bus, part in zip(buses, section, strict=True)}


def components(pairs: np.ndarray | Sequence[tuple[int, int]], size: int) -> np.ndarray:
    """A label for each of `size` points, the same for all that `pairs` join. Point -1 is the last."""
    starts, ends = np.array(pairs, int).reshape(-1, 2).T % max(size, 1)
    graph = sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def _has_rneut(engine: Engine, winding: int) -> bool:
    """Whether this winding of the active transformer has an impedance from its neutral to ground."""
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
    loaded_volts: Callable[[], np.ndarray]
    """Gives the voltages under a light load. That takes a solve, which few feeders need."""
    grounded: set[str]
    """Nodes that a conductor or a winding ties to ground."""
    returns: set[int]
    """Nodes to which a wye device returns its current."""
    earthed: set[str]
    """Buses where a device returns its current to ground."""
    customers: set[int]
    """Nodes that a load or an inverter is connected to."""
    floating: frozenset[str]
    """Nodes of conductors that are joined to nothing."""
    wired: set[int]
    """Nodes that a line or a transformer reaches."""
    bases: Bases
    unpowered: list[str] = field(default_factory=list)
    """What `probes` has found dead, although a conductor reaches it."""

    def probes(self) -> Probes:
        """Every live voltage that could be monitored. This also has `bases` choose each bus's base."""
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
        """Whether the voltage between two nodes is a real supply, even if a low one."""
        idle_pu = abs(self.volts[start] - self.volts[end]) / base
        if idle_pu >= ENERGISED_PU:
            return True
        if start not in self.customers or idle_pu < NO_SUPPLY_PU:
            return False
        # A customer on an open phase has an induced voltage, which its load then takes away.
        loaded = self.loaded_volts()
        return bool(abs(loaded[start] - loaded[end]) / base >= NO_SUPPLY_PU)

    def _pairs(self, bus: str, numbered: dict[int, int]) -> tuple[list[tuple[int, int]], float]:
        """The pairs of nodes to measure between at a bus, and their base in volts.

        `numbered` has the position of each of the bus's nodes, by its number.
        """
        grounded = any(self.nodes[position] in self.grounded for position in numbered.values())
        neutrals = self._neutrals(bus, numbered, grounded)
        phases = [position for position in numbered.values() if position not in neutrals]
        if not phases:
            self.bases.volts[bus] = self.bases.in_file[bus] or 1.0
            return [], 1.0
        references = self._references(bus, neutrals, grounded)
        wye = [(position, reference) for reference in references for position in phases]
        delta = list(pairwise([*phases, phases[0]] if len(phases) > 2 else phases))
        across_wye, across_delta = self._across(wye), self._across(delta)
        # On a high-leg or corner-grounded delta, only the line-to-line voltages are alike. The same is true
        # of a grounded wye with a low phase or an open neutral, but its customers do see the difference.
        lopsided = len(phases) == 3 and alike(across_delta) and not alike(across_wye)
        if lopsided and grounded:
            lopsided = _is_off_centre(self.volts[phases])
        has_no_reference = not grounded and references == [-1]
        if delta and (lopsided or has_no_reference):
            return delta, self.bases.choose(bus, max(across_delta) / _ROOT3, line_to_line=True) * _ROOT3
        return wye, self.bases.choose(bus, max(across_wye), line_to_line=False)

    def _neutrals(self, bus: str, numbered: dict[int, int], grounded: bool) -> list[int]:
        """The nodes of a bus that are not phases."""
        if not grounded and len(numbered) > 3:  # a floating star point may be at any voltage
            return [position for number, position in numbered.items() if number > 3]
        full_volts = max(abs(self.volts[position]) for position in numbered.values())
        if full_volts < _STRAY_VOLTS:
            full_volts = max(full_volts, self.bases.in_file[bus])
        neutrals = []
        for number, position in numbered.items():
            if number > 3 or position in self.returns:
                below_pu = ENERGISED_PU if number > 3 else _NEUTRAL_PU
                if abs(self.volts[position]) < below_pu * full_volts:
                    neutrals.append(position)
        return neutrals

    def _references(self, bus: str, neutrals: list[int], grounded: bool) -> list[int]:
        """What a bus's phases are measured against: every return that its devices use. Ground is -1."""
        used = [position for position in neutrals if position in self.returns]
        if grounded and bus in self.earthed:
            return [-1, *used]
        if used:
            return used
        # With no device, it is the neutral conductor. A capacitor's star point is not one.
        return [position for position in neutrals if position in self.wired][:1] or [-1]

    def _across(self, pairs: list[tuple[int, int]]) -> list[float]:
        return [abs(self.volts[start] - self.volts[end]) for start, end in pairs]

    def _rotation(self, triple: list[int]) -> list[int] | None:
        """Three nodes in positive-sequence order, or None if they do not carry three phases."""
        a, b, c = self.volts[triple]
        mean, swing = a - (b + c) / 2, (b - c) * 0.5j * _ROOT3
        positive, negative = abs(mean + swing), abs(mean - swing)
        if min(positive, negative) > _MOST_UNBALANCE * max(positive, negative):
            return None
        return triple if positive > negative else [triple[0], triple[2], triple[1]]


def _is_off_centre(volts: np.ndarray) -> bool:
    """Whether three phases have a large zero sequence, and far less negative sequence."""
    zero, *rotating = np.abs(np.fft.fft(volts))
    return bool(zero > max(2 * min(rotating), 0.2 * max(rotating)))


def alike(values: Sequence[float]) -> bool:
    """Whether these voltage magnitudes are about equal."""
    return max(values) < _ALIKE * min(values)
