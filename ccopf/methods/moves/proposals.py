"""The sets of moves that are worth running in OpenDSS, as the prediction has them."""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from ccopf.methods.moves.prediction import MoveSet
from ccopf.methods.moves.ranking import Breaches, cost
from ccopf.methods.moves.trials import Trial, Trials

_WATCHED_LIMITS = 25
"""On each side of each rule. Any other that a trial breaks is watched from then on."""
_BEAM = 40
"""So many of the best sets are tried with every further move."""
_BEAM_FOR_A_CURE = 3
_MOST_EXAMINED = 400
_SCATTER = 1.01
"""The prediction may be wrong about the worst bus by this factor."""
_DOUBT = 0.04
"""The prediction of the total VUF may be wrong by this share of the VUF with no moves."""
_LEAST_PROMISE = 0.5
"""The search for a cure goes on while as many moves as are allowed, each as good as the last, would take
this much off the shortfall."""


class Proposals:
    """Proposes sets of at most `most` moves. The prediction is shifted to agree with the trial `centre`."""

    def __init__(self, centre: Trial, trials: Trials, most: int) -> None:
        prediction, excess = trials.prediction, trials.excess(centre)
        self._centre, self._trials, self._prediction, self._most = centre, trials, prediction, most
        self._yardstick = trials.yardstick.of_the_nearest(excess, _WATCHED_LIMITS, trials.broken_by_some)
        self._predicted_excess = prediction.excess_at(trials.limits, self._yardstick.which)
        self._excess_shift = excess[self._yardstick.which] - self._predicted_excess(centre.moves)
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
                compliance = self._compliance(moves)
                if moves not in self._trials and not to_beat.is_as_good_as(compliance):
                    found[moves] = (compliance, size, self._prediction.worst_vuf_pct(moves))
            beam = nearest[:_BEAM_FOR_A_CURE]
            if not beam or (shortfall - shortfalls[beam[0]]) * self._most < _LEAST_PROMISE:
                break
            shortfall = shortfalls[beam[0]]
        return sorted(found, key=found.__getitem__)[:count]

    def with_less_unbalance(self, count: int) -> list[MoveSet]:
        """The cheapest sets that meet the rules as well as the centre does.

        The last place goes to the cheapest with fewer moves than the others, if there is one.
        """
        to_match = self._compliance(self._centre.moves)

        def will_do(moves: MoveSet) -> bool:
            return self._compliance(moves).is_as_good_as(to_match)

        untried = islice((moves for moves in self._cheaper() if moves not in self._trials), _MOST_EXAMINED)
        cheapest = list(islice(filter(will_do, untried), count))
        fewest = min(map(len, cheapest), default=0)
        smaller = next((moves for moves in untried if len(moves) < fewest and will_do(moves)), None)
        return [*cheapest[:-1], smaller] if smaller else cheapest

    def best_single_moves(self) -> list[MoveSet]:
        """Whatever harm they do: the one that comes nearest to a cure, and that with the least unbalance."""
        each = [MoveSet([i]) for i in range(len(self._prediction.candidates))]
        totals = self._prediction.totals_with_one_more(
            MoveSet(), self._centre.moves, self._centre.unbalance_pct
        )
        has_a_fault = not self._trials.compliance(self._trials.no_moves).is_full
        nearest = [min(each, key=self._shortfall)] if has_a_fault else []
        return [*nearest, each[int(totals.argmin())]]

    def _cheaper(self) -> Iterator[MoveSet]:
        """Sets that may cost less than the centre, the cheapest first. It may lose two moves, and gain two.

        Two at once can swap a large branch for a smaller one, where either move alone would do harm.
        """
        centre, costs = self._centre, dict[MoveSet, float]()
        without_moves = max(self._prediction.total(self._trials.no_moves.unbalance_pct), 1e-12)

        def grow(moves: MoveSet) -> None:
            totals = self._prediction.totals_with_one_more(moves, centre.moves, centre.unbalance_pct)
            best = np.argsort(totals, kind="stable")[: 2 * _BEAM]
            for i in best[np.isfinite(totals[best])].tolist():
                costs[moves | {i}] = cost(totals[i] / without_moves, len(moves) + 1)

        for count in range(3):
            for lost in combinations(sorted(centre.moves), count):
                if len(centre.moves) - count < self._most:
                    grow(centre.moves.difference(lost))
        with_room = [moves for moves in costs if len(moves) < self._most]
        for moves in sorted(with_room, key=costs.__getitem__)[:_BEAM]:
            grow(moves)
        to_beat = cost(self._prediction.total(centre.unbalance_pct) / without_moves, len(centre.moves))
        yield from sorted(
            (moves for moves in costs if costs[moves] < to_beat + _DOUBT), key=costs.__getitem__
        )

    def _shortfall(self, moves: MoveSet) -> float:
        return self._yardstick.shortfall(self._predicted_excess(moves) + self._excess_shift)

    def _compliance(self, moves: MoveSet) -> Breaches:
        worst_vuf_pct = self._prediction.worst_vuf_pct(moves) + self._vuf_shift
        return self._yardstick.compliance(
            self._predicted_excess(moves) + self._excess_shift,
            worst_vuf_pct > _SCATTER * self._trials.most_vuf_pct,
        )
