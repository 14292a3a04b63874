"""What the first move buys, the first two, and so on, with every other setting as it is today."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.evaluation.statistics import RunStatistics
from ccopf.methods.moves.setting_up import trial_size
from ccopf.results.final_runs import MeanVuf, Worth
from cosim.data.controls import Controls, GridSetting
from cosim.data.moves import Move
from cosim.data.samples import Samples
from cosim.montecarlo.montecarlo import MonteCarlo

_MOST_LISTED = 10
"""The unbalance is found after each of so many moves. Beyond that, only after the last."""
_STEPS_OFF = 4
"""A tap that starts so far from where it settles comes into its dead band from that side."""


def worth_of(
    moves: Sequence[Move], baselines: Mapping[str, RunStatistics], samples: Samples, evaluator: Evaluator
) -> Worth:
    """The unbalance after each move, from runs on evenly spaced `samples`."""
    if not moves:
        return Worth({}, [])
    today, size = baselines["today"].controls, trial_size(evaluator.monte_carlo.feeder.grid)
    counts = [count for count in range(len(moves) + 1) if count <= _MOST_LISTED or count == len(moves)]
    in_turn = [replace(today, moves=tuple(moves[:count])) for count in counts]
    after = _mean_vufs(in_turn, samples.thinned(2 * size), evaluator, "what each move buys")

    starts = _from_other_taps(today, evaluator.monte_carlo)
    pairs = [controls for start in starts for controls in (start, replace(start, moves=tuple(moves)))]
    vufs = _mean_vufs(pairs, samples.thinned(size // 2), evaluator, "the moves, from other taps")
    return Worth(
        {count: vuf for count, vuf in zip(counts, after, strict=True) if vuf},
        [
            new.total_pct / old.total_pct
            for old, new in zip(vufs[::2], vufs[1::2], strict=True)
            if old and new
        ],
    )


def _mean_vufs(
    trials: Sequence[Controls], samples: Samples, evaluator: Evaluator, task: str
) -> list[MeanVuf | None]:
    """The mean VUF of each trial; None for one that has no power flow, or no unbalance."""
    found: list[MeanVuf | None] = []
    for run in evaluator.runs(samples, trials, Activity.VALIDATION, task):
        by_bus = np.nanmean(run.vuf_pct, axis=0) if run.converged.any() else np.zeros(1)
        found.append(MeanVuf(float(by_bus.sum()), float(by_bus.max())) if by_bus.any() else None)
    return found


def _from_other_taps(today: Controls, monte_carlo: MonteCarlo) -> list[Controls]:
    """Three starts, each with every third regulator high and the others low: most banks have three.

    A regulator that seldom moves stays wherever in its dead band it came to rest. If each phase has its own,
    that adds an unbalance which nobody chose.
    """
    changers = list(dict.fromkeys(own.changer for own in monte_carlo.feeder.grid.regulators if own.moves))
    if len(changers) < 2 or not monte_carlo.controls_act(today):
        return []
    starts = []
    for high in range(3):
        settings = []
        for i, changer in enumerate(changers):
            was, off = monte_carlo.setting_of(changer), _STEPS_OFF * changer.step
            tap = min(was + off, changer.highest) if i % 3 == high else max(was - off, changer.lowest)
            settings.append(GridSetting(changer, was, tap))
        starts.append(replace(today, grid_settings=tuple(settings)))
    return starts
