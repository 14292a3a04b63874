"""Devices follow the feeder's own shapes, and give the power that plain OpenDSS gives."""

import numpy as np
import pandas as pd
import plain
import pytest
from replaying import assert_replay_agrees
from reported import in_the_report

import ccopf

rng = np.random.default_rng(0)
SUN = np.clip(np.sin((np.arange(24) - 5) / 14 * np.pi), 0, 1).round(3).tolist()


def values(count, low=0.2, high=1.0):
    return rng.uniform(low, high, count).round(3).tolist()


SHAPES = f"""
New LoadShape.long npts=240 interval=1 mult={values(240)}
New LoadShape.day npts=24 interval=1 mult={values(24)}
New LoadShape.both npts=24 interval=1 mult={values(24)} qmult={values(24, -1, 1)}
New LoadShape.kw npts=24 interval=1 mult={values(24, 20, 90)} useactual=yes
New LoadShape.kwkvar npts=24 interval=1 mult={values(24, 20, 90)} qmult={values(24, -60, -5)} useactual=yes
New LoadShape.sun npts=24 interval=1 mult={SUN}
New LoadShape.uneven npts=3 hour=[0 6 18] mult=[0.2 1 0.4]
New LoadShape.coarse npts=8 interval=3 mult={values(8)}
New LoadShape.mapped npts=48 interval=1 memorymapping=yes mult=(sngfile=shape.sng)
New LoadShape.cycle npts=24 interval=1 mult={[0] * 9 + [-0.8] * 6 + [0] * 2 + [0.9] * 6 + [0]}
New TShape.air npts=24 interval=1 temp={values(24, 10, 60)}
New XYCurve.eff npts=3 xarray=[0.1 0.5 1] yarray=[0.86 0.93 0.97]
New XYCurve.heat npts=2 xarray=[0 100] yarray=[1.1 0.7]
Set LoadMult=0.7 GenMult=0.8
Edit Load.town yearly=long
"""
AT = "bus1=b.3 phases=1 kv=7.2"
STORE = f"New Storage.x {AT} kwrated=100 kva=120 kwhrated=300 %stored=30"
# Each with the mode in which OpenDSS follows it.
DEVICES = {
    f"New Load.x {AT} kw=50 pf=0.9 daily=day": "daily",
    f"New Load.x {AT} kw=50 kvar=30 daily=both": "daily",
    f"New Load.x {AT} kw=0 kvar=30 daily=both": "daily",
    f"New Load.x {AT} kw=50 kvar=30 model=6 daily=both": "daily",
    f"New Load.x {AT} kw=1 pf=0.9 daily=kw": "daily",
    f"New Load.x {AT} kw=1 kvar=1 daily=kw": "daily",
    f"New Load.x {AT} kw=1 pf=0.9 yearly=kwkvar": "yearly",
    f"New Load.x {AT} kw=-400 pf=0.98 daily=sun": "daily",
    f"New Load.x {AT} kw=50 duty=day": "dutycycle",
    f"New Load.x {AT} kw=50 daily=day yearly=uneven": "yearly",
    f"New Load.x {AT} kw=50 yearly=mapped": "yearly",
    f"New Load.x {AT} kw=50 daily=coarse": "daily",
    f"New Load.x {AT} kw=50 daily=default": "daily",
    f"New Load.x {AT} kw=50 daily=day status=fixed": "daily",
    f"New Generator.x {AT} kw=400 pf=1 daily=sun": "daily",
    "New Generator.x bus1=a conn=delta kv=12.47 kw=400 pf=-0.9 yearly=both": "yearly",
    f"New Generator.x {AT} kw=400 pf=0.9 yearly=kw": "yearly",
    f"New Generator.x {AT} kw=400 pf=0.9 daily=kwkvar": "daily",
    f"New Generator.x {AT} kw=400 kvar=50 model=2 duty=sun dutystart=3": "dutycycle",
    f"New Generator.x {AT} kw=400 kvar=50 model=4 daily=sun": "daily",
    f"New Generator.x {AT} kw=400 kvar=50 model=5 daily=sun": "daily",
    f"New Generator.x {AT} kw=400 pf=1 daily=sun status=fixed": "daily",
    f"{STORE} dispmode=follow daily=cycle": "daily",
    f"{STORE} dispmode=follow yearly=cycle pf=0.95": "yearly",
    f"{STORE} daily=day dischargetrigger=0.7 chargetrigger=0.4 timechargetrig=-1": "daily",
    "Edit PVSystem.roof yearly=long tdaily=air effcurve=eff p-tcurve=heat": "yearly",
    "Edit PVSystem.roof duty=sun irradiance=1.2 dutystart=2": "dutycycle",
}


