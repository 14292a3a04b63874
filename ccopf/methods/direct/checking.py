"""Check the search's answer on every day seen, and search on after each miss."""

from dataclasses import dataclass, replace

from ccopf.evaluation.evaluator import Activity
from ccopf.evaluation.tally import LimitStatus
from ccopf.methods.direct import tolerances
from ccopf.methods.direct.problem import Problem, Round
from ccopf.methods.direct.rounds import Rounds
from ccopf.methods.direct.seen_days import AllDaysCheck, SeenDays
from ccopf.methods.direct.stages import Stage
from ccopf.methods.direct.trust_region import improve, wider_cushion


@dataclass(frozen=True)
class CheckedRound:
    """A round, the problem that it was run on, and its check on every day seen if there was one."""

    problem: Problem
    round: Round
    check: AllDaysCheck | None = None

    @property
    def standing(self) -> LimitStatus:
        return self.check.standing if self.check else self.round.standing

    @property
    def rank(self) -> tuple[bool, float]:
        return self.standing.rank(self.check.vuf_pct if self.check else self.round.vuf_pct)


def checked(
    seen_days: SeenDays, first: CheckedRound, found: Round, stage: Stage, rounds: Rounds
) -> CheckedRound:
    """The best by their checks of `first`, of `found`, and of what the last `stage` finds after each miss."""
    best, problem, start, spare_pu = first, first.problem, first.round, tolerances.SPARE_PU
    for number in range(tolerances.MOST_CHECKS):
        # 1. Check what the search found, unless it found nothing new.
        if found.number == start.number:
            break
        check = seen_days.check(found.controls, found.prices > 0, f"round {found.number}")
        best = min(best, CheckedRound(problem, found, check), key=lambda answer: answer.rank)
        if check.standing.meets:
            break

        # 2. If the search itself fell far short, give up. But the first time, its working set was corrected
        #    only at its start, and may have misled it.
        if number > 0 and found.standing.miss_pu > tolerances.NEAR_PU + spare_pu:
            break

        # 3. Add the readings that were missed, and correct the working set by this check.
        samples = seen_days.with_the_worst_of(check, problem.samples)
        run = rounds.evaluator.run(samples, found.controls, Activity.MONTE_CARLO, "adding what was missed")
        spare_pu = wider_cushion(spare_pu, check.standing.miss_pu)
        constraints = seen_days.constraints(check, samples, run, spare_pu)
        problem = replace(problem, samples=samples, constraints=constraints)

        # 4. Search on from the same settings.
        start = rounds.record(problem, found.choice, found.controls, run, found.prices, "with what it missed")
        found = improve(problem, stage, start, rounds)
    return best
