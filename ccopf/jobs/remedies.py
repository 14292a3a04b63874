"""When the limits cannot be met: try whether regulator settings or off-load taps would help."""

import logging
from typing import Any

from ccopf.jobs.feeding import taps_worth_trying
from ccopf.jobs.infeasibility import Remedy
from ccopf.methods.direct.search import Search
from ccopf.methods.solution import Solution
from ccopf.methods.task import Task
from ccopf.settings import for_direct

logger = logging.getLogger(__name__)

_HELPS = 0.5
"""A remedy that does not meet the limits must at least cut the total shortfall to this share."""
_MOST_TRANSFORMERS = 8
"""A suggestion with more taps than this would be too long to type."""


def remedies(solution: Solution, task: Task, search: Search) -> list[Remedy]:
    """The options that help in OpenDSS, if any: the regulators, or failing that the taps as well."""
    settings, evaluator = task.settings, task.evaluator
    excess, monte_carlo = solution.standing.excess, evaluator.monte_carlo
    if solution.stopped or solution.standing.fails_too_often:
        return []
    feeder = monte_carlo.feeder
    trials: list[dict[str, Any]] = []
    regulators = {"regulators": True} if feeder.grid.regulators and not settings.regulators else {}
    if regulators:
        trials.append(regulators)
    transformers = taps_worth_trying(excess, solution.limits, feeder.grid)
    if more := [name for name in transformers if name not in settings.taps]:
        trials.append(regulators | {"taps": [*settings.taps, *more[:_MOST_TRANSFORMERS]]})

    found, to_beat = [], _HELPS * solution.standing.lack_pu
    for trial in trials:
        logger.info("trying whether %s would help", " and ".join(trial))
        options = for_direct(settings) | trial
        nearest = search.nearest_with(
            trial.get("regulators", settings.regulators),
            trial.get("taps", settings.taps),
            solution.controls.moves,
        )
        moved, standing = nearest.controls.grid_changes, nearest.standing
        if "taps" in options:
            tapped = [*settings.taps, *(setting.device.name for setting in moved if setting.kind == "tap")]
            options["taps"] = [name for name in options["taps"] if name in tapped]
            if len(options["taps"]) == len(settings.taps):
                continue
        if moved and (standing.meets or standing.lack_pu < to_beat):
            found, to_beat = [(options, standing)], _HELPS * standing.lack_pu
            if standing.meets:
                break
    return found
