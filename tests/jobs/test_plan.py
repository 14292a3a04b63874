"""Plans on small invented feeders, each step checked in an unbroken run of plain OpenDSS."""

import html
import json
import re

import filed
import numpy as np
import pandas as pd
import pytest
import recount
import unbroken
from click.testing import CliRunner
from matplotlib.figure import Figure

import ccopf
from ccopf.cli import main

QUICK = {"report": False, "jobs": 1, "test_days": 3}
TOO_HIGH = "BatchEdit RegControl..* vreg=125.5"
HOMES = [f"home.{phase}" for phase in (1, 2, 3)]


def planned(path, **options):
    return ccopf.Study(feeder=path, **QUICK | options).plan(path.parent / "plan")


def street(folder, source_pu=1.06, more="", name="supply"):
    """It has no inverter, unless `more` adds one."""
    path = unbroken.feeder(folder, days=14)
    shapes = "".join(re.findall(r"New LoadShape.*\n", path.read_text()))
    loads = "".join(
        f"New Load.h{i} bus1=home.{i} phases=1 kv=0.231 kw={kw} pf=0.95 yearly=use\n"
        for i, kw in ((1, 14), (2, 8), (3, 10))
    )
    path.write_text(
        f"""Clear
New Circuit.street basekv=11 pu={source_pu} bus1=head
{shapes}
New "Transformer.{name}" buses=[head mid] conns=[delta wye] kvs=[11 0.4] kvas=[200 200] xhl=4
New Transformer.other buses=[head yard] conns=[delta wye] kvs=[11 0.4] kvas=[200 200] xhl=4
~ taps=[{source_pu} 1]
New Load.yard bus1=yard kv=0.4 kw=20 yearly=use
New Line.out bus1=mid bus2=out switch=yes
New Line.end bus1=out bus2=end switch=yes
New Line.cable bus1=end bus2=home r1=0.2 x1=0.08 r0=0.8 x0=0.3 length=0.2 units=km normamps=200
{loads}{more}
Set VoltageBases=[11 0.4]
CalcVoltageBases
"""
    )
    return path


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(main, f"{line} --no-report --jobs 1", catch_exceptions=False)


@pytest.fixture(scope="module")
def valley(tmp_path_factory):
    path = unbroken.feeder(tmp_path_factory.mktemp("valley"), TOO_HIGH)
    return path, planned(path, report=True)


def test_the_first_step_that_meets_the_rules_is_recommended(valley):
    path, plan = valley
    table = pd.read_csv(path.parent / "plan/plan.csv", index_col="step")
    assert list(table.index) == ["today", "regulators", "inverters"]
    assert table["holds"].tolist() == [False, True, True]
    assert table["recommended"].tolist() == [False, True, False]
    assert table["changes"].tolist() == [0, 3, 6]
    assert plan.verdict.startswith(
        "Deploy the settings of the regulators step.\nToday the limits are broken: the voltage at end."
    )
    least = table.at["inverters", "vuf_worst_pct"]
    assert plan.verdict.endswith(f"Going on to the inverters step would lower the VUF to {least:.2f} %.")
    assert len(plan.verdict.splitlines()) == 4
    assert plan.left_out == {
        "taps": "The limits are met without it.",
        "moves": "No move that the limits allow gains enough to be worth the work.",
    }
    in_sample = [result.details["in_sample"]["vuf_total_pct"] for result in plan.results.values()]
    assert in_sample[2] < in_sample[1]


@pytest.mark.parametrize("step", ["today", "regulators", "inverters"])
def test_each_step_is_what_plain_opendss_makes_of_its_own_script(valley, step):
    path, plan = valley
    result = ccopf.Result.load(path.parent / "plan" / step)
    assert result.details["audit"]["agrees"]
    voltage_pu, vuf_pct = unbroken.run(path, path.parent / "plan" / step / "apply.dss")
    held_out = (result.samples["set"] == "out").to_numpy()
    assert len(held_out) == len(vuf_pct)
    assert vuf_pct[held_out].mean() == pytest.approx(plan.table.at[step, "vuf_total_pct"], rel=0.05)
    beyond = np.maximum((voltage_pu > 1.05).mean(axis=0), (voltage_pu < 0.95).mean(axis=0))
    assert (beyond.max() <= 0.05) == plan.table.at[step, "holds"]


def test_the_work_list_alone_makes_the_feeder_comply(valley):
    path, plan = valley
    work = pd.read_csv(path.parent / "plan/work_list.csv")
    assert work["today"].tolist() == ["125.5 V"] * 3 and work["bus"].tolist() == ["out"] * 3
    assert (voltages_after_the_work(path, plan, unbroken.NODES) > 1.05).mean(axis=0).max() <= 0.05
    assert plan.work_list("inverters")["new"].iloc[3:].str.fullmatch(r"(inject|absorb) [\d.]+ kvar").all()
    with pytest.raises(ccopf.InputError, match="no step 'taps'"):
        plan.work_list("taps")


