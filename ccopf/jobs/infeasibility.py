"""Why the limits cannot be met, and what could be."""

import math
from typing import Any

import numpy as np

from ccopf.evaluation.limits import Limits
from ccopf.evaluation.tally import Standing
from ccopf.methods.outcome import Outcome
from ccopf.results.facts import BrokenLimit, Explanation, Status
from ccopf.settings import Settings

_SPARE_PU = 0.002
_SPARE_FOR_TAPS_PU = 0.004
"""A new run may round a tap the other way."""
_SPARE_RISK = 0.02
_NODES_LISTED = 50

Remedy = tuple[dict[str, Any], Standing]
"""Some options, and how near the best settings found with them come to the limits."""


def explain(
    outcome: Outcome, limits: Limits, settings: Settings, remedies: list[Remedy]
) -> tuple[Status, Explanation]:
    """The nodes that the best settings leave outside their limits, and options with which that ends.

    The suggestions are alternatives. Each leaves a little to spare, so that a new run finds its way to it.
    """
    excess = outcome.standing.excess
    if not np.isfinite(excess).all():
        reason = outcome.stopped or "OpenDSS did not converge on more samples than eps_v allows."
        return Status.NOT_CONVERGED, Explanation(reason=reason)
    broken = np.flatnonzero(excess > 0)
    nodes = [
        BrokenLimit(
            node=limits.named(i).place,
            limit="v_max" if limits.named(i).side == "max" else "v_min",
            lacks_pu=float(excess[i]),
        )
        for i in broken[np.argsort(-excess[broken], kind="stable")][:_NODES_LISTED]
    ]
    suggestions = [
        options if standing.meets else options | _wide_enough(standing.excess, limits, _SPARE_FOR_TAPS_PU)
        for options, standing in remedies
    ]
    suggestions += _concessions(outcome, limits, settings)
    reason = (
        f"The best setpoints found leave {len(broken)} of the {len(limits)} voltage limits broken too often."
    )
    if nodes and outcome.stopped is None:
        return Status.INFEASIBLE, Explanation(reason=reason, nodes=nodes, suggestions=suggestions)
    if nodes and settings.method == "tuning":
        suggestions = [{"method": "quantile"}]
    return Status.NOT_CONVERGED, Explanation(
        reason=outcome.stopped or reason, nodes=nodes, suggestions=suggestions
    )


def _concessions(outcome: Outcome, limits: Limits, settings: Settings) -> list[dict[str, Any]]:
    """Wider limits, or a larger ε."""
    # The tightest limits leave no kvar for unbalance, so first come limits that the first attempt meets too.
    roomy = np.maximum(outcome.standing.excess, outcome.first.excess)
    suggestions = [_wide_enough(roomy, limits)] if np.isfinite(roomy).all() else []
    if (tightest := _wide_enough(outcome.standing.excess, limits)) not in suggestions:
        suggestions.append(tightest)
    eps = math.ceil(100 * (outcome.standing.risk + _SPARE_RISK)) / 100
    if eps < 0.5:
        suggestions.append({"eps_v": eps})
    if settings.method == "tuning":  # its equal margins on both sides may need more room than these
        return [suggestion | {"method": "quantile"} for suggestion in suggestions]
    return suggestions


def _wide_enough(excess: np.ndarray, limits: Limits, spare_pu: float = _SPARE_PU) -> dict[str, Any]:
    """The study's limits, each widened only if some excess lies beyond it."""
    own = limits.by_rule[0]
    reached, given = own.values(excess[: len(own)]), own.rule.sides
    low, high = float(reached[own.on_side("min")].min()), float(reached[own.on_side("max")].max())
    v_min, v_max = math.floor(1000 * (low - spare_pu)) / 1000, math.ceil(1000 * (high + spare_pu)) / 1000
    return {
        "v_min": given["min"] if low >= given["min"] else max(v_min, 0.5),
        "v_max": given["max"] if high <= given["max"] else min(v_max, 1.5),
    }
