"""Which days are held out, and that nothing passes between them and the days seen."""

import numpy as np
import pandas as pd
import pytest
import recount

import ccopf
from ccopf.evaluation.rules import Rule
from ccopf.inputs.profiles.days import Days
from ccopf.inputs.profiles.split import split

WEEKLY = Rule(quantity="vuf", max=2, share=0.05, mean_over="10min", per="week")


def divided(time, rules=(), draw=0, values=None, **options):
    days = Days.of(time, [np.arange(len(time)) if values is None else values])
    inside, outside = split(time, days, ccopf.Study(**options).settings, rules, draw)
    return time[inside], time[outside].normalize().unique()


def hours(days):
    return pd.date_range("2025-01-01", periods=24 * days, freq="h")


def runs(dates):
    return [len(run) for run in np.split(dates, np.flatnonzero(np.diff(dates).astype("m8[D]") > 1) + 1)]


@pytest.mark.parametrize("sampling", ["random", "days"])
def test_whole_days_are_held_out_before_the_draw(sampling):
    time, options = hours(12) + pd.Timedelta(hours=20), {"sampling": sampling, "samples": 48}
    (inside, held), (again, same) = (divided(time, draw=draw, **options) for draw in (0, 1))
    assert len(held) == 2 and time.normalize().value_counts()[held].min() >= 20
    assert not inside.normalize().isin(held).any()
    assert (inside.normalize().nunique() == 2) == (sampling == "days")
    assert held.equals(same) and not inside.equals(again)


@pytest.mark.parametrize("seed", range(5))
def test_a_fifth_of_a_years_weeks_are_held_out_in_every_season(seed):
    inside, held = divided(hours(365), seed=seed, method="direct")
    assert len(held) == 70 and all(run % 7 == 0 for run in runs(held))
    assert held.quarter.value_counts().min() >= 14 and held.quarter.nunique() == 4
    assert inside.month.nunique() >= 11 and not inside.normalize().isin(held).any()


@pytest.mark.parametrize(
    ("days", "rules", "options", "expected"),
    [
        (55, (), {}, 5),
        (56, (), {}, 14),
        (365, (), {"test_days": 3}, 3),
        (13, [WEEKLY], {}, 2),
        (14, [WEEKLY], {}, 7),
        (28, [WEEKLY], {"test_days": 8}, 14),
        (28, [WEEKLY], {"test_days": 0}, 0),
    ],
)
def test_how_many_days_are_held_out(days, rules, options, expected):
    _, held = divided(hours(days), rules, **options)
    assert len(held) == expected
    assert expected < 7 or all(run % 7 == 0 for run in runs(held))


def test_long_data_with_no_whole_week_still_hold_out_a_fifth_of_every_season():
    time = hours(365)
    _, held = divided(time[time.day_of_week < 5])
    assert len(held) == 49 and held.quarter.nunique() == 4


def test_the_samples_of_a_mean_are_drawn_together():
    inside, _ = divided(pd.date_range("2025", periods=1440 * 15, freq="min"), [WEEKLY], samples=500)
    assert inside.floor("10min").value_counts().tolist() == [10] * 50


def test_a_day_that_repeats_another_is_not_held_out():
    values = np.arange(24 * 20).reshape(20, 24)
    values[10:18] = values[:8]
    for seed in range(5):
        assert set(divided(hours(20), values=values.ravel(), seed=seed)[1].day) == {9, 10, 19, 20}


def solved(tmp_path, data, **options):
    result = recount.study(recount.feeder(tmp_path), data, baselines=(), v_max=1.1, **options).solve()
    return result.setpoints["kvar"], pd.DatetimeIndex(recount.times(result, "out")).normalize().unique()


def test_filled_days_are_not_held_out_and_no_gap_is_filled_across(tmp_path):
    data = recount.profiles(25, 30)
    missing = data["load"].index.normalize().unique()[::3]
    data["load"].loc[data["load"].index.normalize().isin(missing[1:-1])] = np.nan
    data["load"].iloc[5::37, 0] = np.nan
    kvar, held = solved(tmp_path, data, gaps="fill")
    assert len(held) == 3 and not held.isin(missing[1:-1]).any()

    is_held = data["load"].index.normalize().isin(held)
    filled = recount.study(recount.feeder(tmp_path), data, gaps="fill").load_kw["h1"]
    assert not filled[is_held].isin(filled[~is_held]).any()
    data["load"].loc[is_held] *= 1.5
    assert solved(tmp_path, data, gaps="fill")[0].equals(kvar)


@pytest.mark.parametrize("kind", ["pv", "load"])
def test_a_held_out_peak_does_not_scale_a_shared_meter(tmp_path, kind):
    data, options = recount.profiles(15, 30), {"share_meters": kind == "load"}
    data[kind] = data[kind][["h2"]].rename(columns={"h2": "shared"})
    kvar, held = solved(tmp_path, data, **options)
    data[kind].loc[held[0] + pd.Timedelta(hours=12)] = 1.5 * data[kind].max()
    assert solved(tmp_path, data, **options)[0].equals(kvar)


def test_another_seed_scales_by_its_own_days(tmp_path):
    data = recount.profiles(15, 30)
    data["pv"] = data["pv"][["h2"]].rename(columns={"h2": "shared"})
    study = recount.study(recount.feeder(tmp_path), data, test_days=10)
    for seed in range(4):
        assert study.replace(seed=seed).pv_kw.equals(study.replace(seed=seed, pv=data["pv"]).pv_kw)
