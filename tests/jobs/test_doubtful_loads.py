"""Loads that a verdict must not pass over: a peak on the days seen, multipliers, and faulty meters."""

import numpy as np
import pandas as pd
import plain
import pytest
import recount

import ccopf

FEEDER = """New Circuit.street basekv=11 bus1=source mvasc3=100 mvasc1=100
New Transformer.t buses=[source low] conns=[delta wye] kvs=[11 0.4] kvas=[50 50] xhl=2
New Load.a bus1=low.1 phases=1 kv=0.23 kw=12 pf=1
New Load.b bus1=low.2 phases=1 kv=0.23 kw=12 pf=1
New Load.c bus1=low.3 phases=1 kv=0.23 kw=12 pf=1
Set VoltageBases=[11 0.4]
CalcVoltageBases
"""


def ordinary_load():
    time = pd.date_range("2025-01-01", periods=20 * 24, freq="h")
    return pd.DataFrame(np.random.default_rng(0).uniform(4, 10, (len(time), 3)), time, list("abc"))


def planned(folder, load, feeder=FEEDER, **options):
    (folder / "master.dss").write_text(feeder)
    options |= {"steps": "taps", "v_min": 0.9, "v_max": 1.1, "report": False, "jobs": 1}
    return ccopf.Study(feeder=folder / "master.dss", load=load, **options).plan(folder / "plan")


@pytest.fixture(scope="module")
def ordinary(tmp_path_factory):
    return planned(tmp_path_factory.mktemp("ordinary"), ordinary_load())


def overloaded(ordinary, hours):
    """The ordinary load, but far too high in the first `hours` of the days seen."""
    load = ordinary_load()
    load.loc[recount.times(ordinary.results["today"], "in")[:hours]] = 30.0
    return load


@pytest.mark.parametrize(
    ("hours", "opening"),
    [(2, "Overloaded at times, but no more often than allowed"), (60, "only required to get no worse")],
)
def test_an_overload_on_the_days_seen_is_named_with_its_true_peak(tmp_path, ordinary, hours, opening):
    verdict = planned(tmp_path, overloaded(ordinary, hours)).verdict
    dss = plain.engine(tmp_path / "master.dss", commands=f"{plain.WIDE_BAND}BatchEdit Load..* kw=30")
    plain.solve(dss)
    dss.Circuit.SetActiveElement("Transformer.t")
    peak_pct = 100 * dss.CktElement.CurrentsMagAng()[0] / (1.1 * 50 / 11 / np.sqrt(3))
    assert f"{opening}: Transformer.t (peak {peak_pct:.0f} % of its rating)" in verdict


def test_the_peak_beside_the_held_out_figures_is_that_of_the_held_out_days(tmp_path, ordinary):
    details = planned(tmp_path, overloaded(ordinary, 60)).results["today"].details
    (overload,) = details["overloaded_before"]
    assert overload["judged_peak_pct"] == details["out_of_sample"]["loading_peak_pct"] < 100


def test_multipliers_are_not_taken_for_kw_unless_the_unit_is_stated(tmp_path, ordinary):
    assert ordinary.verdict.startswith("No change is needed")
    multipliers = ordinary_load() / 10
    assert (
        "do not rely on that yet. The load profiles look far too small"
        in planned(tmp_path, multipliers).verdict
    )
    assert planned(tmp_path, multipliers, load_unit="kW").verdict.startswith("No change is needed")


@pytest.mark.parametrize(
    ("since", "reading", "sentence", "hidden_pct"),
    [
        ("2025-01-04", 0, "as a dead meter would: b (17 of 20 days).", 28),
        ("2025-01-01", 0, "as a dead meter would: b (20 of 20 days).", 33),
        ("2025-01-01", 4.2, "as a stuck meter would: b (20 of 20 days).", 33),
        ("2025-01-01", np.linspace(0.1, 0.5, 480), "as multipliers would: b (peak 0.5 of 12 kW).", 33),
    ],
)
def test_a_meter_that_hides_load_holds_the_verdict_back(tmp_path, since, reading, sentence, hidden_pct):
    load = ordinary_load()
    load.loc[since:, "b"] = reading
    verdict = planned(tmp_path, load).verdict
    assert f"do not rely on that yet. The meters named below may hide {hidden_pct} % of the load" in verdict
    assert sentence in verdict


def test_a_small_empty_house_is_only_named_and_a_constant_full_load_is_not(tmp_path):
    load = ordinary_load().assign(b=0.0, c=12.0)
    verdict = planned(tmp_path, load, f"{FEEDER}Load.b.kw=0.4").verdict
    assert verdict.startswith("No change is needed")
    assert "as a dead meter would: b (20 of 20 days)." in verdict and "stuck" not in verdict
