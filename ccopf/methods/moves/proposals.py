"""The sets of moves that are worth running in OpenDSS, as the prediction has them."""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from ccopf.evaluation.limits import Limits
from ccopf.methods.moves.prediction import MovePrediction, MoveSet
from ccopf.methods.moves.ranking import Compliance, cost
from ccopf.methods.moves.trials import Trial, Trials

_WATCHED_LIMITS = 25
"""On each side of each rule. Any other that a trial breaks is watched from then on."""
_BEAM = 40
"""So many of the best sets are tried with every further move."""
_BEAM_FOR_A_CURE = 3
_MOST_EXAMINED = 400
_SCATTER = 1.01
"""The prediction may be wrong about the worst bus by this factor."""


class Proposals:
    """Of at most `most` moves. The prediction is shifted to agree with the trial `centre`."""

    def __init__(
        self, centre: Trial, trials: Trials, prediction: MovePrediction, limits: Limits, most: int
    ) -> None:
        self._centre, self._trials, self._prediction, self._most = centre, trials, prediction, most
        excess = trials.excess(centre)
        self._yardstick = trials.yardstick.of_the_nearest(excess, _WATCHED_LIMITS, trials.broken_by_some)
        self._own_excess = prediction.excess_at(limits, self._yardstick.which)
        self._excess_shift = excess[self._yardstick.which] - self._own_excess(centre.moves)
        self._vuf_shift = centre.vuf_pct().max() - prediction.worst_vuf_pct(centre.moves)

    def cures(self, count: int) -> list[MoveSet]:
        """Sets that mend more than the best so far; first those that mend the most with the fewest moves.

        They grow a move at a time, by what brings the broken rules and the overloads nearest to holding.
        """
        to_beat, found = self._compliance(self._trials.best().moves), dict[MoveSet, tuple]()
        beam, shortfall = [MoveSet()], self._shortfall(MoveSet())
        for size in range(1, self._most + 1):
            grown = {
                moves | {i}
                for moves in beam
                for i in np.flatnonzero(self._prediction.may_join(moves)).tolist()
            }
            shortfalls = {moves: self._shortfall(moves) for moves in sorted(grown, key=sorted)}
            nearest = sorted(shortfalls, key=shortfalls.__getitem__)
            for moves in nearest[:_BEAM]:
                if moves not in self._trials and (compliance := self._compliance(moves)) < to_beat:
                    found[moves] = (compliance, size, self._prediction.worst_vuf_pct(moves))
            beam = nearest[:_BEAM_FOR_A_CURE]
            # Later moves gain less than earlier ones, so a slow start will mend nothing in time.
            if not beam or (shortfall - shortfalls[beam[0]]) * self._most < 0.5:
                break
            shortfall = shortfalls[beam[0]]
        return sorted(found, key=found.__getitem__)[:count]

    def with_less_unbalance(self, count: int) -> list[MoveSet]:
        """The cheapest sets that stand to the rules as well as the centre does."""
        to_match = self._compliance(self._centre.moves)
        untried = (moves for moves in self._cheaper() if moves not in self._trials)
        return list(
            islice(
                (moves for moves in islice(untried, _MOST_EXAMINED) if self._compliance(moves) <= to_match),
                count,
            )
        )

    def _cheaper(self) -> Iterator[MoveSet]:
        """Sets that cost less than the centre, the cheapest first. It may lose two moves, and gain two.

        Two at once can swap a large branch for a smaller one, where either move alone would do harm.
        """
        centre, costs = self._centre, dict[MoveSet, float]()
        without_moves = self._prediction.total(self._trials.no_moves.unbalance_pct)

        def grow(moves: MoveSet) -> None:
            totals = self._prediction.totals_with_one_more(moves, centre.moves, centre.unbalance_pct)
            for i in np.argsort(totals, kind="stable")[: 2 * _BEAM].tolist():
                costs[moves | {i}] = cost(totals[i], without_moves, len(moves) + 1)

        for lost in (own for size in range(3) for own in combinations(sorted(centre.moves), size)):
            if len(centre.moves) - len(lost) < self._most:
                grow(centre.moves.difference(lost))
        with_room = [moves for moves in costs if len(moves) < self._most and np.isfinite(costs[moves])]
        for moves in sorted(with_room, key=costs.__getitem__)[:_BEAM]:
            grow(moves)
        to_beat = cost(self._prediction.total(centre.unbalance_pct), without_moves, len(centre.moves))
        yield from sorted((moves for moves in costs if costs[moves] < to_beat), key=costs.__getitem__)

    def _shortfall(self, moves: MoveSet) -> float:
        return self._yardstick.shortfall(self._own_excess(moves) + self._excess_shift)

    def _compliance(self, moves: MoveSet) -> Compliance:
        worst_vuf_pct = self._prediction.worst_vuf_pct(moves) + self._vuf_shift
        return self._yardstick.compliance(
            self._own_excess(moves) + self._excess_shift, worst_vuf_pct > _SCATTER * self._trials.most_vuf_pct
        )
