"""Data that a verdict must not pass over: a peak on the days seen, multipliers, and faulty meters."""

import numpy as np
import pandas as pd
import plain
import pytest
import recount

import ccopf
from ccopf.results.report.html import render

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
    today = planned(tmp_path, overloaded(ordinary, 60)).results["today"]
    details = today.details
    (overload,) = details["overloaded_before"]
    assert overload["judged_peak_pct"] == details["out_of_sample"]["loading_peak_pct"] < 100
    assert "The verdict gives a higher peak than this table" in render(today)


DOUBTED = "do not rely on that yet. The meter data may show too little load or PV"
NO_CHANGE = "No change is needed"
ROOFS = "\n".join(
    f"New PVSystem.{name} bus1=low.{node} phases=1 kv=0.23 pmpp=6 kva=6" for node, name in enumerate("xyz", 1)
)


def ordinary_pv():
    time = ordinary_load().index
    sun = np.maximum(np.sin((time.hour - 6) / 12 * np.pi), 0) * np.repeat(np.linspace(0.1, 0.9, 20), 24)
    return pd.DataFrame(dict.fromkeys("xyz", 6 * sun), time)


def doubts(folder, load, pv=None, **options):
    """What `check` says of the meters. A verdict is held back whenever it says anything."""
    (folder / "master.dss").write_text(FEEDER if pv is None else FEEDER + ROOFS)
    facts = ccopf.check_feeder(folder / "master.dss", load=load, pv=pv, **options)
    assert set(facts["profiles"]["doubtful_meters"]) <= set(facts["warnings"])
    return " ".join(facts["profiles"]["doubtful_meters"])


def test_multipliers_are_not_taken_for_kw_unless_the_meters_are_trusted(tmp_path):
    load, pv = ordinary_load(), ordinary_pv()
    assert doubts(tmp_path, load, pv) == ""
    assert doubts(tmp_path, load / 10, pv).startswith("The load profiles look far too small")
    assert doubts(tmp_path, load, pv / 6).startswith("The PV profiles look far too small")
    assert doubts(tmp_path, load / 10, pv / 6, trust_meters="all") == ""


@pytest.mark.parametrize("options", [{"load_scale": 1.2}, {"load_unit": "kW"}, {"load_unit": "W"}])
def test_a_stated_unit_or_a_scale_for_growth_does_not_vouch_for_the_size(tmp_path, options):
    assert doubts(tmp_path, ordinary_load() / 10, **options).startswith(
        "The load profiles look far too small"
    )


@pytest.mark.parametrize(
    ("since", "reading", "sentence"),
    [
        ("2025-01-17", 0, "as a dead meter would: b (4 of 20 days)."),
        ("2025-01-02", np.linspace(0, 0.002, 456), "as a dead meter would: b (19 of 20 days)."),
        ("2025-01-01", 4.2, "as a stuck meter would: b (20 of 20 days)."),
        ("2025-01-01", np.diff((1.137 * np.arange(481)).round(2)), "stuck meter would: b (20 of 20 days)."),
        ("2025-01-01", np.tile([-4, -9, 0], 160), "as a reversed meter would: b (20 of 20 days)."),
        ("2025-01-01", np.tile([0.3, 0.5], 240), "in another unit would: b (peak 0.5 of 12 kW)."),
    ],
)
def test_a_faulty_load_meter_is_named_even_if_the_files_unit_is_stated(tmp_path, since, reading, sentence):
    load = ordinary_load()
    load.loc[since:, "b"] = reading
    assert doubts(tmp_path, load, load_unit="kW").endswith(sentence)


@pytest.mark.parametrize("factor", [0, 0.001])
def test_a_faulty_pv_meter_is_named(tmp_path, factor):
    pv = ordinary_pv()
    pv["y"] *= factor
    assert doubts(tmp_path, ordinary_load(), pv) == (
        "These inverters read next to nothing for whole days, as a dead meter would: y (20 of 20 days)."
    )


@pytest.mark.parametrize("file_kw", [0, 1])
@pytest.mark.parametrize(
    ("reading", "fault"),
    [(0, "dead"), (np.tile([1e-3, 4e-3], 240), "dead"), (1.2, "stuck"), (np.tile([-4, -9], 240), "reversed")],
)
def test_a_placeholder_for_a_loads_kw_hides_no_fault(tmp_path, file_kw, reading, fault):
    (tmp_path / "master.dss").write_text(FEEDER.replace("kw=12", f"kw={file_kw}"))
    facts = ccopf.check_feeder(tmp_path / "master.dss", load=ordinary_load().assign(b=reading))
    (sentence,) = facts["profiles"]["doubtful_meters"]
    assert sentence.endswith(f"as a {fault} meter would: b (20 of 20 days).")


def test_meters_that_are_all_stuck_are_named(tmp_path):
    assert "stuck meter would: a (20 of 20 days), b" in doubts(tmp_path, ordinary_load() * 0 + 4)


