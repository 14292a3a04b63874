"""The search frees its variables in stages. Each starts from the best of the one before."""

from dataclasses import dataclass, replace

import numpy as np

from ccopf.methods.direct.choice import Choice, Region
from ccopf.methods.direct.fleet import Fleet
from ccopf.methods.direct.modes import MODES
from ccopf.methods.direct.problem import Problem, Round
from ccopf.methods.direct.tolerances import (
    LEVER_REACH_PU,
    WORTHWHILE,
    WORTHWHILE_ROUND_WITH_ACTING,
    WORTHWHILE_WITH_ACTING,
)

CURVES = ("watt_var", "volt_var")


@dataclass(frozen=True)
class Stage:
    name: str
    fleet: Fleet
    region: Region
    """What it may choose from."""
    reach: np.ndarray
    """How far each variable may move in one round."""
    least_gain: float = WORTHWHILE
    """If its start meets the limits, it must lower the cost by this share, or else change nothing."""
    least_further_gain: float = WORTHWHILE
    """After a round that is better than the start and meets the limits, the next must promise this share."""
    gives_up: bool = False
    """Whether limits that are out of reach end it at once, since the next stage has more to try."""
    only_to_meet: bool = False
    """Whether it ends at the first round that meets the limits."""


def stages_of(problem: Problem, mode: str, group: np.ndarray, only_to_meet: bool) -> list[Stage]:
    """The inverters alone, then with the levers, then curves. `group` is each inverter's.

    The levers are free at once if the search is `only_to_meet` the limits, or if some have moved already.
    """
    levers, stages = problem.model.levers, []
    # A curve can start from any fixed kvar, which is far quicker to find. A power factor cannot.
    simple = Fleet(MODES["kvar" if mode in CURVES else mode](problem.inverters_set), group)
    if len(group) and not (levers and (only_to_meet or problem.start.grid_changes)):
        alone = _stage("inverters", problem, simple)
        locked = alone.region.holding(dict(enumerate(problem.levers_at_start)))
        stages.append(replace(alone, region=locked, gives_up=bool(levers)))
    if levers:
        name = "all settings" if len(group) and not stages else "regulators and taps"
        together = _stage(name, problem, simple)
        if problem.model.acting:
            together = replace(
                together, least_gain=WORTHWHILE_WITH_ACTING, least_further_gain=WORTHWHILE_ROUND_WITH_ACTING
            )
        stages.append(together)
    if len(group) and mode in CURVES:
        stages.append(_stage("curves", problem, Fleet(MODES[mode](problem.inverters_set), group)))
    stages[-1] = replace(stages[-1], only_to_meet=only_to_meet)
    return [replace(own, name=f"stage {i} of {len(stages)}, {own.name}") for i, own in enumerate(stages, 1)]


def idle(problem: Problem, stage: Stage) -> Choice:
    """The search's start, in the terms of a stage."""
    no_kvar = np.zeros(stage.region.low.inverters.shape[1:])
    return Choice(stage.fleet.mode.holding(no_kvar), problem.levers_at_start)


def as_start(problem: Problem, stage: Stage, first: Round) -> Round:
    """The search's first round, in the terms of a stage."""
    choice = idle(problem, stage)
    return replace(first, choice=choice, controls=problem.controls(stage.fleet, choice))


def as_curves(problem: Problem, stage: Stage, fixed_kvar: Choice) -> Choice:
    """The curves that come nearest to a fixed kvar, as far as the standard and stability allow."""
    (kvar,) = fixed_kvar.inverters
    curves = stage.region.nearest(Choice(stage.fleet.mode.holding(kvar), fixed_kvar.levers).flat)
    steadiness = problem.steadiness(stage.fleet)
    return curves._replace(inverters=steadiness.enforced(curves.inverters)) if steadiness else curves


def _stage(name: str, problem: Problem, fleet: Fleet) -> Stage:
    region = problem.region(fleet)
    of_levers = [LEVER_REACH_PU * lever.per_unit for lever in problem.model.levers]
    return Stage(
        name, fleet, region, np.append((region.high.inverters - region.low.inverters) / 2, of_levers)
    )
