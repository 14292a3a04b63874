"""What would make a hosting capacity too large, or easy to misread, and what the verdict says of it."""

import hosted
import numpy as np
import pandas as pd
import plain
import pytest
import unbroken
from click.testing import CliRunner
from swept import system

import ccopf
from ccopf.cli import main

TIME = pd.date_range("2024-06-01", periods=24 * hosted.DAYS, freq="h", name="time")
SUN = unbroken.shapes(hosted.DAYS)["sun"]
FIRST_DAYS = TIME < "2024-06-07"
SECOND_ROOF = "New PVSystem.h12 bus1=p1.2.4 phases=1 kv=0.231 pmpp=3 kva=3.3 yearly=sun"


def plant(path, **options):
    return hosted.hosting(path, **{"placements": 0, "at": "p5"} | options)


@pytest.mark.parametrize("standby_kw", [0, 0.004])
def test_a_meter_that_is_dead_on_some_days_does_not_dim_the_sun(tmp_path, standby_kw):
    pv = pd.DataFrame({"h31": 3 * SUN, "h12": np.where(FIRST_DAYS, standby_kw, 3 * SUN)}, TIME)
    found = plant(hosted.street(tmp_path, SECOND_ROOF), pv=pv)
    np.testing.assert_allclose(found.sun, SUN, atol=1e-6)
    assert any("h12 (on 6 of 10 days)" in warning for warning in found.facts.warnings)
    assert found.verdict.startswith("Do not quote these figures yet. The meter data may show too little")


def test_a_meter_that_reads_low_is_named(tmp_path):
    pv = pd.DataFrame({"h31": 3 * SUN, "h12": 0.9 * SUN}, TIME)
    verdict = plant(hosted.street(tmp_path, SECOND_ROOF), pv=pv).verdict
    assert "only 65 % of the energy per kW of the study's good inverters" in verdict
    assert "above all h12" in verdict


@pytest.mark.parametrize(
    ("kw", "step", "can_be_quoted", "caveat"),
    [
        (3 * SUN / 1000, "1h", False, "never gives more than 0.1 % of its rating"),
        (3 * SUN / 2, "1h", True, "never gives more than 50 % of its rating"),
        (3 * SUN * ~FIRST_DAYS, "1h", False, "next to nothing on these days: 2024-06-01"),
        (3 * SUN / 10, "2h", False, "cannot be trusted. The new PV never gives more"),
        (3 * SUN, "4h", True, "step of 4 hours hides the sun's peak"),
        (3 * SUN, "24h", False, "step of 24 hours hides the sun's peak"),
    ],
    ids=["megawatts", "dim", "outage", "dim and coarse", "coarse", "daily"],
)
def test_a_sun_that_is_too_weak(tmp_path, kw, step, can_be_quoted, caveat):
    found = plant(hosted.street(tmp_path), pv=pd.DataFrame({"h31": kw}, TIME).resample(step).mean())
    assert found.verdict.count(caveat) == 1
    assert found.verdict.startswith("Do not quote") != can_be_quoted


def test_the_verdict_says_what_the_study_leaves_out(tmp_path):
    path = hosted.street(tmp_path, "New ExpControl.e PVSystemList=[h31]")
    verdict = plant(path, exclude="p5", v_max=1.055).verdict
    assert "cannot follow ExpControl.e" in verdict
    assert "No rule bounds the voltage at these buses, so PV may raise it too far: p5" in verdict
    assert "The rule that binds is: voltage at most 1.055 pu for 95 % of the time" in verdict


@pytest.mark.filterwarnings("error::RuntimeWarning")  # the control cuts all power, up to sunset
def test_a_control_whose_base_is_in_kv_holds_back_a_capacity_and_a_plan(tmp_path):
    control = """New XYCurve.c npts=4 xarray=[0.9 1.06 1.1 1.2] yarray=[1 1 0 0]
New InvControl.i mode=voltwatt voltwatt_curve=c MonBus=[p3.1] MonBusesVbase=[0.23]"""
    path = hosted.street(tmp_path, control)
    assert plant(path).verdict.startswith("Do not quote these figures yet. An InvControl measures the wrong")
    plan = ccopf.Study(feeder=path, steps="regulators", v_min=0.8, v_max=1.2, report=False, jobs=1).plan(
        tmp_path / "plan"
    )
    assert "do not rely on that yet. The InvControl of these inverters measures the wrong" in plan.verdict


