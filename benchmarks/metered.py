"""Run the command line, then print its peak memory and OpenDSS's share of its processor time.

Run: python benchmarks/metered.py COMMAND ARGUMENT ...
"""

import atexit
import json
import resource
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from threading import get_ident

import ccopf.cli
from ccopf.cli.startup import quick_start

in_opendss: Counter[int] = Counter()
"""Processor seconds, by thread."""


def timed(power_flow: Callable) -> Callable:
    def call(*arguments: object) -> object:
        start = time.thread_time()
        answer = power_flow(*arguments)
        in_opendss[get_ident()] += time.thread_time() - start
        return answer

    return call


@atexit.register
def report() -> None:
    """Both figures include the largest child process, such as the one that draws the report."""
    child = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak_kb = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) + child.ru_maxrss
    share = in_opendss.total() / (time.process_time() + child.ru_utime + child.ru_stime)
    print(json.dumps({"share": share, "peak_mb": peak_kb / 1024}))


with quick_start():  # as the command would import it
    from cosim.opendss.fast import FastEngine

for name in ("solve", "power_flow", "controls_rest"):
    setattr(FastEngine, name, timed(getattr(FastEngine, name)))
ccopf.cli.main()
