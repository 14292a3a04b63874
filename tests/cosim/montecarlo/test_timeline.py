"""Acting controls keep time, and their state, as in one unbroken run of plain OpenDSS."""

import numpy as np
import pandas as pd
import pytest
import unbroken
from replaying import assert_replay_agrees

from cosim.montecarlo import timeline

BANK = """New Capacitor.bank bus1=end kv=12.47 kvar=900 {}
New CapControl.bank capacitor=bank element=Line.branch """
WEEKDAYS = [int(day < 5 and 7 <= hour < 19) for day in range(7) for hour in range(24)]
BY_THE_CLOCK = {
    "overnight": BANK.format("") + "type=time on=17 off=6",
    "from late evening": BANK.format("") + "type=time on=22.5 off=9.25",
    "too late for an hourly run to see": BANK.format("states=[0]") + "type=time on=23.5 off=6",
    "by day": BANK.format("") + "type=time on=8 off=20",
    "overnight, in steps": BANK.format("numsteps=3") + "type=time on=18 off=5",
    "on weekdays": f"New LoadShape.week npts=168 interval=1 mult={WEEKDAYS}\n"
    + BANK.format("")
    + "type=follow controlsignal=week",
}


@pytest.mark.parametrize("case", BY_THE_CLOCK)
def test_a_timed_capacitor_keeps_time(tmp_path, case):
    path = unbroken.feeder(tmp_path, BY_THE_CLOCK[case], unbroken.NO_REGULATORS, days=32)
    expected, _ = unbroken.run(path, commands=unbroken.WIDE_BAND, hours=24 * 32)
    study = unbroken.study(path, controls="active", replay=True)
    result = unbroken.at_unity(study)
    assert len(timeline.stretch_starts(study.load_kw.index, nodes=12)) == 2
    unbroken.assert_same_voltages(result, expected)
    assert result.details["audit"]["agrees"]
    assert "not used" not in " ".join(result.details["warnings"])
    assert_replay_agrees(result, tmp_path / "out")

    # A few scattered samples miss the hours at which it switches.
    sparse = study.replace(method="direct", samples=90, test_days=0, baselines="unity_pf").solve()
    rows = study.load_kw.index.get_indexer(sparse.samples["time"])
    applied, _ = unbroken.run(path, sparse.save(tmp_path / "sparse") / "apply.dss", hours=24 * 32)
    assert sparse.nodes.loc[unbroken.NODES, "in_mean_pu"].tolist() == pytest.approx(
        applied[rows].mean(axis=0).tolist(), abs=1e-5
    )


def test_beside_meters_a_timed_capacitor_goes_by_their_times(tmp_path):
    path = unbroken.feeder(tmp_path, BY_THE_CLOCK["overnight"], unbroken.NO_REGULATORS)
    time = pd.date_range("2024-12-30", periods=96, freq="h")
    level = {"load": ["works", "h1", "h2", "h3"], "pv": ["h1", "h2", "h3"]}
    frames = {kind: pd.DataFrame(10.0, time, names) for kind, names in level.items()}
    result = unbroken.at_unity(unbroken.study(path, controls="active", v_max=1.03, **frames))
    too_high = result.time_of_day["v_upper_any"]
    assert too_high.to_dict() == {hour: float(hour >= 17 or hour < 6) for hour in range(24)}
    assert result.details["audit"]["agrees"]


@pytest.mark.parametrize("days", [14, 45])
def test_regulators_carry_their_taps_over_midnight(tmp_path, days):
    path = unbroken.feeder(tmp_path, days=days)
    study = unbroken.study(path, regulators=True, inverters="ieee1547")
    result = study.validate(study.solve())
    expected, vuf = unbroken.run(path, result.save(tmp_path / "out") / "apply.dss", hours=24 * days)
    assert result.summary.at["out_of_sample", "vuf_total_pct"] == pytest.approx(vuf.mean(), rel=0.002)
    unbroken.assert_same_voltages(result, expected, 1e-4)


@pytest.mark.parametrize("rows_a_day", [1, 8, 24, 1440])
def test_stretches_start_with_a_day_and_are_led_in_by_earlier_rows(rows_a_day):
    time = pd.date_range(
        "2025-01-01", periods=max(3000, 3 * rows_a_day), freq=pd.Timedelta(days=1) / rows_a_day
    )
    first, *others = timeline.stretch_starts(time, nodes=12)
    assert first == 0 and others and all(start % rows_a_day == 0 for start in others)
    for start in others:
        rows = timeline.lead_in_rows(time, start)
        assert len(rows) == 24 and rows[-1] == start - 1 and np.ptp(rows) >= rows_a_day - 1


def test_a_short_run_on_a_large_feeder_can_be_shared_among_workers():
    time = pd.date_range("2025-01-01", periods=20 * 18, freq="80min")
    assert timeline.stretch_starts(time, nodes=300).tolist() == [0]
    assert timeline.stretch_starts(time, nodes=8500).tolist() == [0, 90, 180, 270]
