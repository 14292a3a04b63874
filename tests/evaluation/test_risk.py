import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ccopf.evaluation.order_statistics import WorstSamples
from ccopf.evaluation.risk import ChanceConstraint, interval


@pytest.mark.parametrize("days", [5, 20])
def test_the_interval_covers_a_known_share_where_one_over_minutes_does_not(days):
    """Each day has its own violation probability, Beta(2, 38), whose mean is 0.05."""
    rng, rows, trials = np.random.default_rng(0), np.full(days, 1440), 2000
    by_day = by_minute = 0
    for counts in rng.binomial(1440, rng.beta(2, 38, (trials, days))):
        low, high = interval(counts, rows)
        by_day += low <= 0.05 <= high
        broken, samples = counts.sum(), rows.sum()
        by_minute += (
            stats.beta.ppf(0.025, broken, samples - broken + 1)
            <= 0.05
            <= stats.beta.ppf(0.975, broken + 1, samples - broken)
        )
    assert 0.93 <= by_day / trials <= 0.97
    assert by_minute / trials < 0.35


def test_the_confidence_bound_is_the_textbook_prediction_bound():
    counts, rows = np.array([3, 0, 9, 4, 1, 7]), np.full(6, 100)
    shares = counts / 100
    expected = shares.mean() + stats.t.ppf(0.975, 5) * shares.std(ddof=1) * np.sqrt(1 / 6 + 1 / 3)
    assert ChanceConstraint(0.05, 0.95, 3).risk(counts[:, None], rows)[0] == pytest.approx(expected)


@given(eps=st.floats(0.001, 0.999), samples=st.integers(1, 10**6))
def test_most_is_the_largest_count_within_eps(eps, samples):
    most = ChanceConstraint(eps).most(samples)
    assert most / samples <= eps < (most + 1) / samples


@given(seed=st.integers(0, 999), confidence=st.sampled_from([None, 0.8, 0.95]))
def test_allowed_counts_equal_a_search_one_sample_at_a_time(seed, confidence):
    rng, rule = np.random.default_rng(seed), ChanceConstraint(0.1, confidence, 5)
    rows = rng.integers(40, 60, 8)
    worst_days = rng.integers(0, 8, (rule.most(rows.sum()) + 1, 3))
    for days, allowed in zip(worst_days.T, rule.allowed(worst_days, rows), strict=True):
        risks = [rule.risk(np.bincount(days[:k], minlength=8)[:, None], rows)[0] for k in range(allowed + 2)]
        assert max(risks[:-1]) <= 0.1 < risks[-1]


def test_limits_that_break_together_share_their_allowance():
    day, rule, ranks = np.zeros(100, int), ChanceConstraint(0.1, joint=True), np.arange(11)[:, None]
    together, apart, many = np.hstack([ranks, ranks]), np.hstack([ranks, ranks + 50]), np.full(2, 11)
    assert rule.allowed_jointly(together, many, day) == 10
    assert rule.allowed_jointly(apart, many, day) == 5
    assert rule.allowed_jointly(apart, np.array([11, 2]), day) == 8


@given(seed=st.integers(0, 999), depth=st.integers(1, 30), blocks=st.integers(1, 12))
def test_a_tail_equals_a_sort_of_the_whole(seed, depth, blocks):
    values, tail = np.random.default_rng(seed).normal(size=(300, 3)), WorstSamples(depth, 3)
    for block in np.array_split(values, blocks):
        tail.add(block)
    worst, rows = tail.ranked()
    assert (worst == -np.sort(-values, axis=0)[:depth]).all()
    assert (np.take_along_axis(values, rows, axis=0) == worst).all()