def test_trusting_a_sound_meter_raises_no_new_doubt(tmp_path):
    load = ordinary_load() * [1, 0.15, 0.15]
    assert doubts(tmp_path, load) == doubts(tmp_path, load, trust_meters="a") == ""


def test_a_pv_meter_that_is_stuck_for_some_days_is_named(tmp_path):
    pv = ordinary_pv()
    pv.loc["2025-01-15":, "y"] = 0.3
    assert doubts(tmp_path, ordinary_load(), pv).endswith("as a stuck meter would: y (6 of 20 days).")


def test_one_sound_large_meter_does_not_hide_many_faulty_ones(tmp_path):
    homes = [f"h{number}" for number in range(12)]
    loads = "".join(f"New Load.{name} bus1=low.1 phases=1 kv=0.23 kw=2\n" for name in homes)
    (tmp_path / "master.dss").write_text(f"{FEEDER}{loads}Disable Load.b\nDisable Load.c")
    load = ordinary_load()[["a"]].assign(**dict.fromkeys(homes, ordinary_load()["b"] / 5000))
    (sentence,) = ccopf.check_feeder(tmp_path / "master.dss", load=load)["profiles"]["doubtful_meters"]
    assert "h0 (20 of 20 days)" in sentence


def test_gaps_in_one_meter_do_not_hide_that_another_is_dead(tmp_path):
    load = ordinary_load()
    load.loc["2025-01-13":, "b"] = 0
    load.loc[(load.index >= "2025-01-13") & (load.index.hour < 6), "a"] = np.nan
    assert doubts(tmp_path, load).endswith("as a dead meter would: b (8 of 20 days).")


def test_a_file_of_zeros_is_doubted_but_a_scale_of_zero_is_meant(tmp_path):
    assert "a (20 of 20 days), b (20 of 20 days)" in doubts(tmp_path, ordinary_load() * 0, load_unit="kW")
    assert doubts(tmp_path, ordinary_load(), ordinary_pv(), pv_scale=0) == ""


def test_weekends_a_constant_full_load_and_a_last_reading_at_midnight_raise_no_doubt(tmp_path):
    load = ordinary_load().assign(c=12.0)
    load.loc[load.index.day_of_week >= 5, "b"] = 0
    assert doubts(tmp_path, load) == ""
    assert doubts(tmp_path, load["2025-01-04":"2025-01-19"]) == ""  # from a Saturday to a Sunday
    load.loc["2025-01-13", "b"] = 0
    assert doubts(tmp_path, load) == ""  # with a holiday on a Monday
    load.loc["2025-01-14":"2025-01-15", "b"] = 0
    assert "as a dead meter would: b (9 of 20 days)" in doubts(tmp_path, load)
    assert doubts(tmp_path, ordinary_load()[-48:-23], ordinary_pv()[-48:-23]) == ""


def test_one_small_dead_meter_holds_the_verdict_back_until_it_is_trusted(tmp_path, ordinary):
    assert ordinary.verdict.startswith(NO_CHANGE)
    load, feeder = ordinary_load().assign(b=0.0), f"{FEEDER}Load.b.kw=0.2"
    verdict = planned(tmp_path, load, feeder).verdict
    assert DOUBTED in verdict and "as a dead meter would: b (20 of 20 days)." in verdict
    verdict = planned(tmp_path, load, feeder, trust_meters="B").verdict
    assert verdict.startswith(NO_CHANGE)
    assert "Accepted under --trust-meters. These loads read next to nothing" in verdict


def test_only_the_meters_that_are_named_are_trusted(tmp_path):
    load = ordinary_load().assign(a=0.0, b=0.0)
    assert doubts(tmp_path, load, trust_meters="Load.a").endswith("would: b (20 of 20 days).")
    assert doubts(tmp_path, load, trust_meters="all") == ""
    with pytest.raises(ccopf.InputError, match=r"--trust-meters.* has no load or inverter pvsystem\.a"):
        doubts(tmp_path, load, trust_meters="a,PVSystem.a")


def test_trusting_a_load_does_not_trust_an_inverter_of_the_same_name(tmp_path):
    (tmp_path / "master.dss").write_text(FEEDER + ROOFS.replace("PVSystem.x", "PVSystem.a"))
    data = {"load": ordinary_load().assign(a=0.0), "pv": ordinary_pv().drop(columns="x").assign(a=0.0)}
    with pytest.raises(ccopf.InputError, match=r"Write Load\.a or PVSystem\.a, or both"):
        ccopf.check_feeder(tmp_path / "master.dss", trust_meters="a", **data)
    profiles = ccopf.check_feeder(tmp_path / "master.dss", trust_meters="Load.a", **data)["profiles"]
    (doubtful,), (trusted,) = profiles["doubtful_meters"], profiles["trusted_meters"]
    assert "These inverters read" in doubtful and "These loads read" in trusted
