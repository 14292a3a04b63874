"""Climb from today's settings through ever dearer kinds of change, and make a result of each step."""

import logging
from dataclasses import replace
from typing import cast

from ccopf.inputs.reading import Inputs
from ccopf.jobs.causes import likely_cause
from ccopf.jobs.feeding import taps_worth_trying
from ccopf.jobs.infeasibility import explain
from ccopf.jobs.solving import Solving
from ccopf.methods.direct.levers import Lever
from ccopf.methods.direct.search import Found, Search
from ccopf.results.facts import Step
from ccopf.results.plan import Plan
from ccopf.results.result import Result
from ccopf.settings import STEPS, Settings
from cosim.data.samples import Samples
from cosim.workers import Workers

logger = logging.getLogger(__name__)

_MOST_TRANSFORMERS = 24
_TAP_DEARNESS = 10
"""A tap takes an outage, so it moves to meet the rules, and hardly ever for the unbalance alone."""
_MUCH_NEARER = 0.9
"""A step that misses the limits too must leave no more than this share of what they lack."""


def plan(inputs: Inputs, held_out: Samples, seen: Samples, settings: Settings, workers: Workers) -> Plan:
    """The steps are chosen on the days `seen`, of which `inputs.samples` are a draw."""
    solving = Solving(inputs, held_out, seen, settings, workers)
    search, steps = Search(solving.task), ("today", *STEPS)
    found: dict[str, Found] = {}
    left_out: dict[str, str] = {}
    levers: list[Lever] = []

    # 1. Climb the ladder. Each step starts from the last that was taken, and may move its levers anew.
    for number, step in enumerate(steps, start=1):
        solving.task.evaluator.effort.heading = f"step {number} of {len(steps)}, {step}"
        if step == "today":
            logger.info(solving.task.evaluator.effort.heading)
            found[step] = last = search.today()
            continue
        if reason := _why_not_tried(step, last, solving):
            left_out[step] = reason
            continue
        logger.info(solving.task.evaluator.effort.heading)
        levers += _levers_of(step, last, search, solving)
        start = search.without_kvar(last.position) if step == "inverters" else last.position
        trial = search.onward(start, levers, sets_inverters=step == "inverters")
        if _is_worth_taking(trial, last, solving):
            found[step] = last = trial
        else:
            left_out[step] = "It has next to nothing to gain."

    # 2. Judge each step on the days held out, and audit it.
    results = {}
    for step, own in found.items():
        solving.task.evaluator.effort.heading = f"judging {step}"
        logger.info(solving.task.evaluator.effort.heading)
        results[step] = _result(cast(Step, step), own, own is last, search, solving)
    return Plan(results, left_out)


def _why_not_tried(step: str, last: Found, solving: Solving) -> str:
    settings, feeder = solving.task.settings, solving.task.evaluator.monte_carlo.feeder
    is_ruled_out = step == "regulators" and settings.given().get("regulators") is False
    if is_ruled_out or (settings.steps is not None and step not in settings.steps):
        return "The study's options rule it out."
    if step == "regulators" and not feeder.grid.regulators:
        return "The feeder has no regulator."
    if step == "inverters" and feeder.inverters.empty:
        return "The feeder has no inverter."
    if step == "taps" and _meets(last, solving):
        return "The limits are met without it."
    if step == "taps" and not _transformers(last, solving):
        return "No transformer with an off-load tap feeds the places that break the limits."
    return ""


def _transformers(last: Found, solving: Solving) -> list[str]:
    """Those that the study names, or else those that feed what is broken."""
    position, grid = last.position, solving.task.evaluator.monte_carlo.feeder.grid
    named = list(solving.task.settings.taps)
    return named or taps_worth_trying(position.standing.excess, position.limits, grid)[:_MOST_TRANSFORMERS]


def _levers_of(step: str, last: Found, search: Search, solving: Solving) -> list[Lever]:
    if step == "taps":
        taps = search.levers(regulators=False, taps=_transformers(last, solving))
        return [replace(lever, dearness=_TAP_DEARNESS) for lever in taps]
    return [
        lever.without_small_changes() for lever in search.levers(regulators=step == "regulators", taps=())
    ]


def _meets(found: Found, solving: Solving) -> bool:
    return solving.meets_the_limits(found.position.standing, found.in_sample)


def _is_worth_taking(trial: Found, last: Found, solving: Solving) -> bool:
    """It must be no worse than the last step on the days seen, and better by enough to be worth the work."""
    meets, met = _meets(trial, solving), _meets(last, solving)
    if meets != met:
        return meets
    after, before = trial.in_sample.figures(), last.in_sample.figures()
    has_less_unbalance = after.is_worthwhile_after(before)
    if meets:
        return has_less_unbalance
    if any(was.holds and not now.holds for was, now in zip(before.compliance, after.compliance, strict=True)):
        return False
    lack_pu, lacked_pu = trial.position.standing.lack_pu, last.position.standing.lack_pu
    return lack_pu < _MUCH_NEARER * lacked_pu or (lack_pu <= lacked_pu and has_less_unbalance)


def _result(step: Step, found: Found, is_last: bool, search: Search, solving: Solving) -> Result:
    outcome, failure = search.outcome(found), None
    if not _meets(found, solving):
        status, explanation = explain(outcome, solving.task.settings, [], likely_cause(outcome, solving.task))
        # Other limits are advised only where no step is left to try.
        failure = status, explanation if is_last else explanation.model_copy(update={"suggestions": []})
    changed = tuple(setting for setting in outcome.controls.grid_settings if setting.value != setting.was)
    return solving.result(
        replace(outcome, controls=replace(outcome.controls, grid_settings=changed)), failure, step
    )
