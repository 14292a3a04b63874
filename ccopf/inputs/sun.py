"""The sun that a hosting study's new PV follows, and what may be wrong with it.

A sun that is too dim makes every capacity too large, so the usual ways in which that happens are looked for.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles.days import Days
from ccopf.inputs.profiles.defaults import synthetic_pv
from ccopf.inputs.reading import Inputs
from cosim.errors import listing

_DEAD_METER = 0.1
"""A meter is dead on a day if its peak per kW is below this share of the best meter's."""
_DARK_DAY = 0.02
"""A day is dark if its peak is below this share of the study's. Even the dullest day gives more."""
_UNEVEN = 0.75
"""New PV should give this share of the energy per kW of a good inverter (the 90th percentile)."""
_DIM = 0.6
"""On a clear day, PV gives more than this share of its rating in most places and seasons."""
_COARSE_HOURS = 1
"""A longer step hides the peak at noon."""
_FAR_TOO_DIM, _FAR_TOO_COARSE_HOURS = 0.2, 4
"""Beyond these, no figure can be trusted."""


class Sun(NamedTuple):
    per_kw: np.ndarray
    """By sample: what a new system gives for each kW of its size."""
    description: str
    synthetic: bool
    cautions: list[str]
    """Reasons why capacities that are found with this sun may be too large."""
    fault: str
    """The caution, if any, that is so grave that no figure can be trusted. Otherwise it is empty."""


def sun_of(inputs: Inputs, notes: Notes) -> Sun:
    """The mean over the study's inverters of their output per kW. Without any, a synthetic sun."""
    time = inputs.samples.index
    per_kw, mean_by_inverter = _mean_of_live_meters(inputs, notes)
    if per_kw.any():
        description = f"the mean output per kW of the study's PV ({inputs.profiles['pv']})"
        synthetic = "synthetic" in inputs.profiles["pv"]
    else:
        roof = synthetic_pv(time, pd.DataFrame({"max_kw": [1.0]}))
        per_kw, description, synthetic = roof.values[:, 0] * roof.wiring.scale[0], roof.description, True

    cautions, fault = [], ""
    step_hours, peak = inputs.samples.opendss_clock.step_hours, per_kw.max()
    if peak < _DIM:
        cautions.append(
            f"The new PV never gives more than {100 * peak:.2g} % of its rating, so on brighter days less "
            "will fit. Check the PV profiles, their unit and their scale."
        )
        if peak < _FAR_TOO_DIM:
            fault = cautions[-1]
    if step_hours > _COARSE_HOURS:
        cautions.append(
            f"The data's step of {step_hours:g} hours hides the sun's peak, so less will fit. "
            "Run again with a step of an hour or less."
        )
        if step_hours > _FAR_TOO_COARSE_HOURS:
            fault = cautions[-1]
    good = mean_by_inverter.quantile(0.9, interpolation="higher")
    if per_kw.mean() < _UNEVEN * good:
        cautions.append(
            f"The new PV gives only {100 * per_kw.mean() / good:.0f} % of the energy per kW of the study's "
            f"good inverters, since others give little, above all {mean_by_inverter.idxmin()}. "
            "If new systems do as well as the good ones, less will fit."
        )
    if dark := _dark_days(per_kw, inputs.days):
        cautions.append(
            f"The study's PV gives next to nothing on these days: {listing(dark, 3)}. If its meters were "
            "out, less will fit; leave those days out."
        )
    notes.add(*cautions)
    return Sun(per_kw, description, synthetic, cautions, fault)


def _mean_of_live_meters(inputs: Inputs, notes: Notes) -> tuple[np.ndarray, pd.Series]:
    """The output per kW: its mean over the inverters by sample, and its mean over time by inverter.

    A meter is left out of the first on a day when it is dead.
    """
    samples, inverters, day_of_row = inputs.samples, inputs.feeder.inverters, inputs.days.of_row
    with_a_profile = np.flatnonzero((samples.inverters.column >= 0) & (inverters["max_kw"] > 0)).tolist()

    def per_kw(i: int) -> np.ndarray:
        return samples.pv_kw(inverters, slice(i, i + 1))[:, 0] / inverters["max_kw"].iloc[i]

    peaks = {i: pd.Series(per_kw(i)).groupby(day_of_row).max().to_numpy() for i in with_a_profile}
    best = np.max([*peaks.values(), np.zeros(len(inputs.days.dates))], axis=0)
    total, count, dead, means = np.zeros(len(samples)), np.zeros(len(samples)), [], {}
    for i, peak in peaks.items():
        is_live = peak >= _DEAD_METER * best
        output = per_kw(i) * is_live[day_of_row]
        total, means[inverters.index[i]] = total + output, output.mean()
        count += is_live[day_of_row]
        if not is_live.all():
            dead.append(f"{inverters.index[i]} (on {np.count_nonzero(~is_live)} of {len(best)} days)")
    if dead:
        notes.add(
            "These inverters give next to nothing on days when others have sun, so on those days the new PV "
            f"follows the others: {listing(dead, 3)}."
        )
    return total / np.maximum(count, 1), pd.Series(means, dtype=float)


def _dark_days(per_kw: np.ndarray, days: Days) -> list[str]:
    """The dates with next to no sun. Partly covered days are left out, since they may be all night."""
    is_dark = pd.Series(per_kw).groupby(days.of_row).max().to_numpy() < _DARK_DAY * per_kw.max()
    return list(days.dates[days.has_most_rows & is_dark].strftime("%Y-%m-%d"))
