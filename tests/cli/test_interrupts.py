import signal
import subprocess
import sys
import time

import psutil
import pytest

# Solve the OPF again and again, so that Ctrl-C finds Ipopt at work.
STAY_IN_IPOPT = """
import sys
from ccopf.cli import main
from ccopf.opf.solvers import BundledIpopt

attempt = BundledIpopt._attempt

def for_ever(self, solver, inputs):
    print("ready", file=sys.stderr, flush=True)
    while True:
        attempt(self, solver, inputs)

BundledIpopt._attempt = for_ever
main()
"""
LONG = ["--samples", "20000", "--test-days", "10", "--jobs", "2"]


@pytest.mark.parametrize(
    ("program", "sign"),
    [
        (["-c", STAY_IN_IPOPT, "solve"], "ready"),
        (["-m", "ccopf", "solve", *LONG], "iteration 1"),
        (["-m", "ccopf", "solve", *LONG, "--baselines", "volt_var"], "baseline volt_var"),
    ],
    ids=["ipopt", "monte carlo", "controls"],
)
def test_ctrl_c_stops_the_run_and_keeps_the_earlier_result(small, tmp_path, program, sign):
    before = {path: path.read_bytes() for path in small.solve().save(tmp_path).iterdir()}
    process = subprocess.Popen(
        [sys.executable, *program, "--out", tmp_path],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background shell ignores it
    )
    try:
        assert any(sign in line for line in process.stderr)
        time.sleep(0.1)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        _, said = process.communicate(timeout=60)
    finally:
        process.kill()
    assert process.returncode == 130
    assert "Traceback" not in said
    assert not [child for child in children if child.is_running()]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
