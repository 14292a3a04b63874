"""Signs that a solution, though true to the file, is not that of a real feeder."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.audit.plain import Customer
from cosim.data.network import Probes
from cosim.errors import listing
from cosim.feeder.grid import Grid
from cosim.feeder.topology import NO_SUPPLY_PU

_POSSIBLE_PU = (0.7, 1.3)
_POSSIBLE_VUF_PCT = 10.0
"""No real feeder stays beyond these for days."""
_MANY = 0.05
"""If more than this share of the loads have no supply, a switch is likely to be open by mistake."""
_STRAY_PU = 2 * NO_SUPPLY_PU
"""A node that the study takes for dead may have this much, since loaded phases induce a voltage in it."""


@dataclass(frozen=True)
class Supply:
    """Which loads get a voltage in plain OpenDSS."""

    loads: int
    without_supply: list[str]
    """The loads that have no voltage on one phase or more."""
    unwatched: list[tuple[str, str, float]]
    """Live nodes that the study takes for dead: each with its load, and its voltage in per unit."""

    def findings(self, when: str) -> list[str]:
        found = []
        if self.unwatched:
            node, load, pu = self.unwatched[0]
            found.append(
                f"{load} has {pu:.2f} pu at {node} at {when}, but the study takes that node for dead."
            )
        if len(self.without_supply) > _MANY * self.loads:
            found.append(
                f"{len(self.without_supply)} of {self.loads} loads have no supply, from {when} on: "
                f"{listing(self.without_supply, 3)}. Close the switch that feeds them, or use --exclude to "
                "leave their buses out."
            )
        return found


def supply_of(
    customers: Sequence[Customer], volts: dict[str, complex], grid: Grid, excluded: Collection[str]
) -> Supply:
    """Check every load that plain OpenDSS has, including any that the study has left out."""
    watched = {grid.nodes[i] for i in grid.probes.nodes.ravel().tolist() if i >= 0}
    volts, without_supply, unwatched = volts | {"": 0j}, dict[str, None](), []
    customers = [customer for customer in customers if customer.bus not in excluded]
    for name, _, legs, nominal_volts in customers:
        for start, end in legs:
            pu = abs(volts[start] - volts[end]) / nominal_volts
            node = start if abs(volts[start]) >= abs(volts[end]) else end
            if pu < (NO_SUPPLY_PU if node in watched else _STRAY_PU):
                without_supply[name] = None
            elif node not in watched:
                unwatched.append((node, name, pu))
    return Supply(len(customers), list(without_supply), unwatched)


def impossible_voltage(probes: Probes, volts: np.ndarray, when: str, grid: Grid) -> list[str]:
    """A sentence, if the mean of `volts` (samples × nodes and ground) is beyond what a real feeder has."""
    voltage_pu, vuf_pct, found = probes.voltage_pu(volts).mean(axis=0), probes.vuf_pct(volts).mean(axis=0), []
    node = int(np.abs(voltage_pu - 1).argmax())
    if not _POSSIBLE_PU[0] < voltage_pu[node] < _POSSIBLE_PU[1]:
        found.append(f"{probes.names[node]} is at {voltage_pu[node]:.2f} pu")
    if vuf_pct.max(initial=0) > _POSSIBLE_VUF_PCT:
        found.append(f"the VUF at {probes.vuf_buses[vuf_pct.argmax()]} is {vuf_pct.max():.0f} %")
    if not found:
        return []
    cause = grid.misfed or "Check the phases, connections and kV of what feeds it, and the size of the loads."
    return [f"{when}, {' and '.join(found)}, which no real feeder has. {cause}"]
