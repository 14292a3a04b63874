"""Hold whole days out, then draw the samples that the optimiser may see from the rest."""

import numpy as np
import pandas as pd

from ccopf.settings import Settings
from cosim.errors import InputError

_WHOLE = 0.8


def split(time: pd.DatetimeIndex, settings: Settings, draw: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Rows in sample and rows held out, both in time order.

    The held-out days depend on the seed alone, so that every `draw` is judged on the same days.
    """
    day = pd.factorize(time.normalize())[0]
    rows_of_day = np.bincount(day)
    usual = np.quantile(rows_of_day, 0.75, method="higher")
    whole = np.flatnonzero(rows_of_day >= _WHOLE * usual)
    count = min(5, len(whole) // 5) if settings.test_days is None else settings.test_days
    if count >= len(whole):
        raise InputError(
            f"test_days is {count}, but the profiles hold only {len(whole)} whole days; hold fewer out."
        )
    held = np.random.default_rng([settings.seed, 0]).permutation(whole)[:count]
    outside = np.isin(day, held)

    rng = np.random.default_rng([settings.seed, 1, draw])
    if settings.sampling == "days":
        chosen = rng.permutation(np.setdiff1d(whole, held))[: max(round(settings.samples / usual), 1)]
        inside = np.flatnonzero(np.isin(day, chosen))
    else:
        inside = np.sort(rng.permutation(np.flatnonzero(~outside))[: settings.samples])
    return inside, np.flatnonzero(outside)
