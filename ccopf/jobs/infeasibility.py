"""Which rules cannot be met, by how much, and which options would let a new run succeed."""

import math
from typing import Any

import numpy as np

from ccopf.evaluation.limits import Limits
from ccopf.evaluation.tally import LimitStatus
from ccopf.methods.solution import Solution
from ccopf.results.result_json import WIDEST_PU, BrokenLimit, BrokenRule, Explanation, Status
from ccopf.settings import Settings

_SPARE_PU = 0.002
"""The margin in a suggested limit, so that a new run need not find exactly the same settings."""
_SPARE_FOR_TAPS_PU = 0.004
"""The margin is wider beside new taps, since a new run may round a tap the other way."""
_SPARE_RISK = 0.02
"""The margin in a suggested ε."""
_NODES_LISTED = 50
_OPTIONS = {
    ("voltage", "min"): ("v_min", WIDEST_PU[0]),
    ("voltage", "max"): ("v_max", WIDEST_PU[1]),
    ("vuf", "max"): ("max_vuf", 3.0),
}
"""The option that sets each limit, and the furthest that a utility could be asked to go."""
_MOST_EPS = 0.1
"""A limit that may be broken more often than this means little, so no larger ε is suggested."""

Remedy = tuple[dict[str, Any], LimitStatus]
"""Some options, and how close the best settings found with them come to the limits."""


def explain(
    solution: Solution, settings: Settings, remedies: list[Remedy], cause: str
) -> tuple[Status, Explanation]:
    """The rules that the closest settings break, and options with which a new run can meet the limits.

    The suggestions are alternatives. Each includes a small margin.
    """
    excess, limits = solution.standing.excess, solution.limits
    if solution.standing.fails_too_often:
        margin = ", counting the margin for the confidence" if settings.confidence else ""
        reason = solution.stopped or f"More samples have no power flow than the rules allow{margin}."
        return Status.NOT_CONVERGED, Explanation(reason=reason, cause=cause)
    broken = np.flatnonzero(excess > 0)
    status = Status.INFEASIBLE if len(broken) and not solution.stopped else Status.NOT_CONVERGED

    suggestions, nearer = [], None
    for options, standing in remedies:
        wider = {} if standing.meets else _wide_enough(standing.excess, limits, settings, _SPARE_FOR_TAPS_PU)
        if wider is None:
            nearer = options
        else:
            suggestions.append(options | wider)
    if not solution.hunting_from_the_start:  # wider limits are no cure for that
        suggestions += _concessions(solution, limits, settings)
    if solution.stopped and len(broken) and settings.method == "tuning":
        suggestions = [{"method": "quantile"}]

    return status, Explanation(
        reason=solution.stopped
        or f"The closest settings found break {len(broken)} of the {len(limits)} limits.",
        rules=_broken_rules(excess, limits),
        cause=cause,
        nodes=_worst_nodes(excess, limits),
        suggestions=suggestions,
        nearer=nearer,
    )


def _broken_rules(excess: np.ndarray, limits: Limits) -> list[BrokenRule]:
    """Each broken side of a rule, starting with the one that is missed most."""
    found = []
    for own, columns in limits.with_columns():
        for side in own.rule.sides:
            of_side = columns.start + own.on_side(side)
            worst = of_side[excess[of_side].argmax()]
            if excess[worst] > 0:
                broken = BrokenRule(
                    rule=limits.rules.index(own.rule),
                    side=side,
                    where=limits.named(worst).place,
                    lacks=excess[worst] / own.quantity.pu_per_unit,
                    excused=bool(own.excused[worst - columns.start]),
                    places=int((excess[of_side] > 0).sum()),
                )
                found.append((excess[worst], broken))
    by_side: dict[tuple[int, str], BrokenRule] = {}
    for _, broken in sorted(found, key=lambda pair: -pair[0]):
        by_side.setdefault((broken.rule, broken.side), broken)  # a rule may have two sets of limits
    return list(by_side.values())


def _worst_nodes(excess: np.ndarray, limits: Limits) -> list[BrokenLimit]:
    nodes: dict[tuple[str, str], BrokenLimit] = {}
    for i in np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)]:
        rule, side, place, _ = limits.named(i)
        if rule.quantity == "voltage" and len(nodes) < _NODES_LISTED:
            broken = BrokenLimit(node=place, limit="v_max" if side == "max" else "v_min", lacks_pu=excess[i])
            nodes.setdefault((place, side), broken)
    return list(nodes.values())


def _concessions(solution: Solution, limits: Limits, settings: Settings) -> list[dict[str, Any]]:
    """Options that ask for less: wider limits, or a larger ε."""
    # The tightest limits leave no kvar for unbalance, so first come limits that the first attempt meets too.
    roomy, suggestions = np.maximum(solution.standing.excess, solution.first.excess), []
    for excess in (roomy, solution.standing.excess):
        wider = _wide_enough(excess, limits, settings, _SPARE_PU)
        if wider and wider not in suggestions:
            suggestions.append(wider)
    eps = math.ceil(100 * (solution.standing.risk + _SPARE_RISK)) / 100
    if settings.eps_v < eps <= _MOST_EPS and not settings.standard:
        suggestions.append({"eps_v": eps})
    if settings.method == "tuning":  # its equal margins on both sides may need more room than these
        return [suggestion | {"method": "quantile"} for suggestion in suggestions]
    return suggestions


def _wide_enough(
    excess: np.ndarray, limits: Limits, settings: Settings, spare_pu: float
) -> dict[str, Any] | None:
    """Limits wide enough for every excess; or None under a standard, or if no utility could accept them."""
    if settings.standard or not np.isfinite(excess).all():
        return None
    options: dict[str, Any] = {"v_min": settings.v_min, "v_max": settings.v_max}
    for own, columns in limits.with_columns():
        for side, limit in own.rule.sides.items():
            largest = excess[columns][own.on_side(side)].max()
            if largest <= 0:
                continue
            if (own.rule.quantity, side) not in _OPTIONS:
                return None
            option, furthest = _OPTIONS[own.rule.quantity, side]
            sign, step = 1 if side == "max" else -1, 0.001 / own.quantity.pu_per_unit
            needed = sign * limit + (largest + spare_pu) / own.quantity.pu_per_unit
            options[option] = round(sign * math.ceil(needed / step) * step, 3)
            if sign * options[option] > sign * furthest:
                return None
    return options
