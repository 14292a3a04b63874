"""Running totals of energy: how to tell them, and the energy of each interval."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ccopf.inputs.meters.clock import DAY
from ccopf.inputs.meters.grid import Part, Timeline
from ccopf.inputs.meters.layout import Layout, Unclear, layout_text
from ccopf.inputs.meters.table import Table
from cosim.errors import InputError, listing

_FAR = 20  # a reading or a jump is far out if it is this many times the counter's usual change
_CATCH_UP, _JUMP = 1.5, 3  # a real peak is seldom so many times every other, or so many times the usual high
_LEAST_COUNT = 50  # a steady reading below this is more likely a steady load than a counter


def _without_dropouts(total: np.ndarray) -> np.ndarray:
    """Make gaps of the zeros that a sleeping logger writes, after which the count goes on where it was."""
    if total.all():
        return total
    counted = pd.Series(np.where(total == 0, np.nan, total))
    is_never_near_zero = counted.min() > _FAR * counted.diff().abs().median()
    return np.where((total == 0) & (is_never_near_zero | (counted.bfill() >= counted.ffill())), np.nan, total)


class _Trend(NamedTuple):
    could_be_total: bool  # the readings hardly ever fall, except by resets
    is_total: bool  # they also rise steadily


def _trend(readings: np.ndarray, clock: np.ndarray) -> _Trend:
    read = _without_dropouts(readings)
    read = read[~np.isnan(read)]
    changes, resets = np.diff(read), int((read[1:] < read[:-1] / 2).sum())
    falls, rises = int((changes < 0).sum()), int((changes > 0).sum())
    resets_at_most_daily = resets <= np.ptp(clock) / DAY + 2
    hardly_falls = falls - resets <= max(len(read) // 500, rises // 50)
    if not (resets_at_most_daily and hardly_falls) or (read < 0).any():
        return _Trend(could_be_total=False, is_total=False)
    is_short_counter = 3 <= rises == len(changes) and read[0] > _FAR * changes.max()
    return _Trend(could_be_total=True, is_total=bool(rises >= 4 * falls + 10 or is_short_counter))


def is_running_total(readings: pd.Series) -> bool:
    """Whether readings, indexed by the clock time in seconds, are surely a running total."""
    return _trend(readings.to_numpy(), readings.index.to_numpy()).is_total


def as_power(sample: pd.DataFrame) -> pd.DataFrame:
    """A rough power in any unit, to show when each column is in use. A constant column gives 0."""
    power = sample.apply(lambda own: own.diff().clip(lower=0) if is_running_total(own) else own)
    return power[1:].fillna(0) * (sample.nunique() > 1)


def mark(table: Table, layout: Layout, parts: list[Part], line: Timeline) -> None:
    """Set which parts are running totals. One that never changes is a total if the others are."""
    energies, sheet = [part for part in parts if part.is_energy], table.sheet
    if layout.running_total is not None:
        if layout.running_total and not all(part.is_energy or part.is_kvar for part in parts):
            raise InputError(f'{sheet.name}: a running total needs a unit of energy, such as unit = "kWh".')
        for part in energies:
            part.is_total = layout.running_total
        return
    trends = {part: _trend(part.readings, line.elapsed) for part in energies}
    counted = dict.fromkeys(part.meter for part in energies if trends[part].is_total)
    for part, trend in trends.items():
        is_idle_counter = bool(counted and np.nanmin(part.readings, initial=np.inf) > _LEAST_COUNT)
        part.is_total = trend.could_be_total and (is_idle_counter or part.meter in counted)
    if counted:
        why = "since it hardly ever falls. Where it is reset, an interval of unknown energy counts as a gap"
        sheet.note(f"the energy of {listing(list(counted))} was read as a running total, {why}")
    if net := {p.meter: p for p in energies if not p.is_total and is_far_above_its_changes(p.readings)}:
        doubt = f"{listing(list(net))} may be running totals of net energy, which fall as well as rise."
        likeliest = layout_text(table.request.kind, layout.filled(running_total=True).stated())
        raise Unclear(f"{sheet.name}: {doubt}", likeliest)
    for part in parts:
        if part.is_assumed and not part.is_total and _trend(part.readings, line.elapsed).is_total:
            part.may_be_total = np.nanmax(part.readings) > min(2 * np.nanmin(part.readings), _LEAST_COUNT)
    if suspects := [part.meter for part in parts if part.may_be_total]:
        advice = f"If they are, give their unit: --{table.request.kind}-unit kWh (or Wh)"
        sheet.note(f"{listing(suspects)} look like a running total, but were read as they stand. {advice}")


def is_far_above_its_changes(readings: np.ndarray) -> bool:
    """Whether readings are far larger than their changes, as even a counter of net energy is."""
    read = readings[~np.isnan(readings)]
    change = np.abs(np.diff(read)).mean() if len(read) > 2 else 0
    return change > 0 and np.median(read) > max(200 * change, _LEAST_COUNT)


def differences(total: np.ndarray, line: Timeline) -> np.ndarray:
    """The energy of each interval: the total at its end less that at its start, or NaN if unknown."""
    total, days = _without_dropouts(total), np.ptp(line.elapsed) / DAY
    # A counter of net energy often runs backwards. Any other falls only by a reset or a fault.
    is_net = not _trend(total, line.elapsed).could_be_total
    if not is_net:  # one reading that drops out of the run, and comes back to it, is no reset either
        total[1:-1][(total[1:-1] < total[:-2]) & (total[2:] >= total[:-2])] = np.nan
    energy = np.where(np.diff(line.elapsed) == line.lengths[:-1], np.diff(total), np.nan)
    if is_net:  # a fall is normal here, so only its size shows that the meter was swapped
        energy[np.abs(energy) > _FAR * pd.Series(np.abs(energy)).quantile(0.95)] = np.nan
    else:
        _mend_falls(energy, total, days)
    return np.append(np.nan, energy) if line.labelled_by_end else np.append(energy, np.nan)


def _mend_falls(energy: np.ndarray, total: np.ndarray, days: float) -> None:
    """Make a gap, in place, of each interval in which the total falls, unless it is a daily reset to 0."""
    falls = np.flatnonzero(np.diff(total) < 0)
    is_reset = total[falls + 1] < total[falls] / 2
    resets_daily = is_reset.sum() >= max(days / 2, 2)
    for at, is_daily in zip(falls, is_reset & resets_daily, strict=True):
        # A reading of exactly 0 tells nothing of the interval before it, unless the meter was idle already.
        is_known = is_daily and energy[at] < 0 and (total[at + 1] > 0 or (at > 0 and energy[at - 1] == 0))
        energy[at] = total[at + 1] if is_known else np.nan


def jumps(power: np.ndarray, total: np.ndarray, line: Timeline) -> np.ndarray:
    """Which intervals may be false peaks, where a total caught up, was swapped, or showed another tariff."""
    # The usual high leaves out the top 1 %, and a jump for each daily fall, as from one tariff to the other.
    size, falls = np.abs(power), min((np.diff(total) < 0).sum(), np.ptp(line.elapsed) // DAY + 1)
    usual = np.sort(size[size > 0])[: -(1 + len(size) // 100 + falls)]
    was_stuck = np.append(False, size[:-1] == 0)
    caught_up = size > _CATCH_UP * np.nanmax(size[~was_stuck], initial=0)
    return caught_up | (size > _JUMP * usual[-1]) if len(usual) else caught_up
