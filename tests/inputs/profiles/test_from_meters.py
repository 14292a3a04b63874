"""Putting a study together from meter files."""

import json

import numpy as np
import pandas as pd
import plain
import pytest
from click.testing import CliRunner

import ccopf
from ccopf.cli import main

TIME = pd.date_range("2023-06-10", periods=6 * 48, freq="30min", name="time")
SUN = np.clip(4 * np.sin((TIME.hour + TIME.minute / 60 - 6) / 12 * np.pi), 0, None).to_numpy()
DEVICES = """
New Load.shop bus1=b.3 phases=1 kv=7.2 kw=200
New Load.mill bus1=a.2 phases=1 kv=7.2 kw=80
New PVSystem.barn bus1=a.1 phases=1 kv=7.2 kva=50 pmpp=60
"""


@pytest.fixture
def study(tmp_path):
    quick = {"baselines": (), "v_min": 0.9, "jobs": 1, "report": False}
    return lambda **options: ccopf.Study(feeder=plain.tiny(tmp_path, DEVICES), **quick | options)


def frame(**columns):
    return pd.DataFrame(columns, TIME, dtype=float)


def judged(study):
    return study.validate(pd.Series(0.0, study.feeder.inverters.index))


def test_gaps_of_unused_meters_cost_nothing(study, caplog):
    load = frame(town=1, spare=np.where(TIME.day == 11, np.nan, 1))
    assert study(load=load).load_kw.shape == (len(TIME), 1)
    assert "name no Load of the feeder: 'spare'" in caplog.text
    assert "draw the file's kW day and night: shop, mill" in caplog.text


def test_shared_meters_are_drawn_by_seed_and_peak_at_the_loads_kw(study):
    load = frame(town=7, **{f"m{i}": 1 + (TIME.hour == i) for i in range(9)})
    shared = study(load=load, share_meters=True)
    assert shared.load_kw.max().to_dict() == {"town": 7, "shop": 200, "mill": 80}
    assert shared.load_kw.equals(study(load=load, share_meters=True).load_kw)
    assert not shared.load_kw.equals(shared.replace(seed=1).load_kw)
    assert study(load=load.drop(columns="town"), share_meters=True).load_kw["town"].max() == 500


@pytest.mark.parametrize("in_order", [False, True])
def test_one_pv_column_drives_every_inverter(study, in_order):
    pv = study(load=frame(town=1), pv=frame(generation=SUN), in_order=in_order).pv_kw
    assert pv.to_numpy() == pytest.approx(np.outer(SUN / 4, [280, 50]))


def test_an_empty_meter_keeps_its_place_and_is_named(study, tmp_path):
    load = frame(x=np.where(TIME.day == 10, 1, np.nan), y=2, z=3)
    assert study(load=load, in_order=True).load_kw.iloc[0].to_dict() == {"shop": 2, "mill": 3}
    (tmp_path / "map.csv").write_text("device,column\nLoad.town,x\n")
    with pytest.raises(ccopf.InputError, match="row 2, column 'column': 'x' is mostly empty"):
        judged(study(load=load, map=tmp_path / "map.csv"))


def test_a_name_in_the_map_is_a_meter_whatever_it_sounds_like(study, tmp_path):
    (tmp_path / "map.csv").write_text("device,column\nLoad.town,a_import\nLoad.shop,wind\n")
    load = frame(a_import=5, a_export=1, wind=2)
    assert study(load=load, map=tmp_path / "map.csv").load_kw.iloc[0].tolist() == [5, 2]


def test_one_file_of_import_and_export_counts_each_once(study):
    both = frame(town_import=3, town_export=SUN)
    assert study(load=both).load_kw["town"].tolist() == pytest.approx(3 - SUN)
    assert set(study(load=both, pv=both).load_kw["town"]) == {3}


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_pv_of_another_year_is_matched_by_the_date(study, caplog, zone):
    pv = frame(roof=SUN * TIME.day).set_axis(TIME - pd.DateOffset(years=4)).tz_localize(zone)
    matched = study(load=frame(town=1)[48:].tz_localize(zone), pv=pv.tz_convert("UTC") if zone else pv).pv_kw
    assert matched["roof"].tolist() == pv["roof"][48:].tolist() and matched.index.equals(TIME[48:])
    assert "matched by month, day and time" in caplog.text


def test_loads_follow_measured_kvar(study):
    load = frame(town_kw=200, town_kvar=-150, shop_kw=50, mill_kw=0, mill_kvar=40)
    chosen = study(load=load, load_scale=2)
    edits = "Edit Load.town kw=400 kvar=-300\nEdit Load.shop kw=100\nEdit Load.mill kw=0 kvar=80"
    expected = plain.per_unit(plain.engine(chosen.feeder.path, commands=plain.WIDE_BAND + edits))
    nodes = judged(chosen).nodes
    assert nodes["out_mean_pu"].to_dict() == pytest.approx(
        {node: expected[node] for node in nodes.index}, abs=1e-6
    )


