"""Choose a few phase moves, with every other setting held."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ccopf.evaluation.evaluator import Activity
from ccopf.evaluation.figures import is_worthwhile
from ccopf.methods.direct.position import Position
from ccopf.methods.moves.prediction import MovePrediction, MoveSet
from ccopf.methods.moves.proposals import Proposals
from ccopf.methods.moves.ranking import PRICE_OF_A_MOVE, Rank
from ccopf.methods.moves.setting_up import prediction_at, rows_kept_apart
from ccopf.methods.moves.trials import Trial, Trials
from ccopf.methods.task import Task
from cosim.data.moves import MovableBranch, Move

logger = logging.getLogger(__name__)

_TRIALS_A_ROUND = 4
_ROUNDS_FOR_A_CURE = 3
_FRUITLESS_ROUNDS = 2
"""The search for less unbalance ends after so many."""
_MOST_CHECKS = 3
_CLOSE = 1.03
"""Where the prediction has two moves within this factor of each other, OpenDSS says which is worth more."""


class Choice(NamedTuple):
    position: Position
    """With the moves, in the order of their worth."""
    barred: str = ""
    """If it has none: a sentence on the move that would have been worth making, but for a rule."""


def choose_moves(task: Task, start: Position, today: Position, branches: Sequence[MovableBranch]) -> Choice:
    """Add up to `task.settings.moves` moves to `start`, which has none."""
    with threadpool_limits(1, "blas"):
        search, fallback = _Search(task, start, prediction_at(start, task, branches)), start
        yardstick = search.trials.yardstick
        for _ in range(_MOST_CHECKS):
            # 1. Mend what is broken, if moves can; and then remove unbalance.
            search.mend()
            search.balance()

            # 2. Keep the moves that earn their place on the days that they were not chosen on.
            found = search.earning(search.trials.best())
            if not found.moves:
                break

            # 3. Check them on all the samples seen.
            moves = search.by_worth(found)
            moved = start.at(task, replace(start.controls, moves=moves), "the moves")
            growth = search.worst_vuf_growth(moved, today)
            checked = yardstick.compliance(moved.standing.excess, raises_the_worst_bus=growth > 1)
            if checked <= search.trials.rank(found).compliance:
                return Choice(moved.holding_what_is_mended(task))

            # 4. The trials promised too much, so correct them and search on. If these moves do no harm, and
            # claim no cure, they will do in case nothing better is found.
            does_no_harm = checked <= yardstick.compliance(fallback.standing.excess)
            if does_no_harm and not any(move.mends for move in moves):
                fallback = moved
            search.trials.correct_by(found, moved.standing.excess, growth)
        return Choice(fallback, search.what_is_barred() if fallback is start else "")


class _Search:
    def __init__(self, task: Task, start: Position, prediction: MovePrediction) -> None:
        self._task, self._start, self._prediction = task, start, prediction
        self.trials, self._round = Trials(start, prediction, task.evaluator), 0
        self._kept_apart = rows_kept_apart(prediction.samples)

    def mend(self) -> None:
        centre = self.trials.best()
        for _ in range(_ROUNDS_FOR_A_CURE):
            if not any(self.trials.rank(self.trials.best()).compliance):
                return
            if not (tried := self._try(self._proposals(centre).cures, "to mend the limits")):
                return
            centre = min(tried, key=lambda trial: self.trials.yardstick.shortfall(self.trials.excess(trial)))

    def balance(self) -> None:
        fruitless = 0
        while fruitless < _FRUITLESS_ROUNDS:
            centre = self.trials.best()
            if not self._try(self._proposals(centre).with_less_unbalance, "for less unbalance"):
                return
            if self.trials.rank(self.trials.best()) >= _with_a_real_gain(self.trials, centre):
                fruitless += 1

    def earning(self, found: Trial) -> Trial:
        """Without the moves that neither mend a limit nor gain enough on the days kept apart."""
        while found.moves:
            compliance = self.trials.rank(found).compliance
            without = self.trials.of(found.moves - {i} for i in sorted(found.moves))
            as_compliant = [trial for trial in without if self.trials.rank(trial).compliance <= compliance]
            fewer = min(as_compliant, key=self._total_kept_apart, default=None)
            if fewer is None or self._gain_kept_apart(found, fewer) >= PRICE_OF_A_MOVE:
                break
            found = fewer
        none = self.trials.no_moves
        mends = self.trials.rank(found).compliance < self.trials.rank(none).compliance
        return found if mends or self._is_worthwhile(found) else none

    def what_is_barred(self) -> str:
        """A sentence on the one move that would remove the most unbalance, if a rule stands in its way."""
        trials, none = self.trials, self.trials.no_moves
        best = int(self._prediction.totals_with_one_more(MoveSet(), MoveSet(), none.unbalance_pct).argmin())
        (trial,) = trials.of([MoveSet([best])])
        if not self._is_worthwhile(trial) or not trials.rank(trial).compliance.does_harm:
            return ""
        if trial.vuf_pct().max() > trials.most_vuf_pct:
            harm = "raise the unbalance at the worst bus"
        else:
            before = np.maximum(trials.excess(none), 0)
            limit = self._start.limits.named(int(np.argmax(trials.excess(trial) - before)))
            harm = f"leave too little room on {limit.rule.kind.label} at {limit.place}"
        gain = 1 - trial.vuf_pct().sum() / none.vuf_pct().sum()
        return (
            f"Moving {self._prediction.candidates[best]} would remove {100 * gain:.0f} % of the unbalance, "
            f"but would {harm}."
        )

    def by_worth(self, found: Trial) -> tuple[Move, ...]:
        """First those that mend something. Otherwise each is the one that adds the most to those before."""
        trials, prediction, order = self.trials, self._prediction, list[int]()
        mends = {i: self._mended_by(i, found) for i in sorted(found.moves)}
        while left := [i for i in mends if i not in order]:
            left = [i for i in left if mends[i]] or left
            totals = prediction.totals_with_one_more(MoveSet(order), MoveSet(), trials.no_moves.unbalance_pct)
            close = sorted(
                (i for i in left if totals[i] <= _CLOSE * totals[left].min()), key=totals.__getitem__
            )
            if len(close) > 1 and len(order) < 3:
                runs = trials.of(MoveSet([*order, i]) for i in close[:2])
                close = [close[int(np.argmin([trial.vuf_pct().sum() for trial in runs]))]]
            order.append(close[0])
        return tuple(replace(prediction.candidates[i], mends=mends[i]) for i in order)

    def worst_vuf_growth(self, moved: Position, today: Position) -> float:
        """The worst bus's VUF with the moves over that without: at the start's settings, or at today's."""
        evaluator, samples = self._task.evaluator, self._prediction.samples
        growth = _worst_vuf_pct(moved) / _worst_vuf_pct(self._start)
        if self._start is today:
            return growth
        alone = [today.controls, replace(today.controls, moves=moved.controls.moves)]
        runs = evaluator.runs(samples, alone, Activity.MONTE_CARLO, "the moves alone")
        before, after = (np.nanmean(run.vuf_pct, axis=0).max() for run in runs)
        return max(growth, float(after / before))

    def _mended_by(self, move: int, found: Trial) -> str:
        """What all the moves mend, but not the others without this one."""
        trials, yardstick = self.trials, self.trials.yardstick
        (without,) = trials.of([found.moves - {move}])
        by_all, by_this = (
            yardstick.mended(trials.excess(own), trials.excess(found)) for own in (trials.no_moves, without)
        )
        return ", ".join(words for words in by_this if words in by_all)

    def _proposals(self, centre: Trial) -> Proposals:
        return Proposals(centre, self.trials, self._prediction, self._start.limits, self._task.settings.moves)

    def _try(self, propose: Callable[[int], list[MoveSet]], purpose: str) -> list[Trial]:
        with self._task.evaluator.effort.timed(Activity.OPF):
            sets = propose(_TRIALS_A_ROUND)
        if not (tried := self.trials.of(sets)):
            return []
        best, self._round = self.trials.best(), self._round + 1
        left = best.vuf_pct().sum() / self.trials.no_moves.vuf_pct().sum()
        logger.info(
            "moves, round %d: the best set has %d, and leaves %.0f %% of the unbalance (%d tried %s)",
            *(self._round, len(best.moves), 100 * left, len(tried), purpose),
        )
        return tried

    def _is_worthwhile(self, trial: Trial) -> bool:
        none = self.trials.no_moves
        return is_worthwhile(self._gain_kept_apart(trial, none), none.vuf_pct(self._kept_apart).max())

    def _gain_kept_apart(self, trial: Trial, before: Trial) -> float:
        """The total VUF that it removes on the days kept apart, as a share of that with no moves."""
        removed = self._total_kept_apart(before) - self._total_kept_apart(trial)
        return removed / self._total_kept_apart(self.trials.no_moves)

    def _total_kept_apart(self, trial: Trial) -> float:
        return max(float(trial.vuf_pct(self._kept_apart).sum()), 1e-12)


def _with_a_real_gain(trials: Trials, centre: Trial) -> Rank:
    """The rank that a round must beat to count as fruitful."""
    rank = trials.rank(centre)
    return rank._replace(cost=rank.cost - PRICE_OF_A_MOVE / 2)


def _worst_vuf_pct(position: Position) -> float:
    vuf_pct = (
        position.check.evaluation.vuf_pct if position.check else np.nanmean(position.run.vuf_pct, axis=0)
    )
    return max(float(vuf_pct.max()), 1e-12)
