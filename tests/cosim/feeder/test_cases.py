"""One tiny feeder a feature: our engine against plain OpenDSS, and the optimiser's equations against both."""

import functools

import numpy as np
import pandas as pd
import plain
import pytest

import ccopf
import cosim
from ccopf.opf.opf import Bounds, Opf
from ccopf.opf.power_flow import PowerFlow
from cosim.data.samples import Samples, Wiring
from cosim.montecarlo.montecarlo import MonteCarlo

CASES = sorted(plain.CASES.glob("*.dss"))
each_case = pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)


compiled = functools.cache(cosim.Feeder)


def as_written(feeder, rows=1, **options):
    """Run with no device driven."""
    return cosim.simulate(feeder, pd.DataFrame(index=range(rows)), **options)


@each_case
def test_undriven_devices_keep_the_power_that_the_file_gives(path):
    feeder = compiled(path)
    run = as_written(feeder, rows=30, monitor="all")
    volts = plain.solve(plain.engine(path, commands=plain.WIDE_BAND))
    probes = feeder.probes("all")
    expected = np.array([plain.across(volts, name) for name in probes.names]) / probes.base_volts
    assert np.abs(run.voltage_pu - expected).max().max() < 2e-6
    assert 0.8 < expected.min() <= expected.max() < 1.12


@each_case
def test_the_optimisers_equations_match_opendss_as_written(path):
    assert ccopf.check_feeder(path, step="1h")["model_mismatch_pu"] < 1e-7


@each_case
def test_the_optimisers_equations_match_opendss_when_driven(path):
    feeder, rng = compiled(path), np.random.default_rng(0)
    loads = Wiring(np.zeros(len(feeder.loads), int), feeder.loads["kw"].to_numpy(float) + 1)
    inverters = Wiring(np.ones(len(feeder.inverters), int), feeder.inverters["kva"].to_numpy(float))
    samples = Samples(pd.RangeIndex(9), rng.uniform(0.2, 1.1, (9, 2)), loads, inverters)
    nominal = MonteCarlo(feeder, samples, feeder.probes()).nominal(samples)
    kvar = rng.uniform(-0.4, 0.4, len(feeder.inverters)) * inverters.scale
    nodes = np.ones(len(feeder.probes().names))
    point = Opf(nominal.network, feeder.probes()).solve(Bounds(0 * nodes, 10 * nodes, kvar, kvar))
    assert nominal.mismatch_pu(kvar, PowerFlow(nominal.network, kvar).volts) < 1e-7
    assert nominal.mismatch_pu(kvar, point.volts) < 1e-7


@pytest.mark.parametrize(
    ("case", "bus", "names"),
    [
        ("transformer_delta_wye", "low", ["low.1", "low.2", "low.3"]),
        ("transformer_wye_delta", "low", ["low.1.2", "low.2.3", "low.3.1"]),
        ("open_delta", "low", ["low.1.2", "low.2.3", "low.3.1"]),
        ("high_leg_delta", "low", ["low.1.2", "low.2.3", "low.3.1"]),
        ("floating_one_phase", "shed", ["shed.1.2"]),
        ("centre_tap", "home", ["home.1", "home.2"]),
        ("neutral", "end", ["end.1.4", "end.2.4", "end.3.4"]),
        ("reactors_and_capacitors", "c", ["c.1", "c.2", "c.3"]),
        ("two_returns", "b", ["b.1", "b.2", "b.3", "b.1.4", "b.2.4", "b.3.4"]),
        ("blown_fuse", "d", ["d.1", "d.3"]),
        ("dead_section", "d", []),
    ],
)
def test_we_measure_what_the_customer_sees(case, bus, names):
    voltage_pu = as_written(compiled(plain.CASES / f"{case}.dss")).voltage_pu
    assert [name for name in voltage_pu if name.startswith(f"{bus}.")] == names
    assert voltage_pu[names].stack().between(0.9, 1.05).all()


def test_unbalance_does_not_depend_on_the_order_of_nodes():
    path = plain.CASES / "node_order.dss"
    vuf_pct = as_written(compiled(path), monitor="all").vuf_pct.iloc[0]
    dss = plain.engine(path)
    plain.solve(dss)
    dss.Circuit.SetActiveBus("b")
    _, positive, negative = dss.Bus.SeqVoltages()
    assert vuf_pct[["b", "c", "d"]].tolist() == pytest.approx([100 * negative / positive] * 3, abs=1e-3)


def test_dead_nodes_and_devices_are_named_and_left_out():
    feeder = compiled(plain.CASES / "dead_section.dss")
    assert list(feeder.inverters.index) == ["roof"]
    assert list(feeder.loads.index) == ["town"]
    assert "c.1" in feeder.notes[0]
    assert "PVSystem.dark" in feeder.notes[1]
    run = cosim.simulate(
        feeder, pd.DataFrame({"town": [1.0], "dark": [1.0]}), kvar=pd.Series({"roof": 5, "dark": 1})
    )
    assert run.kvar.iloc[0].to_dict() == {"roof": 5}


@each_case
def test_a_sound_file_gets_no_warning(path):
    faulty = path.stem.startswith(("load_model", "dead_section", "blown_fuse", "misrated", "shaped"))
    assert bool(compiled(path).notes) == faulty
