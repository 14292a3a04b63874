"""The moves that are chosen, against a search of every set in plain OpenDSS."""

import html
import itertools
import re

import numpy as np
import pandas as pd
import plain
import pytest
import rephased
import replaying
import unbroken
from click.testing import CliRunner
from rephased import customer, lateral

import ccopf
from ccopf.cli import main
from ccopf.results.advice import DEPLOY, advice

LATERALS = [
    lateral("a", "end", 1, 330),
    lateral("b", "end", 1, 210, shape="work"),
    lateral("c", "mid", 1, 420),
    lateral("d", "end", 2, 90),
    lateral("e", "mid", 3, 150, shape="work"),
    customer("f", "end", 2, 120, 260),
]
HOMES = [
    customer(name, bus, phase, kw, pv_kw, 0.231, ".4", shape)
    for name, bus, phase, kw, pv_kw, shape in (
        ("a", "far", 1, 16, 0, "use"),
        ("b", "near", 1, 20, 0, "work"),
        ("c", "low", 1, 24, 0, "use"),
        ("d", "far", 2, 4, 9, "use"),
        ("e", "near", 2, 7, 0, "use"),
    )
]
REGULATORS = unbroken.REGULATORS.replace("band=2.5", "band=1")
FEEDERS = {
    "laterals behind regulators": {"branches": LATERALS, "regulators": REGULATORS},
    "a four-wire street": {"branches": HOMES, "more": rephased.STREET},
}


def plan_of_moves(path, **options):
    study = rephased.study(path, **{"steps": "moves", "confidence": None} | options)
    return study.plan(path.parent / "plan")


def hourly_vuf_pct(dss, path):
    """hours × buses. It is `rephased.run`, but quicker."""
    plain.load(dss, path, commands=f"{rephased.WIDE_BAND}\nSet Mode=yearly StepSize=1h Number=1")
    buses = [bus for bus in ("mid", "out", "end", "low", "near", "far") if bus in dss.Circuit.AllBusNames()]
    vuf = []
    for _ in range(24 * rephased.DAYS):
        dss.Solution.Solve()
        sequences = [dss.Circuit.SetActiveBus(bus) and dss.Bus.SeqVoltages() for bus in buses]
        vuf.append([100 * negative / positive for _, positive, negative in sequences])
    return np.array(vuf)


@pytest.mark.parametrize("name", FEEDERS)
def test_the_best_one_and_two_moves_are_those_of_an_exhaustive_search(tmp_path, name):
    layout = FEEDERS[name]
    path = rephased.feeder(tmp_path, **layout)
    results = {most: plan_of_moves(path, moves=most).results["moves"] for most in (1, 2)}
    dss = plain.engine(path)

    def vuf_pct(moves, hours=slice(None)):
        written = rephased.feeder(tmp_path, **layout, moves=moves, name="moved.dss")
        return hourly_vuf_pct(dss, written)[hours].mean(axis=0)

    each = [(own.element, (new,)) for own in layout["branches"] for new in {1, 2, 3} - set(own.phases)]
    today, best = vuf_pct({}), np.inf
    for most, result in results.items():
        for moves in map(dict, itertools.combinations(each, most)):
            if (found := vuf_pct(moves)).max() <= today.max():
                best = min(best, found.sum())
        chosen, hours = rephased.as_phases(result), rephased.held_out(result)
        assert len(chosen) == most and vuf_pct(chosen).sum() <= 1.02 * best < 0.8 * today.sum()
        left = vuf_pct(chosen, hours).sum() / vuf_pct({}, hours).sum()
        assert result.moves["vuf_total_left"].iloc[-1] == pytest.approx(left, abs=0.02)


def test_a_move_that_buys_next_to_nothing_is_not_made(tmp_path):
    branches = [lateral(name, "end", phase, 300) for name, phase in zip("abc", (1, 1, 2), strict=True)]
    branches += [lateral("small", "mid", 1, 1), lateral("large", "mid", 2, 150, shape="work")]
    result = plan_of_moves(rephased.feeder(tmp_path, branches), moves=4).results["moves"]
    assert result.moves["value"].tolist() == ["3"] and result.moves.index[0] in ("Line.a", "Line.b")


def test_one_move_is_preferred_to_two_that_do_the_same(tmp_path):
    sizes = {"whole": 300, "half": 150, "other_half": 150}
    branches = [lateral(name, "end", 1, kw) for name, kw in sizes.items()] + [lateral("x", "end", 2, 300)]
    assert plan_of_moves(rephased.feeder(tmp_path, branches), moves=2).results[
        "moves"
    ].moves.index.tolist() == ["Line.whole"]


