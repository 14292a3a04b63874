"""The feeder as filed is plain OpenDSS's, and its Volt-Watt goes on acting under our settings."""

import filed
import numpy as np
import pandas as pd
import plain
import pytest
import unbroken

HOURS = 240
AS_FILED = pd.DataFrame({"inverter": ["h1"], "mode": ["as_filed"]})


@pytest.mark.parametrize("name", filed.SETTINGS)
def test_today_is_plain_opendss_on_the_file_itself(tmp_path, name):
    path = filed.feeder(tmp_path, filed.SETTINGS[name])
    voltage_pu, vuf_pct = unbroken.run(path, commands=filed.WIDE_BAND, hours=HOURS)
    result = unbroken.study(path).validate(AS_FILED)
    unbroken.assert_same_voltages(result, voltage_pu, tolerance=2e-4)
    assert result.summary.at["today", "vuf_total_pct"] == pytest.approx(vuf_pct.mean(), rel=2e-3)
    assert result.details["audit"]["agrees"], result.details["audit"]["findings"]
    at_unity, _ = unbroken.run(
        filed.feeder(tmp_path, filed.FARM * ("farm" in filed.SETTINGS[name])),
        commands=filed.WIDE_BAND,
        hours=24,
    )
    assert np.abs(voltage_pu[:24] - at_unity).max() > 1e-3


def kwh_a_day(*files):
    dss, kw = plain.engine(*files, commands=f"{filed.WIDE_BAND}\nSet Mode=yearly StepSize=1h Number=1"), 0
    for _ in range(HOURS):
        plain.solve(dss)
        kw -= sum(plain.drawn(dss, f"PVSystem.h{i}").real for i in (1, 2, 3))
    return 24 * kw / HOURS


OURS = {
    "kvar": {"kvar": [40, 90, -30]},
    "pf": {"pf": [0.95, 0.97, -0.99]},
    "watt_var": {"p1": 0.2, "p2": 0.5, "p3": 0.8, "q1": 0, "q2": 0.05, "q3": 0.2},
    "volt_var": {
        "vref": 1.05,
        "v1": 0.95,
        "v2": 1.03,
        "v3": 1.07,
        "v4": 1.15,
        "q1": 0.3,
        "q2": 0.1,
        "q3": 0,
        "q4": -0.2,
    },
}


@pytest.mark.parametrize("inverters", ["file", "ieee1547"])
@pytest.mark.parametrize("mode", OURS)
def test_volt_watt_acts_under_our_settings_and_in_the_files_handed_over(tmp_path, mode, inverters):
    path = filed.feeder(tmp_path, filed.BOTH)
    study = unbroken.study(path, inverters=inverters)
    result = study.validate(pd.DataFrame(OURS[mode], ["h1", "h2", "h3"]))
    assert result.details["audit"]["agrees"], result.details["audit"]["findings"]
    folder = result.save(tmp_path / "out")
    for scripts in (["apply.dss"], ["controls.dss", "setpoints.dss"]):
        voltage_pu, _ = unbroken.run(path, *(folder / name for name in scripts), hours=HOURS)
        unbroken.assert_same_voltages(result, voltage_pu, tolerance=3e-4)
    sun_kwh, curtailed = (
        24 * study.pv_kw.sum(axis=1).mean(),
        result.details["out_of_sample"]["curtailed_kwh_per_day"],
    )
    assert curtailed > 0.01 * sun_kwh
    assert curtailed == pytest.approx(sun_kwh - kwh_a_day(path, folder / "apply.dss"), rel=0.02)
    assert f"curtails {curtailed:,.1f} kWh of PV a day" in result.verdict
