"""When the limits cannot be met: try whether regulator settings or off-load taps would help."""

import logging
from collections import defaultdict, deque
from typing import Any

import numpy as np

from ccopf.jobs.infeasibility import Remedy
from ccopf.methods.direct.search import Search
from ccopf.methods.outcome import Outcome
from ccopf.methods.task import Task
from ccopf.settings import for_direct
from cosim.feeder.grid import Grid

logger = logging.getLogger(__name__)

_HELPS = 0.5
"""A remedy that does not meet the limits must leave no more than this share of what they lack."""
_WORST_NODES = 200
_MOST_TRANSFORMERS = 8


def remedies(outcome: Outcome, task: Task, search: Search) -> list[Remedy]:
    """The options that help in OpenDSS, if any: the regulators, or failing that the taps as well."""
    settings, evaluator = task.settings, task.evaluator
    excess, monte_carlo = outcome.standing.excess, evaluator.monte_carlo
    if outcome.stopped or not np.isfinite(excess).all():
        return []
    feeder, limits = monte_carlo.feeder, evaluator.limits
    worst = [i for i in np.argsort(-excess)[:_WORST_NODES] if excess[i] > 0]
    buses = [limits.named(i).bus for i in worst]
    trials: list[dict[str, Any]] = []
    regulators = {"regulators": True} if feeder.grid.regulators and not settings.regulators else {}
    if regulators:
        trials.append(regulators)
    if more := [name for name in _transformers_feeding(buses, feeder.grid) if name not in settings.taps]:
        trials.append(regulators | {"taps": [*settings.taps, *more[:_MOST_TRANSFORMERS]]})

    found, to_beat = [], _HELPS * outcome.standing.lack_pu
    for levers in trials:
        logger.info("trying whether %s would help", " and ".join(levers))
        options = for_direct(settings) | levers
        controls, standing = search.nearest_with(
            levers.get("regulators", settings.regulators), levers.get("taps", settings.taps)
        )
        moved = [setting for setting in controls.grid_settings if setting.value != setting.was]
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


def _transformers_feeding(buses: list[str], grid: Grid) -> list[str]:
    """The unregulated transformers between the source and `buses`; first those that feed the most of them."""
    neighbours = defaultdict(list)
    for one, other in grid.edges:
        neighbours[one].append(other)
        neighbours[other].append(one)
    parent: dict[str, str | None] = dict.fromkeys(sorted(grid.source_buses))
    waiting = deque(parent)
    while waiting:
        bus = waiting.popleft()
        beyond = [other for other in neighbours[bus] if other not in parent]
        parent |= dict.fromkeys(beyond, bus)
        waiting += beyond
    fed: dict[str, int] = defaultdict(int)
    for bus in buses:
        while upstream := parent.get(bus):
            fed[bus], bus = fed[bus] + 1, upstream
    regulated = {regulator.changer.name for regulator in grid.regulators}
    counts = {
        name: sum(fed[bus] for bus in ends if parent.get(bus) in ends)
        for name, ends in grid.transformer_buses.items()
        if name not in regulated
    }
    return sorted((name for name, count in counts.items() if count), key=lambda name: -counts[name])
