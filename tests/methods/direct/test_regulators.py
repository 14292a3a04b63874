"""The direct method on feeders whose regulators act, and with their settings as levers."""

import numpy as np
import pandas as pd
import plain
import pytest
import regulated
from click.testing import CliRunner
from replaying import assert_replay_agrees
from reported import in_the_report
from studies import held_out_profiles, total_vuf

import ccopf
from ccopf.cli import main

HIGH_SOURCE = """
New Transformer.street buses=[b low] conns=[delta wye] kvs=[12.47 0.43] kvas=[200 200] xhl=4 {taps}
New Load.h1 bus1=low.1 phases=1 kv=0.23 kw=30
New PVSystem.h1 bus1=low.2 phases=1 kv=0.23 kva=20 pmpp=18
Disable Load.town
Disable PVSystem.roof
"""
QUICK_SYNTHETIC = {
    "step": "10min",
    "samples": 300,
    "test_days": 1,
    "baselines": (),
    "report": False,
    "jobs": 1,
}


def study_of(folder, kind="compensated", more="", **options):
    settings = {"method": "direct", "test_days": 2, "baselines": "unity_pf", "report": False, "jobs": 1}
    return ccopf.Study(
        feeder=regulated.feeder(folder, kind, more=more), **regulated.profiles() | settings | options
    )


def street(folder, changer="", **options):
    """230 V customers behind a winding of 248 V."""
    path = plain.tiny(folder, HIGH_SOURCE.format(taps=changer), "Set VoltageBases=[12.47 0.4]\nCalcV")
    return ccopf.Study(feeder=path, **QUICK_SYNTHETIC | options)


@pytest.mark.parametrize("kind", regulated.KINDS)
def test_it_beats_unity_power_factor_and_plain_opendss_agrees(tmp_path, kind):
    result = study_of(tmp_path, kind, regulators=True, replay=True, v_min=0.94, v_max=1.06).solve()
    assert (result.status, result.details["settings"]["controls"]) == ("solved", "active")
    assert total_vuf(result, "out_of_sample") < 0.85 * total_vuf(result, "unity_pf")
    assert total_vuf(result, "out_of_sample") == pytest.approx(total_vuf(result, "in_sample"), rel=0.15)
    assert "frozen" not in result.verdict
    assert_replay_agrees(result, tmp_path / "out")


def test_the_gain_does_not_rest_on_the_starting_taps(tmp_path):
    study = study_of(tmp_path, regulators=True, baselines=())
    folder = study.solve().save(tmp_path / "out")

    def mean_vuf(taps, *scripts):
        """In plain OpenDSS, over days that each start from `taps`."""
        dss = plain.engine(study.settings.feeder, *scripts, commands=plain.WIDE_BAND.replace("kvar=0", ""))
        load, pv, total = study.load_kw, study.pv_kw, 0
        for time in load.index[:96]:
            if time == time.normalize():
                dss([f"Edit Transformer.reg{i} wdg=2 tap={tap}" for i, tap in enumerate(taps, 1)])
                dss("Set ControlMode=static")
            regulated.set_powers(dss, load.loc[time], pv.loc[time])
            plain.solve(dss)
            for bus in "arb":
                dss.Circuit.SetActiveBus(bus)
                total += dss.Bus.SeqVoltages()[2] / dss.Bus.SeqVoltages()[1]
        return total

    scripts = (folder / "controls.dss", folder / "setpoints.dss")
    ratios = [
        mean_vuf(taps, *scripts) / mean_vuf(taps) for taps in ([1, 1, 1], [1.1, 0.9, 1.1], [0.9, 1.1, 0.9])
    ]
    assert max(ratios) < 0.8


@pytest.mark.parametrize(
    ("options", "more", "expected"),
    [
        ({}, "", "active"),
        ({}, "Set ControlMode=off", "frozen"),
        ({}, "BatchEdit RegControl..* maxtapchange=0", "frozen"),
        ({"controls": "frozen"}, "", "frozen"),
        ({"method": "quantile"}, "", "frozen"),
    ],
)
def test_controls_default_to_what_the_file_does(tmp_path, options, more, expected):
    result = study_of(tmp_path, more=more, samples=50, v_min=0.9, v_max=1.1, baselines=(), **options).solve()
    assert result.details["settings"]["controls"] == expected
    warned = "may not survive" in result.verdict
    assert warned == (expected == "frozen" and not more)
    assert result.verdict.count("--method direct --controls active") == warned


def test_the_papers_methods_say_that_they_plan_with_frozen_taps(tmp_path):
    result = study_of(
        tmp_path, method="tuning", controls="active", capping=False, v_min=0.9, v_max=1.1
    ).solve()
    assert "found with the taps frozen" in result.verdict
    assert "--method direct --capping --controls active" in result.verdict


