"""One step of the choice of settings: a small linear program, in which taps move by whole steps."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, linprog

_SLACK = 1e-6
"""So that rounding does not shut out a dial's last position."""


class Dial(NamedTuple):
    """Something to set: a regulator's voltage, a tap, or the kvar per kW of the inverters on a phase."""

    today: float
    positions: np.ndarray
    reach: float
    """The most that one step may change it."""
    price: float
    """The excess, in pu, that one unit of change from today must remove to be worth making."""
    notch: float = 0.0
    """If it is not 0, the dial moves by multiples of this."""

    def nearest(self, value: float) -> float:
        return float(self.positions[np.abs(self.positions - value).argmin()])


class Linearised(NamedTuple):
    """The limits that are nearest to breaking in one run."""

    excess: np.ndarray
    slopes: np.ndarray
    """limits × dials"""
    weight: float
    """How much the run's largest excess counts in the objective."""


def step(dials: Sequence[Dial], values: np.ndarray, trust: float, runs: Sequence[Linearised]) -> np.ndarray:
    """The dials' next values. They minimise the weighted sum of the runs' largest positive excesses.

    Each dial's distance from today is charged at its price. The variables of the linear program are each
    dial's change, then each dial's distance from today, then each run's largest excess.
    """
    count = len(dials)
    unit, was = np.array([dial.notch or 1.0 for dial in dials]), np.array([dial.today for dial in dials])
    reach = np.array([max(trust * dial.reach, dial.notch) for dial in dials])
    lowest = np.maximum([dial.positions[0] for dial in dials] - values, -reach) / unit
    highest = np.minimum([dial.positions[-1] for dial in dials] - values, reach) / unit

    rows, most = [], []
    for i, run in enumerate(runs):
        # excess + slopes · change ≤ the run's largest excess
        block = np.zeros((len(run.excess), 2 * count + len(runs)))
        block[:, :count] = run.slopes * unit
        block[:, 2 * count + i] = -1
        rows.append(block)
        most.append(-run.excess)
    for sign in (1, -1):
        # ±(value + change − today) ≤ the distance from today
        rows.append(np.hstack([sign * np.diag(unit), -np.eye(count), np.zeros((count, len(runs)))]))
        most.append(sign * (was - values))

    others = count + len(runs)
    cost = np.r_[np.zeros(count), [dial.price for dial in dials], [run.weight for run in runs]]
    # The solver's tolerances are made for larger costs than these.
    solve = partial(linprog, 1000 * cost, np.vstack(rows), np.concatenate(most))
    bounds = [*zip(lowest - _SLACK, highest + _SLACK, strict=True), *[(0, np.inf)] * others]
    found = _in_whole_notches(solve, bounds, [i for i, dial in enumerate(dials) if dial.notch])
    if found.x is None:
        return values
    wanted = values + found.x[:count] * unit
    return np.array([dial.nearest(value) for dial, value in zip(dials, wanted, strict=True)])


def _in_whole_notches(
    solve: Callable[..., OptimizeResult], bounds: list[tuple[float, float]], notched: Sequence[int]
) -> OptimizeResult:
    """Fix each `notched` variable in turn, at the better of the two whole numbers beside its optimum.

    That is exact for one tap. HiGHS's own search for whole numbers would print to the user's terminal.
    """
    found = solve(bounds=bounds)
    for i in notched:
        if found.x is None:
            break
        beside = np.clip(
            [np.floor(found.x[i]), np.ceil(found.x[i])], np.ceil(bounds[i][0]), np.floor(bounds[i][1])
        )
        choices = [[*bounds[:i], (whole, whole), *bounds[i + 1 :]] for whole in np.unique(beside)]
        tried = [(solve(bounds=choice), choice) for choice in choices]
        found, bounds = min(tried, key=lambda pair: pair[0].fun if pair[0].success else np.inf)
    return found
