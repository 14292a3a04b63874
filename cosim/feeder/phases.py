"""Which phase feeds a device. A node's number does not tell, once there is a service transformer between."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from cosim.data.network import Leg
from cosim.feeder.grid import Grid


def phase_of(grid: Grid, legs: Sequence[Leg]) -> str:
    """The phases that feed a device's legs, such as "2", "1.3" or "1.2.3".

    They are numbered as at the nearest three-phase bus towards the source. Each leg is in phase with, or
    opposite to, one of that bus's voltages: to ground, or between two phases.
    """
    bus: str | None = grid.bus_of_leg(legs[0])
    while bus is not None and not grid.is_three_phase(bus):
        bus = grid.upstream.get(bus)
    if bus is None:
        return "1"
    to_ground = {phase: grid.idle_volts[grid.position(bus, phase)] for phase in grid.phases_at(bus)}
    volts: dict[tuple[int, ...], complex] = {(phase,): phasor for phase, phasor in to_ground.items()}
    volts |= {(one, other): to_ground[one] - to_ground[other] for one, other in combinations(to_ground, 2)}
    phases: set[int] = set()
    for leg in legs:
        across = grid.idle_volts[leg.start] - grid.idle_volts[leg.end]
        angles = np.angle(np.array(list(volts.values())) / across)
        phases.update(list(volts)[np.abs(np.sin(angles)).argmin()])
    return ".".join(map(str, sorted(phases)))
