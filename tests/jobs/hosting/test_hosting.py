"""What a hosting study adds, refuses, says and writes."""

import html
import json
import logging
import re

import hosted
import interrupted
import numpy as np
import pandas as pd
import pytest
import unbroken
from click.testing import CliRunner
from matplotlib.figure import Figure

import ccopf
from ccopf.cli import main

QUICK = ["--v-min=0.9", "--v-max=1.055", "--max-loading=none", "--steps=regulators", "--no-report"]


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """One of its homes and its last pole have names that are not to be taken for markup or a formula."""
    path = hosted.street(tmp_path_factory.mktemp("street"))
    path.write_text(path.read_text().replace("Load.h11", "Load.@h11").replace("p5", "<b>p5"))
    return path.parent / "hosting", hosted.hosting(path, v_max=1.055, at="all", placements=3, report=True)


def test_those_without_pv_come_first_and_then_everyone_twice(street):
    _, found = street
    orders = [rows["load"].tolist() for _, rows in found.placements.groupby("placement")]
    homes = set(orders[0])
    assert len(homes) == 15
    for order in orders:
        assert sorted(order[:14]) == sorted(homes - {"h31"})
        assert sorted(order[14:29]) == sorted(order[29:]) == sorted(homes)
    assert len(set(map(tuple, orders))) == 3


def test_new_pv_follows_the_studys_own_sun(street):
    _, found = street
    np.testing.assert_allclose(found.sun, unbroken.shapes(hosted.DAYS)["sun"], atol=1e-6)
    assert not found.synthetic


def test_the_first_sentence_can_be_quoted(street):
    _, found = street
    today, chosen = found.capacity.groupby("settings")["kw"].median()[["today", "chosen"]]
    assert found.verdict.splitlines()[0] == (
        f"This feeder takes {today:g} kW more rooftop PV within its limits with today’s settings, "
        f"and {chosen:g} kW with the chosen settings (the median of 3 random placements)."
    )
    assert "With a confidence of 95 %, at least 36 % of all possible placements" in found.verdict  # 0.05^⅓
    assert "No rating was checked" in found.verdict


def test_the_folder_and_its_report(street):
    folder, found = street
    listed = json.loads((folder / "hosting.json").read_text())["files"]
    assert sorted(listed) == sorted(
        p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file()
    )
    assert pd.read_csv(folder / "sites.csv")["bus"].tolist() == ["p0", "p1", "p2", "p3", "p4", "<b>p5"]
    assert "'@h11" in set(pd.read_csv(folder / "placements.csv")["load"])
    page = (folder / "report.html").read_text()
    assert html.unescape(re.search("<h2>(.*?)</h2>", page)[1]) == found.verdict.splitlines()[0]
    assert page.count("<img") == 3
    assert "<b>" not in page


def test_the_chosen_settings_are_a_result_that_does_not_say_to_deploy(street):
    folder, found = street
    stored = ccopf.Result.load(folder / "chosen")
    assert stored.verdict == found.chosen.verdict
    assert stored.verdict.startswith("Do not deploy")
    assert stored.details["audit"]["agrees"]


def test_the_plot_falls_at_each_capacity(street):
    _, found = street
    kw, share = found.plot(ax=Figure().subplots()).lines[0].get_data()
    assert list(kw[1:4]) == sorted(found.capacity["kw"][:3])
    assert list(share[:4]) == pytest.approx([100, 200 / 3, 100 / 3, 0])
    with pytest.raises(ccopf.InputError, match="sites"):
        found.plot("site")


def test_with_no_pv_today_the_sun_is_synthetic_and_called_so(tmp_path):
    found = hosted.hosting(
        hosted.street(tmp_path, has_pv=False), v_max=1.055, steps="regulators", system_kw=5
    )
    assert found.verdict.startswith("On synthetic PV profiles, this feeder takes")
    assert set(pd.read_csv(tmp_path / "hosting/capacity.csv")["data"]) == {"synthetic"}
    assert (found.capacity["kw"] == 5 * found.capacity["systems"]).all()


def test_a_feeder_that_takes_it_all_takes_at_least_that(tmp_path):
    found = hosted.hosting(hosted.street(tmp_path), system_kw=0.5)
    assert found.capacity["quantity"].tolist() == ["none"] * 3
    assert "takes at least 22 kW more" in found.verdict


def test_what_is_overloaded_today_is_named_and_may_get_no_worse(tmp_path):
    path = hosted.street(tmp_path, "Line.s5.normamps=5")
    found = hosted.hosting(path, max_loading=100, placements=0, at="p5")
    assert "Already overloaded today, and only required to get no worse: Line.s5" in found.verdict
    assert found.sites.loc["p5", ["where", "rule"]].tolist() == [
        "Line.s5",
        "an overload no worse than today’s",
    ]
    assert 0 < found.sites.at["p5", "kw"] < 15


@pytest.mark.parametrize(
    ("more", "options", "message"),
    [
        ("", ["--at=p1,p55"], "has no bus p55 .*p5"),
        ("", ["--at=all,p55"], "has no bus p55"),
        ("", ["--at=p1.2"], "write 'p1.2' as 'p1'"),
        ("Open Line.s5 1", ["--at=p5"], "no source reaches bus 'p5'"),
        ("BatchEdit Load..* enabled=no", [], "has no customers"),
        ("", ["--placements=0"], "nothing to find"),
        ("", ["--system-kw=0"], "system_kw"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(tmp_path, more, options, message):
    line = ["hosting", str(hosted.street(tmp_path, more)), *options, f"--out={tmp_path / 'out'}"]
    run = CliRunner().invoke(main, line)
    assert run.exit_code == 2
    assert re.search(message, run.stderr)
    assert not (tmp_path / "out").exists()


def test_progress_names_each_placement_and_plant(tmp_path, caplog):
    path = hosted.street(tmp_path)
    with caplog.at_level(logging.DEBUG, "ccopf"):
        hosted.hosting(path, steps="regulators", placements=2, system_kw=500, at="p4,p5")
    assert re.search(r"today, placement 2 of 2, about \d+ s left", caplog.text)
    assert "plant 2 of 2" in caplog.text


def test_threads_and_dask_give_the_same(tmp_path):
    distributed = pytest.importorskip("distributed")
    path = hosted.valley(tmp_path)
    options = {"v_max": 1.05, "steps": "taps", "placements": 2, "system_kw": 1500, "at": "ridge"}
    alone = hosted.hosting(path, **options)
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        on_dask = hosted.hosting(path, **options, scheduler=cluster.scheduler_address)
        # Each search is a task: two kinds of settings on the placements seen and reported, and the plant.
        assert cluster.scheduler.n_tasks >= 2 * (2 + 2) + 1
    assert alone.capacity["kw"].any()
    for other in (on_dask, hosted.hosting(path, **options, jobs=2)):
        pd.testing.assert_frame_equal(other.capacity, alone.capacity, check_exact=True)
        pd.testing.assert_frame_equal(other.sites, alone.sites, check_exact=True)


def test_ctrl_c_keeps_the_earlier_result(tmp_path):
    line = ["hosting", str(hosted.street(tmp_path)), *QUICK, f"--out={tmp_path / 'out'}"]
    earlier = CliRunner().invoke(main, [*line, "--at=p5", "--placements=0"])
    assert "one plant at bus p5 can be" in earlier.stdout
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    interrupted.assert_ctrl_c_stops("-m", "ccopf", *line, "--placements=500", once_it_says="placement")
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before
