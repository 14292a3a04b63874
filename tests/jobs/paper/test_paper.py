import io
import logging
import re
import shutil

import pandas as pd
import pytest
from matplotlib.text import Text

from ccopf import InputError, Study
from ccopf.evaluation.figures import KINDS
from ccopf.jobs.paper.cases import Case
from ccopf.jobs.paper.figures.catalogue import FIGURES, draw
from ccopf.jobs.paper.figures.common import FigureContent
from ccopf.jobs.paper.page import render
from ccopf.jobs.paper.paper import FILES, TABLES
from ccopf.jobs.paper.replication import CaseTask, replicate
from ccopf.jobs.paper.solves import solve_all
from ccopf.jobs.paper.store import Store
from ccopf.jobs.paper.tables import case_tables
from ccopf.results.report.selection import MOST_SHOWN


def _words(figure):
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def test_every_file_is_written_and_linked_and_other_files_stay(finished):
    assert {path.name for path in finished.out.iterdir()} == {*FILES, "replications", "mine.txt"}
    assert (finished.out / "mine.txt").read_text() == "mine"
    page = (finished.out / "index.html").read_text("utf-8")
    assert set(re.findall(r'(?:href|src)="([^"]*)"', page)) == set(FILES) - {"index.html"}
    for name in FIGURES:
        assert (finished.out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (finished.out / f"{name}.pdf").read_bytes().startswith(b"%PDF")


def test_synthetic_data_are_named_everywhere(finished, studies_of):
    assert set(finished.tables) == set(TABLES)
    for name in TABLES:
        assert set(pd.read_csv(finished.out / f"{name}.csv")["data"]) == {"synthetic"}
    page = (finished.out / "index.html").read_text("utf-8")
    assert all("synthetic" in caption for caption in re.findall("<caption>.*", page))
    content = FigureContent(finished.tables, studies_of(finished.study).settings, [])
    assert "synthetic" in _words(draw("data_day", content, synthetic=True))
    assert "synthetic" not in _words(draw("data_day", content, synthetic=False))


def test_the_page_counts_the_solves_that_meet_the_limits_on_the_held_out_days(finished, lane, studies_of):
    assert "<p>26 met them on the held-out days" in (finished.out / "index.html").read_text("utf-8")
    load = pd.read_csv(lane.with_name("load.csv"), index_col="time", parse_dates=True)
    load.loc[CaseTask.of(studies_of(lane), Case()).held_out.index] *= 3
    studies = studies_of(lane, load=load)
    case, record = replicate(CaseTask.of(studies, Case()))
    assert record["out_of_sample"]["v_lower"] > 0.05
    page = render(studies, {case: record}, finished.tables, []).decode()
    assert "1 of 1 solves met the limits in sample" in page
    assert "<p>0 met them on the held-out days" in page


def test_case_one_gives_mean_and_range_of_solves_that_meet_eps(finished):
    runs, summary = finished.tables["case1_replications"], finished.tables["case1_vuf"]
    assert len(runs) == 2 * 2 * 3 * 2
    assert set(runs["samples"]) == {48, 96, 192}
    assert set(runs["status"]) == {"solved"}
    assert (runs[[f"in_{kind}" for kind in KINDS]] <= 0.05).all(axis=None)
    assert runs["iterations"].max() > 1
    change = 100 * (runs["out_vuf_total_pct"] / runs["in_vuf_total_pct"] - 1)[-2:]
    last = summary.iloc[-1]
    assert list(last[["method", "sampling", "days", "solved"]]) == ["tuning", "random", 4, 2]
    assert list(last.filter(like="vuf_change")) == pytest.approx([change.mean(), change.min(), change.max()])


def test_the_single_solves_are_those_of_the_solve_command(finished):
    result = Study(finished.study, samples=96, eps_q=0.15, baselines=()).solve()
    tables, case = finished.tables, "capping, eps_q 0.15"
    kvar = tables["case3_inverter_margins"].set_index("case").loc[case, "kvar"]
    assert list(kvar) == list(result.setpoints["kvar"])
    boxes = tables["case3_boxes"].set_index(["case", "set", "quantity"]).sort_index()
    for prefix, name in (("in", "in_sample"), ("out", "out_of_sample")):
        row = tables[f"case3_{name}"].set_index("case").loc[case]
        assert all(row[key] == result.details[name][key] for key in (*KINDS, "vuf_total_pct"))
        box = boxes.loc[case, name, "voltage_pu"].set_index("name").loc[result.nodes.index]
        for end in ("min", "max"):
            assert list(box[end]) == pytest.approx(list(result.nodes[f"{prefix}_{end}_pu"]), abs=1e-12)


def test_only_uncapped_inverters_pass_their_rating(finished):
    uncapped, capped = (
        finished.tables[f"{study}_boxes"].query("quantity == 'apparent_power_pct'")["max"].max()
        for study in ("case2", "case3")
    )
    assert uncapped > 100.1
    assert capped == pytest.approx(100)


def test_methods_share_their_draws_and_replications_their_held_out_days(lane, studies_of):
    studies = studies_of(lane)
    first, tuned, second = (
        CaseTask.of(studies, case) for case in (Case(), Case("tuning"), Case(replication=2))
    )
    assert first.inputs.samples.index.equals(tuned.inputs.samples.index)
    assert not first.inputs.samples.index.equals(second.inputs.samples.index)
    assert all(
        CaseTask.of(studies, case).held_out.index.equals(first.held_out.index) for case in studies.cases
    )


def test_settings_that_the_paper_fixes_are_replaced_with_a_note(lane, studies_of, caplog):
    studies = studies_of(lane, method="direct", confidence=0.9, periods=2, eps_v=0.1)
    assert "ignored: method, confidence, periods." in caplog.text
    used = studies.variant(Case())
    assert (used.method, used.confidence, used.periods, used.capping) == ("quantile", None, 1, False)
    assert used.eps_v == 0.1


@pytest.mark.parametrize(
    ("options", "replications", "message"),
    [
        ({"test_days": 7}, 1, "need 4 whole days .* only 3 are left"),
        ({"test_days": 0}, 1, "none is held out"),
        ({"solver": "absent"}, 1, "cannot find 'absent'"),
        ({"exclude": "z"}, 1, "has no bus z"),
        ({}, 0, "replications must be"),
    ],
)
def test_a_bad_study_is_refused_before_any_solve(lane, tmp_path, options, replications, message):
    with pytest.raises(InputError, match=message):
        Study(lane, **options).paper(tmp_path / "out", replications=replications)
    assert not (tmp_path / "out").exists()


def test_someone_elses_page_is_not_replaced(lane, tmp_path):
    (tmp_path / "index.html").write_text("mine")
    with pytest.raises(InputError, match=r"holds index\.html, which"):
        Study(lane).paper(tmp_path)
    with pytest.raises(InputError, match="is a file"):
        Study(lane).paper(tmp_path / "index.html")
    assert (tmp_path / "index.html").read_text() == "mine"
    assert not (tmp_path / "replications").exists()


def test_an_earlier_runs_files_are_replaced(finished, studies_of, tmp_path):
    out = shutil.copytree(finished.out, tmp_path / "out")
    Store(out, studies_of(finished.study, seed=1), FILES).publish({"index.html": b"new"})
    assert (out / "index.html").read_bytes() == b"new"


def test_damaged_solves_are_redone_with_one_log_line_each(finished, studies_of, tmp_path, caplog):
    out = shutil.copytree(finished.out, tmp_path / "out")
    cut, edited, swapped, other = sorted(out.glob("replications/*/*.json"))[:4]
    cut.write_bytes(cut.read_bytes()[:50])
    edited.write_text(edited.read_text().replace('"solved"', '"infeasible"'))
    swapped.write_bytes(other.read_bytes())
    studies = studies_of(finished.study)
    with caplog.at_level(logging.INFO, "ccopf"):
        records = solve_all(studies, Store(out, studies, ()), 1, None)
    for name, table in case_tables(studies, records).items():
        expected = finished.tables[name].drop(columns="data")
        pd.testing.assert_frame_equal(table, expected, check_exact=True, obj=name)
    assert caplog.messages[0] == "resuming: 23 of 26 solves are finished already"
    assert len(caplog.messages) == 2 + 3


def test_solves_are_reused_only_by_the_same_study(finished, lane, studies_of):
    def reused(**options):
        return Store(finished.out, studies_of(lane, 1, **options), FILES).load(Case()) is not None

    assert reused(jobs=2)
    assert not any(reused(**change) for change in ({"seed": 1}, {"v_max": 1.06}, {"load_scale": 1.01}))
    feeder = lane.with_name("lane.dss")
    feeder.write_text(feeder.read_text().replace("r1=0.03", "r1=0.031"))
    assert not reused()


def test_infeasible_and_failed_solves_are_shown(lane, studies_of, tmp_path):
    # Limits that no draw can meet, and a day whose load the feeder cannot carry.
    load = pd.read_csv(lane.with_name("load.csv"), index_col="time", parse_dates=True)
    day = CaseTask.of(studies_of(lane), Case(sampling="days", days=1)).inputs.samples.index
    load.loc[day, "h3"] = 130
    studies = studies_of(lane, 1, load=load, v_min=0.999, v_max=1.001, eps_v=0.2)
    store = Store(tmp_path / "out", studies, ())
    records = solve_all(studies, store, 1, None)
    tables = case_tables(studies, records)

    runs = tables["case1_replications"].set_index(["method", "sampling", "days"]).sort_index()
    assert len(runs) == 12
    failed, infeasible = runs.loc["quantile", "days", 1], runs.loc["quantile", "random", 2]
    assert (failed["status"], infeasible["status"]) == ("failed", "infeasible")
    assert failed["reason"] and pd.isna(failed["in_v_lower"]) and infeasible["in_v_lower"] > 0.2
    assert store.load(Case(sampling="days", days=1)) is None
    assert tables["case1_in_sample"][["solved", "failed"]].iloc[0].tolist() == [0, 1]

    content = FigureContent(tables, studies.settings, [])
    words = _words(draw("case1_in_sample", content, False))
    assert all(word in words for word in ("1 failed", "1 infeasible", "not solved"))
    assert "INFEASIBLE" in _words(draw("case2_time_of_day_quantile", content, False))
    page = render(studies, records, tables, ["<script>"]).decode()
    assert "0 of 14 solves met the limits" in page
    assert "1 infeasible" in page and "1 failed" in page and "<script>" not in page

    tables = case_tables(studies, dict.fromkeys(studies.cases, records[Case(sampling="days", days=1)]))
    for name in ("case1_vuf_in_sample", "case2_margins", "case3_boxes", "case2_time_of_day_tuning"):
        figure = draw(name, FigureContent(tables, studies.settings, []), False)
        figure.savefig(io.BytesIO(), dpi=20)
        assert "failed" in _words(figure).lower()


def test_of_many_nodes_the_worst_are_drawn(finished, studies_of):
    boxes = finished.tables["case3_boxes"]
    copies = [boxes.assign(name=boxes["name"] + f"_{i}") for i in range(50)]
    many = pd.concat([*copies, boxes.assign(name="$worst$", max=200.0)[:1]], ignore_index=True)
    many = pd.concat([many, many[-1:].assign(set="out_of_sample")], ignore_index=True)
    content = FigureContent({"case3_boxes": many}, studies_of(finished.study).settings, [])
    labels = [label.get_text() for label in draw("case3_boxes", content, False).axes[0].get_xticklabels()]
    assert len(labels) == MOST_SHOWN
    assert r"\$worst\$" in labels
