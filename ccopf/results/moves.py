"""A result's phase moves: as facts, as a table, and in words."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ccopf.results.changes import joined
from ccopf.results.final_runs import MeanVuf
from ccopf.results.result_json import PhaseMove, ResultJson
from cosim.data.moves import Move, written

_COLUMNS = {
    **dict.fromkeys(("element", "bus", "was", "value"), str),
    "customers": int,
    **dict.fromkeys(("kind", "with", "mends", "prevents"), str),
    **dict.fromkeys(("vuf_total_left", "vuf_worst_pct"), float),
}
_NAMED_IN_THE_VERDICT = 3
_WIDE_SCATTER = 0.1
"""A share of today's unbalance. A gain that varies by more with the starting taps gets a caveat."""


def phase_moves(moves: Sequence[Move], after: Mapping[int, MeanVuf]) -> list[PhaseMove]:
    return [
        PhaseMove(
            element=move.branch.element,
            bus=move.branch.bus,
            was=written(move.branch.phases),
            value=written(move.phases),
            customers=move.branch.customers,
            kind=move.branch.kind,
            others=[terminal.element for terminal in move.terminals[1:]],
            mends=move.mends,
            prevents=move.prevents,
            vuf_total_left=after[made].total_pct / after[0].total_pct if {0, made} <= set(after) else None,
            vuf_worst_pct=after[made].worst_pct if made in after else None,
        )
        for made, move in enumerate(moves, start=1)
    ]


def moves_table(facts: ResultJson) -> pd.DataFrame:
    """The content of moves.csv, by element."""
    rows = [move.model_dump() | {"with": " ".join(move.others)} for move in facts.moves]
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS).set_index("element")


def what_the_moves_buy(facts: ResultJson) -> str:
    """A sentence for the verdict, or nothing if moves were neither made nor asked for."""
    moves = facts.moves
    if not moves:
        if not facts.settings.moves or facts.command != "solve" or facts.step:
            return ""
        if not facts.movable_branches:
            return f"No phase move is made. {nothing_to_move(facts.settings.keep)}"
        return "No phase move is made: none was found that gains enough and breaks no rule."
    shown = sorted({*range(1, min(len(moves), _NAMED_IN_THE_VERDICT) + 1), len(moves)})
    left = {made: moves[made - 1].vuf_total_left for made in shown}
    parts = [
        f"{100 * share:.0f} % {_after(made, len(moves))}" for made, share in left.items() if share is not None
    ]
    if not parts:
        return ""
    return f"With no other change, today's total unbalance goes to {joined(parts)}{_remedies(moves)}."


def nothing_to_move(keep: Sequence[str]) -> str:
    return (
        f"The feeder has no branch that can move{', other than any that --keep rules out' if keep else ''}."
    )


def cautions_on_moves(facts: ResultJson) -> list[str]:
    """Sentences for the verdict of a result that may be deployed."""
    if not facts.moves or facts.explanation:
        return []
    sentences = []
    if needed := [move for move in facts.moves if move.prevents]:
        sentences.append(
            f"Make the moves together: without the move of {needed[0].element}, "
            f"the rest would cause {needed[0].prevents}."
        )
    left = facts.shares_left_by_the_moves
    if left and max(left) - min(left) > _WIDE_SCATTER:
        sentences.append(
            "The gain depends on where the regulators' taps rest in their dead bands: with other taps, the "
            f"moves alone leave between {100 * min(left):.0f} and {100 * max(left):.0f} % of the unbalance."
        )
    return [
        *sentences,
        "The moves are only as good as the file's phase records: check the phases in the field first.",
    ]


def _after(made: int, moves: int) -> str:
    if made == 1:
        return "after the move" if moves == 1 else "after the first move"
    if made < moves:
        return f"after {made}"
    return "after both" if moves == 2 else f"after all {made}"


def _remedies(moves: Sequence[PhaseMove]) -> str:
    remedies = [move for move in moves if move.mends]
    if not remedies:
        return ""
    mended = ", ".join(dict.fromkeys(words for move in remedies for words in move.mends.split(", ")))
    if len(remedies) == len(moves):
        which = "it is" if len(moves) == 1 else "they are"
    else:
        which = "the first is" if len(remedies) == 1 else f"the first {len(remedies)} are"
    return f"; {which} chosen to cure the {mended}"
