"""What a rule can bound. Each quantity is the magnitude of something that OpenDSS gives for every sample."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from cosim.data.network import Probes, bus_of
from cosim.feeder.grid import Grid

HIGHEST_LOW_VOLTAGE = 1001 / np.sqrt(3)
"""1 kV between phases, as volts to neutral."""


class Quantity:
    """What a rule can bound. Each of its *places* has one or more *channels*, of which the largest counts."""

    field: ClassVar[str]
    """The array that holds the channels, both in a `Block` and in the optimiser's `Response`."""
    label: ClassVar[str]
    unit: ClassVar[str]
    decimals: ClassVar[int]
    plausible: ClassVar[dict[str, tuple[float, float]]]
    """For each side that a rule may have: the range in which its limit makes sense."""
    pu_per_unit: ClassVar[float]
    """The change in voltage that takes about as much effort as one unit. Searches compare limits in pu."""
    excuses_what_was: ClassVar[bool] = False
    """Whether a place that breaks a rule today only has to get no worse."""

    def __init__(self, grid: Grid, places: Sequence[str], buses: Sequence[str], channels: Any = 1) -> None:
        self.places, self.buses = tuple(places), tuple(buses)
        self._channels = np.broadcast_to(channels, len(self.places)).astype(int)
        self._first_channel = np.cumsum(self._channels) - self._channels
        base_volts = dict(zip(map(bus_of, grid.nodes), grid.base_volts, strict=True))
        self.levels = np.array(
            ["lv" if base_volts.get(bus, np.inf) < HIGHEST_LOW_VOLTAGE else "mv" for bus in self.buses], str
        )

    def channels(self, source: Any) -> np.ndarray:
        """samples × channels of a `Block`, or causes × channels of a `Response`. They may be complex."""
        return getattr(source, self.field)

    def channels_at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The channels of some places, and where among them each place's begin."""
        counts = self._channels[places]
        firsts = np.cumsum(counts) - counts
        return np.repeat(self._first_channel[places] - firsts, counts) + np.arange(counts.sum()), firsts

    def values(self, block: Any) -> np.ndarray:
        """samples × places"""
        return largest(self.channels(block).T, self._first_channel).T


def largest(channels: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """places × samples, from channels × samples and the first channel of each place."""
    sizes = np.abs(channels) if np.iscomplexobj(channels) else channels
    if len(firsts) == len(sizes):
        return sizes
    # As np.maximum.reduceat, which is several times slower along this axis.
    counts, found = np.diff(firsts, append=len(sizes)), sizes[firsts]
    for channel in range(1, counts.max(initial=0)):
        places = np.flatnonzero(counts > channel)
        found[places] = np.maximum(found[places], sizes[firsts[places] + channel])
    return found


class Voltage(Quantity):
    """At each monitored node."""

    field, label, unit, decimals, pu_per_unit = "voltage_pu", "voltage", "pu", 4, 1.0
    plausible: ClassVar = {"min": (0.5, 1.5), "max": (0.5, 1.5)}

    def __init__(self, grid: Grid, probes: Probes) -> None:
        super().__init__(grid, probes.names, probes.buses)


class Vuf(Quantity):
    """At each three-phase bus. One percent is a negative-sequence voltage of 0.01 pu."""

    field, label, unit, decimals, pu_per_unit = "unbalance_pct", "VUF", "%", 2, 0.01
    plausible: ClassVar = {"max": (0.05, 100.0)}

    def __init__(self, grid: Grid, probes: Probes) -> None:
        super().__init__(grid, probes.vuf_buses, probes.vuf_buses)


class Loading(Quantity):
    """The loading of each rated element's worst conductor. A transformer has the level of its low side."""

    field, label, unit, decimals, pu_per_unit = "current_pct", "loading", "%", 1, 5e-4
    plausible: ClassVar = {"max": (5.0, 1000.0)}
    excuses_what_was = True

    def __init__(self, grid: Grid, probes: Probes) -> None:
        base_volts = dict(zip(map(bus_of, grid.nodes), grid.base_volts, strict=True))
        ratings = grid.ratings.values()
        low_sides = [min(rating.buses, key=lambda bus: base_volts.get(bus, np.inf)) for rating in ratings]
        super().__init__(grid, list(grid.ratings), low_sides, [len(r.percent_per_amp) for r in ratings])


QUANTITIES: dict[str, type[Voltage | Vuf | Loading]] = {"voltage": Voltage, "vuf": Vuf, "loading": Loading}
