"""Faults of OpenDSS that end the process. Each runs in a process of its own, whose freed memory is spoilt."""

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
import atexit, sys, threading, time
atexit.register(time.sleep, 0.5)  # runs last, so the thread goes on after the other exit handlers
import cosim, pandas as pd
feeder, started = cosim.Feeder(sys.argv[1]), threading.Event()
load = pd.DataFrame({"h01": range(1_000_000)}) % 50
def work():
    started.set()
    cosim.simulate(feeder, load)
threading.Thread(target=work, daemon=True).start()
started.wait()
time.sleep(1)
print("left")
"""
    assert run(code, plain.IEEE13 / "houses.dss") == ["left"]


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


VOLTAGES = """
import gc, logging, sys, cosim, pandas as pd
logging.disable()
for path in sys.argv[1:] * 3:
    run = cosim.simulate(cosim.Feeder(path), pd.DataFrame(index=[0]), monitor="all")
    print(run.voltage_pu.at[0, "b.1"], run.voltage_pu.shape[1])
    assert not cosim.Feeder(path).script.start().dss.Parallel.ActiveParallel()
    gc.collect()
"""


def assert_like_plain(tmp_path, text, harmless, nodes=6):
    """The feeder gives what plain OpenDSS gives for its `harmless` twin, and so does the next feeder."""
    path = plain.tiny(tmp_path, text).rename(tmp_path / "first.dss")
    twin = plain.tiny(tmp_path, harmless)
    expected = plain.per_unit(plain.engine(twin, commands=plain.WIDE_BAND))["b.1"]
    assert list(map(float, run(VOLTAGES, path, twin))) == pytest.approx([expected, nodes] * 6, abs=1e-6)


@pytest.mark.parametrize(
    ("fuse", "state"),
    [
        ("action=close", "close"),
        ("act=o", "open"),
        ("delay=0 open", "open"),
        ("\nFuse.f.action=open", "open"),
    ],
)
def test_a_fuse_with_an_action(tmp_path, fuse, state):
    spur = "New Line.spur bus1=b bus2=c\nNew Load.c bus1=c kw=900\nNew Fuse.f Line.spur RatedCurrent=900 "
    twin = f"{spur} state=[{state} {state} {state}]"
    assert_like_plain(tmp_path, spur + fuse, twin, 9 if state == "close" else 6)


@pytest.mark.parametrize(
    "text", ["Set Parallel=yes\nSolve", "Solve par=y", "NewActor\nSet ActiveActor=* CPU=0"]
)
def test_a_script_that_solves_in_parallel(tmp_path, text):
    assert_like_plain(tmp_path, text, "")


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
import sys, opendssdirect
dss = opendssdirect.NewContext()
dss([f'Redirect "{path}"' for path in sys.argv[1:]] + ["Solve mode=daily number=3"])
for number, name in enumerate(dss.Circuit.SetActiveClass("InvControl") and dss.ActiveClass.AllNames(), 1):
    dss(f"? InvControl.{name}.DERList")
    assert len(dss.Text.Result().split(",")) >= number
print(dss.Solution.Converged(), number)
"""
    assert run(code, path, folder / "controls.dss", folder / "setpoints.dss") == ["True", "201"]
