"""Steps, zones and daylight saving, on times in whole seconds since 1970."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from cosim.errors import suggestion

HOUR, DAY = 3600, 86400
NEVER = -(2**32)  # the UTC of a clock time that its zone skips
_SUNDAY = 3  # days since 1970, modulo 7
_SUSTAINED = 12  # this many equal distances in a row are a step, and not gaps
_JITTER_SECONDS = 5  # loggers often stamp a reading a second or two late
_SPRING_SPANS = (308, 314), (325, 331), (924, 1007)  # North America, Europe, Australia and New Zealand


def to_index(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(seconds.astype("datetime64[s]").astype("datetime64[ns]"), name="time")


def to_seconds(index: pd.DatetimeIndex) -> np.ndarray:
    return index.to_numpy("datetime64[s]").astype("int64")


def time_text(seconds: int) -> str:
    return f"{pd.Timestamp(int(seconds), unit='s'):%Y-%m-%d %H:%M:%S}".removesuffix(":00")


def step_text(seconds: int) -> str:
    size, unit = next(pair for pair in ((HOUR, "h"), (60, "min"), (1, "s")) if seconds % pair[0] == 0)
    return f"{seconds // size} {unit}"


def _stretches(times: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
    """The position and step of each stretch of at least so many equal distances."""
    distances = np.diff(times)
    starts = np.flatnonzero(np.diff(distances, prepend=0))
    starts = starts[np.diff(starts, append=len(distances)) >= least]
    return starts, distances[starts]


def usual_step(times: np.ndarray) -> int:
    """The step of sorted, distinct times: the shortest distance between them that is common or sustained."""
    distances, counts = np.unique(np.diff(times), return_counts=True)
    is_common = (3 * counts >= counts.max()) | np.isin(distances, _stretches(times, _SUSTAINED)[1])
    return int(distances[is_common & (distances[counts.argmax()] % distances == 0)][0])


def lengths(starts: np.ndarray, step: int) -> np.ndarray:
    """The length of each interval. It differs from `step` where a meter keeps to another, up to an hour."""
    at, steps = _stretches(starts, _SUSTAINED)
    at, steps = at[steps <= HOUR], steps[steps <= HOUR]
    if not len(at):
        return np.full(len(starts), step)
    own = steps[np.maximum(np.searchsorted(at, np.arange(len(starts)), side="right") - 1, 0)]
    return np.minimum(own, np.append(np.diff(starts), own[-1]))


def other_step(times: np.ndarray, step: int, brief: bool = False) -> tuple[int, int] | None:
    """The position and step of the first stretch that keeps to a longer step, which gaps would not do."""
    at, steps = _stretches(times, 1)
    counts = np.diff(at, append=len(times) - 1)
    is_stretch = counts >= max(min(_SUSTAINED, len(times) - 1), 3)
    if brief:  # three equal distances will do, or any number at either end
        is_stretch = (counts >= 3) | (at == 0) | (at + counts == len(times) - 1)
    return next(((int(at[i]), int(steps[i])) for i in np.flatnonzero(is_stretch & (steps > step))), None)


def zone_named(text: str) -> tzinfo:
    """The zone for a name or an offset, such as Europe/Amsterdam, UTC, UTC-7 or +05:30."""
    name = text.strip().replace("−", "-").replace(" ", "").lower()
    found = re.fullmatch(r"(?:utc|gmt|z)?(?:([+-]?)(\d\d?)(?::?([0-5]\d))?)?", name)
    if name and found and int(found[2] or 0) <= 14:
        offset = timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    zones = {zone.replace("_", "").lower(): zone for zone in available_timezones()}
    if name.replace("_", "") not in zones:
        near = [zone for key, zone in zones.items() if key.endswith(f"/{name}")] or sorted(zones.values())
        raise ValueError(
            f"'{text}' is not a time zone such as Europe/Amsterdam or -07:00 ({suggestion(text, near)})"
        )
    return ZoneInfo(zones[name.replace("_", "")])


def in_utc(clock: np.ndarray, series: np.ndarray, zone: tzinfo, less: int) -> np.ndarray:
    """Each time in UTC, `less` some seconds; `NEVER` if skipped. Row order settles a repeated hour."""
    times, slot = np.unique(clock, return_inverse=True)
    either = [to_index(times).tz_localize(zone, np.full(len(times), dst), "NaT") for dst in (True, False)]
    early, late = np.sort([(own - pd.Timestamp(0, tz="UTC")).total_seconds() for own in either], axis=0)
    rows, utc = _turns(clock, series, (early < late)[slot]), early[slot]
    again = rows.index[rows["turn"] > 0]
    utc[again] = late[slot[again]]
    return np.nan_to_num(utc - less, nan=NEVER).astype("int64")


def on_the_clock(utc: np.ndarray, zone: tzinfo) -> np.ndarray:
    return to_seconds(to_index(utc).tz_localize("UTC").tz_convert(zone).tz_localize(None))


def _turns(clock: np.ndarray, series: np.ndarray, chosen: np.ndarray) -> pd.DataFrame:
    """The chosen rows, each with its `turn`: how often its meter has had that clock time before."""
    is_newest_first = np.sign(np.diff(clock)).sum() < -len(clock) / 2
    near = np.flatnonzero(chosen)[:: -1 if is_newest_first else 1]
    rows = pd.DataFrame({"clock": clock[near], "series": series[near]}, index=near)
    return rows.assign(turn=rows.groupby(["clock", "series"]).cumcount())


def _on_change_night(clock: np.ndarray, *spans: tuple[int, int]) -> np.ndarray:
    """Whether times fall before 04:00 on a Sunday within spans of 100 × month + day."""
    found = (clock // DAY % 7 == _SUNDAY) & (clock % DAY < 4 * HOUR)
    times = to_index(clock[found])
    day = np.asarray(100 * times.month + times.day)
    found[found] = np.any([(first <= day) & (day <= last) for first, last in spans], axis=0)
    return found


def when_clocks_go_back(clock: np.ndarray) -> np.ndarray:
    """Whether times fall in a night when Europe, North America, Australia or New Zealand puts clocks back."""
    return _on_change_night(clock, (1025, 1107), (401, 407))


def second_pass(clock: np.ndarray, series: np.ndarray, step: int) -> np.ndarray:
    """Which rows, of a file with no zone, are in the second run of the hour that clocks repeat.

    Exactly one hour must be doubled, on a night when clocks go back. Any other repeat is a duplicate.
    """
    second = np.zeros(len(clock), bool)
    rows = _turns(clock, series, when_clocks_go_back(clock) & (step <= HOUR))
    for _, night in rows.groupby(rows["clock"] // DAY):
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
    hours = np.unique(np.concatenate(clocks)[np.concatenate(second)] // HOUR)
    return [unfold(clock, again, hours) for clock, again in zip(clocks, second, strict=True)]


def skipped_times(clock: np.ndarray, step: int) -> np.ndarray:
    """Of the times missing from sorted clock times, those in the hour that clocks skip."""
    missing_from = clock[:-1][np.diff(clock) == HOUR + step] + step
    on_the_hour = missing_from[missing_from % HOUR == 0]
    hours = on_the_hour[_on_change_night(on_the_hour, *_SPRING_SPANS)]
    return (hours[:, None] + step * np.arange(HOUR // step)).ravel()


def days_that_end_early(clock: np.ndarray, step: int) -> list[str]:
    """The dates when clocks go forward on which the intervals run from midnight to only 23:00."""
    days = clock[(clock % DAY == 0) & _on_change_night(clock, *_SPRING_SPANS)]
    ends_early = np.isin(days + 23 * HOUR - step, clock) & ~np.isin(days + 23 * HOUR, clock)
    return [time_text(day)[:10] for day in days[ends_early]]


def jitter(times: np.ndarray) -> np.ndarray:
    """The few seconds by which each time misses its minute, if the times are a minute or more apart."""
    distinct = np.unique(times)
    if len(distinct) < 3 or np.quantile(np.diff(distinct), 0.9) < 60 - 2 * _JITTER_SECONDS:
        return np.zeros_like(times)
    seconds = times % 60
    usual = int(np.bincount(seconds).argmax())
    if (seconds != usual).any() and not _JITTER_SECONDS < usual < 60 - _JITTER_SECONDS:
        usual = 0
    off = (seconds - usual + 30) % 60 - 30
    return np.where(np.abs(off) <= _JITTER_SECONDS, off, 0)
