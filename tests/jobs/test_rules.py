"""Studies under standards, unbalance limits and ratings, each counted anew in plain OpenDSS."""

import re

import numpy as np
import pandas as pd
import plain
import pytest
import recount
import regulated
import rephased
from click.testing import CliRunner
from reported import in_the_report

import ccopf
from ccopf.cli import main

IDLE = dict.fromkeys(recount.HOMES, 0.0)


def rows_of(result, run):
    return result.compliance.query("run == @run")


def measured_under(result, path, data, folder):
    """What plain OpenDSS gives on the days seen, after the result's apply.dss."""
    return recount.measure(path, data, recount.times(result, "in"), result.save(folder) / "apply.dss")


@pytest.fixture(scope="module")
def european(tmp_path_factory):
    folder = tmp_path_factory.mktemp("european")
    path, data = recount.feeder(folder, source_pu=1.035), recount.profiles()
    study = recount.study(path, data, standard="en50160", confidence=0.95, report=True)
    result = study.solve()
    return path, data, study, result, result.save(folder / "result")


def test_en50160_is_held_at_230_volts_as_plain_opendss_counts_it(european):
    path, data, _, result, folder = european
    measured = recount.measure(path, data, recount.times(result, "out"), folder / "apply.dss", base_volts=230)
    written = pd.read_csv(folder / "compliance.csv")
    recount.assert_compliance(written.query("run == 'out'"), measured)
    unity = recount.measure(path, data, recount.times(result, "out"), base_volts=230)
    recount.assert_compliance(written.query("run == 'unity_pf'"), unity)
    assert written.groupby("run")["holds"].all().to_dict() == {"in": True, "out": True, "unity_pf": False}
    assert measured["voltage"].resample("10min").mean().max().max() < 1.1
    assert (len(recount.times(result, "in")), len(recount.times(result, "out"))) == (14 * 288, 7 * 288)


def test_the_verdict_and_the_report_speak_in_the_standards_terms(european):
    *_, result, folder = european
    opening, held, *rest = in_the_report(result).splitlines()
    assert opening == "Deploy these settings."
    assert held.startswith("The limits of EN 50160 were met on the 7 held-out days (a simulation")
    assert any(
        "breaks these rules: " in line and "at most 1.1 pu in every 10-minute mean" in line for line in rest
    )
    page = (folder / "report.html").read_text()
    for row in result.compliance.query("run != 'in'").itertuples():
        worst = f"{row.worst:.4f} pu" if row.quantity == "voltage" else f"{row.worst:.2f} %"
        assert row.when in page and f"<td>{worst}" in page
    assert ccopf.Result.load(folder).compliance.equals(result.compliance)


def test_confidence_leaves_room_where_nothing_may_lie_beyond(european):
    _, _, study, careful, _ = european
    bold = study.replace(confidence=None, baselines=()).solve()
    highest = [
        rows_of(result, "in").query("quantity == 'voltage'")["worst"].max() for result in (bold, careful)
    ]
    assert highest[0] == pytest.approx(1.1, abs=5e-4) and highest[0] <= 1.1
    assert highest[1] < highest[0] - 5e-4


@pytest.mark.parametrize(("standard", "base_volts"), [("ansi", 416 / 3**0.5), ("as61000", 230)])
def test_validate_judges_by_the_same_rules(tmp_path, standard, base_volts):
    path, data = recount.feeder(tmp_path, source_pu=1.035), recount.profiles(8)
    result = recount.study(path, data, standard=standard, max_vuf=1, baselines=()).validate(IDLE)
    recount.assert_compliance(
        result.compliance, recount.measure(path, data, data["load"].index, base_volts=base_volts)
    )
    assert result.verdict.startswith("Do not deploy these settings.") and "were NOT met" in result.verdict
    assert "--v-m" not in result.verdict


