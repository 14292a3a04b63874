"""Which of two sets of moves is the better."""

from typing import NamedTuple

import numpy as np

from ccopf.evaluation.limits import Limits, RuleLimits, ranks_of
from ccopf.evaluation.tally import LARGEST_EXCESS_PU

PRICE_OF_A_MOVE = 0.01
"""For its crew and its outage, each move must remove this share of the unbalance that there is with none."""
NO_WORSE = 1.02
"""What a broken rule lacks may grow by this factor, since any move shifts every voltage a little."""
_SMALL_LACK_PU = 1e-3


class Compliance(NamedTuple):
    """How a set of moves stands to the rules. The least is the best."""

    does_harm: bool
    """Whether it breaks a rule that held, takes a broken one further off, or raises the worst bus's VUF."""
    broken_rules: int
    """Each side of a rule counts."""
    overloads: int


class Rank(NamedTuple):
    """The least is the best: mending comes first, and then the unbalance."""

    compliance: Compliance
    cost: float


def cost(vuf_total_pct: float, without_moves_pct: float, moves: int) -> float:
    return vuf_total_pct / max(without_moves_pct, 1e-12) + PRICE_OF_A_MOVE * moves


def critical_excess(limits: RuleLimits, which: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of some limits of a rule, from their `values` (limits × samples), with each sample as a reading.

    That ignores a rule's means, weeks and confidence, so only its change from one run to another counts.
    """
    excess = np.nan_to_num(limits.excess(values, which), nan=LARGEST_EXCESS_PU)
    shares = np.full(len(limits), limits.rule.share) if limits.own_shares is None else limits.own_shares
    ranks = excess.shape[1] - 1 - ranks_of(shares[which], excess.shape[1])
    return np.sort(excess, axis=1)[np.arange(len(which)), ranks]


class Yardstick:
    """It judges each limit's excess beside that with no moves. It may be for only some limits: `which`."""

    def __init__(self, limits: Limits, without_moves: np.ndarray, which: np.ndarray | None = None) -> None:
        self._limits, self._without_moves = limits, without_moves
        self.which = np.arange(len(limits)) if which is None else which
        rules, sides, allowances = limits.rules, [], []
        for own in limits.by_rule:
            sides.append(2 * rules.index(own.rule) + (own.direction > 0))
            is_overloaded = own.excused & (own.own_shares is None)
            allowances.append(is_overloaded * (own.bound - (own.rule.max or 0)) * own.quantity.pu_per_unit)
        self._side, self._sides = np.concatenate(sides)[self.which], 2 * len(rules)
        allowance = np.concatenate(allowances)[self.which]
        self._overloaded = np.flatnonzero(allowance > 0)
        self._allowance = allowance[self._overloaded]
        """By how much each element that is overloaded today is let pass the rule's own limit."""
        self._lacked = self._lacks(without_moves[self.which])

    def of_the_nearest(self, excess: np.ndarray, count: int, also: np.ndarray) -> "Yardstick":
        """For the `count` limits with the largest `excess` on each side of each rule, and `also` some."""
        order = np.argsort(-self.beyond_the_rule(excess), kind="stable")
        nearest = [self.which[order[self._side[order] == side][:count]] for side in range(self._sides)]
        return Yardstick(self._limits, self._without_moves, np.union1d(np.concatenate(nearest), also))

    def beyond_the_rule(self, excess: np.ndarray) -> np.ndarray:
        """The excess over each rule's own limit, with no allowance for what is overloaded today."""
        beyond = excess.copy()
        beyond[self._overloaded] += self._allowance
        return beyond

    def compliance(self, excess: np.ndarray, raises_the_worst_bus: bool = False) -> Compliance:
        of_rules, of_overloads = np.split(self._lacks(excess), [self._sides])
        is_worse = (of_rules > NO_WORSE * self._lacked[: self._sides]).any()
        return Compliance(
            bool(is_worse or raises_the_worst_bus), int((of_rules > 0).sum()), int((of_overloads > 0).sum())
        )

    def shortfall(self, excess: np.ndarray) -> float:
        """It leads towards a cure. Each broken rule and overload counts 1 at first, and 0 when mended."""
        return float((self._lacks(excess) / np.maximum(self._lacked, _SMALL_LACK_PU)).sum())

    def mended(self, before: np.ndarray, after: np.ndarray) -> list[str]:
        """In words: what is broken at the excess `before`, and holds at that `after`."""
        words = [f"{side} {rule.kind.label}" for rule in self._limits.rules for side in ("low", "high")] + [
            f"overload of {self._limits.named(i).place}" for i in self.which[self._overloaded]
        ]
        is_mended = (self._lacks(before) > 0) & (self._lacks(after) == 0)
        return list(dict.fromkeys(words[i] for i in np.flatnonzero(is_mended)))

    def _lacks(self, excess: np.ndarray) -> np.ndarray:
        """What all the limits of each side of each rule lack; and then what each overloaded element does."""
        of_rules = np.bincount(self._side, np.clip(excess, 0, LARGEST_EXCESS_PU), self._sides)
        return np.append(of_rules, np.clip(excess[self._overloaded] + self._allowance, 0, LARGEST_EXCESS_PU))
