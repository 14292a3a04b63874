"""What inverters can deliver. OpenDSS does the limiting; these closed forms say what to expect of it."""

from enum import StrEnum

import numpy as np
import pandas as pd

IEEE1547_KVAR = 0.44
"""The share of the kVA that category B guarantees as kvar, in either direction."""
IEEE1547_NO_VARS_BELOW, IEEE1547_FULL_VARS_FROM = 0.05, 0.2
"""As shares of the rated kW. Between the two, the guarantee grows in proportion to the kW."""


class Capability(StrEnum):
    FILE = "file"
    """The limits of the feeder file. Active power has priority."""
    IEEE1547 = "ieee1547"
    """What IEEE 1547-2018 guarantees, and no more. Reactive power has priority, so kW may be curtailed."""
    UNLIMITED = "unlimited"
    """Inverters deliver whatever they are asked for, and so may be overloaded."""
    AS_FILED = "as_filed"
    """The limits of the feeder file, and its priorities too. It goes with the file's own settings."""


def with_capability(inverters: pd.DataFrame, capability: Capability) -> pd.DataFrame:
    """A feeder's table of inverters, with the limits that they must keep. Unlimited ones ought to, too."""
    if capability is Capability.AS_FILED:
        return inverters.assign(
            no_vars_below_kw=inverters[["no_vars_below_kw", "filed_no_vars_below_kw"]].max(axis=1),
            kvar_priority=inverters["filed_pf_priority"] | ~inverters["filed_watt_priority"],
        )
    if capability is not Capability.IEEE1547:
        return inverters
    return inverters.assign(
        max_kvar=IEEE1547_KVAR * inverters["kva"],
        max_absorbed_kvar=IEEE1547_KVAR * inverters["kva"],
        no_vars_below_kw=IEEE1547_NO_VARS_BELOW * inverters["max_kw"],
        full_vars_from_kw=IEEE1547_FULL_VARS_FROM * inverters["max_kw"],
        kvar_priority=True,
    )


def kvar_limits(inverters: pd.DataFrame, kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest kvar that inverters can deliver when the sun offers `kw` (… × inverters).

    That is their own limits, and unless kvar has priority no more than ±√(s² − p²).
    """
    kva, most, most_absorbed, dead_band, full, priority = (
        inverters[key].to_numpy(float)
        for key in (
            "kva",
            "max_kvar",
            "max_absorbed_kvar",
            "no_vars_below_kw",
            "full_vars_from_kw",
            "kvar_priority",
        )
    )
    headroom = np.where(priority, kva, np.sqrt(np.maximum(kva**2 - kw**2, 0.0)))
    awake = kw >= dead_band * (1 - 1e-9)  # OpenDSS may round a kW right on the edge either way
    ramp = np.where(kw < full, kw / np.where(full > 0, full, 1.0), 1.0) * awake
    return -np.minimum(headroom, most_absorbed * ramp), np.minimum(headroom, most * ramp)


def curtailed_kw(kva: np.ndarray, kw: np.ndarray, kvar: np.ndarray) -> np.ndarray:
    """What inverters whose kvar has priority give up of `kw`, in order to deliver `kvar`."""
    return np.maximum(kw - np.sqrt(np.maximum(kva * kva - kvar * kvar, 0)), 0)
