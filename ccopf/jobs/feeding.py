"""Which transformers lie between the source and a bus."""

from collections import defaultdict

import numpy as np

from ccopf.evaluation.limits import Limits
from cosim.feeder.grid import Grid

_WORST_LIMITS = 200
"""So many of the most exceeded limits are traced to the source, which keeps large feeders quick."""


def taps_worth_trying(excess: np.ndarray, limits: Limits, grid: Grid) -> list[str]:
    """The transformers with no regulator that feed the most exceeded limits, by how many they feed."""
    buses = [limits.named(i).bus for i in np.argsort(-excess)[:_WORST_LIMITS] if excess[i] > 0]
    regulated = {regulator.changer.name for regulator in grid.regulators}
    return [name for name in transformers_feeding(buses, grid) if name not in regulated]


def transformers_feeding(buses: list[str], grid: Grid) -> list[str]:
    """The names of the transformers upstream of `buses`; first those that feed the most of them."""
    return list(customers_fed(buses, grid))


def customers_fed(buses: list[str], grid: Grid) -> dict[str, int]:
    """How many of `buses` each transformer feeds, from the most down to one."""
    parent = grid.upstream
    fed: dict[str, int] = defaultdict(int)
    for bus in buses:
        while upstream := parent.get(bus):
            fed[bus], bus = fed[bus] + 1, upstream
    counts = {
        name: sum(fed[bus] for bus in ends if parent.get(bus) in ends)
        for name, ends in grid.transformer_buses.items()
    }
    return {name: counts[name] for name in sorted(counts, key=lambda name: -counts[name]) if counts[name]}
