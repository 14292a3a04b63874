import logging
import signal
from contextlib import suppress

import interrupted
import pytest

from ccopf.cli.progress import progress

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
# The second process that draws the report is slow to start, so only one case has it.
IN_IPOPT = "--step 1h"
IN_MONTE_CARLO = "--samples 20000 --test-days 10 --jobs 2 --no-report"
IN_CONTROLS = "--samples 100 --test-days 24 --jobs 2 --baselines volt_var --no-report"


@pytest.fixture(scope="module")
def earlier(small):
    return small.replace(step="1h", samples=100).solve()


@pytest.mark.parametrize(
    ("program", "sign"),
    [
        (["-c", STAY_IN_IPOPT, "solve", *IN_IPOPT.split()], "ready"),
        (["-m", "ccopf", "solve", *IN_MONTE_CARLO.split()], "iteration 1"),
        (["-m", "ccopf", "solve", *IN_CONTROLS.split()], "baseline volt_var"),
    ],
    ids=["ipopt", "monte carlo", "controls"],
)
def test_ctrl_c_stops_the_run_and_keeps_the_earlier_result(earlier, tmp_path, program, sign):
    before = {path: path.read_bytes() for path in earlier.save(tmp_path).iterdir()}
    interrupted.assert_ctrl_c_stops(*program, "--out", tmp_path, once_it_says=sign)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("afterwards", ["logs", "fails", "ends"])
def test_ctrl_c_that_a_library_discards_still_stops_the_run(afterwards):
    """CasADi discards about one in a hundred, which no test could wait for."""

    def work():
        with progress():
            with suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            if afterwards == "fails":
                raise AttributeError("'NoneType' object has no attribute 'ravel'")
            if afterwards == "logs":
                logging.getLogger("ccopf.opf").debug("solved")
                ran_on.append(True)

    ran_on, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            work()
        assert not ran_on and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
