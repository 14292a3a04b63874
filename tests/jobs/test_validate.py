import numpy as np
import pandas as pd
import plain
import pytest
from reported import in_the_report
from studies import held_out_profiles, thinned

import ccopf

HOUSES = [f"h{i:02}" for i in range(1, 16)]


@pytest.fixture(scope="module")
def short(small):
    """Three days, every ten minutes."""
    return thinned(small, every=10, rows=3 * 1440).replace(test_days=1)


@pytest.mark.parametrize("options", [{}, {"periods": 2}, {"capping": False}], ids=str)
def test_validation_gives_the_figures_that_solve_gave(short, tmp_path, options):
    study = short.replace(**options)
    solved = study.solve()
    same_days = study.replace(**held_out_profiles(study, solved))
    for setpoints in (solved.save(tmp_path) / "setpoints.csv", solved.setpoints):
        result = same_days.validate(setpoints)
        assert result.details["in_sample"] is None
        assert result.summary.loc["out_of_sample"].tolist() == pytest.approx(
            solved.summary.loc["out_of_sample"].tolist(), abs=1e-4
        )
        assert result.details["nominal"]["model_mismatch_pu"] < 1e-6


def test_a_spreadsheets_file_gives_the_same_as_a_clean_one(short, tmp_path):
    kvar = pd.Series(np.linspace(-30.5, 39.5, 15), HOUSES)
    rows = "".join(
        f"{value};PVSystem.{name.upper()};x\r\n".replace(".5;", ",5;") for name, value in kvar[::-1].items()
    )
    (tmp_path / "mine.csv").write_text(f"Réglages\r\n\r\nKVAR;Inverter;note\r\n{rows}", "utf-16")
    assert short.validate(tmp_path / "mine.csv").summary.equals(short.validate(kvar).summary)


def test_a_schedule_wraps_round_midnight(short):
    schedule = pd.DataFrame(
        {
            "inverter": HOUSES * 2,
            "kvar": [10.0] * 15 + [-20.0] * 15,
            "start": ["6:00"] * 15 + ["10:00 PM"] * 15,
        }
    )
    result = short.validate(schedule)
    assert result.setpoints.loc["h01", "start"].tolist() == ["06:00", "22:00"]
    assert result.setpoints.loc["h01", "delivered_kvar"].tolist() == pytest.approx([10, -20], abs=0.1)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([f"{name},1," for name in HOUSES[:-1]], "no setpoint for the inverter h15"),
        ([f"{name},1," for name in [*HOUSES, "h16"]], "'h16' is no PVSystem"),
        ([f"{name},1," for name in [*HOUSES, "H03"]], "'h03' is given twice"),
        (["h01,lots,"], "row 2, column 'kvar'"),
        (["h01,1,25:00"], "row 2: start '25:00'"),
        (
            [*(f"{name},1,00:00" for name in HOUSES), "h01,1,12:00"],
            "from 12:00: there is no setpoint for the inverter h02",
        ),
    ],
)
def test_faulty_setpoints_are_named(short, tmp_path, rows, message):
    (tmp_path / "mine.csv").write_text("\n".join(["inverter,kvar,start", *rows]))
    with pytest.raises(ccopf.InputError, match=f"mine.csv.*{message}"):
        short.validate(tmp_path / "mine.csv")


def test_active_controls_equal_a_plain_loop_and_taps_are_counted(short, tmp_path):
    result = short.replace(controls="active").validate(pd.Series(-20.0, HOUSES))
    load, pv, taps, voltages = short.load_kw, short.pv_kw, [], []
    dss = plain.engine(plain.IEEE13 / "houses.dss", result.save(tmp_path) / "apply.dss")
    for time in load.index:
        for house in HOUSES:
            dss(f"Edit Load.{house} kw={load.at[time, house]} pf=0.95")
            dss(f"Edit PVSystem.{house} irradiance={pv.at[time, house] / 100} kvar=-20")
        voltages.append(plain.per_unit(dss)["611.3"])
        taps.append([regulator.TapNumber() for regulator in dss.RegControls])
    operations = np.abs(np.diff(taps, axis=0)).sum()
    assert result.details["out_of_sample"]["tap_operations"] == operations > 10
    assert result.nodes.at["611.3", "out_mean_pu"] == pytest.approx(np.mean(voltages), abs=1e-6)
    assert f"operated {operations} times" in in_the_report(result)


@pytest.mark.parametrize("source_pu", [0.9, 0.96, 1.0, 1.05, 1.1])
@pytest.mark.parametrize(
    ("inverter", "sensed", "rated_volts"),
    [
        ("bus1=b.2 phases=1 kv=7.2", ["b.2"], 7200),
        ("bus1=b.2.3 phases=1 kv=12.47 kvarmax=150 kvarmaxabs=200", ["b.2.3"], 12470),
        ("bus1=b phases=3 kv=12.47", ["b.1.2", "b.2.3", "b.3.1"], 12470),
        ("bus1=b phases=3 kv=12.47 conn=delta", ["b.1.2", "b.2.3", "b.3.1"], 12470),
    ],
)
def test_the_volt_var_baseline_follows_the_ieee_1547_curve(
    tmp_path, source_pu, inverter, sensed, rated_volts
):
    """Our baseline must land where the curve, applied by hand to its own voltage, lands."""
    text = f"""Edit Vsource.source pu={source_pu}
        Load.town.kw=5
        PVSystem.roof.enabled=no
        New PVSystem.one kva=300 pmpp=100 {inverter}"""
    path, time = plain.tiny(tmp_path, text), pd.date_range("2025-01-01", periods=3, freq="h")
    study = ccopf.Study(feeder=path, pv=pd.DataFrame({"one": 100.0}, time), baselines="volt_var")
    dss, kvar = plain.engine(path, commands=plain.WIDE_BAND), 0.0
    for _ in range(30):
        dss(f"Edit PVSystem.one kvar={kvar}")
        volts = plain.solve(dss)
        pu = np.mean([plain.across(volts, name) for name in sensed]) / rated_volts
        kvar = (kvar + 300 * np.interp(pu, [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44])) / 2
    summary = study.validate(pd.Series({"one": kvar})).summary[["vuf_total_pct", "losses_kw"]]
    assert summary.loc["volt_var"].tolist() == pytest.approx(
        summary.loc["out_of_sample"].tolist(), rel=0.03, abs=1e-3
    )
