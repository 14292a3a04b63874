"""`check` fails wherever `solve` refuses the feeder, and for the same reason."""

import json

import numpy as np
import pandas as pd
import plain
import pytest
from click.testing import CliRunner

import ccopf
from ccopf.cli import main

STEP_DOWN = "New Transformer.t buses=[b low] conns=[wye {}] kvs=[12.47 0.48] kvas=[{kva} {kva}] xhl=5\n"
REFUSED = {
    "too much load": (
        STEP_DOWN.format("wye", kva=50) + "New Load.watts bus1=low kv=0.48 kw=9000",
        "Load.watts",
    ),
    "too much only in its shape": (
        "New LoadShape.w npts=2 interval=12 mult=[900 800]\nEdit Load.town daily=w",
        "Load.town",
    ),
    "a grounded inverter on a delta": (
        STEP_DOWN.format("delta", kva=1500) + "New PVSystem.g kva=1100 pmpp=1000 bus1=low kv=0.48",
        "conn=delta",
    ),
    "no three-phase bus": (
        "BatchEdit Line..* phases=1 r1=1 r0=1\nEdit PVSystem.roof bus1=b.1",
        "no three-phase bus",
    ),
    "a capacitor that hunts": (
        "New Capacitor.c bus1=b kv=12.47 kvar=3000\n"
        "New CapControl.c capacitor=c element=Line.second type=kvar on=-100 off=-200",
        "control of Capacitor.c hunts",
    ),
    "a capacitor with no signal": (
        "New Capacitor.c bus1=b\nNew CapControl.c capacitor=c type=follow",
        "CapControl.c",
    ),
    "an open neutral": (
        STEP_DOWN.format("wye", kva=500)
        + """New Line.drop phases=4 bus1=low.1.2.3.0 bus2=home.1.2.3.4 length=0.01
        New Load.h1 bus1=home.1.4 phases=1 kv=0.277 kw=9
        New Load.h2 bus1=home.2.4 phases=1 kv=0.277 kw=6
        New Load.h3 bus1=home.3.4 phases=1 kv=0.277 kw=3
        Open Line.drop 1 4""",
        "open neutral",
    ),
    "every inverter cut off": ("Edit PVSystem.roof bus1=typo.2", "PVSystem.roof"),
    "a source far too low": (
        STEP_DOWN.format("wye", kva=500) + "Edit Vsource.source basekv=4.16\nDisable Load.town\n"
        "Edit PVSystem.roof bus1=low.1 kv=0.277\nNew Load.h bus1=low kv=0.48",
        "4.16 kV source of Vsource.source feeds the 12.47 kV winding",
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_both_exit_2_and_name_the_cause(tmp_path, case):
    text, cause = REFUSED[case]
    path = plain.tiny(tmp_path, text)
    solved = CliRunner().invoke(
        main, f"solve --feeder {path} --method direct --samples 30 --no-report --out {tmp_path}/out"
    )
    checked = CliRunner().invoke(main, f"check {path} --json")
    assert (solved.exit_code, checked.exit_code) == (2, 2)
    (error,) = json.loads(checked.stdout)["errors"]
    assert error in checked.stderr and cause in error and cause in solved.stderr


def test_a_temperature_shape_with_no_points_is_named(tmp_path):
    text = "New TShape.air npts=3\nNew LoadShape.s npts=1 mult=[1]\nEdit PVSystem.roof yearly=s Tyearly=air"
    checked = CliRunner().invoke(main, f"check {plain.tiny(tmp_path, text)}")
    assert checked.exit_code == 2 and "TShape.air holds no points" in checked.stderr


def test_a_feeder_that_only_lacks_inverters_passes(tmp_path):
    checked = CliRunner().invoke(main, f"check {plain.tiny(tmp_path, 'Disable PVSystem.roof')}")
    assert checked.exit_code == 0 and "--add-pv" in checked.stdout


@pytest.mark.parametrize(("hunting_kvar", "rows"), [(1000, [701]), (120, [301, 302, 702, 703, 1001, 1002])])
def test_a_control_that_hunts_only_at_the_peak_or_in_a_narrow_band_is_named(tmp_path, hunting_kvar, rows):
    """The bank closes above 100 kvar and opens below -200. It is so large that closing it makes it open."""
    feeder = plain.tiny(
        tmp_path,
        "New Capacitor.c bus1=b kv=12.47 kvar=1500\nDisable PVSystem.roof\n"
        "Edit Load.town bus1=b phases=3 kv=12.47 kw=500 kvar=200\n"
        "New CapControl.c capacitor=c element=Line.second type=kvar on=100 off=-200",
    )
    kw = np.random.default_rng(0).uniform(10, 100, 1440)
    kw[rows] = hunting_kvar / 0.4  # the load's kvar is 0.4 of its kW
    if hunting_kvar < 1000:
        kw[10:13] = 4500  # at this peak the bank stays closed
    load = pd.DataFrame({"town": kw}, pd.date_range("2024-06-01", periods=1440, freq="10min"))
    facts = ccopf.check_feeder(feeder, load=load, load_unit="kW")
    (warning,) = [text for text in facts["warnings"] if "samples tried" in text]
    assert "hunt: Capacitor.c" in warning
    assert any(f"{time:%Y-%m-%d %H:%M}" in warning for time in load.index[rows])


def test_it_says_how_many_samples_it_tried(tmp_path):
    checked = CliRunner().invoke(main, f"check {plain.tiny(tmp_path, '')} --step 1h")
    assert "400 of 600 samples, from the lowest net load to the highest" in checked.stdout