def test_a_balanced_feeder_gets_no_move(tmp_path):
    path = rephased.feeder(tmp_path, [lateral(f"x{phase}", "end", phase, 300) for phase in (1, 2, 3)])
    assert (
        plan_of_moves(path).left_out["moves"]
        == "No move that the limits allow gains enough to be worth the work."
    )
    result = rephased.study(path, moves=2).solve()
    assert result.moves.empty and "No phase move is made" in result.verdict
    assert not result.verdict.startswith("Deploy")


def test_what_is_kept_does_not_move(tmp_path):
    path = rephased.feeder(tmp_path, LATERALS)
    (first,) = plan_of_moves(path, moves=1).results["moves"].moves.index
    beyond = first.replace("Line", "Load")
    assert first not in plan_of_moves(path, moves=3, keep=beyond).results["moves"].moves.index


def test_a_move_that_mends_a_voltage_comes_before_one_that_removes_more_unbalance(tmp_path):
    """The long lateral is too low on phase 1. The large ones decide the unbalance."""
    branches = [lateral("long", "end", 1, 60, km=55), *(lateral(name, "mid", 1, 330) for name in "abc")]
    path, options = rephased.feeder(tmp_path, branches), {"moves": 1, "v_min": 0.92}
    assert "Line.long" not in plan_of_moves(path, moves=1, v_min=0.8).results["moves"].moves.index
    plan = plan_of_moves(path, **options)
    assert plan.recommended == "moves"
    assert plan.results["moves"].moves["mends"].to_dict() == {"Line.long": "low voltage"}
    before, after = (rephased.run(path, *more).volts for more in ([], [tmp_path / "plan/moves/apply.dss"]))
    before, after = ((volts.drop(columns="works") < 0.92 * 7200).mean().max() for volts in (before, after))
    assert before > 0.05 >= after


def test_a_move_that_ends_an_overload_comes_first(tmp_path):
    spur = "New Line.spur bus1=mid bus2=yard linecode=wire length=0.1 units=km normamps=20\n"
    spur += "New Line.on bus1=yard bus2=gate linecode=wire length=0.1 units=km\n"
    branches = [lateral("a", "yard", 1, 100), lateral("b", "gate", 1, 100)]
    branches += [lateral("large", "end", 1, 200), lateral("larger", "end", 1, 250)]
    path = rephased.feeder(tmp_path, branches, more=spur)
    result = plan_of_moves(path, moves=1).results["moves"]
    assert result.moves["mends"].tolist() == ["overload of Line.spur"]
    assert "Overloaded today, and now within the rule: Line.spur" in result.verdict
    before, after = (rephased.run(path, *more) for more in ([], [tmp_path / "plan/moves/apply.dss"]))
    assert before.loading_pct["spur"].max() > 120 and after.loading_pct["spur"].max() < 100
    assert after.vuf_pct.mean().max() <= before.vuf_pct.mean().max()


def test_no_move_takes_a_line_past_its_rating(tmp_path):
    """Each of the yard's phases is nearly full, so that a move there is barred, though it would do most."""
    spur = "New Line.spur bus1=end bus2=yard linecode=wire length=0.1 units=km normamps=50\n"
    branches = [lateral(f"x{phase}", "yard", phase, 300) for phase in (1, 2, 3)]
    branches += [lateral("kept", "end", 1, 500), lateral("small", "mid", 1, 200)]
    path = rephased.feeder(tmp_path, branches, more=spur)
    free, held = (plan_of_moves(path, moves=1, keep="Line.kept", max_loading=most) for most in (None, 100))
    assert free.results["moves"].moves.index.tolist() == ["Line.x1"]
    assert held.results["moves"].moves.index.tolist() == ["Line.small"]
    barred = rephased.study(path, moves=1, keep="kept,small", max_loading=100).solve()
    assert barred.moves.empty
    assert re.search(r"Moving Line.x1 .* high loading at Line.spur", str(barred.details["warnings"]))


def test_a_move_that_todays_tap_bars_is_made_with_a_new_tap(tmp_path):
    """The PV at the end of a long service is too high already, and would be higher on a lighter phase."""
    service = "New Line.x bus1=far.{p}.4 bus2=x.{p}.4 phases=2 r1=1 x1=0.1 r0=1 x0=0.1 length=0.05\n"
    service += customer("x", "x", 1, 25, 0, 0.231, ".4").text
    service += "New Line.y bus1=x.{p}.4 bus2=y.{p}.4 phases=2 r1=1 x1=0.1 r0=1 x0=0.1 length=0.8\n"
    service += "New Generator.y bus1=y.{p}.4 phases=1 kv=0.231 kw=6 pf=1 yearly=sun\n"
    service += customer("y", "y", 1, 0.1, 0, 0.231, ".4").text
    branches = [
        rephased.Branch("Line.x", (1,), service),
        customer("shop", "far", 1, 8, 0, 0.231, ".4", "work"),
    ]
    path = rephased.feeder(tmp_path, branches, more=rephased.STREET)
    options = {"moves": 1, "v_min": 0.7, "v_max": 1.103, "keep": "shop"}
    assert "would cause high voltage" in plan_of_moves(path, **options).left_out["moves"]
    result = rephased.study(path, taps="street", **options).solve()
    assert result.status == "solved" and len(result.moves) == 1


