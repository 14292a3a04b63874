"""The quantile method: each voltage limit gets its own margin, from the sampled voltages."""

import numpy as np

from ccopf.methods.problem import Problem, binding

_MOST_ITERATIONS = 30
_FREE_ITERATIONS = 8
_CUSHION_PU = 2e-5
_TOLERANCE_PU = 1e-4


def quantile(problem: Problem) -> bool:
    """Iterate to a fixed point of the margins. Returns False if the iterations ran out first."""
    # 1. Start with no voltage margins.
    margins = np.zeros(len(problem.limits))
    step, cushion, last_change = 1.0, _CUSHION_PU, np.inf
    for iteration in range(1, _MOST_ITERATIONS + 1):
        # 2, 3. Solve the OPF, and run every sample through OpenDSS.
        attempt = problem.judge(problem.solve(margins))
        # 4. Take margins from the quantiles. The cushion makes the loop settle inside ε, not astride it.
        change = attempt.needed + cushion - margins
        # 5. Stop when the margins that matter have settled.
        matters = binding(attempt.point) | (attempt.critical > problem.limits)
        largest = np.abs(change[matters]).max(initial=0)
        settled = largest < _TOLERANCE_PU + cushion
        if problem.meets(attempt) and settled:
            return True
        if iteration >= _FREE_ITERATIONS and problem.meets(problem.best):
            return True
        lacking = -min(room.min() for room in attempt.point.room_pu)
        if not attempt.point.feasible and iteration > 1 and largest < max(_TOLERANCE_PU / 10, lacking / 20):
            return True  # the margins stand still, and no setpoints fit between them
        if settled and attempt.point.feasible:
            cushion *= 2
        if largest > 0.7 * last_change and not settled:  # it swings
            step = max(step / 2, 0.25)
        if iteration >= _FREE_ITERATIONS and attempt.point.feasible:  # margins that only grow cannot swing
            margins = margins + np.maximum(change, 0)
        else:
            margins = margins + step * change
        last_change = largest
    return False
