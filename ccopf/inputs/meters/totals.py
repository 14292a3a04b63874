"""Running totals of energy: how to tell them, and the energy of each interval."""

import numpy as np
import pandas as pd

from ccopf.inputs.meters.clock import DAY
from ccopf.inputs.meters.columns import KVAR
from ccopf.inputs.meters.grid import Part, Timeline
from ccopf.inputs.meters.layout import Layout
from ccopf.inputs.meters.table import Table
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
    return bool(could_be), bool(could_be and (rises >= 4 * falls + 10 or is_far_above_its_steps))


def is_running_total(readings: pd.Series) -> bool:
    """They are indexed by the clock time in seconds."""
    return _trend(readings.to_numpy(), readings.index.to_numpy())[1]


def as_power(sample: pd.DataFrame) -> pd.DataFrame:
    """Roughly, and in any unit: enough to see when each column is in use."""
    return sample.apply(lambda own: own.diff().clip(lower=0) if is_running_total(own) else own)[1:].fillna(0)


def mark(table: Table, layout: Layout, parts: list[Part], line: Timeline) -> None:
    """Set which parts are totals. An idle counter goes with its meter's others, or with the whole file."""
    energies, sheet = [part for part in parts if part.unit.endswith("h")], table.sheet
    if layout.running_total and parts[0] not in energies:
        raise InputError(f'{sheet.name}: a running total needs a unit of energy, such as unit = "kWh".')
    trends = {part: _trend(part.readings, line.elapsed) for part in energies}
    counted = dict.fromkeys(part.meter.removesuffix(KVAR) for part in energies if trends[part][1])
    are_all = bool(counted) and all(could_be for could_be, _ in trends.values())
    for part in energies:
        seems = trends[part][0] and (are_all or part.meter.removesuffix(KVAR) in counted)
        part.is_total = seems if layout.running_total is None else layout.running_total
    if counted and layout.running_total is None:
        why = "since it hardly ever falls. An interval whose energy a reset hides is a gap"
        sheet.note(f"the energy of {listing(list(counted))} was read as a running total, {why}")
    rising = [p for p in parts if p.is_assumed and p.unit == "kW" and _trend(p.readings, line.elapsed)[1]]
    if suspects := [p.meter for p in rising if np.nanmax(p.readings) > min(2 * np.nanmin(p.readings), 50)]:
        advice = f"If they are totals, give their unit: --{table.request.kind}-unit kWh (or Wh)"
        sheet.note(f"{listing(suspects)} hardly ever fall, {RUNNING_TOTAL}, but were read as kW. {advice}")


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