def hunting_feeder(folder, on_kvar):
    """Above `on_kvar` the bank closes, and the kvar that it then gives opens it again."""
    bank = f"""New Capacitor.bank bus1=end kv=12.47 kvar=600 states=[0]
New CapControl.bank capacitor=bank element=Line.branch terminal=1 type=kvar on={on_kvar} off=-50"""
    return unbroken.feeder(folder, bank, unbroken.NO_REGULATORS, days=hosted.DAYS)


def share_hunting(path, commands=""):
    """The share of the hours in which plain OpenDSS runs out of control iterations."""
    mode = "Set Mode=yearly StepSize=1h Number=1 MaxControlIter=100"
    dss, hours = plain.engine(path, commands=f"{unbroken.WIDE_BAND}\n{commands}\n{mode}"), 0
    for _ in TIME:
        try:
            dss.Solution.Solve()
        except dss.DSSException:
            dss.Text.Command("")
            hours += 1
    return hours / len(TIME)


def test_a_control_that_hunts_too_often_today_is_named(tmp_path):
    path = hunting_feeder(tmp_path, on_kvar=370)
    first, second, *_ = plant(path, at="end").verdict.splitlines()
    assert first.endswith("already breaks its limits with a hunting control on Capacitor.bank.")
    assert second == f"With no new PV, {100 * share_hunting(path):.3g} % of the samples have no power flow."


def test_the_command_names_a_hunting_control_as_the_limit_on_rooftop_pv(tmp_path):
    path, out = hunting_feeder(tmp_path, on_kvar=370), tmp_path / "out"
    options = ["--placements=1", "--steps=taps", "--no-report", "--jobs=1", f"--out={out}"]
    printed = CliRunner().invoke(main, ["hosting", str(path), *options], catch_exceptions=False).stdout
    (row,) = [line for line in printed.splitlines() if line.startswith("today's")]
    assert row.endswith("a hunting control on Capacitor.bank")


def test_hunting_within_the_share_that_a_rule_allows_is_named_too(tmp_path):
    path = hunting_feeder(tmp_path, on_kvar=420)
    found = plant(path, at="end")
    site = found.sites.loc["end"]
    share = share_hunting(path, system("plant", "bus1=end kv=12.47", site["kw"]))
    assert 0 < share < 0.05
    assert (site["quantity"], site["hunting"]) == ("voltage", "Capacitor.bank")
    assert site["unsolved_share"] == pytest.approx(share, abs=1e-6)
    assert "The control of Capacitor.bank hunts in some samples" in found.verdict
    assert f"up to {100 * share:.2g} % of the samples have no power flow" in found.verdict


def test_data_that_are_too_coarse_for_the_standard_are_named(tmp_path):
    study = ccopf.Study(
        feeder=hosted.street(tmp_path), standard="en50160", at="p5", placements=0, report=False
    )
    assert "too coarse for means over 10 minutes" in study.hosting(tmp_path / "hosting").verdict


def test_unrated_lines_and_unlimited_unbalance_are_named(tmp_path):
    found = hosted.hosting(hosted.valley(tmp_path), max_loading=100, steps="taps", system_kw=2000)
    assert "no rating for 3 lines" in found.verdict
    assert "Unbalance had no limit" in found.verdict


def test_without_the_step_inverters_the_chosen_settings_leave_them_at_unity(tmp_path):
    found = hosted.hosting(hosted.street(tmp_path), v_max=1.055, steps="regulators")
    seen = found.capacity_seen.groupby("settings")["kw"].sum()
    assert seen["chosen"] == seen["today"] < seen["volt_var"]
    assert (found.new_inverters["pf"] == 1).all()


def test_no_tap_is_changed_to_gain_nothing(tmp_path):
    found = hosted.hosting(hosted.street(tmp_path), system_kw=500, steps="taps")
    assert not found.capacity_seen["kw"].any()
    assert not found.chosen.facts.grid_changes


def test_pv_profiles_need_an_inverter(tmp_path):
    with pytest.raises(ccopf.InputError, match=r"has no inverter for the PV profiles.*Leave out pv"):
        plant(hosted.street(tmp_path, has_pv=False), pv=pd.DataFrame({"sun": SUN}, TIME))
