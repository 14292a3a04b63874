"""Rules laid on a feeder. A *limit* is one side of one rule at one place.

A limit's *excess* is how far a value is beyond it. It is negative within the limit, on either side, and is
given in pu whatever the quantity, so that limits can be compared.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccopf.evaluation.band import VoltageBand
from ccopf.evaluation.quantities import QUANTITIES, Quantity, Voltage
from ccopf.evaluation.rules import Rule, Side
from cosim.data.network import Probes
from cosim.feeder.grid import Grid

UNBOUNDED_PU = (0.0, 2.0)


@dataclass(frozen=True)
class RuleLimits:
    """The limits of one rule: first its lower ones, then its upper ones. Each array is by limit."""

    rule: Rule
    quantity: Quantity
    place: np.ndarray
    """Its position among the quantity's places."""
    bound: np.ndarray
    """In the quantity's unit."""
    direction: np.ndarray
    """1 for an upper limit, and −1 for a lower one."""
    excused: np.ndarray
    """Whether it is broken today, so that it only asks for no worse than that (see `no_worse`)."""
    own_shares: np.ndarray | None = None
    """Set only in a rule's second set of limits, which says how often excused places may be beyond it."""

    @classmethod
    def of(cls, rule: Rule, quantity: Quantity) -> "RuleLimits":
        places = np.flatnonzero((quantity.levels == rule.level) | (rule.level is None))
        bounds, directions = list(rule.sides.values()), [1 if side == "max" else -1 for side in rule.sides]
        return cls(
            rule,
            quantity,
            np.tile(places, len(bounds)),
            np.repeat(bounds, len(places)),
            np.repeat(directions, len(places)),
            excused=np.zeros(len(bounds) * len(places), bool),
        )

    def __len__(self) -> int:
        return len(self.place)

    @property
    def pu_per_unit(self) -> np.ndarray:
        """By how much each excess grows with the value."""
        return self.direction * self.quantity.pu_per_unit

    def on_side(self, side: Side) -> np.ndarray:
        return np.flatnonzero(self.direction == (1 if side == "max" else -1))

    def take(self, which: np.ndarray) -> "RuleLimits":
        """Some of them."""
        shares = None if self.own_shares is None else self.own_shares[which]
        place, bound, direction, excused = (
            own[which] for own in (self.place, self.bound, self.direction, self.excused)
        )
        return RuleLimits(self.rule, self.quantity, place, bound, direction, excused, shares)

    def furthest_out(self, excess: np.ndarray, count: int) -> np.ndarray:
        """The `count` limits of each side that have the largest `excess`."""
        sides = (self.on_side(side) for side in self.rule.sides)
        return np.concatenate([own[np.argsort(-excess[own], kind="stable")[:count]] for own in sides])

    def excess(self, values: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """limits × readings, from the `values` at the places of those limits."""
        excess = values - self.bound[which, None]
        excess *= self.pu_per_unit[which, None]
        return excess

    def own_ranks(self, readings: int) -> np.ndarray | None:
        """How many of these many readings the `own_shares` allow beyond."""
        return None if self.own_shares is None else ranks_of(self.own_shares, readings)

    def values(self, excess: np.ndarray) -> np.ndarray:
        """By limit: the value that has this excess."""
        return self.bound + excess / self.pu_per_unit


def ranks_of(shares: np.ndarray, readings: int) -> np.ndarray:
    """⌊share × readings⌋, safe against rounding."""
    return np.minimum((shares * readings + 1e-6).astype(int), readings - 1)


class Limit(NamedTuple):
    """One limit, by its names."""

    rule: Rule
    side: Side
    place: str
    bus: str


@dataclass(frozen=True)
class Limits:
    """All of a study's limits. An array "by limit" has those of one rule after those of another."""

    by_rule: tuple[RuleLimits, ...]

    @classmethod
    def of(cls, rules: Sequence[Rule], grid: Grid, probes: Probes) -> "Limits":
        """Rules that have no place on this feeder are left out."""
        quantities = {name: QUANTITIES[name](grid, probes) for name in {rule.quantity for rule in rules}}
        laid = (RuleLimits.of(rule, quantities[rule.quantity]) for rule in rules)
        return cls(tuple(limits for limits in laid if len(limits)))

    def __len__(self) -> int:
        return sum(map(len, self.by_rule))

    @property
    def rules(self) -> list[Rule]:
        return [limits.rule for limits in self.by_rule if limits.own_shares is None]

    @property
    def need_today(self) -> bool:
        """Whether some limits depend on what the feeder does today."""
        return any(limits.quantity.excuses_what_was for limits in self.by_rule)

    @property
    def excused(self) -> int:
        """How many only ask for no worse than today."""
        return sum(int(limits.excused.sum()) for limits in self.by_rule)

    @property
    def need_currents(self) -> bool:
        return any(limits.quantity.field == "current_pct" for limits in self.by_rule)

    def with_columns(self) -> Iterator[tuple[RuleLimits, slice]]:
        """Each rule's limits, and where they stand in an array by limit."""
        start = 0
        for limits in self.by_rule:
            yield limits, slice(start, start + len(limits))
            start += len(limits)

    def named(self, position: int) -> Limit:
        limits, columns = next(pair for pair in self.with_columns() if position < pair[1].stop)
        own = position - columns.start
        side: Side = "max" if limits.direction[own] > 0 else "min"
        place = limits.place[own]
        return Limit(limits.rule, side, limits.quantity.places[place], limits.quantity.buses[place])

    def band(self, nodes: tuple[str, ...]) -> VoltageBand:
        """The tightest voltage limits that any rule sets at each node."""
        low, high = (np.full(len(nodes), end) for end in UNBOUNDED_PU)
        for limits in self.by_rule:
            if isinstance(limits.quantity, Voltage):
                lower, upper = limits.on_side("min"), limits.on_side("max")
                np.maximum.at(low, limits.place[lower], limits.bound[lower])
                np.minimum.at(high, limits.place[upper], limits.bound[upper])
        return VoltageBand(low, high, nodes)
