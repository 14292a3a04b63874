import base64
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest

from ccopf import Result
from ccopf.results.advice import advice
from ccopf.results.report import html
from ccopf.results.report.plots import PLOTS
from ccopf.results.verdict import verdict

KINDS = ("v_lower", "v_upper", "v_joint", "q_lower", "q_upper")


class Page(HTMLParser):
    """The elements, the text, and the cells of each table by its id."""

    def __init__(self, result):
        super().__init__()
        self.elements, self.tables, self.text, self._cell = [], {}, "", None
        self.source = html.render(result)
        self.feed(self.source)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        if tag == "table":
            self._rows = self.tables[dict(attributes).get("id")] = []
        elif tag == "tr":
            self._rows.append([])
        elif tag in ("td", "th"):
            self._cell = ""

    def handle_endtag(self, tag):
        if tag in ("td", "th"):
            self._rows[-1].append(" ".join(self._cell.split()))
            self._cell = None

    def handle_data(self, text):
        self.text += text
        if self._cell is not None:
            self._cell += text

    def values(self, attribute):
        return [found[attribute] for _, found in self.elements if attribute in found]

    def rows(self, table):
        return {row[0]: row[1:] for row in self.tables[table]}


@pytest.fixture(scope="module")
def page(solved):
    return Page(solved)


def test_the_verdict_comes_first(page, solved):
    sections = [found["id"] for tag, found in page.elements if tag == "section"]
    assert sections[:9] == [
        "verdict",
        "rules",
        "setpoints",
        "costs",
        "feeder",
        "voltages",
        "time-of-day",
        "convergence",
        "inputs",
    ]
    assert "banner held doubtful" in page.values("class")
    assert all(part in page.text for part in (*advice(solved.facts)[1:], *verdict(solved.facts)[1:]))
    assert "synthetic" not in page.text


def test_the_page_loads_nothing(page, street):
    assert not {tag for tag, _ in page.elements} & {"script", "link", "iframe", "object", "embed"}
    assert not any(word in page.source for word in ("://", "url(", "@import", str(street.settings.feeder)))
    assert {link.removeprefix("#") for link in page.values("href")} <= set(page.values("id"))
    images = [base64.b64decode(src.removeprefix("data:image/png;base64,")) for src in page.values("src")]
    assert [image[:4] for image in images] == [b"\x89PNG"] * len(PLOTS)


def test_the_figures_are_those_of_the_result(result, no_images):
    details, rng = result.details, np.random.default_rng(1)
    runs = {
        "These settings": details["out_of_sample"],
        "These settings, on the days seen": details["in_sample"],
        "Unity power factor": details["baselines"]["unity_pf"],
        "OPF without margins": details["baselines"]["deterministic"],
        "IEEE 1547 Volt-VAR": details["baselines"]["volt_var"],
    }
    for figures in runs.values():
        for kind in KINDS:
            low, figures[kind], high = np.sort(rng.uniform(0, 0.1, 3))
            figures["intervals"][kind] = [low, high]
    page = Page(result)
    for label, figures in runs.items():
        shares = [
            f"{100 * figures[kind]:.2f} "
            + " to ".join(f"{100 * end:.1f}" for end in figures["intervals"][kind])
            for kind in KINDS
            if kind.startswith("v")  # inverters that are capped cannot be overloaded
        ]
        means = [f"{figures[key]:.2f}" for key in ("vuf_worst_pct", "vuf_total_pct", "losses_kw")]
        assert page.rows("comparison")[label] == shares + means
    over = sum(figures[kind] > 0.05 for figures in runs.values() for kind in ("v_lower", "v_upper"))
    over += (~result.compliance.query("run in ('out', 'unity_pf')")["holds"]).sum()
    assert page.values("class").count("over") == over > 0
    for name, inverter in result.setpoints.iterrows():
        _, _, kvar, _, capped = page.rows("inverters")[name]
        assert float(kvar.replace("−", "-")) == pytest.approx(inverter["kvar"], abs=0.005)
        assert float(capped) == pytest.approx(100 * inverter["capped"], abs=0.05)


def test_a_loaded_result_gives_the_same_bytes_in_threads(page, result, tmp_path):
    result.details["settings"]["report"] = False
    loaded = Result.load(result.save(tmp_path / "result"))
    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(html.render, [loaded, result])) == {page.source}


