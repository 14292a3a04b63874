import os
import subprocess
import sys

import casadi
import numpy as np
import plain
import pyomo.environ as pyo
import pytest
from scipy import optimize

import cosim
from ccopf.opf.opf import Bounds, Opf
from ccopf.opf.translate import Translator
from cosim.data.samples import Samples
from cosim.montecarlo.montecarlo import MonteCarlo


def at_file_powers(path, **probing):
    feeder = cosim.Feeder(path)
    sample, probes = Samples.as_written(feeder.loads, feeder.inverters), feeder.probes(**probing)
    return MonteCarlo(feeder, sample, probes).nominal(sample).network, probes


def bounds(network, probes, v_min, v_max, kvar):
    nodes, most = np.ones(len(probes.names)), np.full(len(network.inverters), float(kvar))
    return Bounds(v_min * nodes, v_max * nodes, -most, most)


@pytest.fixture(scope="module")
def ieee13():
    return at_file_powers(plain.IEEE13 / "houses.dss", monitor="all", exclude=["rg60"])


def test_the_solution_satisfies_the_papers_polar_power_balance(ieee13):
    network, probes = ieee13
    point = Opf(network, probes).solve(bounds(network, probes, 0.97, 1.04, 60))
    magnitude, angle, y = np.abs(point.volts[:-1]), np.angle(point.volts[:-1]), network.y.toarray()
    cos, sin = np.cos(angle[:, None] - angle), np.sin(angle[:, None] - angle)
    kw = magnitude * ((y.real * cos + y.imag * sin) @ magnitude) / 1000
    kvar = magnitude * ((y.real * sin - y.imag * cos) @ magnitude) / 1000

    # The injections are OpenDSS's own, conductor by conductor, at the same setpoints.
    setpoints = "\n".join(
        f"Edit PVSystem.{n} kvar={q}" for n, q in zip(network.inverters, point.kvar, strict=True)
    )
    dss = plain.engine(plain.IEEE13 / "houses.dss", commands=plain.WIDE_BAND + setpoints)
    plain.solve(dss)
    injected = dict.fromkeys(network.nodes, 0j)
    for name in dss.Circuit.AllElementNames():
        if name.startswith(("Load.", "PVSystem.")):
            dss.Circuit.SetActiveElement(name)
            bus, powers = (
                dss.CktElement.BusNames()[0].split(".")[0],
                np.array(dss.CktElement.Powers()).view(complex),
            )
            for node, kva in zip(dss.CktElement.NodeOrder(), powers, strict=True):
                if node:
                    injected[f"{bus}.{node}"] -= kva
    beyond_source = [not node.startswith("650.") for node in network.nodes]
    assert np.abs(kw + 1j * kvar - list(injected.values()))[beyond_source].max() < 1e-3
    assert np.abs(kw[beyond_source]).max() > 400


def test_the_optimum_is_the_one_that_a_search_over_opendss_finds(tmp_path):
    path = plain.tiny(tmp_path, "Edit PVSystem.roof kva=2000")
    network, probes = at_file_powers(path)
    point = Opf(network, probes).solve(bounds(network, probes, 0.8, 1.2, 1500))
    dss = plain.engine(path, commands=plain.WIDE_BAND)

    def objective(kvar):
        dss(f"Edit PVSystem.roof kvar={kvar}")
        plain.solve(dss)
        sequences = [dss.Bus.SeqVoltages() for bus in "ab" if dss.Circuit.SetActiveBus(bus) >= 0]
        return sum((100 * negative / positive) ** 2 for _, positive, negative in sequences)

    best = optimize.minimize_scalar(objective, bounds=(-1500, 1500))
    assert point.kvar[0] == pytest.approx(best.x, abs=0.1)
    assert point.objective == pytest.approx(best.fun, rel=1e-5)


def test_a_warm_solve_equals_a_cold_one_and_limits_out_of_reach_show(ieee13):
    network, probes = ieee13
    opf, wanted = Opf(network, probes), bounds(network, probes, 0.98, 1.04, 60)
    assert not opf.solve(bounds(network, probes, 1.02, 1.01, 60)).feasible
    warm, cold = opf.solve(wanted), Opf(network, probes).solve(wanted)
    assert warm.feasible
    assert warm.voltage_pu.min() == pytest.approx(0.98, abs=1e-6)
    assert warm.objective == pytest.approx(cold.objective, rel=1e-5)


def test_another_solver_finds_the_same_optimum(ieee13):
    pytest.importorskip("pyomo_pounce", reason="needs the test extra")
    wanted = bounds(*ieee13, 0.98, 1.04, 60)
    assert Opf(*ieee13, "pounce").solve(wanted).objective == pytest.approx(
        Opf(*ieee13).solve(wanted).objective, rel=1e-3
    )


def test_an_unknown_solver_is_named(ieee13):
    with pytest.raises(cosim.InputError, match="cannot find 'nonesuch'"):
        Opf(*ieee13, "nonesuch")


def test_translation_gives_the_values_that_pyomo_gives():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), initialize={0: 0.7, 1: -1.3, 2: 2.1})
    model.p = pyo.Param(initialize=0.4, mutable=True)
    x, y, z = model.x.values()
    shared = x * y + 3
    expressions = [
        x,
        5.0,
        -(x - 2 * y) + 1,
        shared / z - shared,
        2 / z,
        z**-0.6 * model.p,
        pyo.tanh(pyo.sqrt(z) * x),
    ]
    leaves, symbols = [x, y, z, model.p], casadi.SX.sym("s", 4)
    matrix, rest = Translator(leaves).split(expressions, symbols)
    function = casadi.Function("f", [symbols], [matrix @ symbols + rest])
    values = function([leaf.value for leaf in leaves]).full().ravel()
    assert values.tolist() == pytest.approx([pyo.value(e) for e in expressions])


def test_the_environment_cannot_choose_a_linear_solver_that_calls_metis(tmp_path):
    code = """
import sys, ccopf
from ccopf.opf import solvers
solvers._OPTIONS |= {"print_level": 5}
ccopf.Study(feeder=sys.argv[1], step="1h", samples=9, test_days=0, v_min=0.8, baselines=()).solve()
"""
    environment = os.environ | {"IPOPT_DEFAULT_LINEAR_SOLVER": "spral"}
    log = subprocess.check_output([sys.executable, "-c", code, plain.tiny(tmp_path, "")], env=environment)
    assert b"running with linear solver MUMPS" in log
