"""The exported files in EPRI's OpenDER, against what OpenDSS delivers."""

import logging

import mixed
import numpy as np
import pandas as pd
import plain
import pytest

import ccopf
from ccopf.inputs.given import given_in_memory
from cosim.data.controls import Controls
from cosim.data.inverters import Capability, curtailed_kw
from cosim.data.samples import Samples, Wiring
from cosim.export.der_settings import file_name
from cosim.montecarlo.montecarlo import MonteCarlo
from cosim.workers import Workers

opender = pytest.importorskip("opender", reason="needs the test extra")

SUN = [0, 0.02, 0.049, 0.06, 0.1, 0.19, 0.3, 0.55, 0.7, 0.85, 0.92, 0.97, 1]
GIVEN = {
    "kvar": {"kvar": [132, -60, 20, -110, 0]},
    "pf": {"pf": [0.9, -0.9, 0.97, -0.99, 1]},
    "watt_var": {"p1": 0.2, "p2": 0.5, "p3": [1, 0.8, 0.7, 1, 0.9]}
    | {"q1": [0, 0.3, -0.2, 0.1, 0], "q2": [0, 0.1, 0.4, 0.2, 0], "q3": [-0.44, -0.4, 0.1, 0.44, 0]},
    "volt_var": {"vref": 0.99, "v1": 0.9, "v2": 0.97, "v3": 1.01, "v4": 1.06}
    | {"q1": 0.44, "q2": [0.44, 0.2, 0, 0.1, -0.3], "q3": [0.3, -0.2, 0, 0.1, -0.44], "q4": -0.44},
}


def in_opender(path, kw, voltage_pu):
    """kW and kvar in the steady state, from our file alone."""
    settings, found = opender.DERCommonFileFormat(as_file_path=path), []
    labels = set(pd.read_csv(path)["PARAMETER"].str.removesuffix("-SS"))
    assert labels - set(settings._get_parameter_list()) == {"MT_FILE_INFO_TYPE", "COMMENT"}, (
        "a label is misspelt"
    )
    for power, voltage in zip(kw, voltage_pu, strict=True):
        der = opender.DER_PV(settings)
        der.update_der_input(p_dc_kw=power, v_pu=voltage, f=60)
        der.run()
        found.append((der.p_out_kw, der.q_out_kvar))
    return np.array(found)


def compare(study, result, folder, caplog):
    """Our evaluation, sample by sample; plain OpenDSS with apply.dss; and OpenDER."""
    feeder, sun = study.feeder, np.array(SUN)[:, None]
    rated, kva = (feeder.inverters[key].to_numpy(float) for key in ("max_kw", "kva"))
    samples = Samples(pd.RangeIndex(len(sun)), sun, Wiring.none(2), Wiring(np.zeros(5, int), rated))
    controls = Controls(
        given_in_memory(feeder, result.setpoints).controls.rules,
        capability=Capability(study.settings.inverters),
    )
    (run,) = MonteCarlo(feeder, samples, feeder.probes()).blocks(samples, controls, Workers(1))
    kw = sun * rated - curtailed_kw(kva, sun * rated, run.kvar)

    result.save(folder / "out")
    dss = plain.engine(feeder.path, folder / "out/apply.dss")
    dss("Set MaxControlIter=2000")
    for row, level in enumerate(SUN):
        for name, inverter in feeder.inverters.iterrows():
            dss(f"Edit PVSystem.{name} irradiance={level * inverter.max_kw / inverter.pmpp_kw}")
        plain.solve(dss)
        delivered = [-plain.drawn(dss, f"PVSystem.{name}") for name in feeder.inverters.index]
        assert np.abs((delivered - kw[row] - 1j * run.kvar[row]) / kva).max() < 0.005, level

    for i, name in enumerate(feeder.inverters.index):
        with caplog.at_level(logging.WARNING):
            found = in_opender(
                folder / f"out/der_settings/{name}.csv", sun[:, 0] * rated[i], run.sensed_pu[:, i]
            )
        assert found == pytest.approx(np.column_stack([kw[:, i], run.kvar[:, i]]), abs=0.005 * kva[i])
    assert not [text for text in caplog.messages if "QV_" in text or "QP_" in text or "CONST_" in text]


@pytest.mark.parametrize("mode", GIVEN)
def test_given_settings_from_darkness_to_full_sun(tmp_path, caplog, mode):
    study = mixed.study(tmp_path, days=1, inverters="ieee1547", baselines=())
    compare(study, study.validate(pd.DataFrame(GIVEN[mode], list(mixed.RATED_KW))), tmp_path, caplog)


@pytest.mark.parametrize("mode", ["pf", "watt_var", "volt_var"])
def test_inverters_that_give_active_power_priority(tmp_path, caplog, mode):
    study = mixed.study(tmp_path, days=1, baselines=())
    within_the_kva = {"p3": 0.9, "q2": 0.4, "q3": 0} if mode == "watt_var" else {}
    result = study.validate(pd.DataFrame(GIVEN[mode] | within_the_kva, list(mixed.RATED_KW)))
    assert "gives up kW" not in " ".join(result.details["warnings"])
    compare(study, result, tmp_path, caplog)


def test_a_watt_var_curve_past_the_kva_is_warned_of_since_opender_curtails(tmp_path):
    study = mixed.study(tmp_path, days=1, baselines=())
    result = study.validate(pd.DataFrame(GIVEN["watt_var"], list(mixed.RATED_KW)))
    (warning,) = [text for text in result.details["warnings"] if "gives up kW" in text]
    folder = result.save(tmp_path / "out") / "der_settings"
    for name, kw in mixed.RATED_KW.items():
        curtails = in_opender(folder / f"{name}.csv", [kw], [1])[0, 0] < 0.995 * kw
        assert curtails == (f" {name}" in warning.partition(" pass ")[0]), name


@pytest.mark.parametrize("mode", GIVEN)
def test_designed_settings_from_darkness_to_full_sun(tmp_path, caplog, mode):
    study = mixed.study(tmp_path, days=2, test_days=0, mode=mode, inverters="ieee1547", baselines=())
    compare(study, study.solve(), tmp_path, caplog)


def test_names_are_safe_and_distinct():
    names = [
        "h1",
        "a/b",
        "a%2fb",
        "a_b",
        "..",
        "../up",
        "con",
        "nul.x",
        "é:*?",
        "-rf",
        "x" * 300,
        "x" * 301,
        "a b",
    ]
    files = [file_name(name) for name in names]
    assert files[0] == "h1.csv"
    assert len({file.lower() for file in files}) == len(names)
    assert all(
        len(file) < 130 and not set(file) & set('/\\:*?"<>| ') and file[0] not in ".-" for file in files
    )
    assert not {file.split(".")[0] for file in files} & {"con", "nul"}


def test_an_awkward_name_stays_text(tmp_path):
    path = plain.tiny(tmp_path, "New 'PVSystem.=a/../b,c' bus1=b.3 phases=1 kv=7.2 kva=50 pmpp=40")
    study = ccopf.Study(
        feeder=path, mode="pf", step="1h", samples=50, test_days=0, v_min=0.8, baselines=(), report=False
    )
    (written,) = (study.solve().save(tmp_path / "out") / "der_settings").glob("%*")
    comment = pd.read_csv(written, index_col=0).at["COMMENT", "VALUE"]
    assert comment.startswith("Inverter =a/../b,c.") and "synthetic" in comment