def feeder(folder, text, shapes=SHAPES):
    np.linspace(0.2, 1, 48).astype("float32").tofile(folder / "shape.sng")
    return plain.tiny(folder, shapes + text)


def judged(path, **options):
    study = ccopf.Study(feeder=path, baselines=(), report=False, jobs=1, **options)
    return study, study.validate(pd.Series(0.0, study.feeder.inverters.index))


@pytest.mark.parametrize("device", DEVICES)
def test_the_first_day_has_the_voltages_of_plain_opendss(tmp_path, device):
    from cosim.data.controls import Controls
    from cosim.data.inverters import Capability
    from cosim.montecarlo.montecarlo import MonteCarlo
    from cosim.workers import Workers

    mode = DEVICES[device]
    use = mode.removesuffix("cycle")
    path = feeder(tmp_path, f"Edit Load.town {use}=long\nEdit PVSystem.roof {use}=sun\n{device}")
    study, result = judged(path)
    assert not result.synthetic
    assert result.details["nominal"]["model_mismatch_pu"] < 1e-7
    samples, probes = study._inputs.samples.take(slice(24)), study.feeder.probes()
    controls = Controls.fixed(np.zeros(1), Capability.FILE)
    (run,) = MonteCarlo(study.feeder, samples, probes).blocks(samples, controls, Workers(1))
    dss = plain.engine(path, commands=f"{plain.WIDE_BAND}Set Mode={mode} StepSize=1h Number=1")
    for hour in range(24):
        volts = plain.solve(dss)
        expected = [plain.across(volts, name) for name in probes.names] / probes.base_volts
        assert run.voltage_pu[hour] == pytest.approx(expected, abs=1e-5), hour


def test_the_replay_plays_generators_storage_and_kvar(tmp_path):
    text = f"{STORE} dispmode=follow daily=cycle\nNew Load.x {AT} kw=50 daily=both\n"
    path = feeder(tmp_path, f"{text}New Generator.x bus1=a kv=12.47 kw=400 pf=0.9 daily=sun")
    result = ccopf.Study(feeder=path, v_min=0.9, replay=True, baselines=(), report=False).solve()
    assert_replay_agrees(result, tmp_path / "out")
    assert result.details["profiles"]["devices"] == {
        "loads": {"meters": 0, "own_shapes": 2, "synthetic": 0, "nothing": 0},
        "inverters": {"meters": 0, "own_shapes": 0, "synthetic": 1, "nothing": 0},
        "generators_and_storage": {"meters": 0, "own_shapes": 2, "synthetic": 0, "nothing": 0},
    }


