"""Why the limits cannot be met, and what could be."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ccopf.methods.problem import Problem
from ccopf.settings import Settings

_SPARE_PU = 0.002
_SPARE_RISK = 0.02
_NODES_LISTED = 50


def explain(problems: Sequence[Problem]) -> dict[str, Any]:
    """The nodes that the best setpoints leave outside their limits, and settings that those setpoints meet.

    `suggestions` are alternatives. Each leaves a little to spare, so that a new run finds its way to them.
    """
    settings, names = problems[0].context.settings, problems[0].context.carlo.probes.names
    critical = np.max([problem.best.critical for problem in problems], axis=0)
    lacking = critical - problems[0].limits
    if not np.isfinite(lacking).all():
        return {
            "reason": "OpenDSS did not converge on more samples than eps_v allows.",
            "nodes": [],
            "suggestions": [],
        }
    broken = np.flatnonzero(lacking > 0)
    nodes = [
        {
            "node": names[i % len(names)],
            "limit": "v_min" if i < len(names) else "v_max",
            "lacks_pu": float(lacking[i]),
        }
        for i in broken[np.argsort(-lacking[broken], kind="stable")][:_NODES_LISTED]
    ]
    # The tightest limits leave no kvar for unbalance, so first come limits that the first attempt meets too.
    roomy = np.max([critical, *(problem.first_critical for problem in problems)], axis=0)
    suggestions = [_limits(roomy, settings)] if np.isfinite(roomy).all() else []
    if (tightest := _limits(critical, settings)) not in suggestions:
        suggestions.append(tightest)
    eps = math.ceil(100 * (max(problem.best.risk for problem in problems) + _SPARE_RISK)) / 100
    if eps < 0.5:
        suggestions.append({"eps_v": eps})
    if settings.method == "tuning":  # its equal margins on both sides may need more room than these
        suggestions = [suggestion | {"method": "quantile"} for suggestion in suggestions]
    reason = (
        f"The best setpoints found leave {len(broken)} of the {len(lacking)} voltage limits broken too often."
    )
    return {"reason": reason, "nodes": nodes, "suggestions": suggestions}


def _limits(critical: np.ndarray, settings: Settings) -> dict[str, Any]:
    """The study's limits, each widened only if a signed critical voltage lies beyond it."""
    low, high = (float(side.max()) for side in np.split(critical, 2))
    v_min, v_max = math.floor(1000 * (-low - _SPARE_PU)) / 1000, math.ceil(1000 * (high + _SPARE_PU)) / 1000
    return {
        "v_min": settings.v_min if -low >= settings.v_min else max(v_min, 0.5),
        "v_max": settings.v_max if high <= settings.v_max else min(v_max, 1.5),
    }
