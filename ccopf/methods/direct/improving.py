"""Improve on the first round, stage by stage: on all samples, or at first on a few of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ccopf.methods.direct import tolerances
from ccopf.methods.direct.problem import Problem, Round
from ccopf.methods.direct.rounds import Rounds
from ccopf.methods.direct.sparing import without_small_settings
from ccopf.methods.direct.stages import Stage, as_curves, as_start
from ccopf.methods.direct.thinning import Thinned
from ccopf.methods.direct.trust_region import improve, last_of


def on_all_samples(
    stages: Sequence[Stage], problem: Problem, first: Round, rounds: Rounds, spares_visits: bool
) -> tuple[Round, Stage]:
    """The best round, and the stage that any further search should use."""
    best = last_of(_through(stages, problem, first, rounds), stages[-1])
    if spares_visits:
        return without_small_settings(problem, stages[-1], best, rounds)
    return best, stages[-1]


def on_a_few_samples_first(
    stages: Sequence[Stage], problem: Problem, first: Round, rounds: Rounds, spares_visits: bool
) -> tuple[Round, Stage]:
    """As `on_all_samples`, with fewer power flows. The round that is returned has run on all samples."""
    # 1. Go through the stages on a few samples.
    few = Thinned(problem, first)
    named = [replace(own, name=f"{own.name}, on {len(few.problem.samples)} samples") for own in stages]
    on_few, final_stage = on_all_samples(named, few.problem, few.first, rounds, spares_visits)
    start = as_start(problem, final_stage, first)
    stage_on_all = replace(final_stage, name="on all samples")
    if on_few.number == first.number:
        return start, stage_on_all

    # 2. Correct their limits for the settings found, and adjust the settings to that.
    corrected, before_adjusting = few.corrected_at(on_few, final_stage)
    adjusted = last_of(improve(corrected, final_stage, before_adjusting, rounds), final_stage)

    # 3. Run the settings on all samples. Go on only to mend a miss, or for a gain that is worth such runs.
    least_gain = max(final_stage.least_gain, tolerances.WORTHWHILE_ON_ALL_SAMPLES)
    choosy = replace(stage_on_all, least_gain=least_gain)
    on_all = rounds.run(problem, choosy, adjusted.choice, adjusted.prices, tolerances.MOST_ROUNDS)
    best = last_of(improve(problem, choosy, on_all, rounds), choosy)
    gains_too_little = best.cost > (1 - min(own.least_gain for own in stages)) * start.cost
    if start.standing.meets and gains_too_little:
        return start, stage_on_all
    return _better(start, best), stage_on_all


def _through(stages: Sequence[Stage], problem: Problem, first: Round, rounds: Rounds) -> Iterator[Round]:
    """Yield the best round so far, each time that the last stage has improved on it."""
    best = as_start(problem, stages[0], first)
    for stage in stages:
        first = as_start(problem, stage, first)
        if stage.fleet.mode.placing:
            curves = as_curves(problem, stage, best.choice)
            start = rounds.run(problem, stage, curves, best.prices, tolerances.MOST_ROUNDS)
        else:  # a miss without levers has spent its kvar on the limits, and is a poor start with them
            start = best if best.standing.meets else first
        for found in improve(problem, stage, start, rounds):
            # Where stability keeps curves from holding the fixed kvar, no curve at all may be better.
            best = _better(first, found)
            if stage is stages[-1]:
                yield best


def _better(first: Round, found: Round) -> Round:
    """A first round that meets the limits is never given up for more unbalance."""
    is_harmful = first.standing.meets and found.vuf_pct > first.vuf_pct
    return first if is_harmful or first.rank < found.rank else found
