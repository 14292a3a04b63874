"""Measurements beside other tools. They need: pip install -r benchmarks/requirements.txt"""

import contextlib
import io
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import FEEDERS, race
from flows import first_call, plain_loop

import cosim
from ccopf.inputs.added_pv import added_inverters
from ccopf.opf.opf import Bounds, Opf
from ccopf.opf.solvers import BundledIpopt
from cosim.data.samples import Samples
from cosim.montecarlo.montecarlo import MonteCarlo
from cosim.opendss import edits


def power_grid_model(buses: int = 120, rows: int = 2880) -> dict[str, float]:
    """A synthetic radial feeder of transposed lines, with a one-phase load on every bus."""
    import power_grid_model as pgm

    rng, ends = np.random.default_rng(0), np.arange(1, buses + 1)
    parents, phases = np.maximum(ends - rng.integers(1, 6, buses), 0), rng.integers(3, size=buses)
    kw, impedance = rng.uniform(5, 60, (rows, buses)), {"r1": 0.06, "x1": 0.12, "r0": 0.15, "x0": 0.4}
    ohms = " ".join(f"{key}={value}" for key, value in impedance.items())
    lines = ["New Circuit.c bus1=n0 basekv=12.47 r1=0 x1=1e-6 r0=0 x0=1e-6"]
    for end, parent, phase in zip(ends, parents, phases, strict=True):
        lines.append(f"New Line.l{end} bus1=n{parent} bus2=n{end} {ohms} c1=0 c0=0 length=1")
        lines.append(f"New Load.h{end} bus1=n{end}.{phase + 1} phases=1 kv=7.2 kw=30 pf=0.95")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "radial.dss").write_text("\n".join([*lines, "Set VoltageBases=[12.47]", "CalcV"]))
        feeder = cosim.Feeder(Path(folder, "radial.dss"))
    load, no_pv = pd.DataFrame(kw, columns=feeder.loads.index), pd.DataFrame(index=range(rows))

    def array(dataset: str, kind: str, shape: object, **values: object) -> np.ndarray:
        table = pgm.initialize_array(dataset, kind, shape)
        for key, value in values.items():
            table[key] = value
        return table

    watts = 1000 * kw[:, :, None] * np.eye(3)[phases]
    powers = {"id": 2000 + ends, "p_specified": watts, "q_specified": watts * np.tan(np.arccos(0.95))}
    closed = {"from_status": 1, "to_status": 1, "c1": 0, "c0": 0, "tan1": 0, "tan0": 0, "i_n": 1000}
    model = pgm.PowerGridModel(
        {
            "node": array("input", "node", buses + 1, id=np.arange(buses + 1), u_rated=12470),
            "line": array(
                "input", "line", buses, id=1000 + ends, from_node=parents, to_node=ends, **impedance | closed
            ),
            "asym_load": array("input", "asym_load", buses, id=2000 + ends, node=ends, status=1, type=0),
            "source": array("input", "source", 1, id=3000, node=0, status=1, u_ref=1, sk=1e14),
        },
        system_frequency=60,
    )
    batch = {"asym_load": array("update", "asym_load", (rows, buses), **powers)}
    options = {"symmetric": False, "calculation_method": "iterative_current", "error_tolerance": 1e-6}
    theirs = partial(
        model.calculate_power_flow, update_data=batch, output_component_types={"node": ["u_pu"]}, **options
    )
    ours, names = (
        partial(cosim.simulate, feeder, load),
        [f"n{end}.{phase}" for end in ends for phase in (1, 2, 3)],
    )
    apart = np.abs(
        theirs()["node"]["u_pu"][:, 1:].reshape(rows, -1) - ours().voltage_pu[names].to_numpy()
    ).max()
    loop = plain_loop(feeder, load, no_pv, pd.Series(dtype=float))
    return race(5, ours=first_call(ours), theirs=theirs, loop=loop) | {"apart_pu": apart}


def distopf() -> dict[str, float]:
    """One OPF on IEEE 123 with wye inverters, each tool's own objective, both through our route to Ipopt."""
    import distopf
    from distopf.wrappers.pyomo_wrapper import PyomoWrapper

    bare = cosim.Feeder(FEEDERS["IEEE 123"])
    added = [
        c.replace(" Pmpp", " irradiance=0.5 Pmpp") for c in added_inverters(bare, 0.3, 0) if "conn=wye" in c
    ]
    feeder = cosim.Feeder(bare.path, commands=added)
    sample, probes = Samples.as_written(feeder.loads, feeder.inverters), feeder.probes("all")
    carlo = MonteCarlo(feeder, sample, probes)
    nominal, points = carlo.nominal(sample), []
    room, nodes = (
        np.sqrt(feeder.inverters["kva"].to_numpy() ** 2 - nominal.pv_kw**2),
        np.ones(len(probes.names)),
    )
    bounds = Bounds(0.9 * nodes, 1.1 * nodes, -room, room)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        commands = [*(text for text, _ in feeder.script.commands), *carlo.states(), "Solve"]
        Path("frozen.dss").write_text("\n".join(c for c in commands if not c.startswith("buscoords")))
        case = distopf.create_case(Path(folder, "frozen.dss"))
    case.bus_data[["v_min", "v_max"]] = [0.9, 1.1]
    case.gen_data["control_variable"] = "Q"
    wrapper = PyomoWrapper(case)

    def solve(model: pyo.ConcreteModel, **_: object) -> None:
        for variable in model.component_data_objects(pyo.Var):
            variable.value = variable.value or 0.0
            if variable.fixed:
                variable.bounds = (variable.value, variable.value)
        if failure := BundledIpopt(model).solve():
            raise RuntimeError(failure)

    distopf.pyomo_models.solvers.solve = solve
    with contextlib.redirect_stdout(io.StringIO()):
        times = race(
            3,
            ours=lambda: points.append(Opf(nominal.network, probes).solve(bounds)),
            theirs=lambda: wrapper.solve("loss", model_type="branchflow", raw_result=True),
        )
    model, bus, kvar = (
        wrapper.model,
        case.bus_data.set_index("id")["name"],
        pd.Series(0.0, feeder.inverters.index),
    )
    for name, terminals in feeder.inverters["bus"].items():
        at, *phases = terminals.split(".")
        keys = [
            key
            for key in model.q_gen
            if bus[key[0]] == at and str("abc".index(key[1]) + 1) in (phases or "123")
        ]
        kvar[name] = 1000 * sum(model.q_gen[key].value for key in keys)
    engine = feeder.script.start()
    engine.run([*carlo.states(), *edits.setpoints(kvar.index, kvar)])
    engine.solve()
    solved = dict(zip(engine.dss.Circuit.AllNodeNames(), engine.dss.Circuit.AllBusMagPu(), strict=True))
    apart = [
        abs(v.value**0.5 - solved[f"{bus[i]}.{'abc'.index(p) + 1}"])
        for (i, p, _), v in model.v2.items()
        if bus[i] != "610"
    ]
    return {
        **times,
        "our_mismatch_pu": nominal.mismatch_pu(points[0].kvar, points[0].volts),
        "their_mismatch_pu": max(apart),
    }