@pytest.mark.parametrize(("days", "minutes"), [(1, 60), (1, 15), (7, 30)])
def test_short_shapes_get_synthetic_days_with_the_files_mean(tmp_path, days, minutes):
    each_day = 1440 // minutes
    load, sun = np.array(values(days * each_day, 50, 400)), np.repeat(SUN, 60 // minutes)
    text = f"""New LoadShape.load npts={len(load)} minterval={minutes} mult={load.tolist()}
        New LoadShape.sun npts={each_day} minterval={minutes} mult={sun.tolist()}
        Edit Load.town kw=1 pf=0.95 daily=load
        New Load.twin {AT} kw=1 daily=load
        New Load.solar {AT} kw=-100 daily=sun
        New Load.steady {AT} kw=10
        Edit PVSystem.roof irradiance=1 daily=sun"""
    study, result = judged(plain.tiny(tmp_path, text))
    kw = study.load_kw.join(study.pv_kw)
    mean = kw.groupby(kw.index.time).mean()
    for name in ("town", "twin"):
        assert mean[name].tolist() == pytest.approx(load.reshape(days, -1).mean(axis=0))
    assert mean["roof"].tolist() == pytest.approx(280 * sun)
    assert mean["solar"].tolist() == pytest.approx(-100 * sun)
    assert (kw.between_time("09:00", "09:00").std() > 1).all() and not kw["town"].equals(kw["twin"])
    assert (kw.between_time("00:00", "04:00")[["roof", "solar"]] == 0).all(axis=None)
    assert result.synthetic and "synthetic variation" in result.details["profiles"]["load"]
    assert "Loads: 3 with a shape from the feeder file, 1 at constant power" in in_the_report(result)
    assert result.details["warnings"] == []


def test_beside_meters_other_devices_follow_their_shapes_by_the_clock(tmp_path):
    text = f"New Load.x {AT} kw=50 daily=day\nEdit PVSystem.roof irradiance=1 daily=sun"
    time = pd.date_range("2023-07-09 05:00", periods=40, freq="h")
    study, result = judged(feeder(tmp_path, text), load=pd.DataFrame({"town": 3.0}, time), load_scale=100)
    assert (study.load_kw["town"] == 300).all() and study.load_kw["x"].max() <= 0.7 * 50
    assert study.pv_kw["roof"].tolist() == pytest.approx(280 * np.array(SUN)[time.hour])
    assert not result.synthetic
    assert "Loads: 1 with meter data, 1 with a shape from the feeder file" in in_the_report(result)
    assert "These LoadShapes are not used: long, " in " ".join(result.details["warnings"])


@pytest.mark.parametrize(
    ("shape", "warning"),
    [
        ("interval=1 mult=[1 2 3]", "hold no points, and are not used: odd"),
        ("interval=1 mult=[1 2 3] npts=3", "hold no points, and are not used: odd"),
        ("npts=3 sinterval=60 mult=[1 0.5 0.3]", "cover less than a day, and so repeat day and night: odd"),
    ],
)
def test_an_odd_shape_is_named(tmp_path, shape, warning):
    path = plain.tiny(tmp_path, f"New LoadShape.odd {shape}\nEdit Load.town daily=odd")
    assert warning in " ".join(ccopf.check_feeder(path)["warnings"])


@pytest.mark.parametrize(
    ("generator", "kva"),
    [
        ("kw=400 kva=500 daily=sun", 500),
        ("kw=400 yearly=long", 480),
        ("kw=1 yearly=kw", None),
        ("kw=1 daily=big", 264),
    ],
)
def test_a_generator_becomes_an_inverter_with_the_same_kw(tmp_path, generator, kva):
    big = f"New LoadShape.big npts=24 interval=1 mult={[300 * value for value in SUN]}\n"
    path = feeder(tmp_path, f"{big}New Generator.Farm {AT} pf=1 {generator}")
    study = ccopf.Study(feeder=path, pv_generators="all", v_min=0.9, baselines=(), report=False)
    mode = "yearly" if "yearly" in generator else "daily"
    dss = plain.engine(path, commands=f"{plain.WIDE_BAND}Set Mode={mode} StepSize=1h Number=1")
    for kw in study.pv_kw["farm"][:24]:
        plain.solve(dss)
        assert kw == pytest.approx(-plain.drawn(dss, "Generator.farm").real, abs=1e-3)
    result = study.solve()
    assert kva is None or result.setpoints.at["farm", "kva"] == pytest.approx(kva)
    folder = result.save(tmp_path / "out")
    dss = plain.engine(path, folder / "added_pv.dss", folder / "setpoints.dss")
    dss("Edit PVSystem.farm irradiance=0")
    plain.solve(dss)
    assert -plain.drawn(dss, "PVSystem.farm") == pytest.approx(
        1j * result.setpoints.at["farm", "kvar"], abs=1e-3
    )


def test_a_generator_without_a_shape_is_named_until_it_is_made_solar(tmp_path):
    path = plain.tiny(tmp_path, f"New Generator.roof {AT} kw=400")
    assert "generate day and night: Generator.roof" in " ".join(
        ccopf.check_feeder(path, step="1h")["warnings"]
    )
    assert ccopf.check_feeder(path, pv_generators="Generator.Roof", step="1h")["warnings"] == []
    assert ccopf.Study(feeder=path, pv_generators=["roof"], step="1h").pv_kw["roof_added"].iloc[0] == 0
    with pytest.raises(ccopf.InputError, match=r"no enabled, live Generator 'rof'.*roof"):
        ccopf.check_feeder(path, pv_generators="rof")
