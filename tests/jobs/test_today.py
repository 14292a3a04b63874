"""The feeder as filed is plain OpenDSS's, and its Volt-Watt goes on acting under our settings."""

import re

import filed
import numpy as np
import pandas as pd
import plain
import pytest
import replaying
import unbroken

import cosim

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
    without_settings = filed.feeder(tmp_path, filed.FARM if "farm" in filed.SETTINGS[name] else "")
    at_unity, _ = unbroken.run(without_settings, commands=filed.WIDE_BAND, hours=24)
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


@pytest.mark.parametrize("settings", ["Volt-VAR and Volt-Watt", "power factors"])
def test_the_replay_follows_the_files_own_settings(tmp_path, settings):
    path = filed.feeder(tmp_path, filed.SETTINGS[settings])
    result = unbroken.study(path, replay=True).validate(AS_FILED)
    replaying.assert_replay_agrees(result, tmp_path / "out", slack=300)


def test_a_control_for_each_inverter_is_followed_and_does_not_crash_the_handover(tmp_path):
    controls = "".join(f"{filed.BOTH.replace('.c ', f'.c{i} ')} DERList=[PVSystem.h{i}]\n" for i in (1, 2, 3))
    expected, _ = unbroken.run(filed.feeder(tmp_path, filed.BOTH), commands=filed.WIDE_BAND, hours=HOURS)
    result = unbroken.study(filed.feeder(tmp_path, controls)).validate(AS_FILED)
    unbroken.assert_same_voltages(result, expected, tolerance=2e-4)
    assert result.details["audit"]["agrees"]


@pytest.mark.parametrize(
    ("control", "why"),
    [
        ("New ExpControl.c", "adapts over time"),
        ("New InvControl.c mode=dynamicreaccurr", "its mode is DYNAMICREACCURR"),
        (f"{filed.VOLT_VAR} Hysteresis_Offset=-0.01", "hysteresis"),
        (f"{filed.VOLT_WATT} Voltage_CurveX_Ref=ravg", "running average"),
        ("New InvControl.c mode=voltwatt", "no voltwatt_curve"),
        ("New InvControl.c mode=voltvar vvc_curve1=gone", r"OpenDSS refuses .*line \d+"),
        (f"New Storage.s bus1=end kv=12.47 state=idling\n{filed.VOLT_VAR}", "also controls storage.s"),
        (f"{filed.VOLT_VAR.replace('.c ', '.b ')}\n{filed.VOLT_VAR}", "InvControl.b sets the same power"),
    ],
)
def test_a_mode_that_is_not_followed_is_named_and_earns_no_deploy(tmp_path, control, why):
    result = unbroken.study(filed.feeder(tmp_path, control)).validate({"h1": 50, "h2": -50, "h3": 0})
    assert result.verdict.startswith("Do not deploy these settings yet.")
    assert re.search(rf"cannot follow \w+Control\.c \(.*{why}", result.verdict)


def test_a_control_that_measures_the_wrong_voltage_earns_no_deploy(tmp_path):
    path = filed.feeder(tmp_path, f"Edit PVSystem.h1 bus1=end.1.2 kv=12.47\n{filed.VOLT_WATT}")
    result = unbroken.study(path).validate({"h1": 50, "h2": -50, "h3": 0})
    assert result.verdict.startswith("Do not deploy these settings yet. The InvControl of these inverters")


@pytest.mark.parametrize(
    "off", ["Set ControlMode=off", "Disable InvControl.c", "BatchEdit InvControl..* enabled=no"]
)
def test_controls_that_the_file_turns_off_do_not_act(tmp_path, off):
    path = filed.feeder(tmp_path, f"{filed.BOTH}\n{off}")
    result = unbroken.at_unity(unbroken.study(path))
    unbroken.assert_same_voltages(result, unbroken.run(path, commands=filed.WIDE_BAND, hours=HOURS)[0])
    assert "today" not in result.summary.index


def test_todays_regulators_act_as_filed_in_a_study_that_freezes_them_by_default(tmp_path):
    path = filed.feeder(tmp_path, filed.SETTINGS["power factors"], unbroken.REGULATORS)
    _, vuf_pct = unbroken.run(path, commands=filed.WIDE_BAND, hours=HOURS)
    today = unbroken.at_unity(unbroken.study(path)).details["baselines"]["today"]
    assert today["tap_operations"] and today["vuf_total_pct"] == pytest.approx(vuf_pct.mean(), rel=0.01)
    frozen = unbroken.at_unity(unbroken.study(path, controls="frozen")).details["baselines"]["today"]
    assert not frozen["tap_operations"]


def test_settings_that_do_no_better_than_todays_are_not_deployed(tmp_path):
    """Each phase has a kvar of its own today, which one setting for the whole feeder cannot match."""
    options = {"inverters": "ieee1547", "test_days": 3}
    best = unbroken.study(filed.feeder(tmp_path, ""), test_days=3, method="direct").solve()
    own = "\n".join(f"Edit PVSystem.{name} kvar={kvar}" for name, kvar in best.setpoints["kvar"].items())
    result = unbroken.study(filed.feeder(tmp_path, own), per="feeder", **options).solve()
    assert result.summary.at["out_of_sample", "vuf_total_pct"] > result.summary.at["today", "vuf_total_pct"]
    assert result.verdict.startswith("Keep today's settings.")
    assert "Today's settings (a fixed kvar on 3 inverters) meet the limits" in result.verdict


def test_an_element_is_overloaded_before_only_if_today_overloads_it(tmp_path):
    """Today's kvar relieves the line, so unity power factor is no excuse."""
    own = "BatchEdit PVSystem..* kvar=120 pmpp=1\nBatchEdit Load..* pf=0.8\nLine.branch.normamps=88"
    result = unbroken.at_unity(unbroken.study(filed.feeder(tmp_path, own), max_loading=100))
    rows = result.compliance.query("quantity == 'loading'").set_index("run")["holds"]
    assert rows.to_dict() == {"out": False, "today": True}
    assert result.verdict.startswith("Do not deploy these settings.")


def test_a_shape_in_watts_per_square_metre_gets_advice_that_works(tmp_path):
    sun = (1000 * unbroken.shapes(10)["sun"]).tolist()
    too_large = f"Edit LoadShape.sun mult={sun}"
    expected = unbroken.study(filed.feeder(tmp_path, "")).pv_kw
    result = unbroken.at_unity(unbroken.study(filed.feeder(tmp_path, too_large)))
    (warning,) = (text for text in result.details["warnings"] if "thousand" in text)
    assert "irradiance=0.001" in warning and "--pv-scale 0.001" in warning and "--pv-unit" not in warning
    assert result.verdict.startswith("Do not deploy")
    scaled = unbroken.study(filed.feeder(tmp_path, too_large), pv_scale=0.001).pv_kw
    mended = unbroken.study(
        filed.feeder(tmp_path, f"{too_large}\nBatchEdit PVSystem..* irradiance=0.001")
    ).pv_kw
    assert np.allclose(scaled, expected) and np.allclose(mended, expected)


def test_simulate_keeps_volt_watt(tmp_path):
    path = filed.feeder(tmp_path, filed.VOLT_WATT)
    expected = plain.per_unit(plain.engine(path, commands=filed.WIDE_BAND))
    run = cosim.simulate(cosim.Feeder(path), pd.DataFrame(index=[0]))
    assert run.voltage_pu.loc[0, unbroken.NODES].tolist() == pytest.approx(
        [expected[n] for n in unbroken.NODES], abs=2e-4
    )
