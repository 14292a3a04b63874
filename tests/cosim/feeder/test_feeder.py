import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import plain
import pytest

import ccopf
import cosim
from ccopf.opf.power_flow import PowerFlow
from cosim.data.samples import Samples
from cosim.montecarlo.montecarlo import MonteCarlo

PUBLISHED = {
    "632": (1.0210, 1.0420, 1.0174),
    "633": (1.0180, 1.0401, 1.0148),
    "634": (0.9940, 1.0218, 0.9960),
    "671": (0.9900, 1.0529, 0.9778),
    "692": (0.9900, 1.0529, 0.9777),
    "675": (0.9835, 1.0553, 0.9758),
    "645": (None, 1.0329, 1.0155),
    "646": (None, 1.0311, 1.0134),
    "684": (0.9881, None, 0.9758),
    "652": (0.9825, None, None),
    "611": (None, None, 0.9738),
}


def voltages(path):
    return cosim.simulate(cosim.Feeder(path), pd.DataFrame(index=[0]), monitor="all").voltage_pu.iloc[0]


def test_ieee13_matches_the_published_solution():
    solved = plain.per_unit(plain.engine(plain.IEEE13 / "ieee13.dss"))
    errors = [
        abs(solved[f"{bus}.{i + 1}"] - pu) for bus, row in PUBLISHED.items() for i, pu in enumerate(row) if pu
    ]
    assert len(errors) == 26
    assert max(errors) < 0.002


@pytest.mark.parametrize(
    "name",
    [
        "13Bus/IEEE13Nodeckt.dss",
        "34Bus/Run_IEEE34Mod1.dss",
        "37Bus/ieee37.dss",
        "123Bus/Run_IEEE123Bus.DSS",
        "4Bus-DY-Bal/4Bus-DY-Bal.DSS",
        "4Bus-YD-Bal/4Bus-YD-Bal.DSS",
        "4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss",
        "LVTestCase/Master.dss",
        "ckt5/Master_ckt5.dss",
    ],
)
def test_the_model_matches_opendss_on_public_feeders(shared, name):
    facts = ccopf.check_feeder(shared / "feeders" / name, step="1h")
    assert facts["model_mismatch_pu"] <= 1e-6
    assert facts["dead_nodes"] == []


def test_the_model_matches_opendss_on_the_8500_node_feeder(shared):
    """The same figures as above, without the trial run of profiles that makes `check_feeder` slow here."""
    feeder = cosim.Feeder(shared / "feeders" / "8500-Node" / "Master-unbal.dss")
    sample, kvar = Samples.as_written(feeder.loads, feeder.inverters), np.zeros(len(feeder.inverters))
    nominal = MonteCarlo(feeder, sample, feeder.probes()).nominal(sample)
    assert nominal.mismatch_pu(kvar, PowerFlow(nominal.network, kvar).volts) <= 1e-6
    assert feeder.grid.dead_nodes == []


def test_a_script_from_windows_loads_and_leaves_no_file(tmp_path, monkeypatch):
    folder = tmp_path / "Réseau d'essai (2)"
    (folder / "Parts" / "Shapes").mkdir(parents=True)
    (folder / "Parts" / "Base.DSS").write_text((plain.CASES / "base.inc").read_text(), "utf-16")
    (folder / "Parts" / "Shapes" / "Day One.csv").write_text("0.5\n1\n", "utf-8-sig")
    (folder / "Parts" / "more.dss").write_bytes(
        "! Café\r\nNew LoadShape.day npts=2 interval=12 mult=(file='shapes\\day one.CSV')\r\n".encode(
            "cp1252"
        )
    )
    (folder / "xy.csv").write_text("a,1,2\nb,3,4\n")
    master = folder / "run.dss"
    master.write_text(
        "var @part=more\n/* Redirect missing.dss\nShow voltages */\n"
        'Set DataPath="C:\\Users\\someone"\nCompile (.\\parts\\base.dss)\nred @part ! file=none.csv\ncd ..\n'
        "Set VoltageBases=[12.47]\nCalcV\nBusCoords XY.CSV\nSet DemandInterval=yes\nSolve\n"
        f'Show voltages\nexp voltages "{folder / "xy.csv"}"\n'
        "Plot circuit\nSave circuit\nDump\nDOScmd touch made\n"
    )
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    entries = set(tmp_path.rglob("*"))
    monkeypatch.chdir(tmp_path)
    folder.chmod(0o555)
    try:
        feeder, found = cosim.Feeder(master), voltages(master)
    finally:
        folder.chmod(0o755)
    assert set(tmp_path.rglob("*")) == entries
    assert {path: path.read_bytes() for path in before} == before
    assert Path.cwd() == tmp_path
    assert feeder.grid.coordinates["b"] == (3, 4)
    pd.testing.assert_series_equal(found, voltages(plain.tiny(tmp_path, "")), atol=1e-6)


