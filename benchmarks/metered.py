"""Run the command line, then print its peak memory and, if asked, OpenDSS's share of its processor time.

Run: python benchmarks/metered.py 0|1 ARGUMENT ...
"""

import atexit
import json
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path

import ccopf.cli

in_opendss: list[float] = []
meters: dict[str, float] = {}


def timed(power_flow: Callable) -> Callable:
    def call(*arguments: object) -> object:
        start = time.thread_time()
        answer = power_flow(*arguments)
        in_opendss.append(time.thread_time() - start)
        return answer

    return call


def meter_opendss() -> None:
    from ccopf.methods.direct.search import Search
    from cosim.opendss.fast import FastEngine

    for name in ("solve", "power_flow", "controls_rest"):
        setattr(FastEngine, name, timed(getattr(FastEngine, name)))
    direct = Search.best_from

    def search(*arguments: object) -> object:
        start = time.process_time()
        outcome = direct(*arguments)
        meters["share_of_search"] = sum(in_opendss) / (time.process_time() - start)
        return outcome

    Search.best_from = search


@atexit.register
def report() -> None:
    """With the process that draws the report."""
    helper = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak_kb = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) + helper.ru_maxrss
    share = sum(in_opendss) / (time.process_time() + helper.ru_utime + helper.ru_stime)
    print(json.dumps(meters | {"share": share, "peak_mb": peak_kb / 1024}))


if int(sys.argv.pop(1)):
    from ccopf.cli.startup import quick_start  # the release lacks it

    with quick_start():  # as the command would import them
        meter_opendss()
ccopf.cli.main()
