import subprocess
import sys

import numpy as np
import pandas as pd
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.data.inverters import kvar_limits

HOUSES = [f"h{i:02}" for i in range(1, 16)]


@pytest.fixture(scope="module")
def feeder():
    return cosim.Feeder(plain.IEEE13 / "houses.dss")


def draw(rows):
    rng = np.random.default_rng(1)
    load, pv = (pd.DataFrame(rng.uniform(0, most, (rows, 15)), columns=HOUSES) for most in (80, 100))
    return load, pv, pd.Series(rng.uniform(-90, 90, 15), HOUSES)


@pytest.mark.parametrize("kw", [0, 5, 80, 100, 130], ids=["night", "dawn", "noon", "rating", "above"])
def test_opendss_caps_kvar_to_what_the_kw_leaves(feeder, kw):
    kvar = pd.Series(np.linspace(-140, 140, 15), HOUSES)
    pv = pd.DataFrame(float(kw), [0], HOUSES)
    headroom = np.sqrt(100**2 - min(kw, 100) ** 2)
    capped, free = (
        cosim.simulate(feeder, pv_kw=pv, kvar=kvar, capping=c).kvar.iloc[0] for c in (True, False)
    )
    assert capped.tolist() == pytest.approx(kvar.clip(-headroom, headroom).tolist(), abs=1e-5)
    assert free.tolist() == pytest.approx(kvar.tolist())


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    text = "Edit PVSystem.roof kvarmax=200 kvarmaxabs=120 %pmpp=90 %pminnovars=10 %pminkvarmax=30"
    return cosim.Feeder(plain.tiny(tmp_path_factory.mktemp("limited"), text))


@given(kvar=st.floats(-400, 400))
def test_our_kvar_limits_are_those_that_opendss_applies(limited, kvar):
    kw = np.linspace(0, 330, 40)
    run = cosim.simulate(limited, pv_kw=pd.DataFrame({"roof": kw}), kvar=pd.Series({"roof": kvar}))
    low, high = kvar_limits(limited.inverters, np.minimum(kw, 252)[:, None])
    assert run.kvar.to_numpy() == pytest.approx(np.clip(kvar, low, high), abs=1e-6)


@pytest.mark.parametrize("capping", [True, False])
def test_the_fast_path_equals_a_plain_loop(feeder, capping):
    load, pv, kvar = draw(400)
    run = cosim.simulate(feeder, load_kw=load, pv_kw=pv, kvar=kvar, capping=capping, monitor="all")
    lifted = "" if capping else "BatchEdit PVSystem..* kva=500 kvarmax=500 kvarmaxabs=500"
    dss = plain.engine(plain.IEEE13 / "houses.dss", commands=plain.WIDE_BAND + lifted)
    for row in range(0, 400, 7):
        for house in HOUSES:
            dss(f"Edit Load.{house} kw={load.at[row, house]} pf=0.95")
            dss(f"Edit PVSystem.{house} irradiance={pv.at[row, house] / 100} kvar={kvar[house]}")
        expected = pd.Series(plain.per_unit(dss))[run.voltage_pu.columns]
        assert (run.voltage_pu.loc[row] - expected).abs().max() < 1e-6
        delivered = [-plain.drawn(dss, f"PVSystem.{house}").imag for house in HOUSES]
        assert run.kvar.loc[row].tolist() == pytest.approx(delivered, abs=1e-4)
        assert run.losses_kw[row] == pytest.approx(dss.Circuit.Losses()[0] / 1000, rel=1e-4)


def test_a_column_is_the_kw_delivered_whatever_the_file_says(tmp_path):
    text = """New XYCurve.eff npts=2 xarray=[0 1] yarray=[0.5 0.8]
        New LoadShape.low npts=1 interval=24 mult=[0.1]
        Edit PVSystem.roof effcurve=eff daily=low pf=0.8
        Edit Load.town status=fixed yearly=low
        New Load.shop bus1=b.3 phases=1 kv=7.2 kw=100 kvar=-30 daily=low
        Set LoadMult=0.5"""
    load, pv = pd.DataFrame({"TOWN": [1500.0], "Shop": [50.0]}), pd.DataFrame({"roof": [20.0]})
    run = cosim.simulate(cosim.Feeder(plain.tiny(tmp_path, text)), load, pv)
    text = """Edit Load.town kw=1500 kvar=600
        New Load.shop bus1=b.3 phases=1 kv=7.2 kw=50 kvar=-15
        Edit PVSystem.roof pmpp=20 irradiance=1"""
    expected = plain.per_unit(plain.engine(plain.tiny(tmp_path, text), commands=plain.WIDE_BAND))
    assert expected["b.1"] < 0.95
    assert run.voltage_pu.iloc[0].to_dict() == pytest.approx(
        {n: expected[n] for n in run.voltage_pu}, abs=1e-6
    )


