"""The tuning method: margins are s·σ at every node, and one factor s is found by bisection."""

import numpy as np

from ccopf.methods.margins.problem import Attempts, Problem
from ccopf.methods.margins.quantile import quantile

_MOST_ITERATIONS = 40
_RISK_TOLERANCE = 0.02
"""The bisection stops at a risk that is below ε by no more than this share of ε."""
_FACTOR_TOLERANCE = 2e-3
"""It also stops when the bracket on s is this narrow."""


def tuning(problem: Problem) -> Attempts:
    """Bisect on s. If no s meets ε, run the quantile method to tell whether any margins can."""
    tuned = Attempts(problem)
    with tuned.until_the_solver_fails():
        _bisect(problem, tuned)
    if tuned.best.standing.meets or tuned.stopped:
        return tuned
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
        # 2, 3. Solve the OPF, and if it is feasible run every sample through OpenDSS.
        factor = (low + high) / 2
        point = problem.solve(factor * limits.by_limit(sigma, sigma))
        standing = attempts.judge(point).standing if point.feasible else None
        # 4. Halve the bracket. An infeasible OPF means that s is too large.
        if standing is None or standing.meets:
            high, high_is_tested = factor, True
        else:
            low = factor
            if not high_is_tested and low > 0.8 * high:  # the first guess at the upper end was too small
                high *= 2
        # 5. Stop when the risk is just within ε, or the bracket has closed.
        if standing and standing.meets and standing.risk >= (1 - _RISK_TOLERANCE) * problem.chance.eps:
            return
        if high - low < _FACTOR_TOLERANCE:
            return
