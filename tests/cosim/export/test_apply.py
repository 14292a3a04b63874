"""The master file and apply.dss, in plain OpenDSS, give the feeder that was studied."""

import numpy as np
import pandas as pd
import plain
import pytest
import unbroken


def validated(study):
    return study.validate(study.solve())


@pytest.mark.parametrize(
    "options",
    [
        {"regulators": True, "inverters": "ieee1547"},
        {"regulators": True, "controls": "frozen"},
        {"mode": "pf", "inverters": "ieee1547"},
        {"mode": "watt_var", "controls": "frozen"},
        {"mode": "volt_var", "controls": "frozen", "inverters": "ieee1547"},
        {"method": "quantile", "capping": False},
    ],
    ids=str,
)
def test_a_yearly_run_gives_the_results_figures(tmp_path, options):
    path = unbroken.feeder(tmp_path, days=10)
    result = validated(unbroken.study(path, **options))
    folder = result.save(tmp_path / "out")
    voltage_pu, vuf = unbroken.run(path, folder / "apply.dss", hours=240, commands="")
    unbroken.assert_same_voltages(result, voltage_pu, 2e-4)
    assert vuf.mean() == pytest.approx(result.summary.at["out_of_sample", "vuf_total_pct"], rel=0.005)
    assert not (folder / "repaired").exists()


def test_curves_on_a_lateral_beside_a_three_phase_inverter(tmp_path):
    inverters = """New PVSystem.works bus1=mid kv=12.47 pmpp=300 kva=330 yearly=sun
        New Line.spur phases=1 bus1=end.2 bus2=farm.2 r1=0.5 x1=0.5 r0=0.5 x0=0.5 length=0.2
        New PVSystem.farm bus1=farm.2 phases=1 kv=7.2 pmpp=200 kva=220 yearly=sun"""
    path = unbroken.feeder(tmp_path, "", unbroken.NO_REGULATORS, inverters, days=10)
    result = validated(unbroken.study(path, mode="volt_var"))
    voltage_pu, _ = unbroken.run(path, result.save(tmp_path / "out") / "apply.dss", hours=240)
    unbroken.assert_same_voltages(result, voltage_pu, 2e-4)
    assert result.details["audit"]["agrees"]


def test_a_schedule_has_a_script_for_each_period(tmp_path):
    path = unbroken.feeder(tmp_path, days=10)
    result = unbroken.study(path, periods=2, method="direct").solve()
    folder = result.save(tmp_path / "out")
    dss = plain.engine(path, folder / "apply.dss", commands="BatchEdit PVSystem..* irradiance=0")
    for start in ("00:00", "12:00", "00:00"):
        dss(f'Redirect "{folder}/apply_{start.replace(":", "")}.dss"')
        plain.solve(dss)
        wanted = result.setpoints.query("start == @start")["kvar"]
        assert [-plain.drawn(dss, f"PVSystem.{n}").imag for n in wanted.index] == pytest.approx(
            wanted.tolist(), abs=0.01
        )
    assert result.details["audit"]["agrees"]


@pytest.mark.parametrize("script", ["apply.dss", "added_pv.dss"])
@pytest.mark.parametrize("origin", ["synthetic", "meters", "generator"])
def test_added_inverters_follow_the_sun(tmp_path, script, origin):
    generator = (
        "New Generator.h1 bus1=end.1 phases=1 kv=7.2 kw=200 pf=1 yearly=sun" if origin == "generator" else ""
    )
    path = unbroken.feeder(tmp_path, inverters=generator, days=10)
    options = {"pv_generators": "all", "pv_scale": 0.5} if generator else {"add_pv": 1}
    if origin == "meters":  # in March, with a gap
        time = pd.date_range("2025-03-03", periods=24 * 4, freq="h")
        options["pv"] = pd.DataFrame({"roofs": unbroken.shapes(4)["sun"]}, time).drop(time[30:33])
    study = unbroken.study(path, **options)
    result = unbroken.at_unity(study)
    assert result.details["audit"]["agrees"]
    dss = plain.engine(path, result.save(tmp_path / "out") / script, commands=unbroken.WIDE_BAND)
    dss("Set Mode=yearly Number=1")
    for time, kw in study.pv_kw["h1"].head(60).items():
        dss(f"Set Hour={24 * (time.day_of_year - 1) + time.hour}")
        plain.solve(dss)
        assert -plain.drawn(dss, "PVSystem.h1").real == pytest.approx(kw, abs=0.05)
    compared = study.pv_kw["h1"].head(60)
    assert compared.min() == 0 and compared.max() >= 30


VOLT_WATT = """New XYCurve.limit npts=4 xarray=[0.5 0.9 1 1.5] yarray=[1 1 0.2 0.2]
New InvControl.old mode=voltwatt voltwatt_curve=limit
Solve
Disable InvControl.old"""


@pytest.mark.parametrize(
    ("text", "twin"),
    [
        ("Set DefaultBaseFrequency=50", "50 Hz"),
        ("Edit PVSystem.h1 pctPmpp=80", "Edit PVSystem.h1 %Pmpp=80"),
        ("Redirect MORE.DSS", "Edit Load.h1 kw=500"),
        ("New Monitor.m element=Line.none\nBusCoords absent.csv", ""),
        (VOLT_WATT, ""),
    ],
)
def test_a_master_file_that_needed_repair_is_handed_over(tmp_path, text, twin):
    path = unbroken.feeder(tmp_path, "" if twin == "50 Hz" else twin, unbroken.NO_REGULATORS, days=10)
    if twin == "50 Hz":
        path.write_text(path.read_text().replace("Clear\n", "Clear\nSet DefaultBaseFrequency=50\n"))
    expected, _ = unbroken.run(path, commands=unbroken.WIDE_BAND, hours=24)
    (tmp_path / "more.dss").write_text("Edit Load.h1 kw=500")
    path = unbroken.feeder(tmp_path, text, unbroken.NO_REGULATORS, days=10)
    folder = unbroken.at_unity(unbroken.study(path)).save(tmp_path / "out")
    assert "repaired/master.dss" in (folder / "apply.dss").read_text().splitlines()[0]
    found, _ = unbroken.run(folder / "repaired/master.dss", folder / "apply.dss", hours=24)
    assert np.abs(found - expected).max() < 1e-5
