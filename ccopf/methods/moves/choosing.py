"""Choose a few phase moves, with every other setting held."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ccopf.evaluation.evaluator import Activity
from ccopf.methods.direct.position import Position
from ccopf.methods.moves.explaining import in_order_of_worth, what_is_barred
from ccopf.methods.moves.prediction import MovePredictor, MoveSet
from ccopf.methods.moves.proposals import Proposals
from ccopf.methods.moves.ranking import PRICE_OF_A_MOVE
from ccopf.methods.moves.setting_up import prediction_at
from ccopf.methods.moves.trials import Trial, Trials
from ccopf.methods.task import Task
from cosim.data.moves import MovableBranch

logger = logging.getLogger(__name__)

_TRIALS_A_ROUND = 4
_ROUNDS_FOR_A_CURE = 3
_MANY_NODES = 4000
"""The search for less unbalance ends after two fruitless rounds; or after one, from so many nodes up."""
_SETS_THINNED = 3
_MOST_CHECKS = 3


class ChosenMoves(NamedTuple):
    position: Position
    """The position with the moves, the most useful first."""
    barred: str = ""
    """If no move was chosen: a sentence on one that would be worth making, but for the harm it does."""


def choose_moves(
    task: Task, start: Position, today: Position, branches: Sequence[MovableBranch]
) -> ChosenMoves:
    """Add up to `task.settings.moves` moves to `start`, which has none."""
    with threadpool_limits(1, "blas"):
        search, fallback = _Search(task, start, prediction_at(start, task, branches)), start
        trials, yardstick = search.trials, search.trials.yardstick
        for _ in range(_MOST_CHECKS):
            # 1. Mend what is broken, if moves can; and then remove unbalance.
            search.mend()
            search.balance()

            # 2. Keep the moves that also gain enough on the days that they were not chosen on.
            found = search.best_that_earns()
            if not found.moves:
                break

            # 3. Check them on all the samples seen.
            moves = in_order_of_worth(found, trials)
            moved = start.at(task, replace(start.controls, moves=moves), "the moves")
            growth = search.worst_vuf_growth(moved, today)
            checked = yardstick.compliance(moved.standing.excess, raises_the_worst_bus=growth > 1)
            if checked.is_as_good_as(trials.compliance(found)):
                return ChosenMoves(moved.holding_what_is_mended(task))

            # 4. The trials promised too much, so correct them and search on. If these moves do no harm, and
            # claim no cure, they will do in case nothing better is found.
            does_no_harm = checked.is_as_good_as(yardstick.compliance(fallback.standing.excess))
            if does_no_harm and not any(move.mends for move in moves):
                fallback = moved
            trials.correct_by(found, moved.standing.excess, growth)
        if fallback is not start:
            return ChosenMoves(fallback)
        return ChosenMoves(
            start, what_is_barred(search.proposals(trials.no_moves).best_single_moves(), trials)
        )


class _Search:
    def __init__(self, task: Task, start: Position, prediction: MovePredictor) -> None:
        self._task, self._start, self._round = task, start, 0
        self.trials = Trials(start, prediction, task.evaluator)

    def mend(self) -> None:
        trials = self.trials
        centre = trials.best()
        for _ in range(_ROUNDS_FOR_A_CURE):
            if trials.compliance(trials.best()).is_full:
                return
            tried = self._try(self.proposals(centre).cures, "to mend the limits")
            if not tried:
                return
            centre = min(tried, key=lambda trial: trials.yardstick.shortfall(trials.excess(trial)))

    def balance(self) -> None:
        trials, fruitless = self.trials, 0
        patience = 1 if len(self._task.evaluator.monte_carlo.feeder.grid.nodes) >= _MANY_NODES else 2
        while fruitless < patience:
            centre = trials.best()
            if not self._try(self.proposals(centre).with_less_unbalance, "for less unbalance"):
                return
            before, after = trials.rank(centre), trials.rank(trials.best())
            if after.compliance == before.compliance and after.cost > before.cost - PRICE_OF_A_MOVE / 2:
                fruitless += 1

    def best_that_earns(self) -> Trial:
        """Where the best set loses some of its moves, the next best may beat what is left of it."""
        first, *runners_up = self.trials.ranked()[:_SETS_THINNED]
        found = self._thinned(first)
        for trial in runners_up:
            if self.trials.rank(trial) < self.trials.rank(found):
                found = min(found, self._thinned(trial), key=self.trials.rank)
        return found

    def worst_vuf_growth(self, moved: Position, today: Position) -> float:
        """The worst bus's VUF with the moves over that without: at the start's settings, or at today's."""
        growth = _worst_vuf_pct(moved) / _worst_vuf_pct(self._start)
        if self._start is today:
            return growth
        alone = [today.controls, replace(today.controls, moves=moved.controls.moves)]
        samples = self.trials.prediction.samples
        runs = self._task.evaluator.runs(samples, alone, Activity.MONTE_CARLO, "the moves alone")
        before, after = (np.nanmean(run.vuf_pct, axis=0).max() for run in runs)
        return max(growth, float(after / before))

    def proposals(self, centre: Trial) -> Proposals:
        return Proposals(centre, self.trials, self._task.settings.moves)

    def _thinned(self, found: Trial) -> Trial:
        """Without the moves that neither help the limits nor gain enough on the days kept apart."""
        trials = self.trials
        while found.moves:
            without_one = trials.of(found.moves - {move} for move in sorted(found.moves))
            as_good = [fewer for fewer in without_one if self._will_do_for(found, fewer)]
            if not as_good:
                break
            # Dropping them all at once saves many runs. But two moves may each stand in for the other.
            (without_all,) = trials.of([MoveSet.intersection(*(fewer.moves for fewer in as_good))])
            if self._will_do_for(found, without_all):
                found = without_all
            else:
                found = min(as_good, key=lambda fewer: trials.gain(found, over=fewer).share)
        mends = not trials.compliance(trials.no_moves).is_as_good_as(trials.compliance(found))
        return found if mends or trials.is_worthwhile(found) else trials.no_moves

    def _will_do_for(self, found: Trial, fewer: Trial) -> bool:
        """Whether the moves that `fewer` lacks neither help the limits nor gain enough to be worth it."""
        trials = self.trials
        is_as_compliant = trials.compliance(fewer).is_as_good_as(trials.compliance(found))
        return is_as_compliant and not trials.gain(found, over=fewer).earns(len(found.moves - fewer.moves))

    def _try(self, propose: Callable[[int], list[MoveSet]], purpose: str) -> list[Trial]:
        with self._task.evaluator.effort.timed(Activity.OPF):
            sets = propose(_TRIALS_A_ROUND)
        tried = self.trials.of(sets)
        if tried:
            best, self._round = self.trials.best(), self._round + 1
            logger.info(
                "moves, round %d: the best set has %d, and leaves %.0f %% of the unbalance (%d tried %s)",
                *(self._round, len(best.moves), 100 * self.trials.share_left(best), len(tried), purpose),
            )
        return tried


def _worst_vuf_pct(position: Position) -> float:
    vuf_pct = (
        position.check.evaluation.vuf_pct if position.check else np.nanmean(position.run.vuf_pct, axis=0)
    )
    return max(float(vuf_pct.max()), 1e-12)
