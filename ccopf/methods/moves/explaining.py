"""Put the chosen moves in order, and say what each is for; or say why there is none."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ccopf.methods.moves.prediction import MoveSet
from ccopf.methods.moves.trials import Trial, Trials
from cosim.data.moves import Move

_CLOSE = 1.03
"""Where the prediction has two moves within this factor of each other, OpenDSS says which is worth more."""
_PLACES_TRIED = 3
"""Further down the list, the prediction alone decides."""


def in_order_of_worth(found: Trial, trials: Trials) -> tuple[Move, ...]:
    """First the remedies, then those that the others need. Among equals, the one that adds the most."""
    moves = {i: _with_its_purpose(i, found, trials) for i in sorted(found.moves)}
    order: list[int] = []
    while left := [i for i in moves if i not in order]:
        equals = [i for i in left if moves[i].mends] or [i for i in left if moves[i].prevents] or left
        order.append(_adding_most(order, equals, trials))
    return tuple(moves[i] for i in order)


def what_is_barred(best: Sequence[MoveSet], trials: Trials) -> str:
    """A sentence on the first of some single moves that would be worth making if it did no harm."""
    for trial in trials.of(best):
        if not trials.compliance(trial).does_harm:
            continue
        if mended := trials.yardstick.mended(trials.excess(trials.no_moves), trials.excess(trial)):
            good = f"mend the {', '.join(mended)}"
        elif trials.is_worthwhile(trial):
            good = f"remove {100 * (1 - trials.share_left(trial)):.0f} % of the unbalance"
        else:
            continue
        (move,) = trials.prediction.moves_of(trial.moves)
        return f"Moving {move} would {good}, but is ruled out, since it would cause {_harm(trial, trials)}."
    return ""


def _with_its_purpose(move: int, found: Trial, trials: Trials) -> Move:
    """Label a move with the breaches that the others need it to mend, and the harm that it prevents."""
    (without,) = trials.of([found.moves - {move}])
    by_all = trials.yardstick.mended(trials.excess(trials.no_moves), trials.excess(found))
    by_this = trials.yardstick.mended(trials.excess(without), trials.excess(found))
    return replace(
        trials.prediction.candidates[move],
        mends=", ".join(words for words in by_this if words in by_all),
        prevents=_harm(without, trials) if trials.compliance(without).does_harm else "",
    )


def _harm(trial: Trial, trials: Trials) -> str:
    if not trials.yardstick.compliance(trials.excess(trial)).does_harm:
        return "more unbalance at the worst bus"
    before = np.maximum(trials.excess(trials.no_moves), 0)
    limit = trials.limits.named(int(np.argmax(trials.excess(trial) - before)))
    return f"{'low' if limit.side == 'min' else 'high'} {limit.rule.kind.label} at {limit.place}"


def _adding_most(before: list[int], among: list[int], trials: Trials) -> int:
    totals = trials.prediction.totals_with_one_more(MoveSet(before), MoveSet(), trials.no_moves.unbalance_pct)
    best, *others = sorted(among, key=lambda i: totals[i])
    if not others or totals[others[0]] > _CLOSE * totals[best] or len(before) >= _PLACES_TRIED:
        return best
    first, second = trials.of(MoveSet([*before, i]) for i in (best, others[0]))
    return best if trials.share_left(first) <= trials.share_left(second) else others[0]
