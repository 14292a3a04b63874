import json
import re

import pandas as pd
import plain
import pytest
from click.testing import CliRunner

import ccopf
from ccopf.cli import main
from ccopf.settings import Settings

QUICK = "--step 30min --samples 100 --test-days 1 --baselines unity_pf --jobs 1"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line, *more: CliRunner().invoke(
        main, [*line.split(), *map(str, more)], catch_exceptions=False
    )


def test_solve_then_validate(run, tmp_path):
    solved = run(f"solve {QUICK} --no-report")
    assert solved.exit_code == 0
    assert "iteration 1" in solved.stderr
    figures = ccopf.Result.load("results").details["in_sample"]
    assert re.search(rf"these settings, days seen .* {figures['vuf_total_pct']:.2f}\n", solved.stdout)
    assert "synthetic" in solved.stdout
    checked = run(f"validate --setpoints results/setpoints.csv --out checked --no-report {QUICK}")
    assert checked.exit_code == 0
    assert "--samples has no effect on validate" in checked.stderr
    assert ccopf.Result.load("checked").details["out_of_sample"]["samples"] == 25 * 48
    assert not (tmp_path / "checked" / "report.html").exists()


def test_broken_limits_on_held_out_days_are_said_plainly(run):
    output = run("solve --step 30min --baselines none --no-report").stdout
    assert "The limits were NOT met on the 5 held-out days of synthetic data:" in output
    assert "\n\nDo not deploy these settings. Run again with --confidence 0.95\n" in output


def test_limits_out_of_reach_exit_3_and_the_advice_works(run):
    failed = run(f"solve {QUICK} --no-report --v-min 0.99 --v-max 1.03")
    assert failed.exit_code == 3
    assert ccopf.Result.load("results").status == "infeasible"
    advice = [re.search(r"Run again with (.*)", failed.stdout)[1]]
    advice += re.search(r"can also be met with: (.*)", failed.stderr)[1].split(" or ")
    assert failed.output.count(advice[0]) == 1
    assert advice[0].startswith("--method direct --regulators") and advice[1].startswith("--v-min")
    for options in advice:
        assert run(f"solve {QUICK} --no-report --v-min 0.99 --v-max 1.03 {options}").exit_code == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve absent.toml", "absent.toml does not exist"),
        ("solve tiny.dss", "give it as --feeder"),
        ("solve --feeder absent.dss", "absent.dss"),
        ("solve --feeder tiny.dss", "tiny.dss, line 9: OpenDSS says"),
        ("solve --load absent.csv", "absent.csv"),
        ("solve --load inf.csv", "row 3, column 'h01'"),
        ("solve --load unknown.csv", "unknown.csv: no column names a Load of the feeder: 'house'"),
        ("solve --eps-v 1.5", "--eps-v"),
        ("solve --eps-q 0", "--eps-q"),
        ("solve --method best", "'quantile', 'tuning' or 'direct'"),
        ("solve --out inf.csv/results", "is a file, not a folder"),
        ("validate --setpoints absent.csv", "absent.csv"),
        ("check absent.dss", "absent.dss"),
    ],
)
def test_bad_input_exits_2_and_names_the_place(run, tmp_path, line, message):
    plain.tiny(tmp_path, "New Line.x lenght=1")
    (tmp_path / "inf.csv").write_text("time,h01\n2025-01-01 00:00,1\n2025-01-01 00:01,inf\n")
    (tmp_path / "unknown.csv").write_text("time,house\n2025-01-01 00:00,1\n2025-01-01 00:01,1\n")
    outcome = run(line)
    assert outcome.exit_code == 2
    assert message in outcome.stderr
    assert "iteration" not in outcome.stderr
    assert not (tmp_path / "results").exists()


