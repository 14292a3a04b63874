"""The audit must catch a fault that is put into the study or its scripts, and pass a sound study."""

import dataclasses
import re

import numpy as np
import pandas as pd
import plain
import pytest
import unbroken
from click.testing import CliRunner
from reported import in_the_report

import ccopf
from ccopf.cli import main
from ccopf.inputs import reading
from ccopf.jobs import auditing
from cosim.data.clock import Clock
from cosim.feeder import floating, switches, topology
from cosim.montecarlo import montecarlo, timeline

OPEN_TIE = """New Line.tie bus1=head bus2=mid linecode=wire length=0.4 units=km
New Recloser.r monitoredobj=Line.tie monitoredterm=1 phasetrip=900 groundtrip=900
Open Line.tie 1"""
BANK = (
    "New Capacitor.bank bus1=end kv=12.47 kvar=900\nNew CapControl.bank capacitor=bank element=Line.branch "
)
WEEKDAYS = f"New LoadShape.week npts=168 interval=1 mult={[int(hour < 120) for hour in range(168)]}\n"
SHORT_SENSOR = """New Line.spur phases=1 bus1=end.1 bus2=farm.1 r1=0.5 x1=0.5 r0=0.5 x0=0.5 length=0.2
New Load.farm bus1=farm.1 phases=1 kv=7.2 kw=80 yearly=use
New Capacitor.bank bus1=end kv=12.47 kvar=300
CalcVoltageBases
New CapControl.k capacitor=bank element=Line.spur terminal=2 type=voltage ptratio=60 on=60 off=200"""
LOW_PHASE = """New Transformer.t1 phases=1 buses=[mid.1 lv.1] kvs=[7.2 0.23] kvas=[50 50]
New Transformer.t2 phases=1 buses=[mid.2 lv.2] kvs=[7.2 0.23] kvas=[50 50]
New Transformer.t3 phases=1 buses=[mid.3 lv.3] kvs=[7.2 0.23] kvas=[50 50] taps=[1 {}]
New Load.shop bus1=lv kv=0.4 kw=30 yearly=use
CalcVoltageBases"""


def rejection(folder, more="", regulators=unbroken.REGULATORS, inverters=unbroken.INVERTERS, **options):
    """The first line of the verdict on unity power factor, which the audit must have rejected."""
    path = unbroken.feeder(folder, more, regulators, inverters)
    return rejected(unbroken.at_unity(unbroken.study(path, **{"controls": "active"} | options)))


def rejected(result):
    """Assert that the audit rejected it, and return the first line of its verdict."""
    line = result.verdict.splitlines()[0]
    assert result.details["audit"]["agrees"] is False
    assert line.startswith("Do not deploy these settings: the figures cannot be trusted.")
    assert "were met" not in result.verdict
    assert re.search(r"\d{4}-\d\d-\d\d \d\d:\d\d|mean load", line)
    return line


def spoil_apply_dss(monkeypatch, change):
    real = auditing.apply_commands
    monkeypatch.setattr(auditing, "apply_commands", lambda *arguments: change(real(*arguments)))


def test_a_sound_study_agrees_and_says_so(tmp_path):
    result = unbroken.study(
        unbroken.feeder(tmp_path, OPEN_TIE), regulators=True, inverters="ieee1547", test_days=3
    ).solve()
    audit = result.details["audit"]
    assert (audit["agrees"], audit["samples"], audit["findings"]) == (True, 72, [])
    assert audit["largest_gap_pu"] < 2.5 / 120
    assert result.verdict.startswith("Deploy these settings.")
    assert "Plain OpenDSS agrees" in in_the_report(result)


def test_a_tie_that_the_study_and_its_scripts_both_close(tmp_path, monkeypatch):
    monkeypatch.setattr(switches, "switching", lambda _: [])
    assert "Line.tie is closed after apply.dss, but open in the file" in rejection(tmp_path, OPEN_TIE)


def test_a_tie_that_only_the_study_closes(tmp_path, monkeypatch):
    real = montecarlo.MonteCarlo.states
    monkeypatch.setattr(montecarlo.MonteCarlo, "states", lambda *given: [*real(*given), "Close Line.tie 1"])
    assert re.search(r"plain OpenDSS gives 0\.9\d+ pu at end\.\d", rejection(tmp_path, OPEN_TIE))