def test_rendering_needs_no_pyplot_and_changes_no_setting(solved, no_images, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.delattr(matplotlib, "pyplot", raising=False)
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        before = matplotlib.rcParams.copy()
        html.render(solved)
        assert dict.items(matplotlib.rcParams) == dict.items(before)


@pytest.mark.filterwarnings("error")
def test_names_stay_text(result):
    script, formula = "<script>alert(1)</script>", r"a$\nosuch{$変"
    buses = {"mid": script, "end": formula}
    result.details["warnings"] = [f"Look at {script}."]
    result.details["settings"] |= {"feeder": "<b>\udcff.dss", "exclude": [script]}
    result.details["profiles"]["load"] = result.details["inputs"][0]["name"] = script
    page = Page(
        replace(
            result,
            setpoints=result.setpoints.set_axis([script, formula]).assign(bus=script),
            nodes=result.nodes.replace(buses).rename(index={"mid.1": script, "end.2": formula}),
            buses=result.buses.rename(index=buses),
            branches=result.branches.replace(buses),
        )
    )
    assert not {tag for tag, _ in page.elements} & {"script", "b"}
    assert {script, formula} <= page.rows("inverters").keys() & page.rows("nodes").keys()
    assert f"Look at {script}." in page.text
    assert b"&lt;b&gt;?.dss" in page.source.encode()


@pytest.mark.parametrize(
    ("options", "banner", "present", "absent"),
    [
        ({"test_days": 0}, "untested", "On the days seen", "On the held-out"),
        ({"v_min": 0.999, "v_max": 1.001}, "infeasible", "Do not deploy these settings.", "Deploy"),
        ({"capping": False, "eps_q": 0.3, "test_days": 0}, "untested", "Overloaded, % of time", "Capped"),
        (
            {"test_days": 1, "joint": True},
            "held doubtful",
            "all voltage limits together",
            "Unity power factor",
        ),
    ],
)
def test_each_kind_of_study(street, no_images, options, banner, present, absent):
    page = Page(street.replace(baselines="none", **options).solve())
    assert f"banner {banner}" in page.values("class")
    assert present in page.text and absent not in page.text


def test_unity_power_factor_gets_no_row_where_it_repeats_today(street, solved, no_images):
    rows = Page(street.replace(baselines=("today", "unity_pf")).validate(solved.setpoints)).rows("comparison")
    assert "Today's settings" in rows and "Unity power factor" not in rows


def test_an_overload_that_remains_has_its_own_row_among_the_rules(street, solved, no_images, tmp_path):
    path = tmp_path / "street.dss"
    path.write_text(street.settings.feeder.read_text() + "line.a.normamps=500\nline.b.normamps=30\n")
    result = street.replace(feeder=path, max_loading=100, baselines="today").validate(
        0 * solved.setpoints["kvar"]
    )
    today, still, others = Page(result).tables["compliance"][-3:]
    assert today[-1].startswith("Line.b") and others[-1].startswith("Line.a")
    assert still[1:] == ["still overloaded", "no worse", today[-2], "Line.b"]


def test_a_schedule_has_a_column_for_each_period(street, no_images):
    result = street.replace(baselines="none", periods=2).solve()
    rows = Page(result).rows("inverters")
    assert rows["Inverter"] == ["from 00:00", "from 12:00"]
    shown = [float(cell.split()[0].replace("−", "-")) for cell in rows["two"]]
    assert shown == pytest.approx(result.setpoints.loc["two", "kvar"].tolist(), abs=0.005)


def test_validation_speaks_of_no_held_out_days(street, solved, no_images):
    study = street.replace(baselines="unity_pf", controls="active", v_min=0.99)
    page = Page(study.validate(solved.setpoints))
    assert "banner not_held" in page.values("class") and "convergence" not in page.values("id")
    assert "validation samples" in page.text and "operated 0 times" in page.text
    assert "held-out" not in page.text and "frozen" not in page.text


@pytest.mark.filterwarnings("error")
def test_missing_figures_are_dashes(result):
    explanation = {"reason": "The margins did not settle.", "nodes": [], "suggestions": []}
    result.details.update(status="not_converged", explanation=explanation)
    result.details["out_of_sample"] |= dict.fromkeys(("vuf_total_pct", "vuf_worst_pct", "losses_kw"))
    nodes = result.nodes.assign(**dict.fromkeys(result.nodes.filter(regex="^out_.*_pu"), np.nan))
    setpoints = result.setpoints.assign(delivered_kvar=np.nan, capped=np.nan)
    page = Page(replace(result, nodes=nodes, setpoints=setpoints))
    assert "banner not_converged" in page.values("class") and explanation["reason"] in page.text
    assert page.rows("comparison")["These settings"][-3:] == page.rows("nodes")["end.2"][-3:] == ["–"] * 3
    assert not {"nan", "None"} & set(page.text.split())


def test_a_large_feeder_shows_the_worst_and_says_so(large):
    page = Page(large)
    assert "10 worst of 3,000" in page.text and "40 busiest of 3,000" in page.text
    assert page.tables["nodes"][1][0] == "n2999.1" and "n7.1" in page.rows("nodes")
    assert page.tables["inverters"][1][0] == "pv_n1234"
    assert len(page.source) < 1_000_000
