"""The loop within a stage: a trust-region method, with the prediction as its model of OpenDSS."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccopf.evaluation import progress
from ccopf.evaluation.evaluator import Activity
from ccopf.evaluation.tally import LARGEST_EXCESS_PU
from ccopf.methods.direct import tolerances
from ccopf.methods.direct.choice import Choice
from ccopf.methods.direct.problem import Problem, Round
from ccopf.methods.direct.rounding import best_real_settings
from ccopf.methods.direct.rounds import Rounds
from ccopf.methods.direct.stages import Stage
from cosim.montecarlo.stepper import TooManyFailures


class Proposal(NamedTuple):
    """Settings that devices can take, and what the model promises for them."""

    choice: Choice
    cost: float
    excess: np.ndarray
    prices: np.ndarray

    @property
    def miss_pu(self) -> float:
        return max(float(self.excess.max()), 0.0)

    @property
    def is_in_reach(self) -> bool:
        return self.miss_pu < tolerances.NEAR_PU


@dataclass
class _Caution:
    """How far the next step may go, and how far inside the limits it aims."""

    radius: float = 1.0
    """As a share of each variable's reach."""
    least_radius: float = tolerances.LEAST_RADIUS
    cushion_pu: float = tolerances.CUSHION_PU

    def has_closed(self, radius: float, is_near_miss: bool) -> bool:
        """Whether `radius` is too small for another step. A near miss gets one while the cushion can grow."""
        cushion_can_help = is_near_miss and self.cushion_pu < tolerances.LARGEST_CUSHION_PU
        return radius < self.least_radius and not cushion_can_help

    @property
    def may_reopen(self) -> bool:
        return self.least_radius < tolerances.RADIUS_OF_A_LAST_TRY

    def reopen(self) -> None:
        self.least_radius *= 3
        self.cushion_pu *= 2

    def aim_further_inside(self, miss_pu: float) -> None:
        self.cushion_pu = max(self.cushion_pu, wider_cushion(self.cushion_pu, miss_pu))


def improve(problem: Problem, stage: Stage, start: Round, rounds: Rounds) -> Round:
    """The best round that the stage reaches from `start`, which may be `start` itself.

    The `best` round is the answer so far. It goes by `rank`, in which any round that meets the limits beats
    any that does not. The `centre` is where the next step starts. It goes by `_merit`, which only puts a
    price on a miss, so that the search can pass through a near miss on its way to a better answer.
    """
    best = centre = start
    caution = _Caution()
    for done in range(tolerances.MOST_ROUNDS):
        if stage.only_to_meet and best.standing.meets:
            break

        # 1. Minimise the model within the trust region, and stop if that promises too little.
        progress.logger.debug(
            "%s, round %d: choosing settings", rounds.evaluator.effort.doing(stage.name), rounds.next_number
        )
        with rounds.evaluator.effort.timed(Activity.OPF):
            proposal = _propose(problem, stage, centre, caution)
        if not _is_promising(proposal, stage, start, best, centre):
            break

        # 2. Run the proposal in OpenDSS, and keep it if it is the best so far.
        shorter = min(proposal.choice.distance(centre.choice, stage.reach), caution.radius) / 3
        most_left = tolerances.MOST_ROUNDS - done - 1
        stops_on_failures = bool(centre.run.converged.all())
        try:
            trial = rounds.run(problem, stage, proposal.choice, proposal.prices, most_left, stops_on_failures)
        except TooManyFailures:  # most often, a control hunts under these settings
            if shorter < tolerances.LEAST_RADIUS:
                break
            caution.radius = shorter
            continue
        if trial.rank < best.rank and _is_harmless(trial, stage, start):
            best = trial

        # 3. Shrink the region if the gain fell well short of the promise, and stop when it has closed. But
        #    while no round has met the limits, a near miss gets a few last tries with more room.
        promised, gained = _merit(centre) - _merit(proposal), _merit(centre) - _merit(trial)
        is_near_miss = proposal.is_in_reach and not trial.standing.meets
        if gained < promised / 4:
            if caution.has_closed(shorter, is_near_miss):
                if best.standing.meets or not is_near_miss or not caution.may_reopen:
                    break
                caution.reopen()
            caution.radius = max(shorter, caution.least_radius)

        # 4. After a miss that the model did not foresee, aim further inside the limits. The first step is
        #    long, so its miss says little about the next.
        if is_near_miss and done > 0:
            caution.aim_further_inside(trial.standing.miss_pu)

        # 5. Go on from the better of the two. That may be a near miss, which the next step then mends.
        if gained > 0:
            centre = trial
    return best


def wider_cushion(cushion: float, miss_pu: float) -> float:
    return min(float(np.clip(miss_pu / 2, 3 * cushion, 10 * cushion)), tolerances.LARGEST_CUSHION_PU)


def _propose(problem: Problem, stage: Stage, centre: Round, caution: _Caution) -> Proposal:
    step = problem.step_from(centre, stage.fleet, caution.cushion_pu)
    present = step.predict(centre.choice, centre.prices)
    region = stage.region.around(centre.choice, caution.radius * stage.reach)
    found = best_real_settings(step, present, region)
    # The model's cost is on fewer samples than OpenDSS's, so only its change counts.
    return Proposal(found.choice, centre.cost + found.cost - present.cost, found.excess, found.prices)


def _is_promising(proposal: Proposal, stage: Stage, start: Round, best: Round, centre: Round) -> bool:
    if best.standing.meets:
        least_gain = stage.least_gain if best is start else stage.least_further_gain
        # The model may see no way to mend a near miss that a wider cushion then mends. That takes rounds,
        # which are spent only if no later stage has more to try.
        sees_no_way = not centre.standing.meets and proposal.miss_pu > tolerances.MENDABLE_PU
        if not proposal.is_in_reach or (sees_no_way and stage.gives_up):
            return False
        return proposal.cost <= (1 - least_gain) * best.cost
    if proposal.is_in_reach:
        return True
    lack_pu = np.clip(proposal.excess.max(axis=0), 0, LARGEST_EXCESS_PU).sum()
    return not stage.gives_up and lack_pu <= (1 - tolerances.WORTHWHILE_LACK) * best.standing.lack_pu


def _is_harmless(trial: Round, stage: Stage, start: Round) -> bool:
    """Settings that meet the limits are replaced only for a worthwhile gain, and never by more unbalance."""
    if not start.standing.meets:
        return True
    return trial.vuf_pct <= start.vuf_pct and trial.cost <= (1 - stage.least_gain) * start.cost


def _merit(found: Round | Proposal) -> float:
    """The cost, plus the price of the misses. Near ones are mended together, so only the largest counts."""
    misses = np.clip(found.excess, 0, LARGEST_EXCESS_PU)
    return found.cost + tolerances.MISS_PRICE * (
        misses.max() + np.maximum(misses - tolerances.NEAR_PU, 0).sum()
    )
