"""The direct method's loop: predict better settings from a run in OpenDSS, run those, and keep the best."""

from collections.abc import Iterator, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from ccopf.evaluation import progress
from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.evaluation.risk import Confidence
from ccopf.evaluation.tally import LARGEST_EXCESS_PU, Standing
from ccopf.methods.direct.rounds import Round, Rounds
from ccopf.methods.outcome import Outcome
from ccopf.methods.period import Period
from ccopf.settings import Settings
from cosim.data.block import Block
from cosim.data.controls import Controls
from cosim.data.samples import Samples

_MOST_ROUNDS = 12
"""Of each stage."""
_PATIENCE = 2
"""Rounds that meet ε and are no better than the best."""
_WORTHWHILE = 0.002
"""A round must promise to lower the cost by this share."""
_WORTHWHILE_LACK = 0.03
"""While the limits are out of reach, it must promise to lower what they lack by this share."""
_WORTHWHILE_WITH_ACTING = 0.05
"""Dead bands scatter the unbalance by a few percent from week to week, so a smaller gain would not show."""
_NEAR_PU = 1e-3
"""A miss this small can be mended."""
_MISS_PRICE = 50
"""Per pu: about what mending it costs."""
_LEVER_REACH_PU = 0.05
_LEAST_TRUST = 0.03
_CUSHION_PU = 2e-5
_LARGEST_CUSHION_PU = 2e-3


def direct(
    samples: Samples,
    periods: Sequence[Period],
    confidence: Confidence,
    settings: Settings,
    evaluator: Evaluator,
) -> Outcome:
    # Threads slow products of this size down, and would make their rounding depend on the machine's cores.
    with threadpool_limits(1, "blas"):
        rounds = Rounds(samples, periods, confidence, settings, evaluator)
        *_, best = _stages(rounds, settings.mode, only_meet=False)
        return Outcome(
            controls=best.controls,
            in_sample=evaluator.summarise(samples, best.controls, best.run),
            standing=best.standing,
            first=rounds.first.standing,
            points=rounds.operating_points(best),
            history=sorted(row._replace(chosen=row.iteration == best.number) for row in rounds.history),
            stopped=None,
            loop_gain=rounds.loop_gain(best.controls),
            unity=evaluator.summarise(samples, rounds.first.controls, rounds.first.run),
            unity_run=None if best.standing.meets else rounds.first.run,
        )


def nearest_to_the_limits(
    samples: Samples,
    periods: Sequence[Period],
    confidence: Confidence,
    settings: Settings,
    evaluator: Evaluator,
    unity_run: Block | None,
) -> tuple[Controls, Standing]:
    """The first settings found that meet ε, or else the nearest miss."""
    with threadpool_limits(1, "blas"):
        rounds = Rounds(samples, periods, confidence, settings, evaluator, unity_run)
        for best in _stages(rounds, settings.mode, only_meet=True):
            if best.standing.meets:
                break
    return best.controls, best.standing


def _stages(rounds: Rounds, mode: str, only_meet: bool) -> Iterator[Round]:
    """The best round so far, after each that OpenDSS runs.

    Every stage starts from the best of the one before, so that more freedom never ends worse. With
    `only_meet`, the levers are free from the start.
    """
    best, has_levers = rounds.first, bool(rounds.all_levers)
    if mode == "pf":  # it cannot hold a fixed kvar
        best, _ = rounds.in_mode(mode, best)
    unity, has_curves = best, mode not in ("kvar", "pf")
    names = ["inverters"] * (not only_meet) + ["regulators and taps"] * has_levers + ["curves"] * has_curves
    stages = (f"stage {number} of {len(names)}, {name}" for number, name in enumerate(names, start=1))
    # 1. The inverters alone.
    if not only_meet:
        *_, best = _improve(rounds, best, next(stages), give_up=has_levers)
    # 2. The inverters and the levers together.
    if has_levers:
        start = rounds.with_free_levers(best if best.standing.meets else unity)
        least_gain = _WORTHWHILE_WITH_ACTING if rounds.acting else _WORTHWHILE
        for best in _improve(rounds, start, next(stages), least_gain):
            if not has_curves:
                yield best
    if not has_curves:
        yield best
        return
    # 3. Curves, from those that hold the fixed kvar. If stability forbids that, no curve may be better still.
    unity, holding = rounds.in_mode(mode, best)
    stage = next(stages)
    for curved in _improve(rounds, rounds.run(holding, best.prices, stage, _MOST_ROUNDS), stage):
        is_harmful = unity.standing.meets and curved.vuf_pct > unity.vuf_pct
        yield unity if is_harmful else min(curved, unity, key=_rank)


