"""How each branch draws its power from its bus: between a phase and the neutral, or between two phases.

A voltage beyond is in line with the one at the bus that feeds it, so its angle tells which that is.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, permutations

import numpy as np

from cosim.data.moves import MovableBranch, Move
from cosim.data.network import Network, Probes
from cosim.feeder.grid import Grid

Connection = tuple[int, int]
"""Two nodes of a bus, by their positions in the grid, rising. Ground is -1."""


@dataclass
class Part:
    """What a branch has on one connection."""

    nodes: tuple[int, int]
    """By their numbers at its bus."""
    kva: np.ndarray
    """By sample: the kW + j·kvar that it draws there. Its own losses are left out."""
    followers: list[int] = field(default_factory=list)
    """The monitored voltages beyond, which rise and fall with the voltage there."""

    def connection(self, grid: Grid, move: Move) -> Connection:
        """After a move of its branch."""
        start, end = sorted(grid.position(move.branch.bus, move.renumbering.get(n, n)) for n in self.nodes)
        return start, end


def find_parts(
    branches: Sequence[MovableBranch],
    grid: Grid,
    probes: Probes,
    network: Network,
    drawn_kva: Mapping[str, np.ndarray],
) -> dict[MovableBranch, list[Part]]:
    """`drawn_kva` is each device's, by sample. Capacitors count as `network` has them."""
    by_element = {element: branch for branch in branches for element in branch.elements}
    by_bus = {bus: branch for branch in branches for bus in branch.buses}
    volts, samples = grid.idle_volts, len(next(iter(drawn_kva.values())))
    parts: dict[MovableBranch, dict[tuple[int, int], Part]] = defaultdict(dict)

    def part_in_line_with(across: complex, branch: MovableBranch) -> Part:
        def alignment(nodes: tuple[int, int]) -> float:
            start, end = (grid.position(branch.bus, node) for node in nodes)
            return abs(np.cos(np.angle(across) - np.angle(volts[start] - volts[end])))

        nodes = max(combinations((*branch.phases, branch.neutral), 2), key=alignment)
        return parts[branch].setdefault(nodes, Part(nodes, np.zeros(samples, complex)))

    for leg in grid.legs:
        if branch := by_element.get(leg.device):
            part_in_line_with(volts[leg.start] - volts[leg.end], branch).kva += (
                leg.share * drawn_kva[leg.device]
            )
    for element in network.branches:
        if element.name.startswith("Capacitor.") and (branch := by_element.get(element.name)):
            own = volts[element.nodes]
            for across, kva in zip(own, own * np.conj(element.siemens @ own) / 1000, strict=True):
                part_in_line_with(across, branch).kva += kva
    for i, (bus, (start, end)) in enumerate(zip(probes.buses, probes.nodes.tolist(), strict=True)):
        if branch := by_bus.get(bus):
            part_in_line_with(volts[start] - volts[end], branch).followers.append(i)
    return {branch: list(parts[branch].values()) for branch in branches}


def candidate_moves(parts: Mapping[MovableBranch, Sequence[Part]], grid: Grid) -> list[Move]:
    """Of moves that come to the same, as 1.2 and 2.1 do for a load, the one with the least rewiring."""
    moves = []
    for branch, own in parts.items():
        distinct: dict[tuple[Connection, ...], Move] = {}
        every = [Move(branch, phases) for phases in permutations(branch.bus_phases, len(branch.phases))]
        for move in sorted(every, key=_conductors_moved):
            distinct.setdefault(tuple(part.connection(grid, move) for part in own), move)
        moves += [move for move in distinct.values() if _conductors_moved(move)]
    return moves


def _conductors_moved(move: Move) -> int:
    return sum(old != new for old, new in move.renumbering.items())
