"""Run sets of moves in OpenDSS, on some of the samples seen."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.methods.direct.position import Position
from ccopf.methods.moves.prediction import MovePrediction, MoveSet
from ccopf.methods.moves.ranking import Rank, Yardstick, cost, critical_excess
from cosim.data.block import Block

_SPARE_PU = 2e-4
"""After a check has failed, the search aims so much further inside each limit that it missed."""


@dataclass(frozen=True)
class Trial:
    """What OpenDSS made of a set of moves."""

    moves: MoveSet
    unbalance_pct: np.ndarray
    """samples × three-phase buses, and complex"""
    own_excess: np.ndarray
    """By limit, on these samples alone."""

    def vuf_pct(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The mean of each bus."""
        return np.abs(self.unbalance_pct[rows]).mean(axis=0, dtype=float)


class Trials:
    """Each set is run once, on the prediction's samples, with the other settings of `start`."""

    def __init__(self, start: Position, prediction: MovePrediction, evaluator: Evaluator) -> None:
        self._start, self._prediction, self._evaluator = start, prediction, evaluator
        self.yardstick = Yardstick(start.limits, start.standing.excess)
        self.no_moves = self._trial(MoveSet(), prediction.run)
        self._known = {MoveSet(): self.no_moves}
        self._correction = start.standing.excess - self.no_moves.own_excess
        """What turns a trial's own excess into that by the rules, on the days seen."""
        self.most_vuf_pct = float(self.no_moves.vuf_pct().max())
        """At the worst bus."""
        self.broken_by_some = np.empty(0, int)
        """The worst limit that each trial has broken anew."""

    def __contains__(self, moves: MoveSet) -> bool:
        return moves in self._known

    def of(self, sets: Iterable[MoveSet]) -> list[Trial]:
        sets = list(sets)
        new = [moves for moves in dict.fromkeys(sets) if moves not in self._known]
        controls = [replace(self._start.controls, moves=self._prediction.moves_of(moves)) for moves in new]
        runs = self._evaluator.runs(self._prediction.samples, controls, Activity.MONTE_CARLO, "trying moves")
        for moves, run in zip(new, runs, strict=True):
            self._known[moves] = self._trial(moves, run)
            anew = np.where(self._start.standing.excess > 0, 0, self.excess(self._known[moves]))
            if anew.max() > 0:
                self.broken_by_some = np.union1d(self.broken_by_some, anew.argmax())
        return [self._known[moves] for moves in sets]

    def excess(self, trial: Trial) -> np.ndarray:
        """By limit, as it is expected on the days seen."""
        return trial.own_excess + self._correction if trial.moves else self._start.standing.excess

    def rank(self, trial: Trial) -> Rank:
        raises_the_worst_bus = bool(trial.moves) and trial.vuf_pct().max() > self.most_vuf_pct
        total, without_moves = (
            own.vuf_pct(self._prediction.to_choose_on).sum() for own in (trial, self.no_moves)
        )
        return Rank(
            self.yardstick.compliance(self.excess(trial), raises_the_worst_bus),
            cost(total, without_moves, len(trial.moves)),
        )

    def best(self) -> Trial:
        return min(self._known.values(), key=self.rank)

    def correct_by(self, trial: Trial, excess: np.ndarray, worst_vuf_growth: float) -> None:
        """A check on the days seen gave `trial` this excess, and this factor on the worst bus's VUF."""
        was_missed = (self.yardstick.beyond_the_rule(excess) > 0) & (excess > self.excess(trial))
        self._correction = excess - trial.own_excess + _SPARE_PU * was_missed
        if worst_vuf_growth > 1:
            self.most_vuf_pct = min(self.most_vuf_pct, trial.vuf_pct().max() / worst_vuf_growth)

    def _trial(self, moves: MoveSet, run: Block) -> Trial:
        excess = [
            critical_excess(own, np.arange(len(own)), own.quantity.values(run).T[own.place])
            for own in self._start.limits.by_rule
        ]
        unbalance = self._prediction.model.unbalance_from_any_start(run, levers=np.empty(0))
        # A sample with no power flow counts against the limits, and must not flatter the unbalance.
        otherwise = self.no_moves.unbalance_pct if moves else 0
        unbalance = np.where(run.converged[:, None], unbalance, otherwise).astype(np.complex64)
        return Trial(moves, unbalance, np.concatenate(excess))