@pytest.mark.parametrize("controls", ["active", "frozen"])
def test_chosen_settings_are_real_ones_and_apply_everywhere(tmp_path, no_images, controls):
    uneven = "Edit RegControl.reg1 vreg=118.55\nEdit RegControl.reg2 vreg=123"
    alone = study_of(tmp_path, more=uneven, controls=controls, baselines=())
    study = alone.replace(regulators=True, report=True)
    result = study.solve()
    assert total_vuf(result, "in_sample") < 0.8 * total_vuf(alone.solve(), "in_sample")
    table = pd.read_csv(result.save(tmp_path / "out") / "regulators.csv")
    assert list(table.columns) == ["name", "setting", "was", "value"]
    setting, step = ("vreg", 0.1) if controls == "active" else ("tap", 0.00625)
    assert table[["name", "setting"]].to_numpy().tolist() == [[f"reg{i}", setting] for i in (1, 2, 3)]
    changed = table[table["value"] != table["was"]]
    assert (changed["value"] / step).tolist() == pytest.approx((changed["value"] / step).round().tolist())
    assert 0 < (table["value"] - table["was"]).abs().max() <= 6

    dss = plain.engine(study.settings.feeder, tmp_path / "out/controls.dss")
    report = tmp_path / "out/report.html"
    for name, _, was, value in table.to_numpy():
        dss(
            f"? RegControl.{name}.vreg"
            if setting == "vreg"
            else f"Transformer.{name}.wdg=2\n? Transformer.{name}.tap"
        )
        assert float(dss.Text.Result()) == pytest.approx(value)
        assert f"{was:g} → {value:g}" in report.read_text()
    assert ccopf.Result.load(tmp_path / "out").regulators.equals(result.regulators)

    frames = held_out_profiles(study, result)
    same_days = ccopf.Study(feeder=study.settings.feeder, baselines=(), **frames)
    for given in (tmp_path / "out", result):
        checked = same_days.validate(given)
        assert checked.regulators["value"].equals(result.regulators["value"])
        assert checked.details["settings"]["controls"] == controls
        assert total_vuf(checked, "out_of_sample") == pytest.approx(
            total_vuf(result, "out_of_sample"), rel=0.05 if controls == "active" else 1e-4
        )
    assert "not applied" in same_days.validate(tmp_path / "out/setpoints.csv").details["warnings"][-1]


@pytest.mark.parametrize(
    ("taps", "allowed"),
    [
        ("", [1.025, 1.05]),
        ("wdg=2 mintap=0.91 maxtap=1 numtaps=3", [0.97, 0.94, 0.91]),
        ("wdg=1 mintap=0.925 maxtap=1.075", [1.025, 1.05, 1.075]),
    ],
)
def test_an_off_load_tap_cures_a_source_that_stands_too_high(tmp_path, taps, allowed):
    failed = street(tmp_path, taps).solve()
    assert failed.status == "infeasible"
    advice = failed.details["explanation"]["suggestions"][0]
    assert advice == {"method": "direct", "taps": ["street"]}
    assert failed.verdict.startswith(
        "Do not deploy these settings. Run again with --method direct --taps street\n"
    )
    assert "can also be met with: --v-min" in in_the_report(failed)
    result = street(tmp_path, taps, taps="street", replay=True).solve()
    assert result.status == "solved"
    assert result.regulators.at["street", "value"] in allowed
    assert_replay_agrees(result, tmp_path / "out")


def test_regulators_are_suggested_only_where_they_help(tmp_path):
    study = study_of(tmp_path, more="BatchEdit RegControl..* vreg=125.5", v_max=1.03)
    assert study.solve().details["explanation"]["suggestions"][0] == {"regulators": True}
    assert study.replace(regulators=True).solve().status == "solved"
    upstream = study_of(tmp_path, more="Vsource.source.pu=1.08", monitor="all").solve()
    assert upstream.status == "infeasible"
    assert "--regulators" not in in_the_report(upstream)


def test_the_terminal_shows_the_old_tap_and_the_new(tmp_path):
    line = f"solve --feeder {street(tmp_path).settings.feeder} --taps Transformer.STREET --out {tmp_path}/out"
    outcome = CliRunner().invoke(main, f"{line} --step 30min --samples 200 --baselines none --no-report")
    assert outcome.exit_code == 0
    assert "street  tap 1 → 1.025 pu, on winding 1" in outcome.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"taps": "stret"}, "no live transformer 'stret'.*did you mean street"),
        ({"regulators": True}, "no enabled, live RegControl.*--taps"),
        ({"regulators": True, "method": "tuning"}, "regulators can be used only with method direct"),
    ],
)
def test_levers_that_are_not_there_are_a_clear_error(tmp_path, options, message):
    path = street(tmp_path).settings.feeder
    with pytest.raises(ccopf.InputError, match=message):
        ccopf.Study(feeder=path, **options).solve()


