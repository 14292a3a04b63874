"""Inverter margins, which follow from the PV samples alone."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ccopf.evaluation.risk import ChanceConstraint
from cosim.data.inverters import kvar_limits
from cosim.data.samples import Samples

_GROUP = 32
"""Inverters are taken this many at a time, so that no array is samples × all inverters."""


def headrooms(samples: Samples, inverters: pd.DataFrame) -> Iterator[np.ndarray]:
    """For each inverter (2 × samples): the kvar that it can absorb and inject in each sample, both ≥ 0."""
    for start in range(0, len(inverters), _GROUP):
        group = slice(start, start + _GROUP)
        low, high = kvar_limits(inverters.iloc[group], samples.pv_kw(inverters, group))
        yield from np.stack([-low.T, high.T], axis=1)


def tightened_kvar(
    samples: Samples,
    inverters: pd.DataFrame,
    nominal: tuple[np.ndarray, np.ndarray],
    chance: ChanceConstraint,
) -> tuple[np.ndarray, np.ndarray]:
    """The `nominal` limits less their margins: ∓f(ε), the ε quantile of each inverter's headroom.

    Margins are never negative, so a limit never widens.
    """
    day, depth = pd.factorize(samples.index.normalize())[0], chance.most(len(samples)) + 1
    least, days = [], []
    for headroom in headrooms(samples, inverters):
        order = np.argsort(headroom, axis=1, kind="stable")[:, :depth]
        least.append(np.take_along_axis(headroom, order, axis=1))
        days.append(day[order])
    allowed = chance.allowed(np.vstack(days).T, np.bincount(day))
    absorbed, injected = np.vstack(least)[np.arange(len(allowed)), allowed].reshape(-1, 2).T
    return np.maximum(nominal[0], -absorbed), np.minimum(nominal[1], injected)
