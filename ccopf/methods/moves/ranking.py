"""Which of two sets of moves is the better."""

from typing import NamedTuple

import numpy as np

from ccopf.evaluation.limits import Limits
from ccopf.evaluation.tally import LARGEST_EXCESS_PU

PRICE_OF_A_MOVE = 0.01
"""To pay for its crew and its outage, each move must remove this share of the original unbalance."""
NO_WORSE = 1.02
"""What a broken rule lacks may grow by this factor, since any move shifts every voltage a little."""
_SMALL_LACK_PU = 1e-3


class Breaches(NamedTuple):
    """What a set of moves leaves broken. Of two such tuples, the lesser is the better."""

    does_harm: bool
    """Whether it breaks a rule that held, takes a broken one further off, or raises the worst bus's VUF."""
    broken_rules: int
    """Each side of a rule counts."""
    overloads: int

    @property
    def is_full(self) -> bool:
        return not any(self)

    def is_as_good_as(self, other: "Breaches") -> bool:
        return self <= other


class Rank(NamedTuple):
    """The least is the best: mending comes first, and then the unbalance."""

    compliance: Breaches
    cost: float


def cost(share_left: float, moves: int) -> float:
    """What the search minimises: the share of the total VUF that is left, plus the price of the moves."""
    return share_left + PRICE_OF_A_MOVE * moves


class _Lacks(NamedTuple):
    of_rules: np.ndarray
    """For each side of each rule."""
    of_overloads: np.ndarray
    """For each element that is overloaded today: its excess over the rule itself."""


class Yardstick:
    """Compares an excess with that before any move, at all the limits or only at `which`."""

    def __init__(self, limits: Limits, without_moves: np.ndarray, which: np.ndarray | None = None) -> None:
        self._limits, self._without_moves = limits, without_moves
        self.which = np.arange(len(limits)) if which is None else which
        self._sides = [(rule, side) for rule in limits.rules for side in ("low", "high")]
        sides, allowances = [], []
        for of_a_rule in limits.by_rule:
            rule, pu_per_unit = of_a_rule.rule, of_a_rule.quantity.pu_per_unit
            low, high = self._sides.index((rule, "low")), self._sides.index((rule, "high"))
            sides.append(np.where(of_a_rule.direction > 0, high, low))
            is_overloaded = of_a_rule.excused & (of_a_rule.own_shares is None)
            allowances.append(is_overloaded * (of_a_rule.bound - (rule.max or 0)) * pu_per_unit)
        self._side = np.concatenate(sides)[self.which]
        """By limit: the position of its side."""
        self._allowance = np.concatenate(allowances)[self.which]
        """By limit: how far past the rule it is set, for an element that is overloaded today; else 0."""
        self._overloaded = np.flatnonzero(self._allowance > 0)
        self._lacked = self._lacks(without_moves[self.which])

    def of_the_nearest(self, excess: np.ndarray, count: int, also: np.ndarray) -> "Yardstick":
        """The same for the `count` worst limits on each side of each rule, and for those in `also`."""
        order = np.argsort(-self.beyond_the_rule(excess), kind="stable")
        nearest = [self.which[order[self._side[order] == side][:count]] for side in range(len(self._sides))]
        return Yardstick(self._limits, self._without_moves, np.union1d(np.concatenate(nearest), also))

    def beyond_the_rule(self, excess: np.ndarray) -> np.ndarray:
        """The excess over each rule's own limit, with no allowance for what is overloaded today."""
        return excess + self._allowance

    def compliance(self, excess: np.ndarray, raises_the_worst_bus: bool = False) -> Breaches:
        lacks = self._lacks(excess)
        is_worse = (lacks.of_rules > NO_WORSE * self._lacked.of_rules).any()
        return Breaches(
            does_harm=bool(is_worse or raises_the_worst_bus),
            broken_rules=int(np.count_nonzero(lacks.of_rules)),
            overloads=int(np.count_nonzero(lacks.of_overloads)),
        )

    def shortfall(self, excess: np.ndarray) -> float:
        """The distance from a cure. Each broken rule and overload counts 1 at first, and 0 when mended."""
        now, at_first = np.concatenate(self._lacks(excess)), np.concatenate(self._lacked)
        return float((now / np.maximum(at_first, _SMALL_LACK_PU)).sum())

    def mended(self, before: np.ndarray, after: np.ndarray) -> list[str]:
        """In words: what is broken at the excess `before`, and holds at that `after`."""
        words = [f"{side} {rule.kind.label}" for rule, side in self._sides]
        words += [f"overload of {self._limits.named(i).place}" for i in self.which[self._overloaded]]
        is_mended = (np.concatenate(self._lacks(before)) > 0) & (np.concatenate(self._lacks(after)) == 0)
        return list(dict.fromkeys(words[i] for i in np.flatnonzero(is_mended)))

    def _lacks(self, excess: np.ndarray) -> _Lacks:
        return _Lacks(
            np.bincount(self._side, np.clip(excess, 0, LARGEST_EXCESS_PU), len(self._sides)),
            np.clip(self.beyond_the_rule(excess)[self._overloaded], 0, LARGEST_EXCESS_PU),
        )
