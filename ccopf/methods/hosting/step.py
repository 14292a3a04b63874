"""One step of the choice of settings: a small linear program, in which taps move by whole steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp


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


class Linearised(NamedTuple):
    """The limits that are nearest to breaking in one run."""

    excess: np.ndarray
    slopes: np.ndarray
    """limits × dials"""
    weight: float
    """How much its largest excess counts."""


def step(dials: Sequence[Dial], values: np.ndarray, trust: float, runs: Sequence[Linearised]) -> np.ndarray:
    """The dials' next values. They minimise the weighted sum of the runs' largest excesses, as far as 0.

    The variables are each dial's change, then its distance from today, then each run's largest excess.
    """
    count = len(dials)
    unit, was = np.array([dial.notch or 1.0 for dial in dials]), np.array([dial.today for dial in dials])
    reach = np.array([max(trust * dial.reach, dial.notch) for dial in dials])
    lowest = np.maximum([dial.positions[0] for dial in dials] - values, -reach) / unit
    highest = np.minimum([dial.positions[-1] for dial in dials] - values, reach) / unit

    rows, most = [], []
    for i, run in enumerate(runs):
        own = np.zeros((len(run.excess), 2 * count + len(runs)))
        own[:, :count], own[:, 2 * count + i] = run.slopes * unit, -1
        rows.append(own)
        most.append(-run.excess)
    for sign in (1, -1):
        rows.append(np.hstack([sign * np.diag(unit), -np.eye(count), np.zeros((count, len(runs)))]))
        most.append(sign * (was - values))

    others = count + len(runs)
    cost = np.r_[np.zeros(count), [dial.price for dial in dials], [run.weight for run in runs]]
    found = milp(
        1000 * cost,  # the solver's tolerances are made for larger numbers
        constraints=LinearConstraint(np.vstack(rows), ub=np.concatenate(most)),
        integrality=np.r_[[dial.notch > 0 for dial in dials], np.zeros(others)],
        bounds=Bounds(np.r_[lowest - 1e-6, np.zeros(others)], np.r_[highest + 1e-6, np.full(others, np.inf)]),
        options={"presolve": False},  # with it, HiGHS now and then prints to stdout
    )
    if found.x is None:
        return values
    wanted = values + found.x[:count] * unit
    return np.array(
        [
            dial.positions[np.abs(dial.positions - own).argmin()]
            for dial, own in zip(dials, wanted, strict=True)
        ]
    )
