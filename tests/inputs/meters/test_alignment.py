"""Steps, zones and daylight saving, within a file and between load and PV."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from metered import read_profile, remarks

from ccopf.inputs.meters.alignment import align
from cosim.errors import InputError


def ramp(start, periods, step="15min", tz=None):
    times = pd.date_range(start, periods=periods, freq=step, tz=tz, name="time")
    return pd.DataFrame({"a": np.arange(periods, dtype=float)}, times)


def aligned(load, pv):
    return align(read_profile(load, kind="load"), read_profile(pv, kind="pv"))


CHANGES = [
    ("2023-11-05", "America/Chicago"),
    ("2023-03-12", "America/Chicago"),
    ("2023-10-29", "Europe/Berlin"),
    ("2023-03-26", "Europe/London"),
    ("2023-04-02", "Australia/Sydney"),
    ("2023-10-01", "Australia/Sydney"),
]


@pytest.mark.parametrize(("day", "zone"), CHANGES)
@pytest.mark.parametrize("form", ["offsets", "unsorted offsets", "clock", "clock, newest first"])
def test_daylight_saving_days(tmp_path, day, zone, form):
    frame = ramp(day, 40, tz=zone)
    rows = frame if "offsets" in form else frame.tz_localize(None)
    rows = rows.sample(frac=1, random_state=0) if "unsorted" in form else rows
    (rows[::-1] if "newest" in form else rows).to_csv(tmp_path / "load.csv")
    profile = read_profile(tmp_path / "load.csv", kind="load")
    assert profile.kw["a"].tolist() == frame["a"].tolist()
    assert profile.kw.index.tolist() == frame.index.tz_localize(None).tolist()
    assert not any("gaps" in note for note in remarks(profile.notes))


def test_a_doubled_hour_on_another_night_is_a_conflict():
    frame = ramp("2023-10-29", 40, tz="Europe/Berlin").tz_localize(None)
    with pytest.raises(InputError, match="conflicts"):
        read_profile(frame.set_axis(frame.index + pd.Timedelta(days=1)), kind="load")


@pytest.mark.parametrize("zones", [(True, True), (True, False), (False, False)])
def test_averaging_keeps_the_repeated_hours_apart(zones):
    frames = ramp("2023-11-05", 20, tz="America/Chicago"), ramp("2023-11-05", 5, "h", "America/Chicago")
    load, pv, _ = aligned(*(f if z else f.tz_localize(None) for f, z in zip(frames, zones, strict=True)))
    assert load.index.hour.tolist() == [0, 1, 1, 2, 3]
    assert load["a"].tolist() == [1.5, 5.5, 9.5, 13.5, 17.5]
    assert pv["a"].tolist() == [0, 1, 2, 3, 4]


def test_offsets_match_by_instant_and_the_local_clock_wins():
    local = ramp("2023-06-01", 8, tz="America/Denver")
    load, pv, notes = aligned(local.tz_convert("UTC"), local)
    assert load.equals(pv)
    assert load.index[0] == pd.Timestamp("2023-06-01")
    assert "follow the clock of the PV table" in remarks(notes)[0]


def test_an_interval_with_a_gap_is_dropped_and_counted():
    fine = ramp("2023-06-01", 12)
    load, pv, notes = aligned(fine.drop(fine.index[5]), ramp("2023-06-01", 4, "h"))
    assert (load["a"].tolist(), pv["a"].tolist()) == ([1.5, 9.5], [0, 2])
    for words in ("from 15 min to 1 h", "load table: dropped 3 of 11", "PV table: dropped 2 of 4"):
        assert words in " ".join(notes)


def test_no_overlap_gives_both_ranges():
    with pytest.raises(InputError, match=r"2023-06-01 00:00 to 2023-06-01 00:45.*2024-07-01 00:00 to"):
        aligned(ramp("2023-06-01", 4), ramp("2024-07-01", 4))


def test_either_profile_may_be_absent():
    pv = read_profile(ramp("2023-06-01", 4, tz="UTC"), kind="pv")
    load, kw, notes = align(None, pv)
    assert load is None
    assert kw.equals(pv.kw)
    assert "is in UTC" in remarks(notes)[0]
    assert align(None, None) == (None, None, ())


@given(steps=st.tuples(*[st.sampled_from([1, 5, 10, 15, 30, 60])] * 2), delay=st.integers(0, 20))
def test_any_two_steps_give_the_mean_over_each_interval(steps, delay):
    start = pd.Timestamp("2023-06-01")
    frames = [
        ramp(start + pd.Timedelta(minutes=late), 240 // step, f"{step}min")
        for step, late in zip(steps, (0, delay), strict=True)
    ]
    *found, _ = aligned(*frames)
    assert found[0].index.equals(found[1].index)
    for frame, step, result in zip(frames, steps, found, strict=True):
        minutes = pd.date_range(frame.index[0], periods=240, freq="min")
        each_minute = pd.Series(frame["a"].to_numpy().repeat(step), minutes)
        means = each_minute.rolling(max(steps)).mean().shift(1 - max(steps))
        assert result["a"].to_numpy() == pytest.approx(means[result.index].to_numpy())