def test_the_report_has_the_verdict_the_rules_and_the_work(valley):
    path, plan = valley
    page = html.unescape((path.parent / "plan/report.html").read_text())
    for text in (*plan.verdict.splitlines(), *plan.work_list()["new"], "before and after"):
        assert text in page
    assert page.count("<img") == 2
    for link in re.findall(r'href="([^"#]+)', page):
        assert (path.parent / "plan" / link).is_file()
    assert re.search(r"The inverters step removes \d+ % .* It takes 3 more settings", page)
    assert plan.plot("changes", Figure().subplots()).has_data()


def test_the_ladder_shows_the_broken_rule_beside_the_unbalance(valley):
    _, plan = valley
    ax = plan.plot("ladder", Figure().subplots())
    voltage, unbalance = ax.child_axes
    assert "Voltage above 1.05 pu" in [text.get_text() for text in voltage.texts]
    shares = [result.details["out_of_sample"]["v_upper"] for result in plan.results.values()]
    assert [bar.get_width() for bar in voltage.patches] == pytest.approx(shares)
    assert [bar.get_width() for bar in unbalance.patches] == plan.table["vuf_worst_pct"].tolist()
    assert {"broken: high voltage", "← recommended", "met"} <= {text.get_text() for text in ax.texts}


def test_a_tap_that_nobody_named_cures_a_feeder_with_no_inverter(tmp_path):
    path = street(tmp_path, name="<b>supply")
    plan = planned(path, report=True)
    assert list(plan.results) == ["today", "taps"] and plan.recommended == "taps"
    assert plan.verdict.startswith("Deploy the settings of the taps step.")
    assert plan.results["taps"].regulators["value"].to_dict() == {"<b>supply": 1.025}
    before, after = (
        unbroken.run(path, *script, nodes=HOMES)[0] for script in ([], [tmp_path / "plan/taps/apply.dss"])
    )
    assert before.max() > 1.05 > after.max() > after.min() > 0.95
    page = (tmp_path / "plan/report.html").read_text()
    assert "<b>" not in page and "supply-side winding lowers" in page
    validated = ccopf.Study(feeder=path, report=False).validate(tmp_path / "plan/taps")
    unbroken_pu = validated.nodes.loc[HOMES, "out_max_pu"]
    assert unbroken_pu.tolist() == pytest.approx(after.max(axis=0), abs=1e-5)


def test_where_today_complies_and_is_balanced_nothing_is_offered(tmp_path):
    roof = "New PVSystem.roof bus1=home.1 phases=1 kv=0.231 pmpp=1 kva=1.1 yearly=sun\n"
    path = street(tmp_path, 1.0, roof + "BatchEdit Load.h.* kw=10 pf=0.95\nLine.cable.length=0.05")
    plan = planned(path)
    assert list(plan.results) == ["today"]
    assert plan.verdict.startswith("No change is needed: the feeder meets the limits today.")
    assert plan.left_out["inverters"] == "It would lower the unbalance too little to be worth the work."
    solved = ccopf.Study(feeder=path, inverters="ieee1547", confidence=0.95, **QUICK).solve()
    assert solved.verdict.startswith("Leave the inverters") and not solved.setpoints["kvar"].any()


def voltages_after_the_work(path, plan, nodes):
    """The voltages that plain OpenDSS gives once the work list of taps and regulators is done."""
    commands = [unbroken.WIDE_BAND]
    for row in plan.work_list().itertuples():
        device, _, winding = row.device.partition(", winding ")
        commands.append(
            f"Edit {device} wdg={winding} tap={row.new.split()[1]}"
            if winding
            else f"Edit {device} vreg={row.new.split()[0]}"
        )
    return unbroken.run(path, commands="\n".join(commands), nodes=nodes)[0]


@pytest.mark.parametrize(
    ("twin", "taps"),
    [
        ("buses=[head mid]", {"supply": 1.025, "twin": 1.025}),
        ("buses=[head out] wdg=2 mintap=0.95 maxtap=1.05 numtaps=4", {"supply": 1.025, "twin": 0.975}),
    ],
)
def test_transformers_in_parallel_move_together(tmp_path, twin, taps):
    path = street(
        tmp_path, more=f"New Transformer.twin conns=[delta wye] kvs=[11 0.4] kvas=[200 200] xhl=4 {twin}"
    )
    plan = planned(path)
    assert plan.results["taps"].regulators["value"].to_dict() == taps
    assert plan.table.at["taps", "losses_kw"] < 1.1 * plan.table.at["today", "losses_kw"]
    assert voltages_after_the_work(path, plan, HOMES).max() < 1.05