def test_the_worst_bus_is_not_given_up_for_the_total(tmp_path):
    """The one move that there is helps a chain of many buses, and harms the bus at the end of a weak line."""
    chain = "".join(
        f"New Line.c{i} bus1={f'c{i - 1}' if i else 'mid'} bus2=c{i} linecode=wire length=0.01 units=km\n"
        for i in range(12)
    )
    branches = [lateral("x", "mid", 1, 250), lateral("kept", "mid", 1, 1450), lateral("far", "end", 2, 1300)]
    branches.append(lateral("other", "end", 3, 1300))
    path = rephased.feeder(tmp_path, branches, more=chain)
    today = rephased.run(path).vuf_pct.mean()
    files = [
        rephased.feeder(tmp_path, branches, {"Line.x": (new,)}, chain, name=f"{new}.dss") for new in (2, 3)
    ]
    moved = [rephased.run(file).vuf_pct.mean() for file in files]
    best = min(moved, key=np.sum)
    assert best.sum() < 0.9 * today.sum() and best.max() > 1.05 * today.max()
    plan = plan_of_moves(path, keep="kept,far,other", v_min=0.8)
    assert re.search("Line.x .* would cause more unbalance at the worst bus", plan.left_out["moves"])


def test_a_remedy_that_would_raise_the_worst_bus_is_named(tmp_path):
    spur = "New Line.spur bus1=end bus2=yard linecode=wire length=0.1 units=km normamps=20\n"
    spur += "New Line.on bus1=yard bus2=gate linecode=wire length=0.1 units=km\n"
    branches = [lateral("a", "yard", 1, 100), lateral("b", "gate", 1, 100)]
    branches += [lateral("c", "end", 2, 200), lateral("d", "end", 3, 200)]
    plan = plan_of_moves(rephased.feeder(tmp_path, branches, more=spur), moves=1)
    assert "would mend the overload of Line.spur, but is ruled out" in plan.left_out["moves"]


def test_moves_that_work_only_together_are_marked(tmp_path):
    """The large lateral would overload the spur on its new phase, unless the small one leaves that."""
    spur = "New Line.spur bus1=end bus2=yard linecode=wire length=0.1 units=km normamps=50\n"
    branches = [lateral("large", "yard", 1, 300), lateral("small", "yard", 2, 100)]
    branches += [lateral("full", "yard", 3, 300), lateral("kept", "end", 1, 300)]
    path = rephased.feeder(tmp_path, branches, more=spur)
    result = plan_of_moves(path, keep="full,kept").results["moves"]
    assert result.moves["value"].to_dict() == {"Line.small": "1", "Line.large": "2"}
    assert result.moves.at["Line.small", "prevents"] == "high loading at Line.spur"
    assert "Make the moves together" in result.verdict
    only_the_large = rephased.feeder(tmp_path, branches, {"Line.large": (2,)}, spur, name="moved.dss")
    assert (rephased.run(only_the_large).loading_pct["spur"] > 100).mean() > 0.05


@pytest.mark.parametrize("mode", ["kvar", "volt_var"])
def test_a_feeder_with_no_inverter_gets_its_moves_and_its_report(tmp_path, mode):
    path = rephased.feeder(tmp_path, LATERALS[:5])
    folder = rephased.study(path, moves=1, mode=mode, report=True).solve().save(tmp_path / "result")
    result = rephased.study(path).validate(folder)
    assert len(result.moves) == 1 and result.details["audit"]["agrees"]
    assert result.moves.index[0] in (folder / "report.html").read_text()


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solved")
    branches = [customer("<b>a", "end", 1, 450, 200), *LATERALS[2:], customer("g", "mid", 1, 300, 150)]
    branches += [lateral("h", "end", 1, 400), customer("i", "end", 3, 20, 150)]
    path = rephased.feeder(folder, branches, regulators=REGULATORS)
    options = {"moves": 2, "regulators": True, "per": "phase", "keep": "c,h", "test_days": 3}
    study = rephased.study(path, **options, report=True, replay=True)
    result = study.solve()
    return study, result, result.save(folder / "result")


