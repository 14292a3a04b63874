"""Validating curves that a user gives, and the losses, kvar and curtailment that settings cost."""

import mixed
import numpy as np
import pandas as pd
import plain
import pytest
from reported import in_the_report

import ccopf

NAMES = list(mixed.RATED_KW)
HEADER = "inverter,mode,vref,v1,v2,v3,v4,q1,q2,q3,q4"
DEFAULT = "volt_var,1,0.92,0.98,1.02,1.08,0.44,0,0,-0.44"


@pytest.fixture
def study(tmp_path):
    return mixed.study(tmp_path, days=1)


def validate(study, folder, first, header=HEADER, others=DEFAULT):
    rows = [header, f"{NAMES[0]},{first}", *(f"{name},{others}" for name in NAMES[1:])]
    (folder / "mine.csv").write_text("\n".join(rows))
    return study.validate(folder / "mine.csv")


def test_the_default_curve_is_the_baseline(study, tmp_path):
    result = validate(
        study.replace(baselines="volt_var"), tmp_path, DEFAULT.replace("volt_var,1", "Volt-VAR,")
    )
    assert result.summary.loc["volt_var"].tolist() == result.summary.loc["out_of_sample"].tolist()
    assert result.details["warnings"] == []
    assert "The curves are stable" in in_the_report(result)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("volt_var,1,0.98,0.92,1.02,1.08,0.44,0,0,-0.44", "row 2: inverter one: the points must rise"),
        ("volt_var,1,0.92,0.98,1.02,1.08,44,0,0,-44", "row 2.*per unit of kVA"),
        ("volt_var,240,221,235,245,259,0.44,0,0,-0.44", "row 2.*voltage must be in per unit"),
        ("volt_var,1,0.92,1,1,1.08,0.44,0.1,0,-0.44", "q2 must equal q3"),
        ("volt_var,1,0.92,,1.02,1.08,0.44,0,0,-0.44", "row 2, column 'v2': the cell is empty"),
        (DEFAULT.replace("volt_var", "pf"), "the rows have the modes pf, volt_var"),
    ],
)
def test_a_malformed_curve_is_named(study, tmp_path, row, message):
    with pytest.raises(ccopf.InputError, match=f"mine.csv.*{message}"):
        validate(study, tmp_path, row)


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("inverter,mode,pf", "pf,95", "pf must be from -1 to 1"),
        ("inverter,mode,pf", "cosphi,0.95", "there is no mode 'cosphi'"),
        ("inverter,mode,p1,p2,p3,q1,q2", "watt_var,0.2,0.5,1,0,0", "has no column q3"),
        ("inverter,p1,p2,p3,q1,q2,q3", "0.5,0.5,1,0,0,0", "p1 < p2 < p3"),
    ],
)
def test_other_malformed_settings_are_named(study, tmp_path, header, row, message):
    with pytest.raises(ccopf.InputError, match=message):
        validate(study, tmp_path, row, header, row)


def test_settings_outside_the_standard_get_a_warning(study, tmp_path):
    result = validate(study, tmp_path, "volt_var,1,0.9,0.95,1.02,1.08,0.44,0,0,-0.44")
    assert result.details["warnings"][0].endswith(
        "v2 from vref − 0.03 to vref; these inverters are outside that: one."
    )
    assert "at least 0.9" in study.validate(pd.DataFrame({"pf": 0.8}, NAMES)).details["warnings"][0]


def test_an_unstable_curve_gets_a_warning(study, tmp_path):
    steep = "volt_var,1,0.975,0.995,1.005,1.025,1,0,0,-1"
    result = validate(study, tmp_path, steep, others=steep)
    assert result.details["volt_var_gain"] > 1
    assert "may be unstable" in result.details["warnings"][0]
    assert "may be unstable" in result.verdict


def test_samples_whose_curves_do_not_settle_are_counted(study, tmp_path):
    cliff = "volt_var,1,0.9,0.99,0.9900001,1.1,1,1,-1,-1"
    result = validate(study, tmp_path, cliff, others=cliff)
    figures = result.details["out_of_sample"]
    assert figures["not_settled"] == figures["not_converged"] > 0
    assert figures["not_settled"] <= figures["v_joint"] * figures["samples"] + 1e-9
    assert f"did not settle in {figures['not_settled']} of 48 samples" in result.verdict