def test_a_tap_that_breaks_another_place_brings_in_its_transformer(tmp_path):
    path = street(tmp_path, 1.0)
    text = path.read_text().replace("pu=1.0 bus1=head", "pu=1.0 bus1=grid")
    more = """New Transformer.sub buses=[grid head] kvs=[11 11] kvas=[5000 5000] xhl=1
Edit Transformer.supply wdg=1 mintap=1 maxtap=1 numtaps=1
Edit Transformer.other wdg=1 tap=0.975
Edit Line.cable length=0.62
"""
    path.write_text(text.replace("Set VoltageBases", f"{more}Set VoltageBases"))
    plan = planned(path)
    assert plan.recommended == "taps"
    assert set(plan.results["taps"].regulators.index) == {"sub", "other"}
    voltage_pu = voltages_after_the_work(path, plan, [*HOMES, "yard.1"])
    assert np.maximum(voltage_pu > 1.05, voltage_pu < 0.95).mean(axis=0).max() <= 0.05


def test_a_step_that_would_break_another_rule_says_which(run, tmp_path):
    street(
        tmp_path, 1.09, "Edit Transformer.supply wdg=1 mintap=1 maxtap=1.09 numtaps=1\nLine.cable.normamps=54"
    )
    done = run("plan master.dss --confidence none")
    assert done.exit_code == 3
    assert re.search(
        r"No taps step\. It would break the rule of loading .* at Line.cable, though", done.stdout
    )


def test_regulators_are_left_alone_where_a_tap_is_enough(tmp_path):
    shop = """New Transformer.shop buses=[end shop] kvs=[12.47 0.48] kvas=[500 500] xhl=5
~ wdg=1 tap=1.075 mintap=0.925 maxtap=1.075 numtaps=6
New Load.shop bus1=shop kv=0.48 kw=200 pf=0.9 yearly=use
BatchEdit PVSystem..* enabled=no
Set VoltageBases=[12.47 0.48]
CalcVoltageBases"""
    plan = planned(unbroken.feeder(tmp_path, shop))
    assert plan.recommended == "taps" and plan.work_list()["kind"].tolist() == ["tap"]


def test_a_set_voltage_far_from_the_right_one_is_corrected(tmp_path):
    path = unbroken.feeder(tmp_path, "BatchEdit RegControl..* vreg=110\nBatchEdit PVSystem..* enabled=no")
    plan = planned(path)
    assert plan.recommended == "regulators" and (plan.results["regulators"].regulators["value"] > 116).any()
    assert (voltages_after_the_work(path, plan, unbroken.NODES) < 0.95).mean(axis=0).max() <= 0.05


def test_an_inverter_with_a_negligible_kvar_is_left_off_the_work_list(tmp_path):
    roofs = "".join(
        f"New PVSystem.{name} bus1={bus} kv={kv} pmpp=9 kva=10 yearly=sun\n"
        for name, bus, kv in (("far", "home.1 phases=1", 0.231), ("near", "yard.1 phases=1", 0.231))
    )
    plan = planned(street(tmp_path, 1.0, f"{roofs}Edit Load.h2 kw=1 pf=0.95\nEdit Load.h1 pf=0.8"), moves=0)
    assert plan.work_list("inverters")["device"].tolist() == ["PVSystem.far"]


@pytest.mark.parametrize("setting", ["pf=0.9", "pf=-0.9", "model=4 kvar=3"])
def test_generators_that_become_inverters_keep_their_kvar_today(tmp_path, setting):
    roof = f"New Generator.roof bus1=home.2 phases=1 kv=0.231 kw=14 kva=16 yearly=sun vmaxpu=1.5 {setting}"
    path = street(tmp_path, 1.0, roof)
    today = planned(path, pv_generators="all", steps="taps", test_days=0).results["today"]
    voltage_pu, _ = unbroken.run(path, commands=unbroken.WIDE_BAND, nodes=HOMES)
    assert today.nodes.loc[HOMES, "in_max_pu"].tolist() == pytest.approx(voltage_pu.max(axis=0), abs=2e-4)


def test_a_generator_that_no_inverter_can_stand_for_is_named(tmp_path):
    roof = "New Generator.roof bus1=home.2 phases=1 kv=0.231 kw=9 kva=9 pf=0.9 yearly=sun"
    plan = planned(street(tmp_path, 1.0, roof), pv_generators="all", steps="taps")
    assert "do not rely on that yet" in plan.verdict and "Generator.roof (its peak kW and" in plan.verdict