def test_the_verdict_says_when_times_or_hours_vanish(study):
    result = judged(study(load=frame(town=1 + SUN).between_time("08:00", "16:30")))
    assert "Only 42 % of the times" in result.verdict
    assert "from 00:00 to 08:00, 17:00 to 24:00" in result.verdict
    assert "Only" not in judged(study(load=frame(town=1))).verdict


def test_a_running_total_gets_no_advice_to_call_it_watts(study, caplog):
    totals = frame(town=1000.0 * np.arange(len(TIME)))
    assert study(load=totals).load_kw["town"].max() == 287000
    assert "--load-unit kWh" in caplog.text and "--load-unit W" not in caplog.text
    assert set(study(load=totals, load_unit="kWh").load_kw["town"]) == {2000}


def test_the_result_holds_the_mean_day(study, tmp_path):
    result = judged(study(load=frame(town=TIME.hour, shop=1), pv=frame(roof=SUN, barn=0), report=True))
    load, pv = ccopf.Result.load(result.save(tmp_path / "out")).plot("mean_day").lines[:2]
    assert load.get_ydata().tolist() == (TIME.hour[:48] + 1).tolist()
    assert pv.get_ydata() == pytest.approx(SUN[:48], abs=1e-3)
    assert "The total load and PV of a mean day" in (tmp_path / "out/report.html").read_text()


def test_check_shows_what_was_read(tmp_path):
    frame(**{"x (Wh)": 500, "y (Wh)": 1500}).drop(TIME[5]).to_csv(tmp_path / "load.csv")
    load, feeder = ["--load", str(tmp_path / "load.csv")], str(plain.tiny(tmp_path, DEVICES))
    for more in ([], [feeder], [feeder, "--in-order"]):
        shown = CliRunner().invoke(main, ["check", *load, *more]).stdout
        for words in (
            "read in Wh",
            "2 of 2 (x, y)",
            "287, from 2023-06-10 00:00",
            "every 30 min",
            "1 times dropped",
        ):
            assert words in shown
        assert "mean 2.000, peak 3.000" in shown
        assert ("no column names a Load" in shown) == (more == [feeder])
    facts = json.loads(CliRunner().invoke(main, ["check", *load, "--gaps", "fill", "--json"]).stdout)
    assert facts["profiles"]["meters"]["load"]["filled_readings"] == 2


@pytest.mark.parametrize(
    ("start", "step"), [("2023-06-10", "30 min"), ("2023-06-10T00:00", 30), ("20230610", "0.5h")]
)
def test_start_and_step(study, start, step):
    load = frame(town=SUN).reset_index(drop=True)
    assert study(load=load, start=start, step=step).load_kw.index.equals(TIME)
    with pytest.raises(ccopf.InputError, match=r"(?s)--start.*such as.*--step.*such as"):
        study(load=load, start="10/06/2023", step="often")


def test_a_step_that_is_ignored_is_warned_of(study, tmp_path, caplog):
    assert study(load=frame(town=1), step="30min").load_kw.index.equals(TIME) and "--step" not in caplog.text
    assert study(load=frame(town=1), step="1h").load_kw.index.equals(TIME)
    assert "--step is ignored, since the meter files have times" in caplog.text
    shaped = plain.tiny(tmp_path, "New LoadShape.day npts=2 interval=12 mult=[1 2]\nEdit Load.town daily=day")
    time = ccopf.Study(feeder=shaped, step="30min").load_kw.index
    assert time[1] - time[0] == pd.Timedelta("1h") and "ignored, since the feeder's LoadShapes" in caplog.text


def test_a_start_that_no_file_needs_is_warned_of(study, caplog):
    dated, start = frame(town=1), {"start": "2023-06-10", "step": "30min"}
    no_year = dated.set_axis(TIME.strftime("%d.%m. %H:%M"))
    undated_pv = frame(roof=SUN).reset_index(drop=True)
    assert study(load=dated, pv=undated_pv, **start).load_kw.index.equals(TIME)
    assert study(load=no_year, **start).load_kw.index.equals(TIME)
    assert "--start" not in caplog.text
    assert study(load=dated, start="2023-06-12").load_kw.index.equals(TIME)
    assert "--start is ignored, since the meter files have dates" in caplog.text
    assert study(start="2023-06-12", step="1h").load_kw.index[0] == pd.Timestamp("2025-06-01")
    assert "--start is ignored, since the study has no meter file" in caplog.text
