"""Every command, option and exit code that the release's manual names."""

import json
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import ccopf

FILES = "--feeder feeder.dss --load synthetic_load.csv --pv synthetic_pv.csv"
QUICK = "--samples 60 --baselines none --no-report --out new"
OPTIONS = {
    f"{FILES} --map map.csv": {"feeder": "feeder.dss", "map": "map.csv", "pv": "synthetic_pv.csv"},
    f"{FILES} --in-order": {"in_order": True, "load": "synthetic_load.csv"},
    "plain.toml --load-scale 0.9 --pv-scale 0.8": {"load_scale": 0.9, "pv_scale": 0.8},
    "plain.toml --load-unit kWh --pv-unit W": {"load_unit": "kWh", "pv_unit": "W"},
    "plain.toml --load-unit Wh --pv-unit kW": {"load_unit": "Wh", "pv_unit": "kW"},
    "plain.toml --date-format year-first": {"date_format": "year-first"},
    "--feeder feeder.dss --homes h1,h2 --test-days 1": {"homes": ["h1", "h2"], "test_days": 1},
    "--feeder bare.dss --add-pv 0.5 --seed 3 --test-days 0": {"add_pv": 0.5, "seed": 3, "test_days": 0},
    "plain.toml --method quantile --eps-v 0.1 --eps-q 0.2": {"eps_v": 0.1, "eps_q": 0.2},
    "plain.toml --method tuning --no-capping": {"method": "tuning", "capping": False},
    "plain.toml --method direct --capping": {"method": "direct", "capping": True},
    "plain.toml --method direct --test-days 0": {"method": "direct", "test_days": 0},
    "plain.toml --method direct --controls frozen --joint": {"controls": "frozen", "joint": True},
    "plain.toml --method direct --solver pounce": {"solver": "pounce"},
    "plain.toml --v-min 0.9 --v-max 1.1 --monitor all": {"v_min": 0.9, "v_max": 1.1, "monitor": "all"},
    "plain.toml --monitor customers --exclude head,a": {"monitor": "customers", "exclude": ["head", "a"]},
    "periods.toml --confidence 0.6 --horizon-days 30": {"confidence": 0.6, "horizon_days": 30},
    "plain.toml --periods 2 --v-min 0.9 --jobs 2": {"periods": 2, "jobs": 2},
    "plain.toml --sampling days --controls active": {"sampling": "days", "controls": "active"},
    "plain.toml --sampling random --replay": {"sampling": "random", "samples": 60, "replay": True},
    "plain.toml --solver pounce": {"solver": "pounce", "report": False, "baselines": [], "out": "new"},
    "plain.toml --no-in-order --no-joint --no-replay": {"in_order": False, "joint": False, "replay": False},
    "--test-days 1": {"load_scale": 20, "pv_scale": 20},
}


def run(line):
    (entry,) = metadata.entry_points(group="console_scripts", name="ccopf")
    return CliRunner().invoke(entry.load(), line.split(), catch_exceptions=False)


@pytest.mark.parametrize("line", OPTIONS)
def test_solve_takes_every_option(stored, line):
    assert run(f"solve {line} {QUICK}").exit_code == 0
    settings = ccopf.Result.load("new").details["settings"]
    assert {key: settings[key] for key in OPTIONS[line]} == OPTIONS[line]


@pytest.mark.parametrize("name", ["plain", "periods", "infeasible", "added_pv", "validation"])
def test_a_new_result_has_every_file_column_and_key_of_the_release(stored, name):
    command = "validate --setpoints given_setpoints.csv" if name == "validation" else "solve"
    assert run(f"{command} {name}.toml --out new").exit_code == (3 if name == "infeasible" else 0)
    old, new = (json.loads(Path(folder, "result.json").read_text()) for folder in (name, "new"))

    def keys(value, path=()):
        inner = value.items() if isinstance(value, dict) else ()
        return {path}.union(*(keys(item, (*path, key)) for key, item in inner))

    assert keys(new) >= keys(old)
    for file in old["files"]:
        if not file.startswith(("replay/cosim_", "replay/data_")):  # these only serve run.dss
            assert Path("new", file).is_file(), file
            if file.endswith(".csv"):
                assert set(pd.read_csv(f"new/{file}").columns) >= set(pd.read_csv(f"{name}/{file}").columns)


def test_solve_and_validate_run_on_a_scheduler(stored):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", host="127.0.0.1",
        dashboard_address=None,
    ) as cluster:  # fmt: skip
        for command in ("solve", "solve --method direct", "validate --setpoints given_setpoints.csv"):
            assert run(f"{command} plain.toml {QUICK} --scheduler {cluster.scheduler_address}").exit_code == 0


def test_validate_takes_the_options_of_solve(stored):
    idle = "--method direct --confidence 0.9 --horizon-days 3 --test-days 1 --sampling days --samples 9"
    more = "--baselines unity_pf,deterministic,volt_var --controls active --report --out new"
    assert run(f"validate plain.toml --setpoints plain/setpoints.csv {idle} {more}").exit_code == 0
    details = ccopf.Result.load("new").details
    assert (details["command"], details["out_of_sample"]["samples"]) == ("validate", 240)
    assert list(details["baselines"]) == ["unity_pf", "deterministic", "volt_var"]


def test_check(stored):
    facts = json.loads(run("check feeder.dss --json").stdout)
    assert facts == ccopf.check_feeder("feeder.dss")
    counts = {"buses": 4, "nodes": 12, "three_phase_buses": 3, "loads": 3, "inverters": 3, "frequency_hz": 60}
    counts |= {"load_kw": 1000, "inverter_kva": 900, "dead_nodes": [], "warnings": [], "feeder": "feeder.dss"}
    assert {key: facts[key] for key in counts} == counts
    assert facts["elements"]["RegControl"] == 1
    assert facts["voltage_min_pu"] < facts["voltage_max_pu"]
    assert facts["voltage_min_node"] != facts["voltage_max_node"]
    assert facts["model_mismatch_pu"] < 1e-6 < facts["vuf_worst_pct"]
    assert run("check feeder.dss").exit_code == 0


def test_init(stored):
    assert run("init bare.dss --add-pv 0.5 --v-max 1.1").exit_code == 0
    assert run("init feeder.dss --out other").exit_code == 0
    assert ccopf.Study("study/study.toml").settings.v_max == 1.1
    assert Path("other/map.csv").read_text() == Path("initialised/map.csv").read_text()


def test_paper(stored):
    assert run("paper plain.toml --replications 1 --out cases --jobs 1").exit_code == 0
    assert Path("cases/index.html").is_file()
    tables = ccopf.Study("plain.toml", jobs=1).paper(out="cases", replications=1)
    assert {"case1_in_sample", "case2_solutions", "case3_out_of_sample"} <= set(tables)
    for name, table in tables.items():
        assert len(pd.read_csv(f"cases/{name}.csv")) == len(table)


@pytest.mark.parametrize("line", ["solve absent.toml", "solve plain.toml --eps-v 2", "check absent.dss"])
def test_bad_input_exits_2(stored, line):
    assert run(line).exit_code == 2


@pytest.mark.parametrize("flag", ["--help", "-h", "--version"])
def test_the_module_runs(flag):
    assert "ccopf" in subprocess.check_output([sys.executable, "-m", "ccopf", flag], text=True)
