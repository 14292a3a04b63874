"""Hosting capacities, beside a sweep of every level over every hour in plain OpenDSS."""

import hosted
import numpy as np
import pandas as pd
import pytest
import unbroken
from swept import Rules, Sweep, system

HOURS = 24 * hosted.DAYS
LARGE_ROOF = "Edit PVSystem.h31 pmpp=12 kva=14"
VOLT_WATT = """
New XYCurve.cut npts=4 xarray=[0.5 1.03 1.06 1.5] yarray=[1 1 0.2 0.2]
New InvControl.old DERList=[PVSystem.h31] mode=voltwatt voltwatt_curve=cut EventLog=no
~ VoltageChangeTolerance=0.00001 ActivePChangeTolerance=0.0001
"""


def assert_as_swept(found, sweep, settings="today", **setting):
    """Each placement takes as many systems as in the sweep, and breaks the same limit. Returns their rows."""
    rows = found.capacity[found.capacity["settings"] == settings]
    for row in rows.itertuples():
        order = found.placements[found.placements["placement"] == row.placement]
        systems, broken = sweep.first_break(order, **setting)
        assert row.systems == systems
        assert row.kw == pytest.approx(order["kw"][:systems].sum())
        assert (row.quantity, row.where) in broken if broken else row.quantity == "none"
    return rows


def assert_chosen_as_swept(found, path, rules):
    """The same for the chosen settings, with the files that are handed over."""
    sweep = Sweep(path, path.parent / "hosting/chosen/apply.dss", rules=rules, steps=HOURS)
    new = pd.read_csv(path.parent / "hosting/new_inverters.csv", dtype={"phase": str}, index_col="phase")
    setting = {"pf": new["pf"].to_dict()} if "pf" in new else {"volt_var": True}
    return assert_as_swept(found, sweep, "chosen", **setting)


def assert_plant_as_swept(site, sweep, place):
    kw, broken = sweep.largest_plant(place, site["kw"])
    assert kw <= 1.02 * site["kw"]
    assert (site["quantity"], site["where"]) in broken


@pytest.fixture(scope="module")
def valley(tmp_path_factory):
    path = hosted.valley(tmp_path_factory.mktemp("valley"))
    return path, hosted.hosting(path, v_max=1.05, at="ridge,mid", placements=2, all_seen=True)


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    path = hosted.street(tmp_path_factory.mktemp("street"))
    return path, hosted.hosting(path, v_max=1.055, at=["p5"], placements=2, system_kw=6, all_seen=True)


@pytest.fixture(scope="module")
def street_with_volt_watt(tmp_path_factory):
    path = hosted.street(tmp_path_factory.mktemp("volt_watt"), f"{LARGE_ROOF}\n{VOLT_WATT}")
    return path, hosted.hosting(path, v_max=1.075, steps="regulators")


def test_with_regulators_acting(valley):
    path, found = valley
    rows = assert_as_swept(found, Sweep(path, rules=Rules(v_max=1.05), steps=HOURS))
    assert set(rows["quantity"]) == {"voltage"}


def test_plants_with_regulators_acting(valley):
    path, found = valley
    sweep = Sweep(path, rules=Rules(v_max=1.05), steps=HOURS)
    for bus, site in found.sites.iterrows():
        assert_plant_as_swept(site, sweep, f"bus1={bus} kv=12.47")


@pytest.mark.parametrize("setting", ["band=5 vreg=123.5", "reversible=yes revThreshold=600 revNeutral=yes"])
def test_regulators_that_are_hard_to_predict(tmp_path, setting):
    path = hosted.valley(tmp_path, f"BatchEdit RegControl..* {setting}")
    found = hosted.hosting(path, v_max=1.05, steps="regulators", system_kw=150)
    assert_as_swept(found, Sweep(path, rules=Rules(v_max=1.05), steps=HOURS))
    assert_chosen_as_swept(found, path, Rules(v_max=1.05))
    assert found.summary.at["chosen", "median_kw"] > 0