def test_each_level_has_its_own_limits_and_en50160_takes_medium_voltage_between_phases(tmp_path):
    low = """New Transformer.t buses=[b low] conns=[delta wye] kvs=[12.47 0.4] kvas=[200 200]
        New Load.shop bus1=low kv=0.4 kw=50 pf=0.95"""
    path, data = regulated.feeder(tmp_path, "ganged", more=low), regulated.profiles(1)
    study = ccopf.Study(feeder=path, **data, baselines=(), controls="frozen", report=False)
    limits = study.replace(standard="ansi").validate(IDLE).nodes["limit_low_pu"]
    assert limits.to_dict() == {
        f"{bus}.{i}": pu for bus, pu in (("b", 0.975), ("low", 0.95)) for i in (1, 2, 3)
    }

    result = study.replace(standard="en50160").validate(IDLE)
    dss, highest = plain.engine(path, result.save(tmp_path / "out") / "apply.dss"), 0
    for time in data["load"].index:
        regulated.set_powers(dss, data["load"].loc[time], data["pv"].loc[time])
        volts = plain.solve(dss)
        highest = max(highest, *(plain.across(volts, f"b.{pair}") / 12470 for pair in ("1.2", "2.3", "3.1")))
    assert result.compliance.query("level == 'mv' and quantity == 'voltage'")["worst"].max() == pytest.approx(
        highest, abs=1e-5
    )


def test_what_a_standard_leaves_out_is_said(tmp_path, no_images):
    study = ccopf.Study(feeder=regulated.feeder(tmp_path, "ganged"), **regulated.profiles(1), baselines=())
    with pytest.raises(ccopf.InputError, match=r"No rule of AS 61000\.3\.100 applies.*for LV"):
        study.replace(standard="as61000").validate(IDLE)
    (tmp_path / "mine.toml").write_text('[[rule]]\nquantity = "vuf"\nmax = 5')
    result = study.replace(standard=tmp_path / "mine.toml", max_loading=100).validate(IDLE)
    assert "No rule limits the voltage at b.1, b.2, b.3, where it can fall to" in result.verdict
    assert "no rating for 2 of its 2 lines" in " ".join(result.details["warnings"])
    assert result.save(tmp_path / "out").joinpath("report.html").exists()


def test_no_deploy_while_a_node_with_no_rule_goes_far_out(tmp_path):
    (tmp_path / "mine.toml").write_text('[[rule]]\nquantity = "voltage"\nmin = 0.9')
    for source_pu, opening in (
        (1.0, "Deploy these"),
        (1.1, "Do not deploy these settings yet. Some nodes have no"),
    ):
        path, data = recount.feeder(tmp_path, source_pu), recount.profiles(15, 60)
        assert recount.study(path, data, standard=tmp_path / "mine.toml").solve().verdict.startswith(opening)


def test_a_rating_that_stands_in_the_way_of_a_standard_is_named_as_that(tmp_path):
    """The tap that the voltage needs draws more current through a cable that is overloaded already."""
    path = recount.feeder(tmp_path, source_pu=1.075, more="Line.to_h1.normamps=30")
    study = recount.study(path, recount.profiles(14, 60), standard="en50160", taps="supply")
    assert study.solve().status == "solved"
    verdict = study.replace(max_loading=100).solve().verdict
    assert verdict.count("loading at most 100 % for 95 % of the time, or no worse than before") == 1
    assert "The limits cannot be met" in verdict and "add to the current in Line.to_h1" in verdict


def test_data_that_are_too_coarse_or_too_short_are_said_to_be(tmp_path):
    study = recount.study(recount.feeder(tmp_path), recount.profiles(6, 30), standard="en50160", baselines=())
    verdict = study.validate(IDLE).verdict
    assert verdict.startswith("Do not deploy these settings yet. Test the settings on a whole week")
    assert "too coarse for means over 10 minutes: their step is 30" in verdict and "too short" in verdict
    assert "far too coarse" in study.replace(**recount.profiles(7, 120)).validate(IDLE).verdict
    assert "The data are too" not in study.replace(**recount.profiles(7, 10)).validate(IDLE).verdict


def test_a_limit_on_unbalance_is_held_where_the_mean_alone_would_not(tmp_path):
    """The least mean VUF suits the many light hours, and leaves the evening peak high."""
    path, data = recount.feeder(tmp_path), recount.profiles(15, 30, load_kw=(4, 24, 4), sun=(0.2, 0.2, 0.2))
    study = recount.study(path, data, inverters="file", method="direct", v_min=0.8, v_max=1.2, samples=2880)
    free = measured_under(study.solve(), path, data, tmp_path / "free")["vuf"].quantile(0.95).max()
    result = study.replace(max_vuf=0.7 * free).solve()
    assert result.status == "solved"
    measured = measured_under(result, path, data, tmp_path / "held")
    recount.assert_compliance(rows_of(result, "in"), measured)
    assert 0.04 < (measured["vuf"] > 0.7 * free).mean().max() <= 0.05


