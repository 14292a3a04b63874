"""What the first move buys, the first two, and so on, with every other setting as it is today."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.evaluation.statistics import Evaluation
from ccopf.methods.moves.setting_up import trial_size
from ccopf.results.findings import Worth
from cosim.data.moves import Move
from cosim.data.samples import Samples

_MOST_LISTED = 10
"""Of a longer list, only the whole is run as well."""


def worth_of(
    moves: Sequence[Move], baselines: Mapping[str, Evaluation], samples: Samples, evaluator: Evaluator
) -> dict[int, Worth]:
    """By the number of moves made, from none. They run on an even draw from `samples`."""
    if not moves:
        return {}
    counts = [count for count in range(len(moves) + 1) if count <= _MOST_LISTED or count == len(moves)]
    drawn = samples.thinned(2 * trial_size(evaluator.monte_carlo.feeder.grid))
    trials = [replace(baselines["today"].controls, moves=tuple(moves[:count])) for count in counts]
    runs = evaluator.runs(drawn, trials, Activity.VALIDATION, "what each move buys")
    return {
        count: Worth(float(vuf_pct.sum()), float(vuf_pct.max()))
        for count, run in zip(counts, runs, strict=True)
        if run.converged.any() and (vuf_pct := np.nanmean(run.vuf_pct, axis=0)).any()
    }
