"""What the release stored opens, plots and saves whole, and the paper's methods give what they gave."""

import json
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

import ccopf

RESULTS = {
    "plain": "solved",
    "periods": "solved",
    "infeasible": "infeasible",
    "added_pv": "solved",
    "validation": "solved",
}
TABLES = ("setpoints", "nodes", "buses", "branches", "time_of_day", "history", "samples")
PAPER_METHODS = json.loads((Path(__file__).parent / "stored" / "paper_methods.json").read_text())


def assert_holds(new, old):
    """Everything in `old` is in `new`, which may have more keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    else:
        assert new == old


@pytest.mark.parametrize("name", RESULTS)
def test_a_stored_result_opens_whole(stored, name):
    result, details = ccopf.Result.load(name), json.loads(Path(name, "result.json").read_text())
    assert result.status == RESULTS[name]
    assert result.synthetic == (name == "added_pv")
    assert_holds(result.details, {key: details[key] for key in details.keys() - {"files", "format"}})
    for table in TABLES:
        written = pd.read_csv(f"{name}/{table}.csv").drop(columns="data", errors="ignore")
        opened = getattr(result, table).reset_index()
        assert len(opened) == len(written)
        for column, values in written.items():
            if pd.api.types.is_numeric_dtype(values):
                assert opened[column].tolist() == pytest.approx(values.tolist(), nan_ok=True)
            elif column == "time":
                assert opened[column].tolist() == pd.to_datetime(values).tolist()
            else:
                assert opened[column].tolist() == values.tolist()
    judged = "out_of_sample" if details["out_of_sample"] else "in_sample"
    assert result.summary.at[judged, "vuf_total_pct"] == details[judged]["vuf_total_pct"]
    assert f"{details[judged]['vuf_worst_pct']:.2f}" in result.verdict


@pytest.mark.parametrize("name", RESULTS)
def test_a_stored_result_plots(stored, name):
    result = ccopf.Result.load(name)
    for kind in ("voltages", "setpoints", "feeder", "time_of_day", "convergence"):
        ax = Figure().subplots()
        assert result.plot(kind, ax) is ax
        assert ax.has_data() or ax.texts


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("name", RESULTS)
def test_a_stored_result_saves_whole(stored, name, in_place):
    details = json.loads(Path(name, "result.json").read_text())
    before = {file: Path(name, file).read_bytes() for file in details["files"]}
    result = ccopf.Result.load(name)
    folder = result.save() if in_place else result.save("copy")
    assert folder == Path(name if in_place else "copy")
    for file, content in before.items():
        saved = (folder / file).read_bytes()
        assert saved if file in ("report.html", "result.json") else saved == content, file
    assert ccopf.Result.load(folder).details == result.details


@pytest.mark.parametrize("name", ["plain", "periods", "infeasible", "added_pv", "initialised/study"])
def test_a_stored_study_solves_and_replaces_its_old_result(stored, name):
    result = ccopf.Study(f"{name}.toml", report=False).solve()
    assert result.status == RESULTS.get(name, "solved")
    assert ccopf.Result.load(result.save()).setpoints["kvar"].equals(result.setpoints["kvar"])


@pytest.mark.parametrize(
    ("name", "setpoints"), [("validation", "given_setpoints.csv"), ("validation", "validation/setpoints.csv")]
)
def test_stored_setpoints_validate_to_the_same_figures(stored, name, setpoints):
    old, new = ccopf.Result.load(name).summary, ccopf.Study(f"{name}.toml").validate(setpoints).summary
    for row in ("unity_pf", "out_of_sample"):
        assert new.loc[row, old.columns].tolist() == pytest.approx(old.loc[row].tolist(), abs=1e-4)


@pytest.mark.parametrize("name", ["plain", "periods", "infeasible", "added_pv"])
def test_the_setpoints_of_a_stored_result_validate(stored, name):
    result = ccopf.Study(f"{name}.toml", baselines=(), samples=50).validate(f"{name}/setpoints.csv")
    assert result.setpoints["kvar"].tolist() == ccopf.Result.load(name).setpoints["kvar"].tolist()


@pytest.mark.parametrize("case", PAPER_METHODS, ids=lambda case: f"{case['study']}-{case['options']}")
def test_the_papers_methods_give_the_same_setpoints(stored, case):
    path = case["study"] if case["study"].endswith(".toml") else ccopf.example(case["study"])
    result = ccopf.Study(path, **case["options"], baselines=()).solve()
    assert result.status == case["status"]
    largest = max(map(abs, case["kvar"]))
    assert result.setpoints["kvar"].tolist() == pytest.approx(case["kvar"], abs=1e-3 * largest)
    assert result.details["in_sample"]["vuf_total_pct"] == pytest.approx(case["vuf_total_pct"], rel=1e-4)