def test_kvar_does_not_overload_a_cable_that_unity_power_factor_does_not(tmp_path):
    path, data = (
        recount.feeder(tmp_path, more="Line.to_h3.normamps=34"),
        recount.profiles(15, 30, load_kw=(8, 4, 6), sun=(0.2, 0.75, 0.3)),
    )
    study = recount.study(path, data, v_min=0.8, v_max=1.2, samples=2880)
    free, result = study.solve(), study.replace(max_loading=100).solve()
    assert (measured_under(free, path, data, tmp_path / "free")["loading"] > 100).mean().max() > 0.06
    assert "--max-loading 100" in free.verdict.splitlines()[0]
    measured = measured_under(result, path, data, tmp_path / "held")
    recount.assert_compliance(rows_of(result, "in"), measured)
    assert result.status == "solved" and 0.04 < (measured["loading"] > 100).mean().max() <= 0.05
    assert (
        result.summary.at["out_of_sample", "vuf_total_pct"] < result.summary.at["unity_pf", "vuf_total_pct"]
    )


@pytest.mark.parametrize("days", [15, 40], ids=["on a draw", "on every day seen"])
def test_what_was_overloaded_gets_no_higher_and_no_more_frequent(tmp_path, days):
    """The evening load overloads a cable by far. By day, kvar could overload it too, though by less."""
    path, data = (
        recount.feeder(tmp_path, amps=55),
        recount.profiles(days, 60, load_kw=(24, 4, 6), sun=(1, 0.3, 0.3)),
    )
    study = recount.study(path, data, inverters="file", v_min=0.7, v_max=1.3, max_loading=100, samples=2880)
    result = study.solve()
    before = recount.measure(path, data, recount.times(result, "in"))["loading"]["Line.to_h1"]
    now = measured_under(result, path, data, tmp_path / "out")["loading"]["Line.to_h1"]
    assert result.status == "solved" and (before > 100).mean() > 0.1
    assert now.quantile(0.95, "higher") <= 1.005 * before.quantile(0.95, "higher")
    assert (now > 100.25).mean() <= (before > 100).mean()
    assert (
        "Already overloaded at unity power factor, and only required to get no worse: Line.to_h1"
        in result.verdict
    )
    assert not rows_of(result, "unity_pf")["holds"].all() and rows_of(result, "in")["holds"].all()

    by_day = study.replace(inverters="ieee1547").validate(IDLE | {"h1": -8.8})
    assert not rows_of(by_day, "out").query("quantity == 'loading'")["holds"].any()
    assert "at Line.to_h1, which was overloaded before, is above 101.0 %" in by_day.verdict


def test_the_one_extreme_hour_of_long_data_decides_a_rule_with_no_allowance(tmp_path):
    (tmp_path / "mine.toml").write_text('[[rule]]\nquantity = "voltage"\nmin = 0.8\nmax = 1.017\nshare = 0')
    path, data = recount.feeder(tmp_path), recount.profiles(120, 60, sun=(0.3, 0.5, 0.4))
    study = recount.study(path, data, standard=tmp_path / "mine.toml", samples=200, baselines=())
    seen = recount.times(study.solve(), "in")
    noon = seen[seen.dt.hour == 12].iloc[40]
    data["pv"].loc[noon, "h1"] = recount.PV_KW
    assert recount.measure(path, data, [noon])["voltage"].max().max() > 1.02
    result = study.replace(pv=data["pv"]).solve()
    assert result.status == "solved"
    highest = measured_under(result, path, data, tmp_path / "out")["voltage"].max(axis=1)
    assert 1.016 < highest.max() <= 1.017 and highest.idxmax() == noon


