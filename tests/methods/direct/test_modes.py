"""Power factors and curves: within the standard, stable, and the same in plain OpenDSS."""

import functools

import mixed
import numpy as np
import pandas as pd
import plain
import pytest
import regulated
from replaying import assert_replay_agrees
from reported import in_the_report
from studies import held_out_profiles, total_vuf

import ccopf
from ccopf.methods.direct.fleet import groups

MODES = ["kvar", "pf", "watt_var", "volt_var"]
V, P, Q = ["v1", "v2", "v3", "v4"], ["p1", "p2", "p3"], ["q1", "q2", "q3", "q4"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return mixed.study(tmp_path_factory.mktemp("mixed"), method="direct", replay=True)


@pytest.fixture(scope="module")
def solved(study):
    return functools.cache(
        lambda mode, inverters="file": study.replace(mode=mode, inverters=inverters).solve()
    )


def per_unit_settings(result):
    """inverters × the settings of the mode."""
    table = result.setpoints
    if result.details["settings"]["mode"] == "kvar":
        return table[["kvar"]].div(table["kva"], axis=0)
    return table.filter(regex=r"^(pf|vref|[vpq]\d)$")


def assert_within_the_standard(result):
    pu, mode = per_unit_settings(result), result.details["settings"]["mode"]
    assert np.abs(1000 * pu - (1000 * pu).round()).max(axis=None) < 1e-6
    if mode == "pf":
        assert pu.pf.abs().between(0.9, 1).all()
    if mode == "watt_var":
        assert pu.p2.between(0.4, 0.8).all()
        assert pu.p1.between(0, pu.p2 - 0.1).all() and pu.p3.between(pu.p2 + 0.1, 1).all()
    if mode == "volt_var":
        assert (pu.vref.between(0.95, 1.05) & (pu.q1 >= 0) & (pu.q4 <= 0)).all()
        assert pu.v1.between(pu.vref - 0.18, pu.v2 - 0.02).all()
        assert pu.v2.between(pu.vref - 0.03, pu.vref).all()
        assert pu.v3.between(pu.vref, pu.vref + 0.03).all()
        assert pu.v4.between(pu.v3 + 0.02, pu.vref + 0.18).all()
        assert result.details["volt_var_gain"] <= 0.9
    if result.details["settings"]["inverters"] == "ieee1547" and mode != "pf":
        assert pu.filter(regex=r"^(kvar|q\d)$").abs().max(axis=None) <= 0.44 + 1e-9


@pytest.mark.parametrize("inverters", ["file", "ieee1547"])
@pytest.mark.parametrize("mode", MODES)
def test_each_mode_solves_and_plain_opendss_agrees(solved, tmp_path, mode, inverters):
    result = solved(mode, inverters)
    assert result.status == "solved"
    assert total_vuf(result, "out_of_sample") < 0.99 * total_vuf(result, "unity_pf")
    assert_within_the_standard(result)
    assert_replay_agrees(result, tmp_path, slack=100 if mode.endswith("_var") else 1)
    assert (tmp_path / "der_settings").is_dir() == (mode != "kvar" or inverters != "file")
    outside = inverters == "file" and result.details["out_of_sample"]["kvar_outside_ieee1547"] > 0
    assert ("outside what IEEE 1547 guarantees" in in_the_report(result)) == outside


@pytest.mark.parametrize("inverters", ["file", "ieee1547"])
def test_curves_never_end_worse_than_a_fixed_kvar(solved, inverters):
    fixed = total_vuf(solved("kvar", inverters), "in_sample")
    for mode in ("watt_var", "volt_var"):
        assert total_vuf(solved(mode, inverters), "in_sample") <= 1.002 * fixed


@pytest.mark.parametrize("mode", MODES)
def test_a_saved_result_opens_and_validates_to_its_own_figures(study, solved, tmp_path, mode):
    result = solved(mode, "ieee1547")
    loaded = ccopf.Result.load(result.save(tmp_path / "first"))
    pd.testing.assert_frame_equal(loaded.setpoints, result.setpoints)
    pd.testing.assert_frame_equal(loaded.loading, result.loading)
    assert (loaded.save(tmp_path / "second") / "der_settings/one.csv").is_file()
    frames = held_out_profiles(study, result)
    checked = ccopf.Study(feeder=study.settings.feeder, v_min=0.88, baselines=(), **frames).validate(
        tmp_path / "first"
    )
    assert checked.details["warnings"] == []
    assert total_vuf(checked, "out_of_sample") == pytest.approx(total_vuf(result, "out_of_sample"), rel=1e-3)


@pytest.mark.parametrize("load", [0.2, 1.2])
def test_curves_settle_when_every_inverter_jumps_to_its_curve(study, solved, load):
    result, steps = solved("volt_var"), []
    assert f"loop gain is {result.details['volt_var_gain']:.2f}" in in_the_report(result)
    dss = plain.engine(study.settings.feeder, commands=f"{plain.WIDE_BAND}Set LoadMult={load}")
    dss("BatchEdit PVSystem..* irradiance=0.1")
    for _ in range(80):
        volts = plain.solve(dss)
        steps.append([])
        for name, row in result.setpoints.iterrows():
            ends, rated = mixed.SENSED[name]
            sensed = np.mean([plain.across(volts, end) for end in ends]) / rated
            steps[-1].append(np.interp(sensed, row[V].astype(float), row[Q].astype(float)))
            dss(f"Edit PVSystem.{name} kvar={steps[-1][-1] * row.kva}")
    assert steps[-1] == pytest.approx(steps[-2], abs=1e-3)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("per", "count"), [("phase", 3), ("feeder", 1)])
