"""Faults of OpenDSS that end the process. Each test starts a process whose freed memory is overwritten."""

import os
import subprocess
import sys

import pandas as pd
import plain
import pytest

import ccopf


def run(code, *arguments):
    done = subprocess.run(
        [sys.executable, "-X", "faulthandler", "-c", code, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=300,
        env=os.environ | {"MALLOC_PERTURB_": "165"},
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def test_the_volt_var_baseline_with_many_inverters(tmp_path):
    many = (f"New PVSystem.p{i} bus1=b.{i % 3 + 1} phases=1 kv=7.2 kva=5 pmpp=4" for i in range(200))
    code = """
import logging, sys, ccopf, pandas as pd
logging.disable()
load = pd.DataFrame({"town": 500.0}, pd.date_range("2025-01-01", periods=60, freq="12h"))
study = ccopf.Study(feeder=sys.argv[1], load=load, baselines="volt_var", controls="active", jobs=2)
for _ in range(3):
    result = study.validate(pd.Series(0.0, study.feeder.inverters.index))
    print(result.details["baselines"]["volt_var"]["samples"])
"""
    assert run(code, plain.tiny(tmp_path, "\n".join(many))) == ["60"] * 3


def test_exit_while_a_daemon_thread_is_solving():
    code = """
import atexit, sys, threading

@atexit.register  # it runs last, so the thread goes on after the other exit handlers
def wait_for_more_power_flows():
    for _ in range(1000):  # several blocks of samples
        solved.clear()
        assert solved.wait(60)
    print("still solving")

import cosim, pandas as pd
from cosim.opendss.fast import FastEngine

solved, solve = threading.Event(), FastEngine.solve

def solve_and_tell(engine):
    converged = solve(engine)
    solved.set()
    return converged

FastEngine.solve = solve_and_tell
load = pd.DataFrame({"h01": range(1_000_000)}) % 50
thread = threading.Thread(target=cosim.simulate, args=(cosim.Feeder(sys.argv[1]), load), daemon=True)
thread.start()
# Exit removes each engine's data files, which a thread that is still building its engine would report.
assert solved.wait(60)
"""
    assert run(code, plain.IEEE13 / "houses.dss") == ["still", "solving"]


@pytest.mark.parametrize("first", ["cosim", "opendssdirect"])
def test_a_new_thread_after_the_environment_has_grown(first):
    code = f"""
import os, sys
os.environ["BEFORE"] = "1"
import {first}
os.environ.update({{f"AFTER_{{i}}": "1" for i in range(200)}})
import cosim, pandas as pd
print(cosim.simulate(cosim.Feeder(sys.argv[1]), pd.DataFrame(index=range(999)), jobs=2).converged.sum())
"""
    assert run(code, plain.IEEE13 / "houses.dss") == ["999"]


SPUR = "New Line.spur bus1=b bus2=c\nNew Load.c bus1=c kw=900\nNew Fuse.f Line.spur RatedCurrent=900 "
CLOSED, OPEN = (f"{SPUR} state=[{state} {state} {state}]" for state in ("close", "open"))
# Each is a script that corrupts OpenDSS unless it is screened, a harmless twin, and the number of live nodes.
DANGEROUS = [
    (SPUR + "action=close", CLOSED, 9),
    (SPUR + "act=o", OPEN, 6),
    (SPUR + "delay=0 open", OPEN, 6),
    (SPUR + "\nFuse.f.action=open", OPEN, 6),
    ("Set Parallel=yes\nSolve", "", 6),
    ("Solve par=y", "", 6),
    ("NewActor\nSet ActiveActor=* CPU=0", "", 6),
]


def test_fuse_actions_and_parallel_solves(tmp_path):
    """Each feeder gives what plain OpenDSS gives for its twin, and so does the next feeder."""
    paths, expected = [], []
    for i, (text, harmless, nodes) in enumerate(DANGEROUS):
        path = plain.tiny(tmp_path, text).rename(tmp_path / f"dangerous_{i}.dss")
        twin = plain.tiny(tmp_path, harmless).rename(tmp_path / f"harmless_{i}.dss")
        voltage_pu = plain.per_unit(plain.engine(twin, commands=plain.WIDE_BAND))["b.1"]
        paths += [path, twin] * 3
        expected += [voltage_pu, nodes] * 6
    code = """
import gc, logging, sys, cosim, pandas as pd
logging.disable()
gc.freeze()  # the collections below then skip all that was imported
for path in sys.argv[1:]:
    feeder = cosim.Feeder(path)
    run = cosim.simulate(feeder, pd.DataFrame(index=[0]), monitor="all")
    print(run.voltage_pu.at[0, "b.1"], run.voltage_pu.shape[1])
    assert not feeder.script.start().dss.Parallel.ActiveParallel(), path
    gc.collect()
"""
    assert list(map(float, run(code, *paths))) == pytest.approx(expected, abs=1e-6)


def test_exported_curves_in_a_time_series_of_plain_opendss(tmp_path):
    names = [f"p{i}" for i in range(200)]
    many = (
        f"New PVSystem.{name} bus1=b.{i % 3 + 1} phases=1 kv=7.2 kva=5 pmpp=4" for i, name in enumerate(names)
    )
    path, time = plain.tiny(tmp_path, "\n".join(many)), pd.date_range("2025-01-01", periods=2, freq="h")
    study = ccopf.Study(feeder=path, load=pd.DataFrame({"town": 500.0}, time), baselines=(), report=False)
    curve = {"v1": 0.92, "v2": 0.98, "v3": 1.02, "v4": 1.08, "q1": 0.44, "q2": 0, "q3": 0, "q4": -0.44}
    folder = study.validate(pd.DataFrame(curve, ["roof", *names])).save(tmp_path / "out")
    code = """
import sys
sys.modules["pandas"] = None  # OpenDSSDirect.py can do without it, and starts sooner
import opendssdirect
dss = opendssdirect.NewContext()
dss([f'Redirect "{path}"' for path in sys.argv[1:]] + ["Solve mode=daily number=3"])
for number, name in enumerate(dss.Circuit.SetActiveClass("InvControl") and dss.ActiveClass.AllNames(), 1):
    dss(f"? InvControl.{name}.DERList")
    assert len(dss.Text.Result().split(",")) >= number
print(dss.Solution.Converged(), number)
"""
    assert run(code, path, folder / "controls.dss", folder / "setpoints.dss") == ["True", "201"]
