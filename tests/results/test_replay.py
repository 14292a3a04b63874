"""The exported scripts, run in an engine that none of the project's code has touched."""

import numpy as np
import pandas as pd
import plain
import pytest
from replaying import assert_replay_agrees
from studies import thinned

import ccopf
import cosim


@pytest.fixture(scope="module")
def bundled(small):
    return thinned(small, every=15).replace(replay=True, samples=200)


@pytest.mark.parametrize("options", [{}, {"capping": False}, {"periods": 4}, {"controls": "active"}], ids=str)
def test_the_replay_agrees_with_result_json(bundled, tmp_path, options):
    assert_replay_agrees(bundled.replace(**options).solve(), tmp_path)


@pytest.mark.parametrize(
    "case", ["regulator", "storage", "neutral", "load_model_6", "open_delta", "inverters"]
)
def test_the_replay_agrees_on_other_feeders(tmp_path, case):
    options = {
        "samples": 200,
        "test_days": 1,
        "v_min": 0.8,
        "v_max": 1.2,
        "baselines": (),
        "report": False,
        "jobs": 1,
    }
    result = ccopf.Study(feeder=plain.CASES / f"{case}.dss", step="15min", replay=True, **options).solve()
    assert_replay_agrees(result, tmp_path)


@pytest.mark.parametrize("capping", [True, False])
def test_the_scripts_apply_after_the_users_own_master_file(tmp_path, capping):
    master = plain.CASES / "regulator.dss"
    study = ccopf.Study(feeder=master, capping=capping, baselines=(), report=False)
    time = pd.date_range("2025-01-01", periods=4, freq="h")
    load, pv = pd.DataFrame({"works": 1000.0}, time), pd.DataFrame({"roof": 140.0}, time)
    result = study.replace(load=load, pv=pv).validate(pd.Series({"roof": 290.0}))
    folder = result.save(tmp_path)
    dss = plain.engine(master, folder / "controls.dss", folder / "setpoints.dss")
    dss("Edit Load.works kw=1000 kvar=450")
    solved = plain.per_unit(dss)
    assert result.nodes["out_mean_pu"].to_dict() == pytest.approx(
        {n: solved[n] for n in result.nodes.index}, abs=1e-6
    )
    assert -plain.drawn(dss, "PVSystem.roof").imag == pytest.approx(
        np.sqrt(300**2 - 140**2) if capping else 290
    )


def test_awkward_names_stay_names(tmp_path):
    names = ["=1+1", "a b kvar=9", 'q"uote', "é!//x", "007"]
    text = "\n".join(f"New 'PVSystem.{name}' bus1=b.3 phases=1 kv=7.2 kva=50 pmpp=40" for name in names)
    master = plain.tiny(tmp_path, text).rename(tmp_path / "x\nClear.dss")
    options = {
        "samples": 100,
        "test_days": 1,
        "v_min": 0.8,
        "v_max": 1.2,
        "baselines": "volt_var",
        "report": False,
    }
    study = ccopf.Study(feeder=master, step="15min", replay=True, **options)
    result = study.solve()
    assert_replay_agrees(result, tmp_path / "out")
    assert "\n'=1+1," in (tmp_path / "out" / "setpoints.csv").read_text()
    assert ccopf.Result.load(tmp_path / "out").setpoints.index.tolist() == ["roof", *names]
    assert (
        study.validate(tmp_path / "out" / "setpoints.csv").setpoints["kvar"].equals(result.setpoints["kvar"])
    )
    dss = plain.engine(
        master.rename(tmp_path / "tiny.dss"),
        tmp_path / "out" / "setpoints.dss",
        commands="BatchEdit PVSystem..* irradiance=0",
    )
    assert dss.PVsystems.Count() == 6
    for name, kvar in result.setpoints["kvar"].items():
        dss.PVsystems.Name(name)
        assert dss.PVsystems.kvar() == pytest.approx(kvar, abs=1e-6)


def test_a_name_that_no_quotes_can_hold_is_refused():
    with pytest.raises(cosim.InputError, match="cannot be written"):
        cosim.opendss.engine.quoted("a\nClear")
