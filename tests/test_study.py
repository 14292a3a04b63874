from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import plain
import pytest
from studies import thinned

import ccopf


def assert_same(first, second):
    for name in ("setpoints", "nodes", "samples", "summary"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)


def test_the_same_seed_gives_the_same_result_for_any_number_of_jobs(small):
    options = {"samples": 1000, "test_days": 1, "baselines": "volt_var", "controls": "active"}
    first = ccopf.Study(jobs=1, **options).solve()
    assert_same(first, ccopf.Study(jobs=3, **options).solve())
    other_seed = small.replace(seed=1, samples=1000, test_days=1).solve()
    assert not first.samples.equals(other_seed.samples)


def test_studies_in_threads_do_not_disturb_each_other():
    quick = {"step": "10min", "samples": 300, "test_days": 1, "baselines": ()}
    small = ccopf.Study(jobs=1, **quick)
    village = ccopf.Study(feeder=plain.CASES / "fifty_hertz.dss", v_min=0.8, **quick)
    studies = [
        small,
        village,
        small.replace(capping=False, jobs=2),
        small.replace(method="direct"),
        village,
        small,
    ]
    alone = {study: study.solve() for study in dict.fromkeys(studies)}
    with ThreadPoolExecutor(len(studies)) as pool:
        for study, result in zip(studies, pool.map(ccopf.Study.solve, studies), strict=True):
            assert_same(alone[study], result)


def test_a_study_file_as_windows_saves_it(tmp_path):
    (tmp_path / "model").mkdir()
    plain.tiny(tmp_path / "model", "")
    text = "# Étude\r\nFeeder = 'model\\tiny.dss'\r\neps-v = 0.1\r\nexclude = 'A'\r\nmethod = 'Tuning'\r\n"
    (tmp_path / "study.toml").write_text(text, "utf-8-sig")
    settings = ccopf.Study(tmp_path / "study.toml", eps_v=0.2).settings
    assert settings.feeder == tmp_path / "model" / "tiny.dss"
    assert (settings.eps_v, settings.exclude, settings.method) == (0.2, ("a",), "tuning")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('feeder = "x.dss"\n\nepsv = 0.1', "study.toml, line 3: 'epsv' is not a setting .did you mean eps_v"),
        ('feeder = "x.dss"\neps_v = 5', "line 2: eps_v should be less than 1, not 5"),
        ('feeder = "x.dss"\nsamples = true', "line 2: samples should be a number"),
        ('feeder = "x.dss"\neps_v = nan', "line 2: eps_v should be a finite"),
        ('feeder = "C:\\Users\\x.dss"', "(?s)study.toml: .*line 1.*single quotes"),
        ("seed = 1", "study.toml: the study names no feeder"),
    ],
)
def test_a_mistake_in_a_study_file_is_placed(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(ccopf.InputError, match=message):
        ccopf.Study(tmp_path / "study.toml")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"method": "direct", "capping": False}, "needs capping"),
        ({"method": "direct", "eps_q": 0.15}, "eps_q does not apply"),
        ({"horizon_days": 7}, "give confidence too"),
        ({"periods": 7}, "whole minutes"),
        ({"v_min": 1.06}, "must be below v_max"),
        ({"confidence": 0.9, "sampling": "days"}, "at least 3 days, not 1"),
        ({"controls": "active", "test_days": 0}, "there are none"),
        ({"periods": 96, "samples": 20}, "No sample falls in the period"),
        ({"test_days": 25}, "only 25 whole days"),
        ({"add_pv": 0.3}, "has inverters already"),
        ({"baselines": "droop"}, "unity_pf"),
        ({"load_scale": 1e5}, "units and scales"),
    ],
    ids=str,
)
def test_what_makes_no_sense_is_refused_with_the_reason(small, options, reason):
    with pytest.raises(ccopf.InputError, match=reason):
        small.replace(**options).solve()


def test_with_too_few_days_the_figures_are_in_sample_only(small):
    result = thinned(small, every=1, rows=2880).replace(test_days=None, baselines="unity_pf").solve()
    assert result.details["out_of_sample"] is None
    assert result.details["baselines"]["unity_pf"]["samples"] == 600
    assert "too few days" in result.details["warnings"][-1]
    assert not result.synthetic


def test_samples_that_do_not_converge_are_counted_and_shown(tmp_path):
    load = pd.DataFrame({"town": 300.0}, pd.date_range("2025-01-01", periods=240, freq="h"))
    load.iloc[5::60] = 9e4
    study = ccopf.Study(
        feeder=plain.tiny(tmp_path, ""), load=load, test_days=0, v_min=0.9, v_max=1.1, baselines=()
    )
    result = study.solve()
    figures = result.details["in_sample"]
    assert (result.status, figures["not_converged"]) == ("solved", 4)
    assert figures["v_lower"] == figures["v_upper"] == 4 / 240
    assert "did not converge on 4 of 240" in result.details["warnings"][-1]
    assert study.replace(eps_v=0.01).solve().status == "not_converged"


def test_the_tradeoff_falls_as_eps_grows(small):
    table = small.tradeoff([0.01, 0.05, 0.2])
    assert table["vuf_total_pct"].is_monotonic_decreasing
    assert table.at[0.05, "v_lower"] == small.solve().details["out_of_sample"]["v_lower"]
    assert table["held"].tolist() == (table[["v_lower", "v_upper"]].max(axis=1) <= table.index).tolist()


def test_added_inverters_follow_the_seed_and_come_with_the_result(tmp_path):
    master = plain.IEEE13 / "ieee13.dss"
    quick = {"step": "10min", "samples": 300, "test_days": 1, "report": False, "jobs": 1}
    study = ccopf.Study(feeder=master, add_pv=0.4, v_max=1.1, baselines="unity_pf", **quick)
    result = study.solve()
    assert len(result.setpoints) == 6
    assert set(study.replace(seed=1).feeder.inverters.index) != set(result.setpoints.index)
    assert np.less(*result.summary.loc[["out_of_sample", "unity_pf"], "vuf_total_pct"])
    folder = result.save(tmp_path)
    dss = plain.engine(master, folder / "added_pv.dss", folder / "setpoints.dss")
    assert dss.PVsystems.AllNames() == result.setpoints.index.tolist()
    with pytest.raises(ccopf.InputError, match=r"has no inverter.*--add-pv"):
        study.replace(add_pv=None).solve()
