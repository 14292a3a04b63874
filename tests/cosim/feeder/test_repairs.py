"""A file with a fault that OpenDSS's users live with gives what plain OpenDSS gives for the mended file."""

import re

import plain
import pytest

import ccopf
import cosim

PV = "Edit PVSystem.roof irradiance=1 "
STORE = "New Storage.s bus1=b kv=12.47 kwrated=200 kva=200 state=discharging "
FARM = "New PVSystem.farm bus1=b kv=12.47 kva=500 pmpp=500"
SHOP = "New Load.shop bus1=a kv=12.47 kw=100\n"


@pytest.mark.parametrize(
    ("faulty", "mended", "note"),
    [
        (PV + "pctPmpp=50 kvarLimit=90", PV + "%Pmpp=50", "pctPmpp as %pmpp, kvarLimit as kvarmax"),
        ("PVSystem.roof.PCTPMPP=20", "Edit PVSystem.roof %Pmpp=20", "PCTPMPP as %pmpp"),
        (STORE + "\n~ pctDischarge=50 kvarlimit=5", STORE + "%Discharge=50", "pctDischarge as %discharge"),
        ("New Load.TOWN kw=100\n~ kvar=5", "Edit Load.town kw=100 kvar=5", "defined twice.*Load.town"),
        ("New object=Line.first length=9", "Edit Line.first length=9", "defined twice.*Line.first"),
        (f"Set AllowDuplicates=yes\n{SHOP}{SHOP}", SHOP + SHOP.replace("shop", "b"), "numbered: Load.shop_2"),
        (FARM + " balanced=yes", FARM, "balanced=no.*PVSystem.farm"),
        (STORE + "balanced=true", STORE, "balanced=no.*Storage.s"),
        (
            "New InvControl.i VV_RefReactivePower=VARMAX_VARS vvc_curve1=none",
            "",
            "cannot follow InvControl.i: OpenDSS refuses tiny.dss, line 9",
        ),
        ("New Monitor.m element=Line.gone\n~ mode=1\nSolve", "", "left out.*Monitor.m .*line 9"),
        ("New EnergyMeter.e Line.gone\nNew Sensor.s element=Line.gone", "", "EnergyMeter.e.*Sensor.s"),
        ("New StorageController.c element=Line.first %RateKvar=20\nSolve", "", "StorageController.c"),
        ("New LoadShape.unused npts=2 mult=(file=gone.csv)", "", "LoadShape.unused .*gone.csv"),
        ("New Fuse.f MonitoredObj=Line.first FuseCurve=gone action=close\nSolve", "", "Fuse.f"),
        ("New XYCurve.vv npts=2 colour=red", "", "XYcurve.vv"),
    ],
)
def test_a_repair(tmp_path, faulty, mended, note):
    expected = plain.per_unit(plain.engine(plain.tiny(tmp_path, mended), commands=plain.WIDE_BAND))
    facts = ccopf.check_feeder(plain.tiny(tmp_path, faulty), step="1h")
    for end in ("min", "max"):
        assert facts[f"voltage_{end}_pu"] == pytest.approx(expected[facts[f"voltage_{end}_node"]], abs=1e-7)
    assert re.search(note, " ".join(facts["warnings"]))


def test_the_old_kvar_limit_holds_in_both_directions(tmp_path):
    inverter = cosim.Feeder(plain.tiny(tmp_path, PV + "kvarLimit=90")).inverters.loc["roof"]
    assert (inverter["max_kvar"], inverter["max_absorbed_kvar"]) == (90, 90)


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("New LoadShape.day npts=2 mult=(file=gone.csv)\nEdit Load.town daily=day", "line 9.*gone.csv"),
        ("New XYCurve.eff colour=red\nEdit PVSystem.roof effcurve=eff", "line 9.*colour"),
        ("New Monitor.m element=Line.gone\nNew Load.x colour=red", "line 10.*colour"),
        ("New Monitor.m element=Line.first\nSet VoltageBases=(file=gone.csv)", "line 10.*gone.csv"),
        ("New Relay.r MonitoredObj=Line.first PhaseCurve=gone\n~ state=open", "line 9.*gone"),
        ("New EnergyMeter.e Line.gone\nAllocateLoads", "line 9"),
    ],
)
def test_a_fault_that_matters_still_stops(tmp_path, text, error):
    with pytest.raises(ccopf.InputError, match=error):
        cosim.Feeder(plain.tiny(tmp_path, text))


@pytest.mark.parametrize(
    "late",
    [
        "Set DefaultBaseFrequency=50",
        "set defaultb=50\nSolve",
        "Set BaseFrequency=50",
        "Edit Vsource.source frequency=50",
    ],
)
def test_a_late_frequency_is_moved_before_the_circuit(tmp_path, late):
    path = plain.tiny(tmp_path, "")
    path.write_text("Set DefaultBaseFrequency=50\n" + path.read_text())
    expected = plain.per_unit(plain.engine(path, commands=plain.WIDE_BAND))
    facts = ccopf.check_feeder(plain.tiny(tmp_path, late), step="1h")
    assert (facts["frequency_hz"], facts["voltage_min_pu"]) == (50, pytest.approx(expected["b.1"], abs=1e-8))
    assert "Set DefaultBaseFrequency=50" in facts["warnings"][0]
