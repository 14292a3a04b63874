"""From a file's readings to kW that can be trusted: units, gaps and signs."""

import re
from dataclasses import replace

import numpy as np

from ccopf.inputs.meters import clock as clocks
from ccopf.inputs.meters.grid import Readings
from ccopf.inputs.meters.headers import UNITS
from ccopf.inputs.meters.sheet import Sheet
from cosim.errors import InputError, listing

# An inverter at night draws a few watts. PV lower than both of these is something else.
STANDBY_KW = 0.05
STANDBY_SHARE_OF_PEAK = 0.05

_OTHER_UNITS = re.compile(
    r"(?<![a-z])(?:[km]?wh|mw|watts?|energy)(?![a-z])|(?:\bin |[(\[]|units?:? )w\b", re.I
)


def to_kw(sheet: Sheet, readings: Readings, kind: str, unit: str | None) -> Readings:
    """Convert in place. Energy becomes the mean power over its interval."""
    flag, stated = f"--{kind}-unit", sorted({found for found in readings.units if found})
    if unit and stated not in ([], [unit]):
        raise InputError(
            f"{sheet.name} states its readings in {listing(stated)}, but {flag} is {unit}; drop {flag}"
        )
    units = [found or unit or "kW" for found in readings.units]
    if not unit and set(stated) - {"kW"} and None in readings.units:
        plain = [meter for meter, found in zip(readings.meters, readings.units, strict=True) if not found]
        sheet.notes.append(
            f"{sheet.name} states {listing(stated)} for some columns; {listing(plain)} were read as kW."
        )
    hint = _OTHER_UNITS.search(" ".join([sheet.header.titles, *sheet.header.names]))
    if hint and not unit and not stated:
        sheet.notes.append(
            f"{sheet.name} mentions '{hint[0]}' but was read as kW; if that is wrong, give {flag}."
        )

    per_hour = clocks.HOUR / readings.timeline.step
    rising = []
    for meter, column, found in zip(readings.meters, readings.values.T, units, strict=True):
        if found.endswith("h"):
            changes = np.diff(column[~np.isnan(column)])
            if len(changes) >= 24 and (changes >= 0).all() and (changes > 0).mean() > 0.25:
                rising.append(meter)
            column *= per_hour
        if UNITS[found] != 1:
            column /= 1 / UNITS[found]  # dividing by 1000 is exact where multiplying by 0.001 is not
    if rising:
        sheet.notes.append(
            f"{sheet.name}: the energy of {listing(rising)} never falls, like a meter's running total, "
            "but was read as the energy of each interval; if it is a total, take differences first."
        )
    return replace(readings, units=["kW"] * len(units))


def drop_gaps(sheet: Sheet, readings: Readings) -> Readings:
    """Leave out meters that are mostly empty, then every time that another meter lacks."""
    line, blank, meters = readings.timeline, np.isnan(readings.values), np.array(readings.meters)
    active = int((~blank.all(axis=1)).sum())
    if not active:
        raise InputError(f"{sheet.name} has no readings: every cell is empty")
    filled = len(blank) - blank.sum(axis=0)
    keep = 2 * filled >= active
    if not keep.all():
        counts = [f"{meters[p]} ({filled[p]:,} of {active:,} times)" for p in np.flatnonzero(~keep)]
        if not keep.any():
            raise InputError(f"{sheet.name}: its meters cover different times: {listing(counts)}; keep fewer")
        sheet.notes.append(
            f"{sheet.name}: left out meters that are wholly or mostly empty: {listing(counts, 20)}."
        )
        blank, meters = blank[:, keep], meters[keep]
    _check_steps(sheet, readings, blank, meters)

    whole, lacking = ~blank.any(axis=1), blank.sum(axis=0)
    worst = listing(
        [f"{meters[p]} ({lacking[p]:,})" for p in np.argsort(-lacking, kind="stable") if lacking[p]]
    )
    if not whole.any():
        raise InputError(
            f"{sheet.name} has no time at which every meter has a reading; "
            f"remove those with most gaps: {worst}"
        )
    expected = int(line.elapsed[-1] - line.elapsed[0]) // line.step + 1
    expected -= 0 if line.is_utc else clocks.skipped_steps(line.clock, line.step)
    absent, partial = expected - len(whole), int((~whole).sum())
    if absent or partial:
        causes = [f"{absent:,} with no row"] if absent else []
        causes += [f"{partial:,} with no reading for {worst}"] if partial else []
        sheet.notes.append(
            f"{sheet.name}: dropped {absent + partial:,} of {expected:,} times as gaps: {'; '.join(causes)}."
        )
    values = readings.values if keep.all() and not partial else readings.values[np.ix_(whole, keep)]
    return Readings(
        replace(line, clock=line.clock[whole], elapsed=line.elapsed[whole]),
        values,
        meters.tolist(),
        [unit for unit, kept in zip(readings.units, keep, strict=True) if kept],
        None if readings.rows is None else readings.rows[whole],
    )


def _check_steps(sheet: Sheet, readings: Readings, blank: np.ndarray, meters: np.ndarray) -> None:
    """A longer step must not pass for gaps, since its energy would be spread over too short a time."""
    line = readings.timeline
    subjects = [("the file", np.ones(len(blank), bool))]
    subjects += [(f"meter {meters[p]}", ~blank[:, p]) for p in np.flatnonzero(blank.any(axis=0))]
    for subject, present in subjects:
        if found := clocks.other_step(line.elapsed[present], line.step):
            raise InputError(
                f"{sheet.name}: from {clocks.time_text(line.clock[present][found[0]])}, {subject} has a step "
                f"of {clocks.step_text(found[1])}, and elsewhere it is {clocks.step_text(line.step)}; "
                "resample the file to one step"
            )


def check_signs(sheet: Sheet, readings: Readings, kind: str) -> None:
    """Set an inverter's small night-time draw to 0 in place, and speak of any other negative value."""
    kw, meters = readings.values, np.array(readings.meters)
    lowest = kw.min(axis=0)
    if (lowest >= 0).all():
        return
    count = int((kw < 0).sum())
    if kind == "load":
        sheet.notes.append(
            f"{sheet.name}: kept negative load as export ({count:,} readings, down to {lowest.min():g} kW, "
            f"in {listing(meters[lowest < 0].tolist())}); load should not be net of PV."
        )
        return
    peak = kw.max(axis=0)
    wrong = []
    for place in np.flatnonzero(lowest < -np.maximum(STANDBY_KW, STANDBY_SHARE_OF_PEAK * peak)):
        at = kw[:, place].argmin()
        row = "" if readings.rows is None else f", row {readings.rows[at]}"
        wrong.append(
            f"{meters[place]} ({lowest[place]:g} kW at {clocks.time_text(readings.timeline.clock[at])}{row})"
        )
    if wrong:
        raise InputError(
            f"{sheet.name}: PV is far below zero in {listing(wrong)}. The sign convention is that generation "
            "is positive: flip the sign if the file has it negative, and leave a faulty reading's cell empty"
        )
    np.maximum(kw, 0.0, out=kw)
    sheet.notes.append(
        f"{sheet.name}: set small negative PV to 0 ({count:,} readings, down to {lowest.min():g} kW)."
    )
