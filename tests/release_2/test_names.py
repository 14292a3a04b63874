"""The options and Python names that the second release's manual added."""

import json
from importlib import metadata
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import ccopf
import cosim

QUICK = "--samples 60 --v-min 0.85 --v-max 1.15 --baselines none --no-report --out new"
OPTIONS = {
    "validation.toml --regulators": {"regulators": True, "method": "direct", "controls": "active"},
    "validation.toml --no-regulators --inverters file": {"regulators": False, "method": "quantile"},
    "validation.toml --inverters ieee1547": {"inverters": "ieee1547", "method": "direct"},
    "validation.toml --mode kvar --per inverter": {"mode": "kvar", "per": "inverter"},
    "validation.toml --mode pf --per phase": {"mode": "pf", "per": "phase"},
    "validation.toml --mode watt_var --per feeder": {"mode": "watt_var", "per": "feeder"},
    "validation.toml --mode volt_var": {"mode": "volt_var", "method": "direct"},
    "validation.toml --gaps fill --time-label end": {"gaps": "fill", "time_label": "end"},
    "validation.toml --gaps drop --time-label start --no-share-meters": {"gaps": "drop"},
    "--feeder feeder.dss --load synthetic_load.csv --share-meters": {"share_meters": True},
    "--feeder street.dss --taps supply --test-days 1": {"taps": ["supply"], "method": "direct"},
    "--feeder street.dss --pv-generators all --test-days 1": {"pv_generators": ["all"]},
    "--feeder street.dss --nominal-volts 230 --test-days 1": {"nominal_volts": 230},
    "--example street --test-days 1": {"test_days": 1},
    "--example ieee13 --test-days 1": {"load_scale": 20},
    "initialised/study.toml": {"regulators": True, "inverters": "ieee1547", "confidence": 0.95},
    "initialised/study.toml --method tuning": {"regulators": False, "inverters": "file"},
}
DEFAULTS = {
    **{"mode": "kvar", "per": "inverter", "inverters": "file", "regulators": False, "taps": ()},
    **{"share_meters": False, "gaps": "drop", "pv_generators": ()},
    **dict.fromkeys(("start", "step", "time_label", "nominal_volts")),
}


def run(line):
    (entry,) = metadata.entry_points(group="console_scripts", name="ccopf")
    return CliRunner().invoke(entry.load(), line.split(), catch_exceptions=False)


@pytest.mark.parametrize("line", OPTIONS)
def test_solve_takes_every_option(stored, line):
    assert run(f"solve {line} {QUICK}").exit_code == 0
    settings = ccopf.Result.load("new").details["settings"]
    assert {key: settings[key] for key in OPTIONS[line]} == OPTIONS[line]


def test_the_new_settings_keep_their_defaults(stored):
    settings = ccopf.Study(feeder="feeder.dss").settings
    assert {key: getattr(settings, key) for key in DEFAULTS} == DEFAULTS


def test_check_reads_meter_files_with_and_without_a_feeder(stored):
    pd.read_csv("synthetic_load.csv").drop(columns="time").to_csv("undated.csv", index=False)
    read = json.loads(run("check --load undated.csv --start 2025-06-01 --step 1h --json").stdout)
    assert read["profiles"]["meters"]["load"]["times"] == 240
    files = {"load": "synthetic_load.csv", "pv": "synthetic_pv.csv", "map": "map.csv"}
    facts = ccopf.check_feeder("feeder.dss", **files)
    assert facts["profiles"]["devices"]["loads"]["meters"] == 3
    assert facts["limits_pu"] == [0.95, 1.05]
    assert json.loads(run("check street.dss --nominal-volts 230 --json").stdout)["base_volts"] == [230]


def test_init_writes_the_recommended_lines(stored):
    def recommended(folder):
        lines = Path(folder, "study.toml").read_text().splitlines()
        return {line for line in lines if line.endswith("# recommended")}

    assert run("init feeder.dss --out new").exit_code == 0
    assert recommended("new") >= recommended("initialised") > set()


def test_a_result_has_the_new_tables_and_brings_its_regulators_to_validate(stored):
    result = ccopf.Study("validation.toml", regulators=True, v_min=0.94, baselines=()).solve()
    assert list(result.regulators.columns) == ["setting", "was", "value"]
    assert "out_peak_pct" in result.loading
    assert result.plot("mean_day", Figure().subplots()).has_data()
    validated = ccopf.Study("validation.toml", baselines=()).validate(result)
    assert validated.regulators.equals(result.regulators)
    assert validated.details["settings"]["controls"] == "active"


def test_a_feeder_takes_nominal_volts(stored):
    feeder, rows = cosim.Feeder("street.dss", nominal_volts=230), pd.DataFrame(index=[0])
    ratio = (
        cosim.simulate(feeder, rows).voltage_pu / cosim.simulate(cosim.Feeder("street.dss"), rows).voltage_pu
    )
    assert ratio.to_numpy() == pytest.approx(416 / 3**0.5 / 230)