def test_settings_are_shared(study, mode, per, count):
    result = study.replace(mode=mode, per=per, v_min=0.85, v_max=1.1, replay=False, baselines=()).solve()
    shared = per_unit_settings(result).round(9)
    assert result.status == "solved"
    assert len(shared.drop_duplicates()) <= count
    assert shared.loc["one"].equals(shared.loc["twin"]) and shared.loc["star"].equals(shared.loc["mesh"])
    assert_within_the_standard(result)


def test_a_phase_is_the_one_that_feeds_a_service_transformer(tmp_path):
    services = "".join(
        f"New Transformer.t{i} phases=1 windings=3 buses=[b.{phase} s{i}.1.0 s{i}.0.2] kvs=[7.2 0.12 0.12]\n"
        f"New PVSystem.s{i} phases=1 bus1=s{i}.1.2 kv=0.24 kva=5 pmpp=5\n"
        for i, phase in enumerate([1, 2, 1, 3])
    )
    feeder = ccopf.Study(feeder=plain.tiny(tmp_path, services)).feeder
    assert groups(feeder.grid, "phase").tolist() == [0, 1, 0, 1, 2]


@pytest.mark.parametrize("mode", MODES[1:])
def test_modes_combine_with_everything_else(tmp_path, mode):
    options = {"periods": 2, "joint": True, "confidence": 0.8, "eps_v": 0.1, "regulators": True}
    options |= {"replay": True, "test_days": 1, "baselines": (), "report": False, "jobs": 1}
    path = regulated.feeder(tmp_path, "compensated", more="New InvControl.own mode=voltwatt enabled=no")
    study = ccopf.Study(feeder=path, mode=mode, **regulated.profiles(6), **options)
    result = study.solve()
    assert (result.status, result.details["settings"]["controls"]) == ("solved", "active")
    assert_within_the_standard(result)
    assert_replay_agrees(result, tmp_path / "out", slack=1000 if mode.endswith("_var") else 1)
    assert (tmp_path / "out/der_settings_1200/h1.csv").is_file()
    assert "from 12:00" in (tmp_path / "out/setpoints_1200.dss").read_text()


def test_volt_var_on_the_street_whose_inverters_sense_phase_to_neutral(tmp_path):
    options = {"samples": 300, "test_days": 1, "baselines": "unity_pf", "report": False, "jobs": 1}
    study = ccopf.Study(ccopf.example("street"), mode="volt_var", per="phase", replay=True, **options)
    frames = {"load": study.load_kw[: 5 * 1440 : 30], "pv": study.pv_kw[: 5 * 1440 : 30]}
    result = study.replace(homes=(), **frames).solve()
    assert result.status == "solved"
    assert total_vuf(result, "out_of_sample") < 0.8 * total_vuf(result, "unity_pf")
    assert_replay_agrees(result, tmp_path, slack=100)


@pytest.mark.parametrize("option", [{"mode": "pf"}, {"per": "phase"}, {"inverters": "ieee1547"}])
def test_options_that_need_the_direct_method_select_it_and_refuse_another_method(small, option):
    assert small.replace(**option).settings.method == "direct"
    with pytest.raises(ccopf.InputError, match="only with method direct, not quantile"):
        small.replace(method="quantile", **option).solve()


@pytest.mark.long
def test_volt_var_beats_the_quantile_method_on_measured_data(measured):
    curves, quantile = measured.replace(mode="volt_var").solve(), measured.solve()
    assert total_vuf(curves, "in_sample") <= 0.68 * total_vuf(quantile, "in_sample")
