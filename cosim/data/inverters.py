"""What inverters can deliver. OpenDSS does the limiting; these closed forms say what to expect of it."""

from enum import StrEnum

import numpy as np
import pandas as pd


class Capability(StrEnum):
    FILE = "file"
    """The limits of the feeder file. Active power has priority."""
    UNLIMITED = "unlimited"
    """Inverters deliver whatever they are asked for, and so may be overloaded."""


def kvar_limits(inverters: pd.DataFrame, kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest kvar that inverters can deliver beside `kw` (… × inverters).

    That is ±√(s² − p²), narrowed by the limits that the feeder file sets.
    """
    kva, most, most_absorbed, dead_band, full = (
        inverters[["kva", "max_kvar", "max_absorbed_kvar", "no_vars_below_kw", "full_vars_from_kw"]]
        .to_numpy(float)
        .T
    )
    headroom = np.sqrt(np.maximum(kva**2 - kw**2, 0.0))
    ramp = np.where(kw < full, kw / np.where(full > 0, full, 1.0), 1.0) * (kw >= dead_band)
    return -np.minimum(headroom, most_absorbed * ramp), np.minimum(headroom, most * ramp)
