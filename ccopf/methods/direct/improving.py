"""Improve on the first round, stage by stage: on all samples, or at first on a few of them."""

from collections.abc import Sequence
from dataclasses import replace

from ccopf.methods.direct import tolerances
from ccopf.methods.direct.problem import Problem, Round
from ccopf.methods.direct.rounds import Rounds
from ccopf.methods.direct.sparing import without_small_settings
from ccopf.methods.direct.stages import Stage, as_curves, as_start
from ccopf.methods.direct.thinning import Thinned
from ccopf.methods.direct.trust_region import improve


def stage_by_stage(
    stages: Sequence[Stage], problem: Problem, first: Round, rounds: Rounds, spares_visits: bool
) -> tuple[Round, Stage]:
    """The best round, and the stage that any further search should use."""
    best = as_start(problem, stages[0], first)
    for stage in stages:
        unchanged = as_start(problem, stage, first)
        start = _start_of(stage, problem, unchanged, best, rounds)
        # Where stability keeps curves from holding the fixed kvar, no curve at all may be better.
        best = _better(unchanged, improve(problem, stage, start, rounds))
    if spares_visits:
        return without_small_settings(problem, stages[-1], best, rounds)
    return best, stages[-1]


def on_a_few_samples_first(
    stages: Sequence[Stage], problem: Problem, first: Round, rounds: Rounds, spares_visits: bool
) -> tuple[Round, Stage]:
    """As `stage_by_stage`, with fewer power flows. The round that is returned has run on all samples."""
    # 1. Go through the stages on a few samples.
    few = Thinned(problem, first)
    named = [replace(own, name=f"{own.name}, on {len(few.problem.samples)} samples") for own in stages]
    on_few, final_stage = stage_by_stage(named, few.problem, few.first, rounds, spares_visits)
    start = as_start(problem, final_stage, first)
    stage_on_all = replace(final_stage, name="on all samples")
    if on_few.number == first.number:  # no later round was better
        return start, stage_on_all

    # 2. Correct their limits for the settings found, and adjust the settings to that.
    corrected, before_adjusting = few.corrected_at(on_few, final_stage)
    adjusted = improve(corrected, final_stage, before_adjusting, rounds)

    # 3. Run the settings on all samples. Go on only to mend a miss, or for a gain that is worth such runs.
    choosy = replace(
        stage_on_all,
        least_gain=max(final_stage.least_gain, tolerances.WORTHWHILE_ON_ALL_SAMPLES),
        least_further_gain=max(final_stage.least_further_gain, tolerances.WORTHWHILE_ON_ALL_SAMPLES),
    )
    on_all = rounds.run(problem, choosy, adjusted.choice, adjusted.prices, tolerances.MOST_ROUNDS)
    best = improve(problem, choosy, on_all, rounds)
    gains_too_little = best.cost > (1 - min(own.least_gain for own in stages)) * start.cost
    if start.standing.meets and gains_too_little:
        return start, stage_on_all
    return _better(start, best), stage_on_all


def _start_of(stage: Stage, problem: Problem, unchanged: Round, best: Round, rounds: Rounds) -> Round:
    """The round that a stage starts from. `best` is that of the stage before."""
    if stage.fleet.mode.placing:
        curves = as_curves(problem, stage, best.choice)
        return rounds.run(problem, stage, curves, best.prices, tolerances.MOST_ROUNDS)
    # A miss without levers has spent its kvar on the limits, and is a poor start with them.
    return best if best.standing.meets else unchanged


def _better(first: Round, found: Round) -> Round:
    """A first round that meets the limits is never given up for more unbalance."""
    is_harmful = first.standing.meets and found.vuf_pct > first.vuf_pct
    return first if is_harmful or first.rank < found.rank else found
