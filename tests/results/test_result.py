import json
import resource
import signal
import sys
from pathlib import Path

import pandas as pd
import pytest
from studies import thinned

import ccopf
from ccopf import Result

TABLES = ("setpoints", "nodes", "buses", "branches", "time_of_day", "history", "samples", "summary")


def content(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def result(small):
    return small.replace(replay=True, baselines="unity_pf").solve()


@pytest.fixture(scope="module")
def coarse(small):
    """The same feeder, with a sample every half hour."""
    return thinned(small, every=30).replace(samples=120)


@pytest.fixture(scope="module")
def other(coarse):
    return coarse.solve()


@pytest.mark.parametrize("kind", ["solved", "schedule", "infeasible", "in sample only", "validated"])
def test_load_gives_back_what_save_wrote(coarse, result, tmp_path, kind):
    options = {
        "schedule": {"periods": 2},
        "infeasible": {"v_max": 1.03},
        "in sample only": {"test_days": 0},
    }
    if kind == "validated":
        result = coarse.validate(result.setpoints)
    elif kind in options:
        result = coarse.replace(**options[kind]).solve()
    assert (result.status == "infeasible") == (kind == "infeasible")
    loaded = Result.load(result.save(tmp_path / "first"))
    assert loaded.details == result.details
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name), check_exact=True)
    assert content(loaded.save(tmp_path / "second")) == content(tmp_path / "first")


def test_the_folder_holds_what_the_manual_says(result, tmp_path):
    stored = json.loads((result.save(tmp_path) / "result.json").read_text())
    assert (stored["format"], stored["status"]) == (1, "solved")
    assert sorted(stored["vuf_buses"]) == ["632", "633", "634", "670", "671", "675", "680", "692"]
    assert {file["name"] for file in stored["inputs"]} == {"houses.dss", "ieee13.dss", "coordinates.csv"}
    assert stored["baselines"]["unity_pf"].keys() == stored["out_of_sample"].keys()
    assert (tmp_path / "setpoints.csv").read_text().startswith("inverter,kvar,")
    assert pd.read_csv(tmp_path / "samples.csv")["set"].value_counts().to_dict() == {"out": 2880, "in": 600}
    for name in (
        "setpoints.csv",
        "nodes.csv",
        "setpoints.dss",
        "controls.dss",
        "result.json",
        "replay/run.dss",
    ):
        assert "synthetic" in (tmp_path / name).read_text()


def test_a_new_result_replaces_the_old_and_leaves_other_files(result, other, tmp_path):
    result.save(tmp_path / "out")
    (tmp_path / "out" / "notes.txt").write_text("mine")
    (tmp_path / "out" / "replay" / "mine.csv").write_text("mine")
    mine = {Path("notes.txt"): b"mine", Path("replay"): False, Path("replay/mine.csv"): b"mine"}
    assert content(other.save(tmp_path / "out")) == content(other.save(tmp_path / "fresh")) | mine


def test_a_users_file_with_one_of_our_names_is_not_replaced(result, tmp_path):
    (tmp_path / "nodes.csv").write_text("mine")
    with pytest.raises(ccopf.InputError, match=r"nodes\.csv, which is not ours"):
        result.save(tmp_path)
    assert content(tmp_path) == {Path("nodes.csv"): b"mine"}


def test_a_stored_list_of_files_cannot_reach_outside_the_folder(result, tmp_path):
    path = result.save(tmp_path / "out") / "result.json"
    (tmp_path / "outside.dss").write_text("mine")
    stored = json.loads(path.read_text())
    path.write_text(json.dumps(stored | {"files": [*stored["files"], "../outside.dss"]}))
    Result.load(tmp_path / "out").save(tmp_path / "out")
    assert (tmp_path / "outside.dss").read_text() == "mine"


def test_running_out_of_room_leaves_the_earlier_result(result, other, tmp_path):
    before, limits = content(other.save(tmp_path)), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(ccopf.InputError, match="what it held is unchanged"):
            result.save(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert content(tmp_path) == before


@pytest.mark.parametrize("renames", [1, 8, 15, 40])
def test_an_interruption_between_renames_leaves_the_earlier_result(result, other, tmp_path, renames):
    before, seen = content(other.save(tmp_path)), []

    def interrupt(frame, event, function):
        if (
            event == "c_return"
            and getattr(function, "__module__", "") == "posix"
            and function.__name__ == "replace"
        ):
            seen.append(function)
            if len(seen) == renames:
                raise KeyboardInterrupt

    sys.setprofile(interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            result.save(tmp_path)
    finally:
        sys.setprofile(None)
    assert content(tmp_path) == before


def test_a_folder_that_cannot_be_loaded_says_why(result, tmp_path):
    with pytest.raises(ccopf.InputError, match=r"result\.json: cannot read"):
        Result.load(tmp_path)
    path = result.save(tmp_path) / "result.json"
    path.write_text(path.read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(ccopf.InputError, match="newer ccopf"):
        Result.load(tmp_path)
