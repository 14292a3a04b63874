"""Steps and daylight saving, on times in whole seconds since 1970."""

import numpy as np
import pandas as pd

HOUR = 3600
_JITTER_SECONDS = 5


def to_index(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(seconds.astype("datetime64[s]").astype("datetime64[ns]"), name="time")


def to_seconds(index: pd.DatetimeIndex) -> np.ndarray:
    return index.to_numpy("datetime64[s]").astype("int64")


def time_text(seconds: int) -> str:
    return f"{pd.Timestamp(int(seconds), unit='s'):%Y-%m-%d %H:%M:%S}".removesuffix(":00")


def step_text(seconds: int) -> str:
    size, unit = next(pair for pair in ((HOUR, "h"), (60, "min"), (1, "s")) if seconds % pair[0] == 0)
    return f"{seconds // size} {unit}"


def usual_step(times: np.ndarray) -> int:
    """The step of sorted, distinct times: the shortest distance between them that is common."""
    distances, counts = np.unique(np.diff(times), return_counts=True)
    commonest = distances[counts.argmax()]
    common = (3 * counts >= counts.max()) & (commonest % distances == 0)
    return int(distances[common][0])


def other_step(times: np.ndarray, step: int) -> tuple[int, int] | None:
    """The position and step of a stretch that keeps to a longer step, which gaps would not do."""
    distances = np.diff(times)
    if len(distances) < 3:
        return None
    starts = np.flatnonzero(np.diff(distances, prepend=0))
    lengths = np.diff(starts, append=len(distances))
    found = starts[(distances[starts] > step) & (lengths >= min(12, len(distances)))]
    return (int(found[0]), int(distances[found[0]])) if len(found) else None


def _on_change_night(clock: np.ndarray, *spans: tuple[int, int]) -> np.ndarray:
    """Whether times fall before 04:00 on a Sunday within spans of 100 × month + day."""
    found = (clock // (24 * HOUR) % 7 == 3) & (clock % (24 * HOUR) < 4 * HOUR)
    times = to_index(clock[found])
    day = np.asarray(100 * times.month + times.day)
    found[found] = np.any([(first <= day) & (day <= last) for first, last in spans], axis=0)
    return found


def second_pass(clock: np.ndarray, series: np.ndarray, step: int) -> np.ndarray:
    """Which rows, of a file without offsets, are in the second run of the hour that clocks repeat.

    That takes one hour which is doubled alone, on a night when Europe, North America, Australia or
    New Zealand puts its clocks back. Any other repeat is a duplicate.
    """
    second = np.zeros(len(clock), bool)
    near = np.flatnonzero(_on_change_night(clock, (1025, 1107), (401, 407)))
    if step > HOUR or not len(near):
        return second
    if np.sign(np.diff(clock)).sum() < -len(clock) / 2:  # newest first
        near = near[::-1]
    rows = pd.DataFrame({"clock": clock[near], "series": series[near]}, index=near)
    rows["turn"] = rows.groupby(["clock", "series"]).cumcount()
    for _, night in rows.groupby(rows["clock"] // (24 * HOUR)):
        again = night[night["turn"] > 0]
        hours = (again["clock"] // HOUR).unique()
        if len(hours) == 1 and again["turn"].max() == 1:
            present = night.loc[night["clock"] // HOUR == hours[0], "series"].nunique()
            second[again.index] = 2 * len(again) > present * HOUR / step
    return second


def unfold(clock: np.ndarray, second: np.ndarray, repeated_hours: np.ndarray) -> np.ndarray:
    """Clock times on a line that makes room for each repeated hour (sorted, in hours since 1970)."""
    return clock + HOUR * (np.searchsorted(repeated_hours, clock // HOUR) + second)


def on_one_line(clocks: list[np.ndarray]) -> list[np.ndarray]:
    """Several files' clock times, in time order, on a line that makes room for each hour that any repeats."""
    second = [np.append(False, clock[1:] <= np.maximum.accumulate(clock)[:-1]) for clock in clocks]
    hours = np.unique(
        np.concatenate([clock[again] // HOUR for clock, again in zip(clocks, second, strict=True)])
    )
    return [unfold(clock, again, hours) for clock, again in zip(clocks, second, strict=True)]


def skipped_times(clock: np.ndarray, step: int) -> np.ndarray:
    """Of the times missing from sorted clock times, those in the hour that clocks skip."""
    missing_from = clock[:-1][np.diff(clock) == HOUR + step] + step
    on_the_hour = missing_from[missing_from % HOUR == 0]
    hours = on_the_hour[_on_change_night(on_the_hour, (308, 314), (325, 331), (924, 1007))]
    return (hours[:, None] + step * np.arange(HOUR // step)).ravel()


def jitter(times: np.ndarray) -> np.ndarray:
    """The few seconds by which each time misses its minute, if the times are a minute or more apart."""
    distinct = np.unique(times)
    if len(distinct) < 3 or np.quantile(np.diff(distinct), 0.9) < 60 - 2 * _JITTER_SECONDS:
        return np.zeros_like(times)
    seconds = times % 60
    usual = np.bincount(seconds).argmax()
    usual *= (seconds == usual).all() or _JITTER_SECONDS < usual < 60 - _JITTER_SECONDS
    off = (seconds - usual + 30) % 60 - 30
    return np.where(np.abs(off) <= _JITTER_SECONDS, off, 0)