def test_the_settings_are_for_the_moved_feeder(solved):
    study, result, folder = solved
    assert result.details["audit"]["agrees"] and len(result.moves) == 2
    run, hours = rephased.run(study.settings.feeder, folder / "apply.dss"), rephased.held_out(result)
    figures = result.details["out_of_sample"]
    assert run.vuf_pct.iloc[hours].mean().sum() == pytest.approx(figures["vuf_total_pct"], rel=0.05)
    assert run.head_amps[hours].mean(axis=0) == pytest.approx(figures["head_mean_amps"], rel=0.02)
    alone_pct = (
        result.moves["vuf_total_left"].iloc[-1] * result.details["baselines"]["today"]["vuf_total_pct"]
    )
    assert figures["vuf_total_pct"] < 0.95 * alone_pct


def test_one_setting_for_each_phase_goes_by_the_new_phases(solved):
    study, result, _ = solved
    inverters, new = study.feeder.inverters, rephased.as_phases(result)
    old_phase = inverters["bus"].str.split(".").str[1].astype(int)
    phase = pd.Series({name: new.get(f"Load.{name}", [old])[0] for name, old in old_phase.items()})
    assert (phase != old_phase).any()
    assert result.setpoints["bus"].str.split(".").str[1].astype(int).to_dict() == phase.to_dict()
    share = (result.setpoints["kvar"] / inverters["kva"]).round(3)
    assert (share.groupby(phase).nunique() == 1).all() and share.nunique() == phase.nunique()


def test_moves_that_lose_on_the_held_out_days_or_from_other_taps_withhold_deploy(solved):
    facts = solved[1].facts
    assert advice(facts).kind.startswith(DEPLOY)
    first, last = facts.moves
    lost = last.model_copy(update={"vuf_total_left": first.vuf_total_left + 0.05})
    advised = str(advice(facts.model_copy(update={"moves": [first, lost]})))
    assert advised.startswith("Do not deploy") and advised.endswith("--moves 1")
    by_luck = facts.model_copy(update={"vuf_total_left_from_other_taps": [0.9, 1.4, 1.5]})
    assert advice(by_luck).next_step.endswith("only where the regulators' taps happen to rest")


def test_the_replay_has_the_moves(solved, tmp_path):
    replaying.assert_replay_agrees(solved[1], tmp_path)


def test_a_folder_with_moves_opens_and_validates(solved):
    study, result, folder = solved
    table = pd.read_csv(folder / "moves.csv", dtype=str)
    assert list(table.columns[:5]) == ["element", "bus", "was", "value", "customers"]
    loaded = ccopf.Result.load(folder)
    pd.testing.assert_frame_equal(loaded.moves, result.moves)
    assert loaded.verdict == result.verdict
    quick = study.replace(report=False, replay=False)
    whole, in_memory, only = (quick.validate(own) for own in (folder, result, folder / "moves.csv"))
    assert whole.details["out_of_sample"] == in_memory.details["out_of_sample"]
    assert rephased.as_phases(whole) == rephased.as_phases(only) == rephased.as_phases(result)
    for validated, script in ((whole, "apply.dss"), (only, "moves.dss")):
        expected = rephased.run(study.settings.feeder, folder / script).vuf_pct.mean().sum()
        assert validated.details["out_of_sample"]["vuf_total_pct"] == pytest.approx(expected, rel=0.02)
    assert "moves.csv beside these setpoints is not applied" in str(
        quick.validate(folder / "setpoints.csv").details["warnings"]
    )


def test_the_report_has_the_moves_and_the_currents_at_the_head(solved):
    _, result, folder = solved
    page = (folder / "report.html").read_text()
    assert "<b>a" not in page
    for element in result.moves.index:
        assert element in html.unescape(page)
    for figures in (result.details["out_of_sample"], result.details["baselines"]["today"]):
        assert all(f"<td>{amps:.1f}</td>" in page for amps in figures["head_mean_amps"])
    texts = result.plot("feeder").texts
    for number, bus in enumerate(result.moves["bus"], start=1):
        (mark,) = (text for text in texts if str(number) in text.get_text().split(", "))
        assert any(text.get_text() == bus and tuple(text.xy) == tuple(mark.xy) for text in texts)


def test_a_run_without_moves_leaves_none_in_its_folder(tmp_path):
    path = rephased.feeder(tmp_path, LATERALS)
    line = [
        "solve",
        f"--feeder={path}",
        f"--out={tmp_path / 'out'}",
        "--no-report",
        "--jobs=1",
        "--v-min=0.9",
    ]
    line += ["--baselines=none", "--method=direct"]
    printed = CliRunner().invoke(main, [*line, "--moves=1"]).output
    assert pd.read_csv(tmp_path / "out/moves.csv")["element"].iloc[0] in printed
    assert CliRunner().invoke(main, line).exit_code == 0
    assert not list((tmp_path / "out").glob("moves.*"))


def test_the_papers_methods_refuse_moves(tmp_path):
    with pytest.raises(ccopf.InputError, match="moves can be used only with method direct"):
        rephased.study(rephased.feeder(tmp_path, LATERALS), moves=1, method="quantile").solve()
