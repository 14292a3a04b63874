"""The tuning method: margins are s·σ at every node, and one factor s is found by bisection."""

import numpy as np

from ccopf.methods.margins.problem import Attempts, Problem
from ccopf.methods.margins.quantile import quantile

_MOST_ITERATIONS = 40
_RISK_TOLERANCE = 0.02
"""Of ε."""
_FACTOR_TOLERANCE = 2e-3


def tuning(problem: Problem) -> Attempts:
    tuned = Attempts(problem)
    with tuned.until_the_solver_fails():
        _bisect(problem, tuned)
    if tuned.best.standing.meets or tuned.stopped:
        return tuned
    # Only margins set node by node can tell whether the limits themselves are at fault.
    by_node = quantile(problem)
    if by_node.best.standing.meets:
        tuned.stopped = "No single factor on the margins meets eps_v, but the quantile method does."
        return tuned
    return min(tuned, by_node, key=lambda attempts: attempts.best.rank)


def _bisect(problem: Problem, attempts: Attempts) -> None:
    # 1. Estimate σ, and bracket s, from the solution with no voltage margins.
    limits = problem.limits
    first = attempts.judge(problem.solve(np.zeros(len(limits))))
    if first.standing.meets or not first.point.feasible:
        return
    sigma, needed_below = first.evaluation.deviation_pu, limits.sides(first.needed).lower
    widest = needed_below.argmax()
    low, high = 0.0, max(2 * needed_below[widest] / max(sigma[widest], 1e-12), 1.0)
    high_is_tested = False
    for _ in range(_MOST_ITERATIONS):
        # 2. Solve the OPF. If it has no solution, s is too large.
        factor = (low + high) / 2
        point = problem.solve(factor * limits.by_limit(sigma, sigma))
        if not point.feasible:
            high, high_is_tested = factor, True
        # 3, 4. Run every sample through OpenDSS, and halve the bracket.
        elif (standing := attempts.judge(point).standing).meets:
            high, high_is_tested = factor, True
            if standing.risk >= (1 - _RISK_TOLERANCE) * problem.chance.eps:
                return
        else:
            low = factor
            if not high_is_tested and low > 0.8 * high:
                high *= 2
        # 5. Stop when the bracket has closed.
        if high - low < _FACTOR_TOLERANCE:
            return
