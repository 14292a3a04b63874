"""The quantile method: each voltage limit gets its own margin, from the sampled voltages."""

import numpy as np

from ccopf.methods.margins.problem import Attempts, Problem

_MOST_ITERATIONS = 30
_FREE_ITERATIONS = 8
_TOLERANCE_PU = 1e-4
_CUSHION_PU = 2e-5
"""Added to the margins, so that the loop settles inside ε and not astride it."""


def quantile(problem: Problem) -> Attempts:
    """Iterate to a fixed point of the margins."""
    attempts = Attempts(problem)
    # 1. Start with no voltage margins.
    margins = last_change = np.zeros(len(problem.limits))
    step, cushion = 1.0, _CUSHION_PU
    with attempts.until_the_solver_fails():
        for iteration in range(1, _MOST_ITERATIONS + 1):
            # 2, 3. Solve the OPF, and run every sample through OpenDSS.
            attempt = attempts.judge(problem.solve(margins))
            point, meets = attempt.point, attempt.standing.meets
            if iteration >= 3 and point.feasible and not meets:
                cushion = min(2 * cushion, 10 * _TOLERANCE_PU)
            # 4. Take margins from the quantiles.
            change = attempt.needed + cushion - margins
            # 5. Stop when the margins that matter have settled.
            matters = attempt.binding | (attempt.standing.excess > 0)
            largest = np.abs(change[matters]).max(initial=0)
            if meets and largest < _TOLERANCE_PU + cushion:
                break
            if iteration >= _FREE_ITERATIONS and attempts.best.standing.meets:
                break
            if (
                iteration > 1
                and not point.feasible
                and largest < max(_TOLERANCE_PU / 10, point.shortfall_pu / 20)
            ):
                break  # the margins stand still, and no setpoints fit between them
            # A secant step damps a loop that swings and hurries one that creeps. At last, margins only grow.
            if iteration >= 3 and (size := np.sum(last_change[matters] ** 2)):
                left = change[matters] @ last_change[matters] / size
                step = float(np.clip(step / max(1 - left, 0.5), 0.25, 2))
            growing = iteration >= _FREE_ITERATIONS and point.feasible
            margins, last_change = margins + (np.maximum(change, 0) if growing else step * change), change
        else:
            attempts.stopped = "The margins did not settle."
    return attempts
