"""Every name that the release's page on the Python API lists."""

import logging
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import ccopf
import cosim

DEFAULTS = {
    **dict.fromkeys(("load", "pv", "map", "load_unit", "pv_unit", "date_format", "add_pv", "confidence")),
    **dict.fromkeys(("horizon_days", "test_days", "baselines", "solver", "jobs", "scheduler")),
    **{"in_order": False, "load_scale": 1, "pv_scale": 1, "homes": (), "method": "quantile", "eps_v": 0.05},
    **{"eps_q": 0.05, "capping": True, "v_min": 0.95, "v_max": 1.05, "monitor": "customers", "exclude": ()},
    **{"joint": False, "periods": 1, "sampling": "random", "samples": 2880, "seed": 0, "controls": "frozen"},
    **{"out": Path("results"), "report": True, "replay": False},
}


@pytest.fixture
def study(stored):
    return ccopf.Study("plain.toml", baselines=(), report=False)


def test_settings_are_attributes_with_the_same_defaults(stored):
    settings = ccopf.Study(feeder="feeder.dss").settings
    assert {key: getattr(settings, key) for key in DEFAULTS} == DEFAULTS
    assert settings.feeder == Path("feeder.dss")
    assert ccopf.Study(feeder="feeder.dss", **DEFAULTS).settings.seed == 0
    assert ccopf.Study().settings.load_scale == 20


def test_a_study_shows_its_inputs_and_takes_frames(study):
    assert isinstance(study.feeder, cosim.Feeder)
    assert list(study.load_kw.columns) == list(study.pv_kw.columns) == ["h1", "h2", "h3"]
    assert study.pv_kw["h3"].tolist() == pytest.approx((study.pv_kw["h1"] / 2).tolist())
    assert study.replace(seed=1).feeder is study.feeder
    framed = ccopf.Study(feeder="feeder.dss", load=study.load_kw, pv=study.pv_kw)
    assert np.array_equal(framed.load_kw, study.load_kw)


@pytest.mark.parametrize("method", ["quantile", "tuning", "direct"])
def test_a_result_has_its_parts_and_the_library_only_logs(study, method, caplog, capfd):
    with caplog.at_level(logging.INFO, "ccopf"):
        result = study.replace(method=method).solve()
    assert capfd.readouterr().out == ""
    assert any(record.name.startswith("ccopf") for record in caplog.records)
    assert isinstance(result, ccopf.Result)
    assert result.status is ccopf.Status.SOLVED
    assert isinstance(result.verdict, str)
    assert result.synthetic is False
    assert list(result.summary.index) == ["in_sample", "out_of_sample"]
    assert list(result.setpoints["kvar"].index) == ["h1", "h2", "h3"]
    for table in ("nodes", "buses", "branches", "time_of_day", "history", "samples"):
        assert len(getattr(result, table))
    assert result.details["settings"]["method"] == method
    assert result.plot(kind="voltages", ax=Figure().subplots()).has_data()
    assert ccopf.Result.load(folder=result.save(folder="new")).status == "solved"


def test_validate_takes_a_file_a_table_or_a_series(study):
    table = ccopf.Result.load("plain").setpoints
    given = ("plain/setpoints.csv", Path("plain/setpoints.csv"), table, table["kvar"])
    first, *others = (study.validate(setpoints=setpoints).summary for setpoints in given)
    assert all(first.equals(other) for other in others)


def test_tradeoff(study):
    table = study.tradeoff(eps_v=(0.05, 0.2))
    assert list(table.index) == [0.05, 0.2]
    assert {"status", "held", "v_lower", "v_upper", "vuf_total_pct"} <= set(table.columns)
    ax = Figure().subplots()
    assert ccopf.plot_tradeoff(table=table, ax=ax) is ax


def test_the_functions(stored):
    assert ccopf.check_feeder(path="feeder.dss")["inverters"] == 3
    assert ccopf.init_study(feeder="feeder.dss", folder="mine", seed=4) == Path("mine/study.toml")
    assert ccopf.Study("mine/study.toml").settings.seed == 4
    assert all(ccopf.example(name=name).is_file() for name in ("ieee13", "street"))


def test_errors_and_statuses():
    for name in ("Error", "InputError", "RunError"):
        assert getattr(ccopf, name) is getattr(cosim, name)
        assert issubclass(getattr(ccopf, name), ccopf.Error)
    statuses = (ccopf.Status.SOLVED, ccopf.Status.INFEASIBLE, ccopf.Status.NOT_CONVERGED)
    assert statuses == ("solved", "infeasible", "not_converged")
    with pytest.raises(ccopf.InputError):
        ccopf.Study(eps_v=2)


def test_a_feeder(stored):
    feeder = pickle.loads(pickle.dumps(cosim.Feeder(path="feeder.dss", commands=["Edit Load.h1 kw=50"])))
    assert (feeder.path, feeder.notes) == (Path("feeder.dss"), [])
    assert feeder.loads.loc["h1", ["bus", "phases", "kv", "kw"]].tolist() == ["b.1", 1, 7.2, 50]
    assert feeder.loads.at["h2", "kvar"] == pytest.approx(65.74, abs=0.01)
    columns = ["bus", "phases", "kv", "kva", "max_kw", "max_kvar", "max_absorbed_kvar"]
    assert feeder.inverters.loc["h3", columns].tolist() == ["a.3", 1, 7.2, 300, 280, 300, 300]


def test_simulate(stored):
    feeder, load = cosim.Feeder("feeder.dss"), pd.DataFrame({"h1": [100.0, 600.0]})
    pv, kvar = pd.DataFrame({"h1": [0.0, 240.0]}), pd.Series(250.0, feeder.inverters.index)
    run = cosim.simulate(feeder, load, pv, kvar)
    assert isinstance(run, cosim.Run)
    assert run.kvar["h1"].tolist() == pytest.approx([250, 180])
    assert run.converged.all()
    assert (run.losses_kw > 0).all()
    options = {"capping": False, "jobs": 2, "monitor": "all", "exclude": ["head"]}
    run = cosim.simulate(feeder=feeder, load_kw=load, pv_kw=pv, kvar=kvar, **options)
    assert run.kvar["h1"].tolist() == pytest.approx([250, 250])
    assert list(run.voltage_pu.columns) == ["a.1", "a.2", "a.3", "b.1", "b.2", "b.3"]
    assert list(run.vuf_pct.columns) == ["a", "b"]