@pytest.mark.parametrize("method", ["direct", "quantile"])
@pytest.mark.parametrize("horizon_days", [None, 5])
def test_more_data_of_the_same_kind_leave_a_study_feasible(tmp_path, method, horizon_days):
    """The loads flicker, so about 2 % of the samples are too low whatever the inverters do."""
    options = {"inverters": "file", "method": method, "confidence": 0.95, "horizon_days": horizon_days}
    path = recount.feeder(tmp_path, more="BatchEdit PVSystem..* kvarmax=0.01 kvarmaxabs=0.01")
    month, year = recount.profiles(30, 15), recount.profiles(365, 15)
    for data in (month, year):
        data["load"]["h1"] = np.where(np.random.default_rng(1).uniform(size=len(data["load"])) < 0.02, 40, 2)
        result = recount.study(path, data, **options, samples=2880, v_max=1.1, baselines=()).solve()
        assert result.status == "solved" and result.summary.at["in_sample", "v_lower"] > 0.015


def test_with_a_standard_no_other_limits_are_advised_but_a_tap_is(tmp_path):
    study = recount.study(
        recount.feeder(tmp_path, source_pu=1.075), recount.profiles(14, 60), standard="en50160"
    )
    result = study.solve()
    assert result.status == "infeasible"
    assert result.details["explanation"]["suggestions"] == [{"taps": ["supply"]}]
    assert 'cannot be met: the rule "LV voltage at most 1.1 pu in every 10-minute mean' in result.verdict
    assert f"is at {1.075 * 416 / 3**0.5 / 230:.3f} pu with no load and no PV" in result.verdict
    assert study.replace(taps="supply").solve().status == "solved"


def test_limits_that_no_utility_could_accept_are_not_advised(tmp_path):
    study = recount.study(recount.feeder(tmp_path), recount.profiles(5, 60, load_kw=(60, 2, 2)), v_max=1.1)
    result = study.solve()
    assert (
        result.status == "infeasible" and "--v-min" not in result.verdict and "--eps-v" not in result.verdict
    )
    assert re.search("furthest beyond its limit around (19|20):00", result.verdict)
    assert "give no kvar then" in result.verdict


def test_moves_are_suggested_only_where_one_phase_is_the_cause(tmp_path):
    def on_phases(*phases, kw):
        branches = [rephased.lateral(f"x{i}", "end", phase, kw) for i, phase in enumerate(phases)]
        roof = "New PVSystem.roof bus1=end.1 phases=1 kv=7.2 pmpp=5 kva=6 yearly=sun"
        shop = "New Load.shop bus1=end kv=12.47 kw=10 yearly=use"
        return rephased.study(rephased.feeder(tmp_path, branches, more=f"{roof}\n{shop}"), method="direct")

    lopsided = on_phases(1, 1, 1, kw=350)
    assert "so phase moves may help" in lopsided.solve().verdict
    assert lopsided.replace(moves=2).solve().status == "solved"
    balanced = on_phases(1, 2, 3, kw=1400).solve()
    assert balanced.status == "infeasible" and "moves" not in balanced.verdict


def test_regulators_that_run_away_are_named_as_the_cause(tmp_path):
    turn = "BatchEdit RegControl..* reversible=yes revvreg=118 revband=2 revthreshold=20 r=0 x=0"
    path = regulated.feeder(tmp_path, "compensated", more=f"{turn}\nSet MaxControlIter=500")
    result = ccopf.Study(feeder=path, **regulated.profiles(5), regulators=True, baselines=(), jobs=1).solve()
    assert result.status == "infeasible"
    assert "Reversible regulators run away in reverse flow: RegControl.reg2" in result.verdict
    assert "--v-m" not in result.verdict


def test_the_terminal_shows_each_rule_before_and_after(european, tmp_path, monkeypatch):
    path, data, *_ = european
    for kind, frame in data.items():
        frame[: 7 * 288].to_csv(tmp_path / f"{kind}.csv", index_label="time")
    (tmp_path / "mine.csv").write_text("inverter,kvar\nh1,-8\nh2,-8\nh3,-8")
    files = "--load load.csv --pv pv.csv --setpoints mine.csv"
    monkeypatch.chdir(tmp_path)
    line = f"validate --feeder {path} {files} --standard en50160 --baselines unity_pf --no-report"
    shown = CliRunner().invoke(main, line.split()).stdout.splitlines()
    (row,) = [row for row in shown if row.endswith("  LV voltage at most 1.1 pu in every 10-minute mean")]
    assert row.split()[0].endswith("*") and row.split()[1] == "0.00"