def test_days_that_start_anew_from_noon(tmp_path, monkeypatch):
    monkeypatch.setattr(timeline, "stretch_starts", lambda time, nodes: timeline._day_starts(time))
    monkeypatch.setattr(timeline, "lead_in_rows", lambda time, start: np.array([12]))
    monkeypatch.setattr(timeline, "missed_switchings", lambda *_: {})
    line = rejection(tmp_path, BANK + "type=time on=17 off=6")
    assert "00:00, Capacitor.bank is on in plain OpenDSS, but off in the study" in line


def test_a_clock_that_forgets_the_day_of_the_week(tmp_path, monkeypatch):
    real = montecarlo.Stretch

    def within_one_day(*parts):
        stretch = real(*parts)
        return dataclasses.replace(stretch, hours=(stretch.hours - 1) % 24 + 1)

    monkeypatch.setattr(montecarlo, "Stretch", within_one_day)
    line = rejection(tmp_path, WEEKDAYS + BANK + "type=follow controlsignal=week")
    assert "2025-01-06 00:00, Capacitor.bank is off in plain OpenDSS" in line


def test_a_solution_on_the_voltages_of_no_load(tmp_path, monkeypatch):
    spoil_apply_dss(monkeypatch, lambda commands: [c for c in commands if "cosim_tie" not in c])
    assert "Power does not balance" in rejection(tmp_path, SHORT_SENSOR, regulators=unbroken.NO_REGULATORS)


def test_a_study_on_the_voltages_of_no_load(tmp_path, monkeypatch):
    monkeypatch.setattr(floating.Floating, "ties", [])
    path = unbroken.feeder(tmp_path, SHORT_SENSOR, unbroken.NO_REGULATORS)
    result = unbroken.at_unity(unbroken.study(path))
    rejected(result)
    assert "the optimiser's equations are" in in_the_report(result)


def test_a_low_customer_that_is_taken_for_dead(tmp_path, monkeypatch):
    monkeypatch.setattr(topology, "NO_SUPPLY_PU", 0.7)
    line = rejection(tmp_path, LOW_PHASE.format(0.42))
    assert re.search(r"Load\.shop has 0\.4\d pu at lv\.3 .* takes that node for dead", line)


@pytest.mark.parametrize("fault", ["Set ControlMode=off", "Edit RegControl.reg2 enabled=no"])
def test_scripts_that_turn_the_regulators_off(tmp_path, monkeypatch, fault):
    spoil_apply_dss(monkeypatch, lambda commands: [*commands, fault])
    assert re.search("RegControl.reg2.* acts in the study, but not after apply.dss", rejection(tmp_path))


def test_scripts_with_another_vreg(tmp_path, monkeypatch):
    spoil_apply_dss(monkeypatch, lambda commands: [*commands, "Edit RegControl.reg1 vreg=121.5"])
    assert "RegControl.reg1 has vreg=121.5" in rejection(tmp_path)


def test_a_study_whose_regulators_do_not_act(tmp_path, monkeypatch):
    real = montecarlo.MonteCarlo.states
    still = "Edit RegControl.reg1 maxtapchange=0"
    monkeypatch.setattr(montecarlo.MonteCarlo, "states", lambda *given: [*real(*given), still])
    assert "the tap of Transformer.reg1" in rejection(tmp_path, "Edit Load.h1 kw=1100")


def test_a_small_error_does_not_hide_in_the_dead_bands(tmp_path, monkeypatch):
    spoil_apply_dss(monkeypatch, lambda commands: [*commands, "Edit PVSystem.h1 kvar=30"])
    assert "plain OpenDSS gives" in rejection(tmp_path)


def test_added_inverters_that_run_all_night(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "sunshine_commands", lambda *_, **__: [])
    assert "plain OpenDSS gives" in rejection(tmp_path, inverters="", add_pv=1)


def test_shapes_that_the_study_reads_an_hour_late(tmp_path, monkeypatch):
    real = Clock.hours
    monkeypatch.setattr(Clock, "hours", lambda *given: real(*given) + 1)
    assert "plain OpenDSS gives" in rejection(tmp_path, controls="frozen")


