import numpy as np
import pandas as pd
import plain
import pytest

import ccopf

TIME = pd.date_range("2024-06-13", periods=96, freq="30min", name="time")
HOUSES = plain.IEEE13 / "houses.dss"


def frame(**columns):
    return pd.DataFrame({name: np.full(len(TIME), float(kw)) for name, kw in columns.items()}, TIME)


def test_columns_drive_devices_of_the_same_name_in_any_case():
    study = ccopf.Study(feeder=HOUSES, load=frame(H02=2, h01=1), pv=frame(h03=3), load_scale=10, pv_scale=2)
    assert study.load_kw.iloc[0].to_dict() == {"h01": 10, "h02": 20}
    assert study.pv_kw.iloc[0, :4].tolist() == [25, 25, 6, 25]


def test_an_unknown_column_suggests_names():
    with pytest.raises(ccopf.InputError, match=r"no column names a Load.*'h1x' .did you mean h1.*--map"):
        ccopf.Study(feeder=HOUSES, load=frame(h1x=1)).solve()


def test_a_map_lets_devices_share_a_column(tmp_path):
    (tmp_path / "map.csv").write_text(
        "Device;Column;Scale\nLoad.h01;A;1,5\nLOAD.634a;a;\npvsystem.h02;sun;4\n"
    )
    study = ccopf.Study(feeder=HOUSES, load=frame(a=2, spare=9), pv=frame(sun=3), map=tmp_path / "map.csv")
    assert study.load_kw.iloc[0].to_dict() == {"634a": 2, "h01": 3}
    assert study.pv_kw.iloc[0]["h02"] == 12


def test_all_faults_of_a_map_come_at_once(tmp_path):
    rows = [
        "Load.h99,a,1",
        "Load.h01,b,1",
        "PVSystem.h01,a,1",
        "Load.h02,a,1",
        "Load.h02,a,1",
        "Load.h03,a,-1",
    ]
    (tmp_path / "map.csv").write_text("\n".join(["device,column,scale", *rows]))
    with pytest.raises(
        ccopf.InputError, match=r"(?s)5 faults.*row 2.*row 3.*row 4.*--pv.*row 6.*twice.*row 7"
    ):
        ccopf.Study(feeder=HOUSES, load=frame(a=1), map=tmp_path / "map.csv").solve()


def test_numbered_homes_go_to_houses_in_order_with_their_own_pv(tmp_path):
    homes = [(27, 1.0, 0.5), (142, 2.0, ""), (387, 3.0, 1.5)]
    rows = [f"{home},{time}-05,{grid},{solar}" for time in TIME for home, grid, solar in homes]
    path = tmp_path / "export.csv"
    path.write_text("\n".join(["dataid,localminute,grid,solar", *rows]))
    study = ccopf.Study(feeder=HOUSES, load=path, pv=path)
    assert study.load_kw.iloc[0].to_dict() == {"h01": 1.5, "h02": 2.0, "h03": 4.5}
    assert study.pv_kw.iloc[0, :3].tolist() == [0.5, 0, 1.5]
    assert ccopf.Study(feeder=HOUSES, load=frame(x=1, y=2), in_order=True).load_kw.iloc[0].to_dict() == {
        "h01": 1,
        "h02": 2,
    }


def test_values_too_large_get_a_warning_and_pv_is_clipped(caplog):
    assert ccopf.Study(feeder=HOUSES, load=frame(h01=30), pv=frame(h01=120)).pv_kw["h01"].max() == 100
    assert "96 PV values are above" in caplog.text
    assert "thousand" not in caplog.text
    assert len(ccopf.Study(feeder=HOUSES, load=frame(h01=400), pv=frame(h01=6000)).load_kw) == 96
    assert "--load-unit W" in caplog.text
    assert "--pv-unit W" in caplog.text


def test_a_large_synthetic_load_is_smoother_than_a_home(tmp_path):
    load = ccopf.Study(feeder=plain.tiny(tmp_path, "New Load.home bus1=b.3 phases=1 kv=7.2 kw=3")).load_kw
    roughness = load.diff().std() / load.mean()
    assert roughness["town"] < roughness["home"] / 3
    assert load["town"].quantile(0.995) == pytest.approx(0.7 * 500, rel=0.2)


def test_synthetic_homes_have_what_makes_real_data_hard(small):
    load, pv = small.load_kw / 20, small.pv_kw / 20
    assert load.shape == pv.shape == (25 * 1440, 15)
    assert (load.quantile(0.99) > 3 * load.mean()).all()
    assert (
        load.between_time("18:00", "22:00").mean().mean()
        > 3 * load.between_time("02:00", "05:00").mean().mean()
    )
    assert (pv.between_time("22:00", "05:00") == 0).all().all()
    assert 0.8 < pv.corr().min().min() < 1
    daily = pv["h01"].resample("D").sum()
    assert daily.min() < 0.5 * daily.max()
    assert load.equals(ccopf.Study(seed=7).load_kw / 20)


def test_step_makes_the_synthetic_profiles_coarser():
    by_minute, hourly, odd = (ccopf.Study(feeder=HOUSES, step=step) for step in (None, "1h", "7min"))
    for kind in ("load_kw", "pv_kw"):
        means = getattr(by_minute, kind).resample("1h").mean()
        np.testing.assert_allclose(getattr(hourly, kind).sum(axis=1), means.sum(axis=1), rtol=0.1, atol=1e-3)
    assert len(hourly.load_kw) == 25 * 24
    pd.testing.assert_frame_equal(odd.load_kw, by_minute.load_kw)
