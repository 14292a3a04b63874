"""The PV that a hosting study adds: who gets a system when, and where plants go."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ccopf.inputs.added_pv import system_kw_for
from ccopf.inputs.profiles.source import total_kw
from cosim import Feeder, InputError
from cosim.data.samples import Samples
from cosim.errors import listing, suggestion
from cosim.feeder.additions import Terminals, terminals_at_bus, terminals_of_loads
from cosim.feeder.phases import phase_of

SYSTEMS_EACH = 3
"""A placement ends when every customer has this many systems. PV that is there today counts as one."""
PLANT_STEP = 1.015
"""Each size of a plant is this many times the one before."""
_SMALLEST_PLANT_KW = 0.1
_LEAST_BOUND_KW = 1000.0
_BOUND_OVER_THE_LOAD = 10
"""The largest plant that is tried is this many times the peak load, and at least `_LEAST_BOUND_KW`."""
_STREAMS = {"reported": 3, "seen": 4}
"""Each kind of placement has its own stream of random numbers. The split and `add_pv` have the lower ones."""


@dataclass(frozen=True)
class Growth:
    """PV that is added level by level, from none at level 0: a placement of rooftop systems, or one plant."""

    name: str
    places: Sequence[Terminals]
    phases: Sequence[str]
    """The phase of each place."""
    added_at: np.ndarray
    """Row n − 1 lists the places that level n adds PV at: one customer, or every phase of a plant's bus."""
    kw: np.ndarray
    """By level: all the PV that has been added. What a level adds is shared equally among its places."""
    is_a_plant: bool = False

    @property
    def last(self) -> int:
        """The highest level."""
        return len(self.kw) - 1

    def kw_by_place(self, level: int) -> np.ndarray:
        """The kW of new PV at each place, at one level."""
        width = self.added_at.shape[1]
        added_kw = np.repeat(np.diff(self.kw[: level + 1]) / width, width)
        return np.bincount(self.added_at[:level].ravel(), added_kw, len(self.places))


class Customers:
    """The loads that can get a rooftop system. `table` has each one's `bus`, `phase`, `kw` and `has_pv`."""

    def __init__(self, feeder: Feeder, samples: Samples, system_kw: float | None) -> None:
        loads, has_a_profile = feeder.loads, samples.loads.column >= 0
        consumes = (loads["kw"] > 0) | ((loads["kw"] == 0) & has_a_profile)
        loads = loads[consumes & loads["bus_kv"].notna()]
        if loads.empty:
            raise InputError(
                f"{feeder.path} has no customers: no enabled, live Load draws power, so there is no roof to "
                "put PV on. For one plant at a bus, use --at BUS --placements 0."
            )
        self._places = terminals_of_loads(feeder.grid, list(loads.index))
        self.table = pd.DataFrame(
            {
                "bus": loads["bus"],
                "phase": [phase_of(feeder.grid, place.legs) for place in self._places],
                "kw": [system_kw or system_kw_for(kw) for kw in loads["kw"]],
                "has_pv": _have_pv(feeder, loads.index, self._places),
            }
        )

    def placements(self, kind: str, count: int, seed: int) -> list[Growth]:
        """Random orders in which customers get systems: first those without PV, then everyone again.

        `kind` is "reported", or "seen" for those that settings are chosen on. The nth placement of a kind is
        the same for any `count`.
        """
        everyone, found = np.arange(len(self.table)), []
        turns = [everyone[~self.table["has_pv"]], *[everyone] * (SYSTEMS_EACH - 1)]
        for number in range(1, count + 1):
            rng = np.random.default_rng([seed, _STREAMS[kind], number])
            order = np.concatenate([rng.permutation(turn) for turn in turns])
            kw = np.append(0, self.table["kw"].to_numpy(float)[order].cumsum()).round(9)
            found.append(
                Growth(f"placement {number}", self._places, list(self.table["phase"]), order[:, None], kw)
            )
        return found


def _have_pv(feeder: Feeder, loads: pd.Index, places: Sequence[Terminals]) -> np.ndarray:
    """By load: whether it has PV today.

    Each inverter belongs to one of the loads that share a node with it: the load of the same name, or else
    the first that has no PV yet.
    """
    on_node: dict[int, list[int]] = defaultdict(list)
    for i, place in enumerate(places):
        for leg in place.legs:
            on_node[leg.start].append(i)
    beside: dict[str, list[int]] = defaultdict(list)
    for leg in feeder.grid.legs:
        if leg.kind == "PVSystem":
            beside[leg.name] += on_node[leg.start]
    has_pv = np.zeros(len(loads), bool)
    namesakes = {name: i for name, neighbours in beside.items() for i in neighbours if loads[i] == name}
    has_pv[list(namesakes.values())] = True
    for name, neighbours in beside.items():
        still_without = [i for i in neighbours if not has_pv[i]]
        if name not in namesakes and still_without:
            has_pv[still_without[0]] = True
    return has_pv


def plant_buses(feeder: Feeder, at: Sequence[str]) -> list[str]:
    """The buses that `at` names. "all" is every live bus but the source's."""
    grid = feeder.grid
    live = dict.fromkeys(grid.probes.buses)
    means_all = "all" in at and "all" not in live
    if means_all:
        at = [name for name in at if name != "all"]
    for name in at:
        if name in live:
            continue
        if name in grid.buses:
            raise InputError(f"at (--at): no source reaches bus '{name}' of {feeder.path}.")
        bus = name.partition(".")[0]
        if bus in live:
            raise InputError(
                f"at (--at): a plant takes all the phases of its bus; write '{name}' as '{bus}'."
            )
        unknown = [name for name in at if name not in grid.buses]
        raise InputError(
            f"at (--at): {feeder.path} has no bus {listing(unknown)} ({suggestion(name, live)})."
        )
    return [bus for bus in live if bus not in grid.source_buses] if means_all else list(dict.fromkeys(at))


def plant_at(feeder: Feeder, bus: str, peak_load_kw: float) -> Growth:
    """A plant at one bus, in sizes up to ten times the feeder's peak load, or 1 MW if that is more."""
    places = terminals_at_bus(feeder.grid, bus)
    bound_kw = max(_BOUND_OVER_THE_LOAD * peak_load_kw, _LEAST_BOUND_KW)
    count = int(np.ceil(np.log(bound_kw / _SMALLEST_PLANT_KW) / np.log(PLANT_STEP)))
    sizes = [float(f"{kw:.4g}") for kw in np.geomspace(_SMALLEST_PLANT_KW, bound_kw, count + 1)]
    everywhere = np.tile(np.arange(len(places)), (len(sizes), 1))
    return Growth(
        f"bus {bus}", places, [""] * len(places), everywhere, np.array([0, *sizes]), is_a_plant=True
    )


def load_kw(feeder: Feeder, samples: Samples) -> np.ndarray:
    """By sample: what all loads draw together."""
    constant_kw = feeder.loads["kw"].to_numpy(float)[samples.loads.column < 0].sum()
    return total_kw(samples, samples.loads) + constant_kw