def _improve(
    rounds: Rounds, start: Round, stage: str, least_gain: float = _WORTHWHILE, give_up: bool = False
) -> Iterator[Round]:
    """Yield `start`, then each round that is better than all before it.

    If `start` meets ε, they all have no more unbalance than it, and cost `least_gain` less. With
    `give_up`, limits that are out of reach end the search at once.
    """
    yield start
    best, centre, region = start, start, rounds.region()
    ceiling = (1 - least_gain) * start.cost if start.standing.meets else np.inf
    lever_reach = [_LEVER_REACH_PU * lever.per_unit for lever in rounds.levers]
    reach = np.append((region.high.inverters - region.low.inverters) / 2, lever_reach)
    trust, cushion, patience = 1.0, _CUSHION_PU, _PATIENCE
    for count in range(_MOST_ROUNDS):
        # 1. Find the best settings that the prediction allows, near those of the centre.
        progress.logger.debug("%s, round %d: choosing settings", stage, rounds.next_number)
        with rounds.effort.timed(Activity.OPF):
            step = rounds.step_from(centre, cushion)
            present = step.forecast(centre.choice, centre.prices)
            promised = step.best(present, region.around(centre.choice, trust * reach))
        cost = centre.cost + promised.cost - present.cost
        lack = float(np.clip(promised.excess, 0, LARGEST_EXCESS_PU).sum())
        in_reach = promised.excess.max() < _NEAR_PU
        # 2. Stop if they promise too little.
        if best.standing.meets and cost > min((1 - _WORTHWHILE) * best.cost, ceiling):
            return
        hopeless = give_up or lack > (1 - _WORTHWHILE_LACK) * best.lack_pu
        if not best.standing.meets and not in_reach and hopeless:
            return
        # 3. Run them in OpenDSS, and keep them if they are the best so far.
        latest = rounds.run(promised.choice, promised.prices, stage, _MOST_ROUNDS - 1 - count)
        harmless = not start.standing.meets or (latest.vuf_pct <= start.vuf_pct and latest.cost <= ceiling)
        if harmless and _rank(latest) < _rank(best):
            yield (best := latest)
        elif latest.standing.meets and not (patience := patience - 1):
            return
        # 4. After a miss that was not foreseen, aim further inside the limits.
        if in_reach and count > 0 and not latest.standing.meets:
            miss = float(latest.standing.excess.max())
            cushion = min(float(np.clip(miss / 2, 2 * cushion, 10 * cushion)), _LARGEST_CUSHION_PU)
        # 5. Go on from the better of the two, with shorter steps if the prediction was poor.
        if in_reach:
            before, hoped, got = _merit(centre), cost, _merit(latest)
        else:
            before, hoped, got = centre.lack_pu, lack, latest.lack_pu
        if before - got < (before - hoped) / 4:
            trust = max(min(latest.choice.distance(centre.choice, reach), trust) / 2, _LEAST_TRUST)
        centre = latest if got < before else centre


def _rank(found: Round) -> tuple[bool, float]:
    """The least is the best: the cheapest that meets ε, or else the nearest miss."""
    return (False, found.cost) if found.standing.meets else (True, found.lack_pu)


def _merit(found: Round) -> float:
    miss = 0.0 if found.standing.meets else float(np.clip(found.standing.excess.max(), 0, LARGEST_EXCESS_PU))
    return found.cost + _MISS_PRICE * miss
