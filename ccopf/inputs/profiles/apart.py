"""Keep the held-out days and the days seen apart, where reading the meters would mix them.

A gap is filled from another day, and a shared meter is scaled by its peak. Neither may let
the held-out days affect the days seen.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ccopf.inputs.meters.alignment import align
from ccopf.inputs.meters.clock import to_seconds
from ccopf.inputs.meters.gaps import LIKE_DAYS, fill_from_like_days
from ccopf.inputs.meters.profile import Profile

_ANY_SEASON_DAYS = 366


def measured_parts(profiles: dict[str, Profile]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """By kind, on the aligned times: the share of each value that was measured, and the mean of that part."""

    def aligned(tables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        like = {
            kind: replace(own, table=pd.DataFrame(tables[kind], own.table.index, own.table.columns))
            for kind, own in profiles.items()
        }
        load, pv, _ = align(like.get("Load"), like.get("PVSystem"))
        return {kind: own.to_numpy() for kind, own in (("Load", load), ("PVSystem", pv)) if own is not None}

    is_measured = {
        kind: np.ones(own.table.shape) if own.is_filled is None else 1.0 - own.is_filled
        for kind, own in profiles.items()
    }
    shares = aligned(is_measured)
    sums = aligned({kind: own.table.to_numpy() * is_measured[kind] for kind, own in profiles.items()})
    return {kind: (share, sums[kind] / np.where(share > 0, share, np.nan)) for kind, share in shares.items()}


def refilled(table: pd.DataFrame, measured: np.ndarray, held_out: pd.DatetimeIndex) -> pd.DataFrame:
    """`measured`, with gaps on held-out days filled only from held-out days, and likewise for days seen.

    A meter that has no reading at all in one of the two sets keeps what `table` has there.
    """
    values, clock, is_held = measured.copy(), to_seconds(table.index), table.index.normalize().isin(held_out)
    for rows in (np.flatnonzero(is_held), np.flatnonzero(~is_held)):
        for meter in np.flatnonzero(np.isnan(values[rows]).any(axis=0)):
            own = values[rows, meter]
            if np.isnan(own).all():
                values[rows, meter] = table.iloc[rows, meter]
                continue
            for reach_days in (LIKE_DAYS, _ANY_SEASON_DAYS):
                fill_from_like_days(own, clock[rows], reach_days)
            known = np.flatnonzero(~np.isnan(own))
            values[rows, meter] = np.interp(np.arange(len(own)), known, own[known])
    return pd.DataFrame(values, table.index, table.columns, copy=False)


def peaks_seen(profile: Profile, held_out: pd.DatetimeIndex) -> pd.Series:
    """Each meter's highest kW on the days seen. Dates match in any year, as PV may be from another year."""
    time = profile.kw.index
    is_held = np.isin(100 * time.month + time.day, 100 * held_out.month + held_out.day)
    if profile.is_filled is None:
        return profile.kw[~is_held].max()
    return profile.kw.mask(profile.is_filled[:, : profile.kw.shape[1]])[~is_held].max()
