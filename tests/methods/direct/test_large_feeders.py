"""The short cuts for large feeders, against the sums and order statistics that they stand for."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from ccopf.evaluation.limits import Limits
from ccopf.evaluation.risk import Confidence
from ccopf.evaluation.rules import Rule
from ccopf.methods.direct.constraints import constraints_of
from ccopf.methods.direct.excess_predictor import ExcessPredictor
from ccopf.methods.direct.unbalance import TotalVuf


def test_like_buses_taken_as_one_give_the_total_vuf_and_its_gradient():
    """Along a line of 1,000 buses, each inverter unbalances a bus by the length of line that they share."""
    rng, place = np.random.default_rng(0), np.linspace(0, 1, 1000)
    response = np.minimum(place, rng.uniform(size=(30, 1))) * np.exp(
        2j * np.pi * rng.integers(3, size=(30, 1)) / 3
    )
    response[0, 500] += 5  # one bus, behind a transformer of its own, is like no other
    unbalance, causes = rng.normal(size=(50, 30)) @ response, rng.normal(size=(50, 30))
    total = TotalVuf(SimpleNamespace(unbalance=response, cause_sizes=np.ones(30)), unbalance)
    vuf, gradient = total.summed(total.grouped(unbalance), causes.astype(np.float32))
    exact = unbalance + causes @ response
    assert total.groups <= 100
    assert vuf == pytest.approx(np.abs(exact).sum(), rel=1e-3)
    slopes = ((exact / np.maximum(np.abs(exact), 1e-12)).conj() @ response.T).real
    assert np.linalg.norm(gradient - slopes) < 0.01 * np.linalg.norm(slopes)


def test_every_limit_that_would_be_broken_is_ranked_exactly():
    rng, nodes, count = np.random.default_rng(0), 1500, 1000
    voltage = (
        rng.uniform(0.99, 1.03, (nodes, 1))
        + 0.01 * rng.normal(size=(nodes, 4)) @ rng.normal(size=(4, count)) / 2
    )
    voltage[:, 7] = np.nan
    per_cause, causes = 0.002 * rng.uniform(size=(5, nodes)), 1 + 0.5 * rng.normal(size=(count, 5))
    names, time = tuple(map(str, range(nodes))), pd.date_range("2025", periods=count, freq="h")
    grid, probes = SimpleNamespace(nodes=(), base_volts=()), SimpleNamespace(names=names, buses=names)
    limits = Limits.of([Rule(quantity="voltage", min=0.95, max=1.05, share=0.05)], grid, probes)
    (constraint,) = constraints_of([limits], time, np.zeros(count, int), Confidence())

    def quantiles(voltage):
        return np.sort(np.nan_to_num(np.vstack([0.95 - voltage, voltage - 1.05]), nan=np.inf))[:, -51]

    run = SimpleNamespace(voltage_pu=voltage.T, converged=~np.isnan(voltage[0]))
    predictor = ExcessPredictor(constraint, run, quantiles(voltage), per_cause)
    excess, tails = predictor.after(causes, np.zeros(2 * nodes, bool), np.arange(2 * nodes) == 3)
    exact = quantiles(voltage + (causes @ per_cause).T)
    assert (exact > 0).any() and len(tails.limits) < nodes
    assert {3, *np.flatnonzero(exact > 0)} <= set(tails.limits)
    assert excess[tails.limits] == pytest.approx(exact[tails.limits])
    assert excess == pytest.approx(exact, abs=0.002)
