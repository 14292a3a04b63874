"""The inverters' settings as the search sees them: a mode's parameters, for each group that shares them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ccopf.evaluation.band import Sides
from ccopf.methods.direct.modes import STEP_PU, Mode
from cosim.data.rules import InverterRule
from cosim.feeder.grid import Grid

_THREE_PHASE = frozenset({-1})


def groups(grid: Grid, per: str) -> np.ndarray:
    """The group of each inverter, counted from 0.

    A phase connection is told by the angle of the voltage across it, since a node's number says nothing of
    the phase that feeds its service transformer.
    """
    if per == "inverter":
        return np.arange(len(grid.inverters))
    if per == "feeder":
        return np.zeros(len(grid.inverters), int)
    across = grid.idle_volts[grid.sensors.starts] - grid.idle_volts[grid.sensors.ends]
    steps = np.round(np.degrees(np.angle(across / across[0])) / 30).astype(int) % 6
    connections = [frozenset(legs.tolist()) for legs in np.split(steps, grid.sensors.first_legs[1:])]
    connections = [_THREE_PHASE if len(angles) > 2 else angles for angles in connections]
    number = {connection: i for i, connection in enumerate(dict.fromkeys(connections))}
    return np.array([number[connection] for connection in connections])


@dataclass(frozen=True)
class Fleet:
    """The inverters, in groups that share a setting. Their `settings` are parameters × periods × groups."""

    mode: Mode
    group: np.ndarray

    def bounds(self, reached: Sequence[Sides]) -> Sides:
        """From the kvar that each period's samples allow. A group goes as far as any of its members can."""
        own = [self.mode.bounds(limits) for limits in reached]
        lower, upper = (np.stack(side, axis=1) for side in zip(*own, strict=True))
        lower, upper = self._by_group(np.minimum, lower), self._by_group(np.maximum, upper)
        placing = list(self.mode.placing)  # but a corner must suit them all
        upper[placing] = self._by_group(np.minimum, np.stack([bounds.upper for bounds in own], axis=1))[
            placing
        ]
        return Sides(np.ceil(lower / STEP_PU - 1e-6) * STEP_PU, np.floor(upper / STEP_PU + 1e-6) * STEP_PU)

    def rules(self, settings: np.ndarray) -> tuple[InverterRule, ...]:
        return tuple(self.mode.rule(own[:, self.group]) for own in settings.swapaxes(0, 1))

    def points(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray, Callable[..., np.ndarray]]:
        """The curves' x and y (points × periods × inverters), and what turns gradients by those into one by
        the settings.
        """
        own = settings[:, :, self.group]

        def gradient(by_x: np.ndarray, by_y: np.ndarray) -> np.ndarray:
            return self.summed(self.mode.gradient(own, by_x, by_y))

        return *self.mode.points(own), gradient

    def summed(self, by_inverter: np.ndarray) -> np.ndarray:
        """… × groups, from … × inverters."""
        return self._by_group(np.add, by_inverter)

    def _by_group(self, combine: np.ufunc, by_inverter: np.ndarray) -> np.ndarray:
        if not len(self.group) or self.group[-1] == len(self.group) - 1:  # each inverter is a group
            return by_inverter
        order = np.argsort(self.group, kind="stable")
        firsts = np.flatnonzero(np.diff(self.group[order], prepend=-1))
        return combine.reduceat(by_inverter[..., order], firsts, axis=-1)