def test_an_overload_of_today_is_not_called_compliance(tmp_path):
    plan = planned(street(tmp_path, 1.0, "Line.cable.normamps=35"))
    assert plan.table.at["today", "standing"] == "met, except today's overloads"
    assert plan.verdict.startswith("The feeder meets the limits today, except for the overloads")
    assert "Already overloaded today, and only required to get no worse: Line.cable" in plan.verdict
    rows = plan.results["today"].compliance.query("quantity == 'loading'").set_index("run")["holds"]
    assert rows.to_dict() == {"in": True, "out": True, "today": False}


def test_steps_before_the_inverters_keep_their_own_settings(tmp_path):
    path = filed.feeder(
        tmp_path, f"{filed.BOTH}\nEdit Vsource.source pu=1.015\n{TOO_HIGH}", unbroken.REGULATORS, 14
    )
    plan = planned(path, steps="regulators")
    assert plan.recommended == "regulators"
    assert plan.left_out["inverters"] == "The study's options exclude this step."
    curtailed = plan.table["curtailed_kwh_per_day"]
    assert curtailed["regulators"] < curtailed["today"] / 2
    work = plan.work_list()
    crew = "\n".join(f"Edit {row.device} vreg={row.new.split()[0]}" for row in work.itertuples())
    voltage_pu, _ = unbroken.run(path, commands=filed.WIDE_BAND + crew)
    mean_pu = plan.results["regulators"].nodes.loc[unbroken.NODES, "in_mean_pu"]
    assert mean_pu.tolist() == pytest.approx(voltage_pu.mean(axis=0), abs=4e-3)
    assert set(plan.results["regulators"].setpoints["today"]) == {"Volt-VAR (InvControl.c)"}


def test_the_held_out_days_do_not_influence_the_plan(tmp_path):
    study = ccopf.Study(feeder=street(tmp_path), **QUICK)
    study = study.replace(load=study.load_kw)
    first = study.plan(tmp_path / "first")
    load = study.load_kw
    load.loc[recount.times(first.results["today"], "out")] *= 4
    second = study.replace(load=load).plan(tmp_path / "second")
    assert second.recommended == "taps" and second.work_list().equals(first.work_list())
    assert not second.table.at["taps", "holds"]
    assert second.verdict.startswith("Do not deploy the settings of the taps step.")


def test_a_new_plan_replaces_the_old_one_and_nothing_else(tmp_path):
    planned(street(tmp_path))
    (tmp_path / "plan/notes.txt").write_text("mine")
    planned(street(tmp_path, 1.0))
    listed = json.loads((tmp_path / "plan/plan.json").read_text())["files"]
    found = {str(path.relative_to(tmp_path / "plan")) for path in (tmp_path / "plan").rglob("*")}
    assert found == {*listed, "notes.txt", "today"}
    (tmp_path / "plan/plan.json").unlink()
    with pytest.raises(ccopf.InputError, match="not ours to replace"):
        planned(street(tmp_path))


def test_the_command_takes_a_feeder_or_a_study_file(run, tmp_path):
    street(tmp_path)
    done = run("plan master.dss")
    assert done.exit_code == 0 and "step 3 of 5, taps" in done.stderr
    assert re.search(r"^taps +1 +met .* ← recommended$", done.stdout, re.MULTILINE)
    assert "curtailed" not in done.stdout
    settings = ccopf.Result.load("plan/taps").details["settings"]
    assert [settings[key] for key in ("confidence", "max_loading", "inverters")] == [0.95, 100, "ieee1547"]

    (tmp_path / "study.toml").write_text(
        'feeder = "master.dss"\nmethod = "tuning"\nout = "solved"\nv_max = 1.1\n'
    )
    done = run("plan study.toml --test-days 3 --confidence none --max-loading none")
    assert "the study's method is ignored" in done.stderr and "No change is needed" in done.stdout
    settings = ccopf.Result.load("plan/today").details["settings"]
    assert settings["confidence"] is settings["max_loading"] is None
    assert not (tmp_path / "solved").exists()
    assert "'regulators', 'taps'" in run("plan master.dss --steps capacitors").stderr


def test_if_no_step_meets_the_rules_the_cause_is_named(run, tmp_path):
    reversible = "BatchEdit RegControl..* reversible=yes revvreg=121 revband=2 revthreshold=20"
    unbroken.feeder(tmp_path, f"{reversible}\nBatchEdit PVSystem..* pmpp=1100 kva=1200")
    done = run("plan master.dss")
    assert done.exit_code == 3
    assert "\nNo step meets the limits.\n" in done.stdout and "--v-max" not in done.output
    assert re.search(r"voltage at most 1.05 pu .* is missed by [\d.]+ pu at end\.\d", done.stdout)
    assert "Reversible regulators run away in reverse flow" in done.stdout
    assert not pd.read_csv("plan/plan.csv")["recommended"].any()
