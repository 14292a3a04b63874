"""An element that is overloaded with today's settings is held to no worse than that.

That is two limits. Its critical reading may be no higher than it was, and it may be beyond the rule's
limit no more often. Each has a tolerance, since any change of voltage moves every current a little.

Each set of days has its own excused elements: those that today's settings overload on them. A search with
a confidence also excuses those that leave no room for its margin.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccopf.evaluation.limits import Limits, RuleLimits
from ccopf.evaluation.risk import Confidence
from ccopf.evaluation.tally import Tally

_NO_LIMIT = 1e4


class Tolerance(NamedTuple):
    """The share by which a value may grow, and still count as no worse."""

    in_a_verdict: float
    in_a_search: float
    """It is less, to leave room for days that the search has not seen."""

    @classmethod
    def where(cls, controls_act: bool) -> "Tolerance":
        """Dead bands alone move a voltage, and so a current, by over 1 % from one run to the next."""
        return cls(0.025, 0.015) if controls_act else cls(0.01, 0.0025)


def no_worse_than(
    before: Sequence[Sequence[Tally]], confidence: Confidence, tolerance: float
) -> list[Limits]:
    """The limits of each period, from the tallies of today's settings (periods × rules).

    Those on how often come after those of all the rules, and are for the same places in every period.
    """
    by_period = [[tally.limits for tally in tallies] for tallies in before]
    for position, tallies in enumerate(zip(*before, strict=True)):
        plain = tallies[0].limits
        if not plain.quantity.excuses_what_was:
            continue
        excesses = [tally.standing(confidence)[0].excess for tally in tallies]
        # Samples with no power flow count as beyond every limit, but they make no element an overloaded one.
        is_too_often = np.max([tally.shares for tally in tallies], axis=0) > plain.rule.share
        too_often = np.flatnonzero(is_too_often & np.isfinite(excesses).all(axis=0))
        for limits, tally, excess in zip(by_period, tallies, excesses, strict=True):
            was_broken = (excess > 0) & np.isfinite(excess)
            limits[position] = replace(
                plain,
                bound=np.where(was_broken, (1 + tolerance) * plain.values(excess), plain.bound),
                excused=was_broken,
            )
            if len(too_often):
                limits.append(_no_more_often(plain, too_often, tally.shares[too_often], tolerance))
    return [Limits(tuple(limits)) for limits in by_period]


def within_the_rule(limits: RuleLimits, excess: np.ndarray) -> np.ndarray:
    """By limit: whether it is excused, and yet at this excess would hold without that."""
    is_a_rating = limits.excused & (limits.own_shares is None)
    return is_a_rating & (limits.values(excess) <= (limits.rule.max or 0))


def no_longer_excused(limits: RuleLimits, which: np.ndarray) -> RuleLimits:
    """With some limits, given as a mask, held to the rule itself again."""
    bound = np.where(which, limits.rule.max or 0, limits.bound)
    return replace(limits, bound=bound, excused=limits.excused & ~which)


def _no_more_often(plain: RuleLimits, which: np.ndarray, shares: np.ndarray, tolerance: float) -> RuleLimits:
    is_always = shares >= 1  # then it cannot be more often
    return replace(
        plain,
        place=plain.place[which],
        bound=np.where(is_always, _NO_LIMIT, (1 + tolerance) * plain.bound[which]),
        direction=plain.direction[which],
        excused=np.ones(len(which), bool),
        own_shares=np.where(is_always, 0, np.maximum(shares, plain.rule.share)),
    )
