"""Running totals of energy: how to tell them, and the energy of each interval."""

import numpy as np
import pandas as pd

from ccopf.inputs.meters.columns import KVAR
from ccopf.inputs.meters.dates import DAY
from ccopf.inputs.meters.grid import Timeline
from ccopf.inputs.meters.layout import Layout
from ccopf.inputs.meters.request import Request
from ccopf.inputs.meters.sheet import Sheet
from cosim.errors import InputError, listing

RUNNING_TOTAL = "like a running total"
"""These words are in the note on readings that are likely to be totals, but have no unit of energy."""


def _trend(readings: np.ndarray, clock: np.ndarray) -> tuple[bool, bool]:
    """Whether they fall once a day at most, as a total does; and whether they also rise as only one does."""
    read, days = readings[~np.isnan(readings)], np.ptp(clock) / DAY
    changes = np.diff(read)
    falls, rises = int((changes < 0).sum()), int((changes > 0).sum())
    resets = int((read[1:] < read[:-1] / 2).sum())
    could_be = resets <= days + 2 and falls - resets <= len(read) // 500 and not (read < 0).any()
    is_far_above_its_steps = rises >= 3 and not falls and read[0] > 20 * changes.max()
    return could_be, bool(could_be and (rises >= 4 * falls + 10 or is_far_above_its_steps))


def is_running_total(readings: pd.Series) -> bool:
    """They are indexed by the clock time in seconds."""
    return _trend(readings.to_numpy(), readings.index.to_numpy())[1]


def which_are_totals(
    sheet: Sheet,
    line: Timeline,
    readings: dict[str, list[np.ndarray]],
    units: dict[str, list[str]],
    layout: Layout,
    request: Request,
    is_unit_assumed: bool,
) -> dict[str, list[bool]]:
    """For each part of each meter. An idle counter goes with its meter's others, or with the whole file."""
    is_energy = {name: [unit.endswith("h") for unit in own] for name, own in units.items()}
    if layout.running_total is not None:
        if layout.running_total and not all(all(own) for name, own in is_energy.items() if KVAR not in name):
            raise InputError(f'{sheet.name}: a running total needs a unit of energy, such as unit = "kWh".')
        return {name: [layout.running_total and energy for energy in own] for name, own in is_energy.items()}
    trends = {
        (name, i): _trend(own, line.elapsed)
        for name in readings
        for i, own in enumerate(readings[name])
        if is_energy[name][i] or is_unit_assumed
    }
    rising = [(name, i) for (name, i), (_, rises) in trends.items() if rises]
    counted = dict.fromkeys(name.removesuffix(KVAR) for name, i in rising if is_energy[name][i])
    is_all_counters = bool(counted) and all(could_be for could_be, _ in trends.values())
    if counted:
        sheet.notes.append(
            f"{sheet.name}: the energy of {listing(list(counted))} was read as a running total, since it "
            "hardly ever falls. An interval whose energy a reset hides is a gap."
        )
    unitless = [(name, readings[name][i]) for name, i in rising if not is_energy[name][i]]
    if suspects := [name for name, own in unitless if np.nanmax(own) > min(2 * np.nanmin(own), 50)]:
        sheet.notes.append(
            f"{sheet.name}: {listing(suspects)} hardly ever fall, {RUNNING_TOTAL} of energy, but were read "
            f"as kW. If they are totals, give their unit: --{request.kind}-unit kWh (or Wh)."
        )
    return {
        name: [
            energy and trends[name, i][0] and (is_all_counters or name.removesuffix(KVAR) in counted)
            for i, energy in enumerate(own)
        ]
        for name, own in is_energy.items()
    }


def differences(total: np.ndarray, line: Timeline) -> np.ndarray:
    """A total is read at its row's time, so an interval's energy is the next row's less its own."""
    total = total.copy()
    # One reading that drops out of the run, and comes back to it, is no reset.
    total[1:-1][(total[1:-1] < total[:-2]) & (total[2:] >= total[:-2])] = np.nan
    energy = np.where(np.diff(line.elapsed) == line.lengths[:-1], np.diff(total), np.nan)
    resets = np.flatnonzero(np.diff(total) < 0)
    # A daily counter starts from 0. If it reads just that, it tells nothing of the interval before.
    is_daily = len(resets) >= max(np.ptp(line.elapsed) / DAY / 2, 2)
    for at in resets:
        was_idle = at > 0 and energy[at - 1] == 0
        is_known = is_daily and energy[at] < 0 and (total[at + 1] > 0 or was_idle)
        energy[at] = total[at + 1] if is_known else np.nan
    return np.append(np.nan, energy) if line.labelled_by_end else np.append(energy, np.nan)
