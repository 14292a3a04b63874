"""Run sets of moves in OpenDSS, on some of the samples seen."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.evaluation.figures import is_worthwhile
from ccopf.evaluation.tally import critical_excess
from ccopf.methods.direct.position import Position
from ccopf.methods.moves.prediction import MovePredictor, MoveSet
from ccopf.methods.moves.ranking import PRICE_OF_A_MOVE, Breaches, Rank, Yardstick, cost
from cosim.data.block import Block

_SPARE_PU = 2e-4
"""After a check has failed, the search aims so much further inside each limit that it missed."""
_STANDARD_ERRORS = 1.645
"""A gain of nothing seems this large, by chance, once in twenty times."""


@dataclass(frozen=True)
class Trial:
    """A set of moves, run in OpenDSS."""

    moves: MoveSet
    unbalance_pct: np.ndarray
    """samples × three-phase buses, and complex. It is partly corrected for where the regulators' taps happen
    to rest: see `LinearModel.unbalance_from_any_start`."""
    total_as_run_pct: np.ndarray
    """By sample: the total VUF with no such correction."""
    excess_as_run: np.ndarray
    """On these samples alone."""

    def vuf_pct(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The mean of each bus."""
        return np.abs(self.unbalance_pct[rows]).mean(axis=0, dtype=float)


class Gain(NamedTuple):
    """The total VUF that is removed on the days kept apart, as a share of that with no moves."""

    share: float
    standard_error: float

    def earns(self, moves: int) -> bool:
        return self.share >= max(moves * PRICE_OF_A_MOVE, _STANDARD_ERRORS * self.standard_error)


class Trials:
    """Each set is run once, on the prediction's samples, with the other settings of `start`."""

    def __init__(self, start: Position, prediction: MovePredictor, evaluator: Evaluator) -> None:
        self._start, self._evaluator = start, evaluator
        self.prediction, self.limits = prediction, start.limits
        self.yardstick = Yardstick(start.limits, start.standing.excess)
        self.no_moves = self._trial(MoveSet(), prediction.run)
        self._known = {MoveSet(): self.no_moves}
        self._correction = start.standing.excess - self.no_moves.excess_as_run
        """What turns a trial's excess into that by the rules, on the days seen."""
        self.most_vuf_pct = float(self.no_moves.vuf_pct().max())
        """What the worst bus may have."""
        self.broken_by_some = np.empty(0, int)
        """The worst limit that each trial has broken anew."""

    def __contains__(self, moves: MoveSet) -> bool:
        return moves in self._known

    def of(self, sets: Iterable[MoveSet]) -> list[Trial]:
        sets = list(sets)
        new = [moves for moves in dict.fromkeys(sets) if moves not in self._known]
        controls = [replace(self._start.controls, moves=self.prediction.moves_of(moves)) for moves in new]
        runs = self._evaluator.runs(self.prediction.samples, controls, Activity.MONTE_CARLO, "trying moves")
        for moves, run in zip(new, runs, strict=True):
            self._known[moves] = self._trial(moves, run)
            anew = np.where(self._start.standing.excess > 0, 0, self.excess(self._known[moves]))
            if anew.max() > 0:
                self.broken_by_some = np.union1d(self.broken_by_some, anew.argmax())
        return [self._known[moves] for moves in sets]

    def excess(self, trial: Trial) -> np.ndarray:
        """The trial's excess as it is expected on all the days seen."""
        return trial.excess_as_run + self._correction if trial.moves else self._start.standing.excess

    def compliance(self, trial: Trial) -> Breaches:
        raises_the_worst_bus = bool(trial.moves) and trial.vuf_pct().max() > self.most_vuf_pct
        return self.yardstick.compliance(self.excess(trial), raises_the_worst_bus)

    def share_left(self, trial: Trial, rows: np.ndarray | slice = slice(None)) -> float:
        """Its total VUF over that with no moves."""
        return float(trial.vuf_pct(rows).sum() / max(self.no_moves.vuf_pct(rows).sum(), 1e-12))

    def rank(self, trial: Trial) -> Rank:
        share_left = self.share_left(trial, self.prediction.to_choose_on)
        return Rank(self.compliance(trial), cost(share_left, len(trial.moves)))

    def best(self) -> Trial:
        return self.ranked()[0]

    def ranked(self) -> list[Trial]:
        return sorted(self._known.values(), key=self.rank)

    def gain(self, trial: Trial, over: Trial) -> Gain:
        """The smaller of that as run, and that corrected for where the taps rest."""
        rows, gains = self.prediction.kept_apart, []
        without_moves = max(float(self.no_moves.vuf_pct(rows).sum()), 1e-12)
        for removed in (
            over.total_as_run_pct - trial.total_as_run_pct,
            (np.abs(over.unbalance_pct) - np.abs(trial.unbalance_pct)).sum(axis=1, dtype=float),
        ):
            shares = removed[rows] / without_moves
            gains.append(Gain(float(shares.mean()), float(shares.std() / np.sqrt(len(rows)))))
        return min(gains)

    def is_worthwhile(self, trial: Trial) -> bool:
        """Whether the trial gains enough to be a step of a plan."""
        worst_vuf_pct = self.no_moves.vuf_pct(self.prediction.kept_apart).max()
        return is_worthwhile(self.gain(trial, over=self.no_moves).share, worst_vuf_pct)

    def correct_by(self, trial: Trial, excess: np.ndarray, worst_vuf_growth: float) -> None:
        """A check on the days seen gave `trial` this excess, and this factor on the worst bus's VUF."""
        was_missed = (self.yardstick.beyond_the_rule(excess) > 0) & (excess > self.excess(trial))
        self._correction = excess - trial.excess_as_run + _SPARE_PU * was_missed
        if worst_vuf_growth > 1:
            self.most_vuf_pct = min(self.most_vuf_pct, trial.vuf_pct().max() / worst_vuf_growth)

    def _trial(self, moves: MoveSet, run: Block) -> Trial:
        excess = [
            critical_excess(limits, np.arange(len(limits)), limits.quantity.values(run).T[limits.place])
            for limits in self.limits.by_rule
        ]
        unbalance = self.prediction.model.unbalance_from_any_start(run, levers=np.empty(0))
        total = run.vuf_pct.sum(axis=1, dtype=float)
        # A sample with no power flow counts against the limits, and must not flatter the unbalance.
        unbalance = np.where(run.converged[:, None], unbalance, self.no_moves.unbalance_pct if moves else 0)
        total = np.where(run.converged, total, self.no_moves.total_as_run_pct if moves else 0)
        return Trial(moves, unbalance.astype(np.complex64), total, np.concatenate(excess))