@pytest.mark.parametrize("mode", ["yearly number=100000000", "faultstudy", "harmonics", "dynamic", "direct"])
def test_a_study_that_the_script_runs_does_not_change_ours(tmp_path, mode):
    expected = voltages(plain.tiny(tmp_path, ""))
    path = plain.tiny(tmp_path, "", f"Set VoltageBases=[12.47]\nCalcV\nSolve\nSolve mode={mode} ! a study")
    pd.testing.assert_series_equal(voltages(path), expected, atol=1e-6)


def test_the_first_engine_leaves_the_working_directory_alone(tmp_path):
    code = "import cosim, os, sys; os.chdir(sys.argv[1]); cosim.Feeder('tiny.dss'); print(os.getcwd())"
    plain.tiny(tmp_path, "")
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True).strip() == str(tmp_path)


def test_a_pickled_feeder_needs_no_files(tmp_path):
    path = plain.tiny(tmp_path, "")
    expected, stored = voltages(path), pickle.dumps(cosim.Feeder(path))
    path.unlink()
    run = cosim.simulate(pickle.loads(stored), pd.DataFrame(index=[0]), monitor="all")
    pd.testing.assert_series_equal(run.voltage_pu.iloc[0], expected)


def test_one_feeders_settings_do_not_reach_the_next(tmp_path):
    wires = (
        "New WireData.w rac=0.3 gmrac=0.5 radius=0.7 runits=km gmrunits=cm radunits=cm\n"
        "New LineGeometry.g nconds=1 nphases=1 cond=1 wire=w x=0 h=9 units=m\n"
        "New Line.spur bus1=b.3 bus2=c.3 geometry=g length=9 units=km\n"
        "New Load.far bus1=c.3 phases=1 kv=7.2 kw=200"
    )
    path = plain.tiny(tmp_path, wires)
    expected = plain.per_unit(plain.engine(path, commands=plain.WIDE_BAND))["c.3"]
    other = tmp_path / "other.dss"
    other.write_text(f'Redirect "{plain.CASES / "fifty_hertz.dss"}"\nSet EarthModel=carson LoadMult=0.1')
    feeders = [cosim.Feeder(other) for _ in range(3)]
    assert feeders[0].frequency_hz == 50
    assert voltages(path)["c.3"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("New Lode.x bus1=b", r"tiny.dss, line 9: OpenDSS says.*Lode"),
        ("New Load.x bus1=b kww=3", r"tiny.dss, line 9: OpenDSS says.*kww"),
        ("Redirect absent.dss", r"line 9: the file 'absent.dss' is not found"),
        ("Redirect tiny.dss", "redirects to itself"),
        ("New LoadShape.s mult=(file=absent.csv)\nLoad.town.daily=s", r"line 9: the data file 'absent.csv'"),
        ("New PVSystem.z bus1=b kv=12.47 model=2", r"PVSystem.z \(model=2\)"),
        ("New IndMach012.motor bus1=b kv=12.47 kw=10", "IndMach012.motor"),
        ("New Generator.own bus1=b kv=12.47 usermodel=own.dll", "line 9: a user-written model"),
        ("New Load.star bus1=b.1.2.3.4 kv=12.47 rneut=5", r"Load.star \(Rneut"),
        ("New PVSystem.wrong bus1=b.1 phases=1 kv=0.24 kva=5 pmpp=5", "PVSystem.wrong.*Correct its kV"),
        ("New PVSystem.none bus1=b kv=12.47 kva=0", "PVSystem.none"),
        ("New Load.flat bus1=b kv=0", "Load.flat"),
        ("Edit Vsource.source pu=0", "No source gives any voltage"),
        ("Clear", "defines no circuit"),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.Feeder(plain.tiny(tmp_path, text, bases=""))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(cosim.InputError, match=r"absent\.dss"):
        cosim.Feeder(tmp_path / "absent.dss")


@pytest.mark.parametrize("bases", ["", "Set VoltageBases=[12.47]\nCalcV", "Set VoltageBases=[0.48]\nCalcV"])
def test_missing_voltage_bases_are_named_and_inferred(tmp_path, bases):
    text = (
        "New Transformer.t buses=[b low] kvs=[12.47 0.48] kvas=[99 99]\nNew Load.shop bus1=low kv=0.48 kw=40"
    )
    expected = voltages(plain.tiny(tmp_path, text))
    path = plain.tiny(tmp_path, text, bases)
    assert "Voltage bases are missing or wrong" in cosim.Feeder(path).notes[0]
    pd.testing.assert_series_equal(voltages(path), expected, atol=1e-6)


def test_a_centre_tap_given_a_240_volt_base_is_not_read_as_sagging(tmp_path):
    path = tmp_path / "slip.dss"
    path.write_text(f'Redirect "{plain.CASES / "centre_tap.dss"}"\nSet VoltageBases=[12.47 0.24]\nCalcV')
    assert "wrong at the buses home" in cosim.Feeder(path).notes[0]
    pd.testing.assert_series_equal(voltages(path), voltages(plain.CASES / "centre_tap.dss"), atol=2e-3)


def test_a_generator_that_regulates_voltage_is_named_and_fixed_at_its_kvar(tmp_path):
    path = plain.tiny(
        tmp_path, "New Generator.g bus1=b kv=12.47 kw=500 model=3 vpu=1 maxkvar=900 minkvar=-900"
    )
    assert "Generator.g (model=3)" in cosim.Feeder(path).notes[0]
    expected = plain.per_unit(plain.engine(path, commands=plain.WIDE_BAND))
    assert voltages(path)["b.1"] == pytest.approx(expected["b.1"], abs=1e-6)


def test_a_grounded_load_in_an_ungrounded_section_is_named(tmp_path):
    text = (
        "New Transformer.t buses=[b low] conns=[delta delta] kvs=[12.47 0.48]\nNew Load.slip bus1=low kv=0.48"
    )
    assert "ungrounded section: Load.slip" in cosim.Feeder(plain.tiny(tmp_path, text)).notes[0]


def test_a_load_whose_kv_disagrees_with_its_bus_is_named(tmp_path):
    feeder = cosim.Feeder(plain.tiny(tmp_path, "New Load.slip bus1=b.3 phases=1 kw=100"))
    assert "Load.slip (sees 0.58 of its kV)" in feeder.notes[0]


def test_the_files_inverter_controls_are_overridden_by_setpoints(tmp_path, caplog):
    text = "New XYCurve.c npts=2 xarray=[0.5 1.5] yarray=[1 -1]\nNew InvControl.own mode=voltvar vvc_curve1=c"
    feeder = cosim.Feeder(plain.tiny(tmp_path, text))
    assert cosim.simulate(feeder, pd.DataFrame(index=[0]), kvar=pd.Series({"roof": 77})).kvar.iat[0, 0] == 77
    assert "take the place of those that the file gives: roof" in caplog.text


def volt_var_feeder(folder, sensing):
    curve = "New XYCurve.c npts=2 xarray=[0.5 1.5] yarray=[1 -1]"
    return plain.tiny(folder, f"{curve}\nNew InvControl.i mode=voltvar vvc_curve1=c {sensing}")


@pytest.mark.parametrize("sensing", ["MonBus=[b.1]", "MonBus=[b.1 b.2] MonBusesVbase=[7200]"])
def test_a_control_with_no_base_for_a_bus_that_it_monitors_is_named(tmp_path, sensing):
    facts = ccopf.check_feeder(volt_var_feeder(tmp_path, sensing), step="1h")
    assert "cannot follow InvControl.i: its MonBusesVbase does not give a voltage" in facts["warnings"][0]
    assert facts["errors"] == []


def test_a_control_whose_base_is_in_kv_is_named(tmp_path):
    assert not cosim.Feeder(volt_var_feeder(tmp_path, "MonBus=[b.1] MonBusesVbase=[7200]")).notes
    (note,) = cosim.Feeder(volt_var_feeder(tmp_path, "MonBus=[b.1] MonBusesVbase=[7.2]")).notes
    assert re.search(r"sees far more than their voltage.*PVSystem.roof \((999|1000)\.\d+ pu\)", note)


def test_a_disabled_volt_watt_control_leaves_no_limit_behind(tmp_path):
    control = """New XYCurve.c npts=2 xarray=[0.5 1.5] yarray=[0.2 0.2]
        New InvControl.own mode=voltwatt
        ~ voltwatt_curve=c"""
    expected = voltages(plain.tiny(tmp_path, ""))
    path = plain.tiny(tmp_path, control, "Set VoltageBases=[12.47]\nCalcV\nSolve\nDisable InvControl.own")
    pd.testing.assert_series_equal(voltages(path), expected, atol=1e-6)


@pytest.mark.parametrize(
    "line",
    [
        "Redirect x(1).dss//why",
        "Redirect o'x.dss",
        "Load.town.kw=500// file=absent.csv usermodel=x",
        "New LoadShape.s npts=2 csv=shape.csv",
        "New Generator.g bus1=b kv=12.47 kw=0 ShaftModel='' UserModel=none model=1",
    ],
)
def test_odd_lines_that_opendss_takes_are_taken(tmp_path, line):
    for name, text in {"x(1).dss": "", "o'x.dss": "", "shape.csv": "1\n2\n"}.items():
        (tmp_path / name).write_text(text)
    assert list(cosim.Feeder(plain.tiny(tmp_path, line)).loads.index) == ["town"]