def test_check_shows_facts_and_mistakes(run):
    path = plain.CASES / "dead_section.dss"
    facts = json.loads(run("check --json", path).stdout)
    assert (facts["loads"], facts["load_kw"], facts["inverters"]) == (1, 500, 1)
    solved = plain.per_unit(plain.engine(path, commands=plain.WIDE_BAND))
    assert facts["voltage_min_pu"] == pytest.approx(solved[facts["voltage_min_node"]])
    assert "warning: These nodes are dead" in run("check", path).stdout


def test_check_says_when_a_feeder_cannot_carry_its_load(run, tmp_path):
    outcome = run("check", plain.tiny(tmp_path, "Load.town.kw=1e6"))
    assert outcome.exit_code == 2
    assert "Loads " in outcome.stdout and "cannot carry its mean load" in outcome.stderr


def test_init_writes_a_study_that_runs_and_never_overwrites_it(run, tmp_path):
    assert run("init --add-pv 0.4 --v-max 1.1 --exclude 680,684", plain.IEEE13 / "ieee13.dss").exit_code == 0
    assert run(f"solve study/study.toml {QUICK} --no-report").exit_code == 0
    assert len(ccopf.Result.load("results").setpoints) == 6
    assert run("init", plain.IEEE13 / "houses.dss").exit_code == 2
    path = tmp_path / "study" / "study.toml"
    path.write_text(re.sub(r"^# (?=\w+ = (?!.*\.$))", "", path.read_text(), flags=re.MULTILINE))
    assert ccopf.Study(path, standard="none").settings.model_fields_set == set(Settings.model_fields)


def test_a_bundled_study_is_reached_by_name(run):
    assert run(f"solve --example street {QUICK} --no-report").exit_code == 0
    assert ccopf.Result.load("results").details["settings"]["feeder"].endswith("street.dss")
    assert "no bundled study 'stret'" in run("validate --example stret --setpoints results").stderr
    assert "not both" in run("solve study.toml --example street").stderr


def test_check_says_what_devices_follow_and_the_limits_in_volts(run):
    shown = run("check --nominal-volts 240", ccopf.example("street").with_name("street.dss")).stdout
    assert "228.0 to 252.0 V where 1 pu is 240.0 V" in shown
    assert "loads: 40 with a synthetic profile" in shown


def table_in(output, first_row):
    """The lines of the table that has a row which starts with these words."""
    (table,) = [part for part in output.split("\n\n") if re.search(f"^{first_row}", part, re.MULTILINE)]
    return table.splitlines()


def test_a_plan_takes_a_horizon_and_its_table_is_narrow_and_has_no_empty_column(run):
    output = run("plan --step 1h --steps regulators --horizon-days 3 --no-report --jobs 1").stdout
    settings = ccopf.Result.load("plan/regulators").details["settings"]
    assert (settings["confidence"], settings["horizon_days"]) == (0.95, 3)
    *heading, today, regulators = lines = table_in(output, "today ")
    written = pd.read_csv("plan/plan.csv", index_col="step")
    assert f"broken {100 * written.at['today', 'share_broken']:.1f} % of the time" in today
    figures = written.loc["regulators", ["vuf_worst_pct", "vuf_total_pct", "losses_kw"]]
    assert re.findall(r"\d+\.\d+", regulators) == [f"{figure:.2f}" for figure in figures]
    assert "curtailed" not in heading[0] and max(map(len, lines)) <= 100
    assert "give confidence too" in run("plan --step 1h --horizon-days 3 --confidence none").stderr


def test_a_column_of_settings_that_are_all_zero_is_named_and_not_shown(run, tmp_path):
    rows = "".join(f"h{i:02},0.2,0.5,1,0,0,-0.3\n" for i in range(1, 16))
    (tmp_path / "curves.csv").write_text(f"inverter,p1,p2,p3,q1,q2,q3\n{rows}")
    lines = table_in(
        run("validate --setpoints curves.csv --step 1h --baselines none --no-report").stdout, "h01"
    )
    (heading,) = [line for line in lines if line.startswith("inverter")]
    assert heading.split()[:6] == ["inverter", "bus", "p1", "p2", "p3", "q3"]
    assert lines[-1] == "These are 0 for every inverter: q1, q2."
