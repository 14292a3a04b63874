"""A switched capacitor that hunts, or that the search must get past, against plain OpenDSS."""

import numpy as np
import plain
import pytest
import unbroken

import ccopf

FEEDER = """New Circuit.h basekv=12.47 bus1=source mvasc3=200 mvasc1=200
New LoadShape.use npts={hours} interval=1 mult={use}
New Transformer.reg buses=[source r] kvs=[12.47 12.47] kvas=[10000 10000] xhl=0.01 %loadloss=0.001
New RegControl.reg transformer=reg winding=2 vreg={vreg} band=2 ptratio=60
New LineCode.wire r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=0 c0=0 units=km normamps=400
New Line.short bus1=r bus2=near linecode=wire length=0.5 units=km
New Line.long bus1=near bus2=far linecode=wire length=7 units=km
New Load.near bus1=near kv=12.47 kw=500 pf=0.95 yearly=use
New Load.far bus1=far kv=12.47 kw={far_kw} pf=0.95 yearly=use
New Capacitor.bank bus1=far kv=12.47 kvar=900 states=[0]
New CapControl.bank capacitor=bank element=Line.long terminal=2 type=voltage ptratio=60 on=119.5 off={off}
{more}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
DAYS = 20


def planned(folder, vreg, off, far_kw=1600, more="", steps="regulators", **options):
    path, use = folder / "master.dss", unbroken.shapes(DAYS)["use"]
    values = {"hours": len(use), "use": use.tolist(), "vreg": vreg, "off": off, "far_kw": far_kw}
    path.write_text(FEEDER.format(**values, more=more))
    study = ccopf.Study(feeder=path, steps=steps, report=False, jobs=1, **options)
    return path, study.plan(folder / "plan")


def homes_on(phase):
    return f"New Load.homes bus1=far.{phase} phases=1 kv=7.2 kw=450 pf=0.95 yearly=use"


def plain_hours(*files):
    """The customers' voltages in each hour that OpenDSS solves, and the number of those that it does not."""
    mode = "Set Mode=yearly StepSize=1h Number=1 MaxControlIter=500"
    dss, voltages = plain.engine(*files, commands=f"{unbroken.WIDE_BAND}\n{mode}"), []
    for _ in range(24 * DAYS):
        try:
            voltages.append([pu for node, pu in plain.per_unit(dss).items() if node[:3] in ("nea", "far")])
        except dss.DSSException:
            dss.Text.Command("")
    return np.array(voltages), 24 * DAYS - len(voltages)


def test_a_setting_that_makes_the_capacitor_hunt_is_not_to_be_deployed(tmp_path):
    path, plan = planned(tmp_path, vreg=127, off=122, far_kw=1900)
    assert plain_hours(path)[1] == 0
    hunted = plain_hours(path, tmp_path / "plan/regulators/apply.dss")[1]
    assert hunted and plan.table.at["regulators", "standing"] == "met, but a control hunts"
    assert plan.verdict.startswith(
        "Do not deploy the settings of the regulators step yet. The control of Cap"
    )
    assert f"hunts in {hunted} of {24 * DAYS} samples, and in none without these settings" in plan.verdict

    # Nor is such a step offered as a further gain, after one that is sound.
    _, sound = planned(tmp_path, 127, 122, far_kw=1550, more=homes_on(2), steps="moves", v_max=1.1)
    both = ccopf.Plan({"today": sound.results["today"], "regulators": plan.results["regulators"]}, {})
    assert both.table["vuf_worst_pct"].diff().iloc[-1] < -0.5
    assert both.verdict.startswith("No change is needed") and "Going on to" not in both.verdict
    assert "At the regulators step, the control of Capacitor.bank hunts in" in both.verdict
    colours = {text.get_text(): text.get_color() for text in both.plot().texts}
    assert colours["met, but a control hunts"] != colours["met"]


def test_hunting_today_is_named_and_is_neither_an_overload_nor_a_voltage(tmp_path):
    path, plan = planned(tmp_path, vreg=123, off=122)
    today = plan.results["today"]
    assert plain_hours(path)[1] > 0.05 * 24 * DAYS
    assert today.details["in_sample"]["hunting"] == ["Capacitor.bank"]
    assert "The control of Capacitor.bank hunts before any change" in today.verdict
    assert "Today the limits are broken: OpenDSS finds no solution" in plan.verdict
    assert "Today, the control of Capacitor.bank hunts in" in plan.verdict
    assert "overloaded" not in plan.verdict + today.verdict and "more rule" not in plan.verdict
    assert "broken: a control hunts" in [text.get_text() for text in plan.plot().texts]


def test_hunting_is_not_traded_for_a_voltage_that_is_always_too_high(tmp_path):
    path, plan = planned(tmp_path, vreg=123, off=122, v_max=1.04)
    voltages, failed = plain_hours(path)
    assert failed > 0.05 * 24 * DAYS and 0.95 < voltages.min() < voltages.max() < 1.04
    assert list(plan.results) == ["today"]
    assert "hunts before any change" in plan.verdict and "--v-max" not in plan.verdict


def test_where_hunting_stands_in_the_way_of_the_cure_that_is_the_cause(tmp_path):
    _, plan = planned(tmp_path, vreg=127, off=122, v_max=1.03)
    assert plan.recommended is None
    assert "make the control of Capacitor.bank hunt" in plan.verdict
    assert "hunt" not in plan.results["today"].verdict


def test_a_little_hunting_does_not_hide_the_real_cause_of_a_miss(tmp_path):
    path, plan = planned(tmp_path, vreg=127, off=122, far_kw=400, more=homes_on(1), steps="taps")
    voltages, failed = plain_hours(path)
    assert 0 < failed < 0.02 * 24 * DAYS and (voltages > 1.05).mean(axis=0).max() > 0.9
    assert "offset that voltage rise" in plan.verdict
    assert f"Capacitor.bank hunts in {failed} of" in plan.verdict


def test_a_set_voltage_is_found_beyond_the_point_where_the_capacitor_switches(tmp_path):
    path, plan = planned(tmp_path, vreg=127, off=126, standard="ansi")
    assert plan.verdict.startswith("Deploy the settings of the regulators step.")
    voltages, failed = plain_hours(path, tmp_path / "plan/regulators/apply.dss")
    assert not failed and (voltages > 1.05).mean(axis=0).max() <= 0.05 and voltages.min() > 0.975


def test_a_tap_that_does_not_exist_is_refused_even_if_none_is_needed(tmp_path):
    with pytest.raises(ccopf.InputError, match="no live transformer 'nosuch'"):
        planned(tmp_path, vreg=123, off=126, taps="nosuch")
