"""Find conductors that are joined to nothing and carry nothing, such as the spare core of a cable.

With no capacitance to hold it, such a conductor's voltage is undefined. OpenDSS then does not converge, or
"converges" on the voltages of the unloaded feeder. Tying it to ground mends that, and moves no current.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from cosim.errors import listing
from cosim.feeder.topology import closed_conductors, components
from cosim.opendss.branches import admittance
from cosim.opendss.engine import Engine, quoted

_WIRES = ("Line", "Reactor")
_CARRY_CURRENT = (
    *("Load", "PVSystem", "Generator", "Storage", "Vsource", "Isource"),
    *("Transformer", "AutoTrans", "GICTransformer", "Capacitor", "Fault"),
)
_HELD_BY_CAPACITANCE = 1e-7
"""A conductor needs no tie if its shunt admittance is above this share of its series admittance."""


@dataclass(frozen=True)
class Floating:
    """The conductors of a feeder that carry nothing."""

    nodes: frozenset[str]
    tied: tuple[str, ...]
    """One node of each conductor that needs a tie."""
    added_by: tuple[str, ...]
    """Controls that have made up such nodes, by sensing more phases than their bus has."""

    @property
    def ties(self) -> list[str]:
        """Commands that tie the conductors to ground."""
        ties = [
            f"New Reactor.cosim_tie_{i} phases=1 bus1={quoted(node)} r=1 x=0"
            for i, node in enumerate(self.tied)
        ]
        # Without Init, the next solve would start from the undefined voltages of the last.
        return [*ties, "Init"] if ties else []

    @property
    def notes(self) -> list[str]:
        if not self.tied:
            return []
        note = f"These conductors float and carry nothing, so they are tied to ground: {listing(self.tied)}."
        if self.added_by:
            note += (
                f" {listing(self.added_by)} adds them, by sensing more phases than its bus has. Without the "
                "ties, which apply.dss repeats, plain OpenDSS may give the voltages of an unloaded feeder."
            )
        return [note]


def find_floating(engine: Engine) -> Floating:
    """Find the floating conductors in an engine that has solved, whether or not that converged."""
    names = engine.node_names()
    wires, lines_at = list[tuple[int, int]](), defaultdict(list)
    # `lines_at` has each line under the nodes of its first terminal.
    for kind in _WIRES:
        for name in engine.each(kind):
            ends = engine.conductors()
            if len(ends) == 1:  # a reactor in delta carries current, like the devices below
                ends = np.array([ends[0], np.full(len(ends[0]), -1)])
            for start, end in closed_conductors(engine, ends):
                wires.append((start, end))
                lines_at[start].append(f"{kind}.{name}")
    # Join every node that carries a current to ground, so that what is left apart from ground floats.
    for kind in _CARRY_CURRENT:
        wires += [(node, -1) for _ in engine.each(kind) for node in engine.conductors().ravel().tolist()]
    conductor = components(wires, len(names) + 1)  # the last point is ground
    floating = np.flatnonzero(conductor != conductor[-1])

    tied = []
    for part in np.unique(conductor[floating]):
        nodes = np.flatnonzero(conductor == part).tolist()
        if not _is_held(engine, nodes, {line for node in nodes for line in lines_at[node]}):
            tied.append(nodes[0])
    added_by = [
        f"{kind}.{name}"
        for kind in ("CapControl", "RegControl")
        for name in engine.each(kind)
        if any(node in tied and not lines_at[node] for node in engine.conductors().ravel().tolist())
    ]
    return Floating(frozenset(names[i] for i in floating), tuple(names[i] for i in tied), tuple(added_by))


def _is_held(engine: Engine, nodes: list[int], lines: set[str]) -> bool:
    """Whether a conductor has enough capacitance to define its voltage.

    The sum of its admittances is the current when all its nodes rise by one volt, which is the shunt part.
    """
    shunt, series = 0j, 0.0
    for line in sorted(lines):
        engine.dss.Circuit.SetActiveElement(line)
        on_it = np.isin(engine.conductors().ravel(), nodes)
        siemens = admittance(engine)[np.ix_(on_it, on_it)]
        shunt, series = shunt + siemens.sum(), max(series, np.abs(siemens).max())
    return abs(shunt) > _HELD_BY_CAPACITANCE * series
