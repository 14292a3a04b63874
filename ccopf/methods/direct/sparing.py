"""Spare the crew a visit to each inverter whose setting would do next to nothing."""

from dataclasses import replace

import numpy as np

from ccopf.methods.direct import tolerances
from ccopf.methods.direct.choice import Choice, Region
from ccopf.methods.direct.problem import Problem, Round
from ccopf.methods.direct.rounds import Rounds
from ccopf.methods.direct.stages import Stage, idle
from ccopf.methods.direct.trust_region import improve

_LEAST_KVAR = 0.05
"""A setting is small if the inverter gives less than this share of its kVA in every sample."""
_MOST_LOSS = 0.01
"""The share by which the cost may rise."""


def without_small_settings(
    problem: Problem, stage: Stage, found: Round, rounds: Rounds
) -> tuple[Round, Stage]:
    """Settings with such inverters at unity power factor, and a stage that holds them there.

    If that loses the limits, or a real part of the gain, `found` and `stage` are returned as they came.
    """
    fleet, at_rest = stage.fleet, idle(problem, stage).inverters
    most_kvar = np.abs(found.run.kvar[found.run.converged]).max(axis=0, initial=0)
    is_small = fleet.summed((most_kvar >= _LEAST_KVAR * problem.model.kva).astype(int)) == 0
    if not found.standing.meets or not most_kvar[is_small[fleet.group]].any():
        return found, stage

    def spared(choice: Choice) -> Choice:
        return choice._replace(inverters=np.where(is_small, at_rest, choice.inverters))

    region = Region(spared(stage.region.low), spared(stage.region.high))
    holding = replace(stage, name="leaving out the smallest settings", region=region, only_to_meet=True)
    start = rounds.run(problem, holding, spared(found.choice), found.prices, tolerances.MOST_ROUNDS)
    mended = improve(problem, holding, start, rounds)
    if mended.standing.meets and mended.cost <= (1 + _MOST_LOSS) * found.cost:
        return mended, replace(stage, region=region)
    return found, stage
