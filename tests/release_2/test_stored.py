"""What the second release stored opens, plots, saves and validates whole."""

import json
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

import ccopf

SOLVED = ["volt_var", "watt_var", "pf", "taps"]
RESULTS = [*SOLVED, "validation"]
TABLES = ("setpoints", "nodes", "buses", "branches", "time_of_day", "history", "regulators", "loading")


def details_of(folder):
    return json.loads(Path(folder, "result.json").read_text())


def leaves(value, path=()):
    if not isinstance(value, dict):
        return {path: value}
    return {at: leaf for key, item in value.items() for at, leaf in leaves(item, (*path, key)).items()}


@pytest.mark.parametrize("name", RESULTS)
def test_a_stored_result_opens_whole(stored, name):
    result, details = ccopf.Result.load(name), details_of(name)
    opened = leaves(result.details)
    for path, value in leaves(details).items():
        assert path[0] in ("files", "format") or opened[path] == value, path
    for table in (table for table in TABLES if f"{table}.csv" in details["files"]):
        written = pd.read_csv(f"{name}/{table}.csv").drop(columns="data", errors="ignore")
        for column, values in written.items():
            read = getattr(result, table).reset_index()[column].tolist()
            assert read == pytest.approx(values.tolist(), nan_ok=True), (table, column)
    assert f"{details['out_of_sample']['vuf_worst_pct']:.2f}" in result.verdict


@pytest.mark.parametrize("name", RESULTS)
def test_a_stored_result_plots_and_saves_whole(stored, name):
    result = ccopf.Result.load(name)
    for kind in ("voltages", "setpoints", "feeder", "time_of_day", "convergence", "mean_day"):
        ax = Figure().subplots()
        assert result.plot(kind, ax) is ax
    folder = result.save("copy")
    for file in details_of(name)["files"]:
        saved = (folder / file).read_bytes()
        assert saved if file in ("report.html", "result.json") else saved == Path(name, file).read_bytes(), (
            file
        )
    assert ccopf.Result.load(folder).details == result.details


@pytest.mark.parametrize("name", RESULTS)
def test_a_new_result_replaces_the_old_and_has_its_files_columns_and_keys(stored, name):
    old = details_of(name)
    # The replay's shapes and data files only serve its run.dss.
    files = [file for file in old["files"] if not file.startswith(("replay/cosim_", "replay/data_"))]
    tables = {file: pd.read_csv(f"{name}/{file}") for file in files if file.endswith(".csv")}
    study = ccopf.Study(f"{name}.toml")
    (study.validate("volt_var") if name == "validation" else study.solve()).save()
    new = details_of(name)
    assert new["status"] == old["status"]
    assert leaves(new).keys() >= leaves(old).keys()
    assert set(new["files"]) >= set(files)
    for file, table in tables.items():
        written = pd.read_csv(f"{name}/{file}")
        assert set(written.columns) >= set(table.columns), file
        if file.startswith("der_settings"):
            assert set(written["PARAMETER"]) >= set(table["PARAMETER"])


@pytest.mark.parametrize("name", SOLVED)
def test_a_stored_folder_validates_with_its_settings(stored, name):
    old, study = ccopf.Result.load(name), "taps.toml" if name == "taps" else "validation.toml"
    new = ccopf.Study(study, baselines=()).validate(name)
    settings = list(old.setpoints.columns[: old.setpoints.columns.get_loc("bus")])
    assert new.setpoints[settings].equals(old.setpoints[settings])
    assert new.regulators["value"].equals(old.regulators["value"])
    for key in ("controls", "inverters", "mode"):
        assert new.details["settings"][key] == old.details["settings"][key]


def test_the_initialised_study_solves_as_recommended(stored):
    settings = ccopf.Study("initialised/study.toml", baselines=()).solve().details["settings"]
    recommended = {"method": "direct", "regulators": True, "inverters": "ieee1547", "confidence": 0.95}
    assert {key: settings[key] for key in recommended} == recommended