def test_a_regulators_tap_is_not_an_off_load_one(tmp_path):
    with pytest.raises(ccopf.InputError, match=r"belongs to RegControl\.reg1; use --regulators"):
        study_of(tmp_path, taps="reg1").solve()


@pytest.mark.parametrize(
    ("row", "controls", "message"),
    [
        ("reg9,vreg,121,120", "active", "row 2, column 'name'.*no RegControl 'reg9'"),
        ("reg1,band,2,1", "active", "should be vreg or tap"),
        ("reg1,tap,0,4", "frozen", "give it in per unit"),
        ("reg1,vreg,121,120\nREG1,vreg,121,119", "active", "row 3.*given twice"),
        ("reg1,vreg,121,120", "frozen", "no effect on frozen taps"),
    ],
)
def test_faulty_regulator_settings_are_named(tmp_path, row, controls, message):
    (tmp_path / "setpoints.csv").write_text("inverter,kvar\nh1,0\nh2,0\nh3,0")
    (tmp_path / "regulators.csv").write_text(f"name,setting,was,value\n{row}")
    with pytest.raises(ccopf.InputError, match=message):
        study_of(tmp_path, controls=controls).validate(tmp_path)


@pytest.mark.parametrize("seed", range(3))
def test_it_does_no_harm_where_unity_power_factor_only_just_meets_the_limits(tmp_path, seed):
    study = study_of(tmp_path, samples=200, test_days=0, v_min=0.5, v_max=1.5)
    drawn = study.load_kw.sample(200, random_state=seed).index.sort_values()
    same = study.replace(load=study.load_kw.loc[drawn], pv=study.pv_kw.loc[drawn])
    nodes = same.validate(pd.Series(0.0, ["h1", "h2", "h3"])).nodes
    result = same.replace(
        v_min=nodes["out_low_pu"].min() - 1e-9, v_max=nodes["out_high_pu"].max() + 1e-9
    ).solve()
    assert result.status == "solved"
    assert total_vuf(result, "in_sample") <= total_vuf(result, "unity_pf")


def test_where_there_is_little_to_gain_the_inverters_are_left_nearly_alone(tmp_path):
    path = plain.tiny(tmp_path, "Edit PVSystem.roof bus1=b phases=3 kv=12.47 kva=30 pmpp=25")
    result = ccopf.Study(feeder=path, method="direct", **QUICK_SYNTHETIC).solve()
    assert abs(result.setpoints.at["roof", "kvar"]) < 0.03 * 30
    assert "next to no unbalance to gain" in result.verdict


def test_more_unbalance_than_unity_power_factors_is_explained(tmp_path):
    """The feeder is balanced, but one phase's load is at the end of a long spur."""
    text = """New Line.spur phases=1 bus1=b.1 bus2=c.1 r1=6 x1=6 r0=6 x0=6
        New Load.pair phases=2 bus1=b.2.3 kv=12.47 kw=1000 kvar=400
        Edit Load.town bus1=c.1
        Edit PVSystem.roof bus1=c.1 kva=900 pmpp=1"""
    options = QUICK_SYNTHETIC | {"v_min": 0.97, "baselines": "unity_pf"}
    result = ccopf.Study(feeder=plain.tiny(tmp_path, text), method="direct", **options).solve()
    assert result.status == "solved"
    assert total_vuf(result, "out_of_sample") > total_vuf(result, "unity_pf")
    assert "because the settings were needed to meet the limits" in result.verdict


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "alone", "with_regulators"), [("ieee123", 0.58, 0.43), ("ieee34", 0.75, 0.75)]
)
def test_public_feeders(shared, tmp_path, name, alone, with_regulators):
    options = {"method": "direct", "baselines": "unity_pf", "report": False}
    study = ccopf.Study(shared / "studies" / name / "study.toml", **options)
    first, second = study.solve(), study.replace(regulators=True, replay=True).solve()
    assert first.status == second.status == "solved"
    assert first.details["audit"]["agrees"] and second.details["audit"]["agrees"]
    assert total_vuf(first, "out_of_sample") <= alone * total_vuf(first, "unity_pf")
    assert total_vuf(second, "out_of_sample") <= min(
        with_regulators * total_vuf(first, "unity_pf"), total_vuf(first, "out_of_sample")
    )
    assert_replay_agrees(second, tmp_path)
    assert np.isfinite(second.nodes["nominal_pu"]).all()
