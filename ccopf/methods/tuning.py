"""The tuning method: margins are s·σ at every node, and one factor s is found by bisection."""

import numpy as np

from ccopf.methods.problem import Problem

_MOST_ITERATIONS = 40
_RISK_TOLERANCE = 0.02
"""Of ε."""
_FACTOR_TOLERANCE = 2e-3


def tuning(problem: Problem) -> None:
    # 1. Estimate σ, and bracket s, from the solution with no voltage margins.
    first = problem.judge(problem.solve(np.zeros(len(problem.limits))))
    if problem.meets(first) or not first.point.feasible:
        return
    sigma = np.tile(first.evaluation.deviation_pu, 2)
    widest = np.split(first.needed, 2)[0].argmax()
    low, high = 0.0, max(2 * first.needed[widest] / max(sigma[widest], 1e-12), 1.0)
    high_is_tested = False
    for _ in range(_MOST_ITERATIONS):
        # 2. Solve the OPF. If it has no solution, s is too large.
        factor = (low + high) / 2
        point = problem.solve(factor * sigma)
        if not point.feasible:
            high, high_is_tested = factor, True
        # 3, 4. Run every sample through OpenDSS, and halve the bracket.
        elif problem.meets(attempt := problem.judge(point)):
            high, high_is_tested = factor, True
            if attempt.risk >= (1 - _RISK_TOLERANCE) * problem.rule.eps:
                return
        else:
            low = factor
            if not high_is_tested and low > 0.8 * high:
                high *= 2
        # 5. Stop when the bracket has closed.
        if high - low < _FACTOR_TOLERANCE:
            return