def test_acting_controls_keep_their_state_through_a_long_study(tmp_path):
    """Its 45 days are three stretches. A wide band gives the regulators a long memory."""
    more = """BatchEdit RegControl..* band=5
New Capacitor.night bus1=end kv=12.47 kvar=150
New CapControl.night capacitor=night element=Line.branch type=time on=17 off=6"""
    path = hosted.valley(tmp_path, more, days=45)
    site = hosted.hosting(path, v_max=1.04, placements=0, at="ridge").sites.loc["ridge"]
    commands = f"{unbroken.WIDE_BAND}\n{system('plant', 'bus1=ridge kv=12.47', site['broken_at_kw'])}"
    voltage_pu, _ = unbroken.run(path, commands=commands, hours=24 * 45, nodes=[site["where"]])
    critical_pu = np.sort(voltage_pu[:, 0])[-1 - 24 * 45 // 20]
    assert site["missed_by"] == pytest.approx(critical_pu - 1.04, abs=1e-5)


@pytest.mark.parametrize(("settings", "setting"), [("today", {}), ("volt_var", {"volt_var": True})])
def test_on_four_wires(street, settings, setting):
    path, found = street
    sweep = Sweep(path, rules=Rules(v_max=1.055), steps=HOURS)
    rows = assert_as_swept(found, sweep, settings, **setting)
    assert set(rows["side"]) == {"max"}


def test_a_plant_on_four_wires(street):
    path, found = street
    sweep = Sweep(path, rules=Rules(v_max=1.055), steps=HOURS)
    assert_plant_as_swept(found.sites.loc["p5"], sweep, "bus1=p5.1.2.3.4 kv=0.4")


def test_the_chosen_settings_take_more_as_they_are_handed_over(street):
    path, found = street
    assert_chosen_as_swept(found, path, Rules(v_max=1.055))
    assert [change.name for change in found.chosen.facts.grid_changes] == ["supply"]
    assert found.summary["median_kw"].idxmax() == "chosen"


@pytest.mark.parametrize("case", ["valley", "street"])
def test_the_chosen_settings_lose_on_no_placement_that_they_saw(case, request):
    _, found = request.getfixturevalue(case)
    seen = found.capacity_seen.pivot(index="placement", columns="settings", values="kw")
    assert (seen["chosen"] >= seen.max(axis=1)).all()
    reported = found.capacity.pivot(index="placement", columns="settings", values="kw")
    assert (len(seen), len(reported)) == (4, 2)
    assert not reported.equals(seen[:2])  # the reported placements are others


@pytest.mark.parametrize("case", ["valley", "street"])
def test_a_placement_costs_at_most_three_passes(case, request):
    _, found = request.getfixturevalue(case)
    assert 1 <= pd.concat([found.capacity, found.capacity_seen])["passes"].mean() <= 3


def test_today_and_its_sketch_are_each_run_once_for_all_plants(tmp_path):
    found = hosted.hosting(hosted.street(tmp_path, days=64), placements=0, at="p4,p5")
    samples, power_flows = found.facts.samples, found.facts.power_flows
    beside_the_searches = (
        sum(power_flows.values()) - power_flows["audit"] - samples * found.sites["passes"].sum()
    )
    assert beside_the_searches == pytest.approx(samples + 360, abs=0.01 * samples)  # `passes` is rounded


def test_unbalance_binds_and_a_break_that_is_later_mended_still_counts(tmp_path):
    path = hosted.street(tmp_path)
    found = hosted.hosting(path, max_vuf=0.5, v_max=1.15, placements=2, steps="regulators")
    sweep = Sweep(path, rules=Rules(v_max=1.15, max_vuf=0.5), steps=HOURS)
    rows = assert_as_swept(found, sweep)
    assert rows["quantity"][rows["systems"] < 13].tolist()[0] == "vuf"
    # Once every home has one system, the phases are even again, and that level holds.
    assert not sweep.broken(sweep.systems(found.placements[:14]))


def test_a_rating_binds(tmp_path):
    path = hosted.street(tmp_path, "Line.s2.normamps=50")
    found = hosted.hosting(path, max_loading=100, v_max=1.15, at="p4", steps="regulators")
    sweep = Sweep(path, rules=Rules(v_max=1.15, rated=("Line.s1", "Line.s2", "Line.s3")), steps=HOURS)
    assert set(assert_as_swept(found, sweep)["where"]) == {"Line.s2"}
    assert_plant_as_swept(found.sites.loc["p4"], sweep, "bus1=p4.1.2.3.4 kv=0.4")
    assert "limited by the rating of Line.s2" in found.verdict


def test_a_rule_that_allows_no_reading_beyond_it(tmp_path):
    path = hosted.street(tmp_path, days=70)  # so many samples that most levels are only sketched
    (tmp_path / "rules.toml").write_text('[[rule]]\nquantity = "voltage"\nmax = 1.06\nshare = 0\n')
    found = hosted.run(path, tmp_path, standard=tmp_path / "rules.toml", steps="regulators", system_kw=6)
    rows = assert_as_swept(found, Sweep(path, rules=Rules(v_max=1.06, share=0), steps=24 * 70))
    assert rows["systems"].min() > 1
    assert found.facts.power_flows["sketches"]


def test_an_old_inverter_keeps_its_power_factor(tmp_path):
    path = hosted.street(tmp_path, f"{LARGE_ROOF} pf=-0.9")
    found = hosted.hosting(path, v_max=1.075, steps="regulators", system_kw=8)
    assert assert_as_swept(found, Sweep(path, rules=Rules(v_max=1.075), steps=HOURS))["kw"].all()


def test_an_old_inverter_keeps_its_volt_watt_curve(street_with_volt_watt):
    path, found = street_with_volt_watt
    assert assert_as_swept(found, Sweep(path, rules=Rules(v_max=1.075), steps=HOURS))["kw"].all()


def test_a_feeder_that_breaks_a_rule_today_is_told_why_and_what_mends_it(tmp_path):
    path = hosted.valley(tmp_path, "BatchEdit RegControl..* vreg=125.5")
    found = hosted.hosting(path, v_max=1.05, at="ridge", system_kw=150)
    today = assert_as_swept(found, Sweep(path, rules=Rules(v_max=1.05), steps=HOURS))
    assert today["kw"].tolist() == today["broken_at_kw"].tolist() == found.sites["kw"].tolist() == [0]
    assert "no room for more PV today, since it already breaks its limits with high voltage" in found.verdict
    assert assert_chosen_as_swept(found, path, Rules(v_max=1.05))["kw"].all()


def test_curtailment_is_what_plain_opendss_loses(street_with_volt_watt):
    path, found = street_with_volt_watt
    row, sweep = found.capacity.iloc[0], Sweep(path, rules=Rules(), steps=HOURS)
    offered_kwh = (12 + row["kw"]) * unbroken.shapes(hosted.DAYS)["sun"].sum() / hosted.DAYS
    made_kwh = sweep.pv_kwh(sweep.systems(found.placements[: row["systems"]])) / hosted.DAYS
    assert row["pv_kwh_per_day"] == pytest.approx(offered_kwh)
    assert row["curtailed_kwh_per_day"] == pytest.approx(offered_kwh - made_kwh, rel=0.01)
    assert row["curtailed_kwh_per_day"] > 5


def hourly_study(study, days, folder):
    """A study's master file, and meter files with the first reading of each hour of its first days."""
    files = {kind: folder / f"{kind}.csv" for kind in ("load", "pv")}
    for kind, path in files.items():
        kw = pd.read_csv(study / f"{kind}_kw.csv.gz", index_col=0, parse_dates=True)
        kw[kw.index.minute == 0][: 24 * days].to_csv(path)
    return study / "feeder.dss", files


@pytest.mark.long
def test_ieee123(shared, tmp_path):
    """Two days of its study, hour by hour. With so few samples, where the taps rest decides what breaks."""
    regulators = [f"Transformer.reg{name}" for name in ("1a", "2a", "3a", "3c", "4a", "4b", "4c")]
    master, files = hourly_study(shared / "studies/ieee123", 2, tmp_path)
    found = hosted.run(master, tmp_path, **files, system_kw=300, at="65", steps="taps")
    sweep = Sweep.of_meters(master, **files, rules=Rules(0.95, 1.05, rated=regulators), minutes=60)
    assert assert_as_swept(found, sweep)["systems"].min() > 1
    assert_plant_as_swept(found.sites.loc["65"], sweep, "bus1=65 kv=4.16")


@pytest.mark.long
def test_on_european_lv_the_chosen_settings_beat_the_usual_remedy(shared, tmp_path):
    """That is a tap of 1.05, with every inverter absorbing at 0.9. Four days of the study, hour by hour."""
    master, files = hourly_study(shared / "studies/european_lv", 4, tmp_path)
    v_max = 253 / 240.18  # 230 V + 10 %
    found = hosted.run(master, tmp_path, **files, v_min=0.9, v_max=v_max, eps_v=0.01)
    sweep = Sweep.of_meters(master, **files, rules=Rules(0.9, v_max, share=0.01), minutes=60)
    remedy = "Transformer.tr1.Taps=[1.05 1]\nBatchEdit PVSystem..* pf=-0.9 PFPriority=yes\n"
    chosen = found.capacity[found.capacity["settings"] == "chosen"]
    for row in chosen.itertuples():
        order = found.placements[found.placements["placement"] == row.placement]
        levels = range(row.systems + 2)
        assert any(sweep.broken(f"{sweep.systems(order[:count])}\n{remedy}") for count in levels)
    assert not sweep.broken(remedy)
