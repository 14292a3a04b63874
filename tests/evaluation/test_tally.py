"""Counting by a rule, against pandas and against brute force."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import recount
from hypothesis import given
from hypothesis import strategies as st

from ccopf.evaluation.limits import Limits
from ccopf.evaluation.risk import Confidence, margin_for_new_days
from ccopf.evaluation.rules import Rule
from ccopf.evaluation.tally import Tally

NODES = ("a.1", "b.1", "c.1")


class Voltages(SimpleNamespace):
    def __len__(self):
        return len(self.voltage_pu)


def tally_of(values, blocks=1, **keys):
    grid, probes = SimpleNamespace(nodes=(), base_volts=()), SimpleNamespace(names=NODES, buses=NODES)
    (limits,) = Limits.of([Rule(quantity="voltage", **keys)], grid, probes).by_rule
    tally = Tally(limits, values.index, ranks=True)
    for block in np.array_split(values.to_numpy(), blocks):
        tally.add(Voltages(voltage_pu=block))
    return tally


def voltages(seed, days=12, step="20min"):
    """With days that differ, and some samples missing."""
    rng, time = np.random.default_rng(seed), pd.date_range("2025", f"2025-01-{days} 23:59", freq=step)
    level = rng.normal(1, 0.01, (days, 3))[time.day - 1]
    values = pd.DataFrame(level + rng.normal(0, 0.02, level.shape), time, NODES)
    return values[rng.uniform(size=len(time)) > 0.05]


rules = {
    "mean_over": st.sampled_from([None, "10min", "60min"]),
    "per": st.sampled_from([None, "week"]),
    "seed": st.integers(0, 999),
}


@given(**rules, blocks=st.integers(1, 400))
def test_shares_equal_a_recount_however_the_run_is_cut(mean_over, per, seed, blocks):
    values = voltages(seed)
    tally = tally_of(values, blocks, min=0.97, max=1.03, share=0.05, mean_over=mean_over, per=per)
    for side, limit in (("min", 0.97), ("max", 1.03)):
        row, expected = tally.compliance(0, side), recount.shares(values, side, limit, mean_over, per)
        assert row.share == pytest.approx(expected.max()) == pytest.approx(expected[row.where])
        means = values[row.where].resample(mean_over or "20min").mean()
        assert row.worst == pytest.approx(getattr(means, side)())
        assert pd.Timestamp(row.when).floor(mean_over or "20min") == getattr(means, f"idx{side}")()


@given(**rules, share=st.sampled_from([0, 0.01, 0.05]))
def test_the_critical_reading_is_the_lowest_limit_that_holds(mean_over, per, seed, share):
    values = voltages(seed)
    standing, _ = tally_of(values, max=1.03, share=share, mean_over=mean_over, per=per).standing(Confidence())
    for node, critical in zip(NODES, 1.03 + standing.excess, strict=True):
        assert recount.shares(values, "max", critical + 1e-9, mean_over, per)[node] <= share
        just_below = recount.shares(values, "max", critical - 1e-9, mean_over, per)[node]
        # A weekly rule is held to its share over all the days too.
        assert max(just_below, recount.shares(values, "max", critical - 1e-9, mean_over)[node]) > share


def test_a_sample_with_no_power_flow_breaks_its_reading():
    values = voltages(0, days=1, step="5min").clip(0.99, 1.01)
    values.iloc[10] = np.nan
    row = tally_of(values, max=1.1, share=0, mean_over="60min").compliance(0, "max")
    assert (row.share, row.holds, row.worst < 1.01) == (1 / 24, False, True)


def test_weeks_that_lie_apart_are_not_joined():
    time = pd.date_range("2025-01-01", periods=7 * 24, freq="h").union(
        pd.date_range("2025-03-01", periods=7 * 24, freq="h")
    )
    values = pd.DataFrame(1.0, time, NODES)
    values.iloc[7 * 24 - 6 : 7 * 24 + 7] = 1.2
    row = tally_of(values, max=1.1, share=0.05, per="week").compliance(0, "max")
    assert (row.share, row.week, row.holds) == (7 / 168, "2025-03-01", True)


@pytest.mark.parametrize(
    ("distribution", "covered"), [("gumbel", 0.925), ("normal", 0.945), ("uniform", 0.99)]
)
@pytest.mark.parametrize(("seen", "new"), [(21, 7), (296, 70), (20, 30)])
def test_the_margin_covers_the_worst_of_new_days(distribution, covered, seen, new):
    days = getattr(np.random.default_rng(0), distribution)(size=(seen + new, 4000))
    margin = margin_for_new_days(days[:seen], Confidence(0.95, new))
    assert (days[seen:].max(axis=0) <= days[:seen].max(axis=0)).mean() < 0.85
    assert (days[seen:].max(axis=0) <= days[:seen].max(axis=0) + margin).mean() >= covered