def test_many_curves_are_audited_too(tmp_path, monkeypatch):
    many = "".join(
        f"New 'PVSystem.p {i}' bus1=end.{i % 3 + 1} phases=1 kv=7.2 pmpp=20 kva=22 yearly=sun\n"
        for i in range(60)
    )
    study = unbroken.study(unbroken.feeder(tmp_path, inverters=many, days=10), controls="active")
    curve = {"v1": 0.92, "v2": 0.98, "v3": 1.02, "v4": 1.08, "q1": 0.44, "q2": 0, "q3": 0, "q4": -0.44}
    curves = pd.DataFrame(curve, study.feeder.inverters.index)
    assert study.validate(curves).details["audit"]["agrees"]
    spoil_apply_dss(
        monkeypatch, lambda commands: [*commands, "BatchEdit XYCurve..* npts=2 xarray=[0 2] yarray=[1 1]"]
    )
    assert "plain OpenDSS gives" in rejected(study.validate(curves))


def test_scripts_that_opendss_refuses(tmp_path, monkeypatch):
    spoil_apply_dss(monkeypatch, lambda commands: [*commands, "Edit Load.h1 nonsense=1"])
    result = unbroken.at_unity(unbroken.study(unbroken.feeder(tmp_path)))
    assert "cannot be trusted. Plain OpenDSS cannot run the files" in result.verdict.splitlines()[0]


def test_a_source_whose_shape_the_study_does_not_follow(tmp_path):
    text = "New LoadShape.grid npts=2 interval=12 mult=[1 1.03]\nEdit Vsource.source yearly=grid"
    assert "does not follow the shape of Vsource.source" in rejection(tmp_path, text)


def test_a_battery_that_never_empties(tmp_path):
    text = "New Storage.b bus1=end kv=12.47 kwrated=600 kva=600 kwhrated=1200 state={}"
    assert "Storage.b never fills or empties" in rejection(tmp_path, text.format("discharging"))
    idle = unbroken.at_unity(unbroken.study(unbroken.feeder(tmp_path, text.format("idling"))))
    assert idle.details["audit"]["agrees"] and not idle.details["warnings"]


@pytest.mark.parametrize("status", ["variable", "exempt", "fixed"])
def test_load_mult_counts_as_in_a_yearly_run(tmp_path, status):
    path = unbroken.feeder(
        tmp_path, f"Edit Load.h1 status={status}\nSet LoadMult=1.3", unbroken.NO_REGULATORS
    )
    result = unbroken.at_unity(unbroken.study(path))
    unbroken.assert_same_voltages(result, unbroken.run(path, commands=unbroken.WIDE_BAND)[0])
    assert result.details["audit"]["agrees"]


@pytest.mark.parametrize(
    "shape", ["npts=3 interval=0 mult=[1 2 1]", "npts=1 interval=0 mult=[1]", "mult=[1 2] npts=2"]
)
def test_a_shape_that_a_yearly_run_would_crash_on_is_no_alarm(tmp_path, shape):
    path = unbroken.feeder(tmp_path, f"New LoadShape.odd {shape}\nEdit Load.h2 yearly=odd")
    result = unbroken.at_unity(unbroken.study(path))
    assert result.details["audit"]["agrees"] and "hold no points" in " ".join(result.details["warnings"])


def test_other_taps_within_a_wide_dead_band_are_no_alarm(tmp_path, monkeypatch):
    start = [f"Edit Transformer.reg{i} wdg=2 tap=1.05" for i in (1, 2, 3)]
    spoil_apply_dss(monkeypatch, lambda commands: commands + start)
    path = unbroken.feeder(tmp_path, "BatchEdit RegControl..* band=12")
    audit = unbroken.at_unity(unbroken.study(path, controls="active")).details["audit"]
    assert audit["agrees"] and audit["largest_gap_pu"] > 0.01


@pytest.mark.parametrize("tap", [0.15, 0.42, 0.65])
def test_a_low_customer_is_kept_and_named(tmp_path, tap):
    path = unbroken.feeder(tmp_path, LOW_PHASE.format(tap))
    low = plain.per_unit(plain.engine(path, commands=plain.WIDE_BAND))["lv.3"]
    facts = ccopf.check_feeder(path)
    assert (facts["voltage_min_node"], facts["voltage_min_pu"]) == ("lv.3", pytest.approx(low, rel=0.02))
    assert "no real feeder has" in " ".join(facts["warnings"])
    result = unbroken.study(path, method="direct").solve()
    assert "lv.3 is at 0." in rejected(result)
    assert result.status == "infeasible" and result.details["explanation"]["suggestions"] == []