def test_costs_are_those_of_a_plain_loop(tmp_path, no_images):
    path = plain.tiny(
        tmp_path,
        """Edit Line.second normamps=90
        New Transformer.t buses=[b low] conns=[delta wye] kvs=[12.47 0.48] kvas=[93.2 93.2]
        New PVSystem.small bus1=low kv=0.48 kva=100 pmpp=100
        New Transformer.reg buses=[a r] kvs=[12.47 12.47] kvas=[900 900] xhl=0.1
        New RegControl.reg transformer=reg winding=2 vreg=122 band=0.9 ptratio=60
        New Load.far bus1=r kv=12.47 kw=600
        Edit Vsource.source mvasc3=40 mvasc1=30""",
    )
    time = pd.date_range("2025-01-01", periods=6, freq="4h")
    sun = np.array([0, 0.1, 0.5, 0.95, 0.92, 0])
    pv = pd.DataFrame({"roof": 280 * sun, "small": 100 * sun}, time)
    study = ccopf.Study(feeder=path, pv=pv, inverters="ieee1547", controls="active", baselines="unity_pf")
    result = study.validate(pd.Series({"roof": -50.0, "small": 44.0}))
    folder = result.save(tmp_path / "out")
    dss = plain.engine(path, folder / "apply.dss")
    delivered, losses, loading = [], [], []
    for level in sun:
        dss(f"BatchEdit PVSystem..* irradiance={level}")
        plain.solve(dss)
        delivered.append([-plain.drawn(dss, f"PVSystem.{name}") for name in pv])
        losses.append(dss.Circuit.Losses()[0] / 1000)
        loading.append(pd.Series(dss.PDElements.AllPctNorm(), dss.PDElements.AllNames()))
        for name, amps in (("t", 93.2 / 0.48), ("reg", 900 / 12.47)):  # OpenDSS rates only their primaries
            dss.Circuit.SetActiveElement(f"Transformer.{name}")
            secondary_pct = 100 * max(dss.CktElement.CurrentsMagAng()[8:14:2]) / (1.1 * amps / 3**0.5)
            loading[-1][f"Transformer.{name}"] = max(loading[-1][f"Transformer.{name}"], secondary_pct)
    figures, curtailed = result.details["out_of_sample"], 4 * (pv - np.real(delivered)).sum()
    assert figures["losses_kw"] == pytest.approx(np.mean(losses), rel=1e-4)
    assert figures["kvarh_per_day"] == pytest.approx(4 * np.abs(np.imag(delivered)).sum(), rel=1e-5)
    assert figures["curtailed_kwh_per_day"] == pytest.approx(curtailed.sum(), rel=1e-3)
    assert (figures["curtailed_worst_inverter"], curtailed.idxmax()) == ("small", "small")
    peaks = pd.DataFrame(loading).max().drop("Line.first")
    assert result.loading["out_peak_pct"].to_dict() == pytest.approx(peaks.to_dict(), rel=1e-4)
    assert [item["element"] for item in result.details["overloaded"]] == ["Transformer.t"]
    assert "cause or worsen an overload of Transformer.t" in result.verdict
    assert "What the settings cost" in (folder / "report.html").read_text()


def test_the_kvar_outside_the_standards_promise_is_counted(tmp_path):
    time = pd.date_range("2025-01-01", periods=3, freq="8h")
    study = ccopf.Study(
        feeder=plain.tiny(tmp_path, ""), pv=pd.DataFrame({"roof": [0, 28, 140]}, time), baselines=()
    )
    result = study.validate(pd.Series({"roof": 200.0}))
    outside = (200 + (200 - 66) + (200 - 132)) / 600
    assert result.details["out_of_sample"]["kvar_outside_ieee1547"] == pytest.approx(outside, abs=1e-5)
    assert "67.0 % of the kvar is outside" in in_the_report(result)