def test_any_number_of_jobs_gives_the_very_same_numbers(feeder):
    inputs = draw(1500)
    one, three, again = (cosim.simulate(feeder, *inputs, jobs=jobs) for jobs in (1, 3, 1))
    for other in (three, again):
        pd.testing.assert_frame_equal(one.voltage_pu, other.voltage_pu, check_exact=True)
        pd.testing.assert_frame_equal(one.kvar, other.kvar, check_exact=True)


def test_taps_settle_at_the_mean_and_stay_there():
    path = plain.CASES / "regulator.dss"
    load = pd.DataFrame({"works": [200.0, 1000.0, 1800.0]})
    run = cosim.simulate(cosim.Feeder(path), load)
    dss = plain.engine(path, commands=plain.WIDE_BAND + "Edit Load.works kw=1000 kvar=450")
    plain.solve(dss)
    dss("Set ControlMode=off")
    for row, kw in load["works"].items():
        dss(f"Edit Load.works kw={kw} kvar={0.45 * kw}")
        assert run.voltage_pu.at[row, "c.1"] == pytest.approx(plain.per_unit(dss)["c.1"], abs=1e-6)
    assert run.voltage_pu.at[1, "c.1"] == pytest.approx(124 * 60 / 7200, abs=0.005)


def test_a_sample_that_does_not_converge_is_reported_and_spoils_no_other(tmp_path, caplog):
    feeder = cosim.Feeder(plain.tiny(tmp_path, ""))
    kw = np.full(200, 500.0)
    kw[[3, 50]] = 1e6
    run = cosim.simulate(feeder, pd.DataFrame({"town": kw}))
    assert run.converged[~run.converged].index.tolist() == [3, 50]
    assert run.voltage_pu.loc[3].isna().all()
    assert run.voltage_pu.loc[4].tolist() == pytest.approx(run.voltage_pu.loc[2].tolist(), abs=1e-5)
    assert "2 of 200 samples did not converge" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"load_kw": pd.DataFrame({"h1": [1.0, 2.0]})}, "'h1' is no Load.*did you mean h"),
        ({"load_kw": pd.DataFrame({"h01": [1.0, np.nan]})}, "load_kw, row 1, column h01"),
        ({"pv_kw": pd.DataFrame({"h01": [1.0, "x"]})}, "pv_kw, row 1, column h01"),
        ({"pv_kw": pd.DataFrame({"h01": [1.0]})}, "same index"),
        ({"pv_kw": pd.DataFrame([[1, 1]] * 2, columns=["h01", "H01"])}, "given twice"),
        ({"kvar": pd.Series(0.0, HOUSES[1:])}, "no setpoint for the inverter h01"),
        ({"kvar": pd.Series(0.0, [*HOUSES, "h99"])}, "'h99' is no PVSystem"),
        ({"exclude": ["6500"]}, "no bus 6500"),
        ({"exclude": "6500"}, "no bus 6500"),
        ({"load_kw": np.ones((2, 15))}, "load_kw must be a DataFrame"),
        ({"jobs": 0}, "jobs must be"),
    ],
)
def test_bad_arguments_are_named(feeder, change, message):
    arguments = dict(zip(("load_kw", "pv_kw", "kvar"), draw(2), strict=True))
    with pytest.raises(cosim.InputError, match=message):
        cosim.simulate(feeder, **arguments | change)


def test_what_is_clipped_or_left_out_is_logged(caplog):
    cosim.simulate(
        cosim.Feeder(plain.CASES / "dead_section.dss"), pv_kw=pd.DataFrame({"roof": [900.0], "dark": 1.0})
    )
    assert "PVSystem.dark" in caplog.text
    assert "1 PV values are above the rating" in caplog.text


def test_a_load_with_kvar_alone_cannot_follow_a_profile(tmp_path):
    feeder = cosim.Feeder(plain.tiny(tmp_path, "Edit Load.town kw=0 kvar=500"))
    with pytest.raises(cosim.InputError, match=r"Load\.town has kvar but no kW"):
        cosim.simulate(feeder, pd.DataFrame({"town": [1.0]}))


def test_cosim_stands_without_the_optimiser():
    code = "import cosim, sys; print(sorted({'ccopf', 'pyomo', 'casadi', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