def test_customers_behind_an_open_neutral_are_measured_to_it(tmp_path):
    homes = "".join(
        f"New Load.n{i} bus1=home.{i}.4 phases=1 kv=0.277 kw={kw} model=2\n"
        for i, kw in ((1, 9), (2, 6), (3, 3))
    )
    text = f"""New Transformer.t buses=[b low] kvs=[12.47 0.48] kvas=[500 500]
        New Line.drop phases=4 bus1=low.1.2.3.0 bus2=home.1.2.3.4 length=0.01
        {homes}Open Line.drop 1 4"""
    path = plain.tiny(tmp_path, text)
    volts, facts = plain.solve(plain.engine(path, commands=plain.WIDE_BAND)), ccopf.check_feeder(path)
    assert facts["voltage_min_node"] == "home.1.4"
    assert facts["voltage_min_pu"] == pytest.approx(plain.across(volts, "home.1.4") / 277.13, abs=1e-3)


@pytest.mark.parametrize("source_kv", [115, 22])
def test_a_source_that_feeds_the_wrong_winding(tmp_path, source_kv):
    text = f"""New Circuit.x basekv={source_kv}
        New Transformer.t buses=[sourcebus b] conns=[delta wye] kvs=[13.2 0.4] kvas=[250 250]
        New Load.h bus1=b.1 phases=1 kv=0.23 kw=6
        New PVSystem.p bus1=b.2 phases=1 kv=0.23 pmpp=5 kva=5.5"""
    (tmp_path / "f.dss").write_text(text)
    cause = f"The {source_kv} kV source of Vsource.source feeds the 13.2 kV winding of Transformer.t"
    options = (
        f"--feeder {tmp_path}/f.dss --method direct --samples 50 --test-days 1 --baselines none --no-report"
    )
    done = CliRunner().invoke(main, f"solve {options} --out {tmp_path}/out")
    assert done.exit_code == 3 and "be met with" not in done.output
    assert cause in rejected(ccopf.Result.load(tmp_path / "out"))
    assert cause in " ".join(ccopf.check_feeder(tmp_path / "f.dss")["warnings"])


@pytest.mark.parametrize(
    "cut", ["Disable Line.far", "Open Line.far 1", "Open Line.far 2 2", "Edit Line.far bus1=typo"]
)
def test_many_customers_without_supply(tmp_path, cut):
    loads = "".join(f"New Load.far{i} bus1=far.2 phases=1 kv=7.2 kw=5 yearly=use\n" for i in range(6))
    text = f"New Line.far bus1=end bus2=far linecode=wire length=0.1\n{loads}{cut}\nCalcVoltageBases"
    assert "6 of 10 loads have no supply" in rejection(tmp_path, text)
    knowingly = unbroken.study(tmp_path / "master.dss", exclude="far")
    assert unbroken.at_unity(knowingly).details["audit"]["agrees"]


def test_a_few_customers_without_supply_are_named(tmp_path):
    loads = "".join(f"New Load.n{i} bus1=mid kv=12.47 kw=1\n" for i in range(30))
    behind_a_blown_fuse = """New Line.spur bus1=end bus2=far linecode=wire length=1
        New Load.lost bus1=far.1 phases=1 kv=7.2 kw=5
        New PVSystem.lost bus1=far.1 phases=1 kv=7.2 pmpp=5 kva=5
        Open Line.spur 1 1
        CalcVoltageBases"""
    path = unbroken.feeder(tmp_path, loads + behind_a_blown_fuse)
    result = unbroken.at_unity(unbroken.study(path))
    assert result.details["audit"]["agrees"]
    assert "1 of 35 loads have no supply, and the limits say nothing of them: Load.lost" in result.verdict
    assert "conn=delta" not in " ".join(result.details["warnings"])


SOUND = sorted({path.stem for path in plain.CASES.glob("*.dss")} - {"blown_fuse", "dead_section"})


@pytest.mark.parametrize("case", SOUND)
def test_no_false_alarm_on_any_kind_of_element(case):
    time = pd.date_range("2025-05-01", periods=30, freq="90min")
    load = pd.DataFrame(
        {"town": np.linspace(100, 600, len(time)) / (100 if case == "fifty_hertz" else 1)}, time
    )
    study = ccopf.Study(feeder=plain.CASES / f"{case}.dss", load=load, controls="active", baselines=())
    audit = study.validate(pd.Series(20.0, study.feeder.inverters.index)).details["audit"]
    if study.feeder.shaped_supplies:
        assert "does not follow the shape" in audit["findings"][0]
    elif case in ("storage", "misrated_sources"):
        assert "never fills or empties" in audit["findings"][0]
    else:
        assert audit["findings"] == [] and audit["largest_gap_pu"] < 1e-4
