"""The exported scripts, run in an engine that none of the project's code has touched."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import plain
import pytest

import ccopf
import cosim

PLAYER = """
import sys, numpy, opendssdirect as dss
dss.Text.Command(f'Compile "{sys.argv[1]}"')
channels = {}
for name in dss.Monitors.AllNames():
    dss.Monitors.Name(name)
    channels[name] = dss.Monitors.AsMatrix()[:, 2:]
assert "cosim" not in sys.modules
numpy.savez(sys.argv[2], **channels)
"""


def play(folder):
    """Complex volts by node, and the monitors by name."""
    subprocess.run(
        [sys.executable, "-c", PLAYER, folder / "replay" / "run.dss", folder / "played.npz"], check=True
    )
    monitors = np.load(folder / "played.npz")
    volts = {"": 0}
    for node, monitor, conductor in pd.read_csv(
        folder / "replay" / "channels.csv", dtype={"node": str}
    ).to_numpy():
        volts[node] = monitors[monitor][:, 2 * conductor - 2] + 1j * monitors[monitor][:, 2 * conductor - 1]
    return volts, monitors


def assert_replay_agrees(result, folder):
    volts, monitors = play(result.save(folder))
    stored = json.loads((folder / "result.json").read_text())
    figures, settings = stored["out_of_sample"], stored["settings"]
    table = pd.read_csv(folder / "replay" / "voltages.csv", dtype=str, keep_default_na=False)
    pu = np.array(
        [abs(volts[row.node] - volts[row.less]) / float(row.base_volts) for row in table.itertuples()]
    )
    assert table["voltage"].tolist() == stored["monitored_nodes"]
    assert pu.shape[1] == figures["samples"]
    one_sample = 1.01 / figures["samples"]
    assert (pu < settings["v_min"]).mean(axis=1).max() == pytest.approx(figures["v_lower"], abs=one_sample)
    assert (pu > settings["v_max"]).mean(axis=1).max() == pytest.approx(figures["v_upper"], abs=one_sample)
    assert pu.mean(axis=1).tolist() == pytest.approx(result.nodes["out_mean_pu"].tolist(), abs=2e-6)
    turn, vuf = np.exp(2j * np.pi / 3), 0
    for bus in stored["vuf_buses"]:
        a, b, c = (volts[f"{bus}.{phase}"] for phase in (1, 2, 3))
        vuf += np.mean(100 * abs(a + turn**2 * b + turn * c) / abs(a + turn * b + turn**2 * c))
    assert vuf == pytest.approx(figures["vuf_total_pct"], abs=1e-3)
    if settings["periods"] == 1:
        assert -monitors["inverter_1"][:, 1::2].sum(axis=1).mean() == pytest.approx(
            result.setpoints["delivered_kvar"].iloc[0], abs=1e-3
        )


@pytest.mark.parametrize("options", [{}, {"capping": False}, {"periods": 4}, {"controls": "active"}], ids=str)
def test_the_replay_agrees_with_result_json(small, tmp_path, options):
    assert_replay_agrees(small.replace(replay=True, **options).solve(), tmp_path)


@pytest.mark.parametrize(
    "case", ["regulator", "storage", "neutral", "load_model_6", "open_delta", "inverters"]
)
def test_the_replay_agrees_on_other_feeders(tmp_path, case):
    options = {"samples": 200, "test_days": 1, "v_min": 0.8, "v_max": 1.2, "baselines": (), "report": False}
    result = ccopf.Study(feeder=plain.CASES / f"{case}.dss", replay=True, **options).solve()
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
    study = ccopf.Study(feeder=master, replay=True, **options)
    result = study.solve()
    assert_replay_agrees(result, tmp_path / "out")
    assert "\n'=1+1," in (tmp_path / "out" / "setpoints.csv").read_text()
    assert ccopf.Result.load(tmp_path / "out").setpoints.index.tolist() == ["roof", *names]
    assert (
        study.validate(tmp_path / "out" / "setpoints.csv").setpoints["kvar"].equals(result.setpoints["kvar"])
    )
    dss = plain.engine(
        master.rename(Path(tmp_path, "tiny.dss")),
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
