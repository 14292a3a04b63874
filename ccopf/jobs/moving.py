"""Phase moves together with other settings: the moves come first, and the settings suit the moved feeder."""

from collections.abc import Callable

from ccopf.inputs.moves import branches_to_choose_from
from ccopf.methods.direct.position import Position
from ccopf.methods.direct.search import Search, SearchResult
from ccopf.methods.moves.choosing import ChosenMoves, choose_moves
from ccopf.methods.task import Task

_MUCH_NEARER = 0.5
"""Moves that miss the limits too are worth new settings if they leave this share of what those lack."""

Settle = Callable[[Position], SearchResult]
"""A function that chooses the other settings, and keeps the moves."""


class Moving:
    def __init__(self, task: Task, search: Search) -> None:
        self._task, self._today = task, search.today
        feeder, settings = task.evaluator.monte_carlo.feeder, task.settings
        self.branches = branches_to_choose_from(feeder, settings.keep) if settings.moves else []
        self._chosen: list[tuple[Position, ChosenMoves]] = []

    def chosen_at(self, start: Position) -> Position:
        """`start`, with the best moves for its settings; or as it is, if no move is worth making."""
        if not self.branches:
            return start
        if not any(known is start for known, _ in self._chosen):
            self._chosen.append((start, choose_moves(self._task, start, self._today, self.branches)))
        return next(choice.position for known, choice in self._chosen if known is start)

    @property
    def barred(self) -> str:
        """A sentence on a move that a rule stood in the way of, where no move was found; or nothing."""
        return next((choice.barred for _, choice in self._chosen if choice.barred), "")

    def with_moves_chosen_last(
        self, first: SearchResult, without_moves: SearchResult, settle: Settle
    ) -> SearchResult:
        """The best settings `without_moves`, and then moves; for where the `first` order did not do.

        Neither may meet the limits alone, and settings may make room for a move that a rule barred. The
        result is the best of the three.
        """
        found, moved = [without_moves, first], self.chosen_at(without_moves.position)
        lack_pu = min(own.position.standing.lack_pu for own in found)
        if moved.controls.moves and (moved.standing.meets or moved.standing.lack_pu < _MUCH_NEARER * lack_pu):
            found.append(settle(moved))
        return min(found, key=lambda own: own.position.standing.rank(float(own.in_sample.vuf_pct.sum())))
