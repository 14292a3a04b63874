"""The quantile method: each voltage limit gets its own margin, from the sampled voltages."""

import numpy as np

from ccopf.methods.margins.problem import Attempts, Problem

_MOST_ITERATIONS = 30
_FREE_ITERATIONS = 8
"""From this iteration on, the loop stops once any attempt has met ε, and until then margins only grow."""
_FIRST_CORRECTED_ITERATION = 3
"""The first change starts from no margins at all, so it says nothing of how the loop converges."""
_TOLERANCE_PU = 1e-4
"""The margins have settled when they change by less."""
_FIRST_EXTRA_PU, _MOST_EXTRA_PU = 2e-5, 10 * _TOLERANCE_PU
"""Added to the margins, so that the loop settles below ε and not around it. It doubles after each miss."""


def quantile(problem: Problem) -> Attempts:
    """Iterate to a fixed point of the margins."""
    attempts = Attempts(problem)
    # 1. Start with no voltage margins.
    margins = last_change = np.zeros(len(problem.limits))
    step, extra_pu = 1.0, _FIRST_EXTRA_PU
    with attempts.until_the_solver_fails():
        for iteration in range(1, _MOST_ITERATIONS + 1):
            # 2, 3. Solve the OPF, and run every sample through OpenDSS.
            attempt = attempts.judge(problem.solve(margins))
            point, meets = attempt.point, attempt.standing.meets

            # 4. Take margins from the quantiles.
            if iteration >= _FIRST_CORRECTED_ITERATION and point.feasible and not meets:
                extra_pu = min(2 * extra_pu, _MOST_EXTRA_PU)
            change = attempt.needed + extra_pu - margins

            # 5. Stop when the margins that matter have settled, whether or not any setpoints fit them.
            matters = attempt.binding | (attempt.standing.excess > 0)
            largest = np.abs(change[matters]).max(initial=0)
            if meets and largest < _TOLERANCE_PU + extra_pu:
                break
            if iteration >= _FREE_ITERATIONS and attempts.best.standing.meets:
                break
            has_stalled = largest < max(_TOLERANCE_PU / 10, point.shortfall_pu / 20)
            if iteration > 1 and has_stalled and not point.feasible:
                break

            # Otherwise move the margins, and go back to step 2.
            if iteration >= _FIRST_CORRECTED_ITERATION:
                step = _secant_step(step, change[matters], last_change[matters])
            if iteration >= _FREE_ITERATIONS and point.feasible:
                margins = margins + np.maximum(change, 0)
            else:
                margins = margins + step * change
            last_change = change
        else:
            attempts.stopped = "The margins did not settle."
    return attempts


def _secant_step(step: float, change: np.ndarray, last_change: np.ndarray) -> float:
    """The next step length. It shortens if the margins oscillate, and lengthens if they converge slowly."""
    size = np.sum(last_change**2)
    if not size:
        return step
    share_left = change @ last_change / size
    return float(np.clip(step / max(1 - share_left, 0.5), 0.25, 2))
