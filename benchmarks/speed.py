"""Speed and memory, as ratios from one run.

Run: python benchmarks/speed.py [PART ...], with parts from: flows peers scale bundled large
"""

import json
import os
import platform
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import FEEDERS, race, seconds, table
from flows import Timed, first_call, floors, plain_loop

import ccopf
import cosim
from ccopf.evaluation.evaluator import Stage
from ccopf.methods.pipeline import prepare
from cosim.data.controls import Controls
from cosim.data.rules import FixedKvar
from cosim.workers import Workers

Row = tuple[str, str]
LARGE = {"feeder": FEEDERS["8500-node"], "add_pv": 0.3, "v_min": 0.9, "v_max": 1.1, "baselines": "unity_pf"}
STUDIES = {"IEEE 13": {}, "IEEE 123": {"feeder": FEEDERS["IEEE 123"], "add_pv": 0.3}, "8500-node": LARGE}
WITH_PEAK_MEMORY = """
import atexit, ccopf.cli
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
ccopf.cli.main()
"""


def some_kvar(study: ccopf.Study) -> pd.Series:
    inverters = study.feeder.inverters
    return inverters["kva"] * np.random.default_rng(0).uniform(-0.5, 0.5, len(inverters))


def flows() -> Iterator[Row]:
    for name, options in STUDIES.items():
        study = ccopf.Study(**options)
        feeder, kvar, samples = study.feeder, some_kvar(study), study._inputs.drawn(study.settings)[0].samples
        inputs = (feeder, study.load_kw.loc[samples.index], study.pv_kw.loc[samples.index], kvar)
        one, two = (partial(cosim.simulate, *inputs, jobs=jobs) for jobs in (1, 2))
        assert one().voltage_pu.equals(two().voltage_pu)
        runners = {"one": first_call(one), "two": first_call(two), "one_again": one, "two_again": two}
        runners |= {"loop": plain_loop(*inputs)} if name == "IEEE 13" else {}
        t = race(2 if name == "8500-node" else 15, **runners, **floors(feeder, samples, kvar.to_numpy()))
        measured = (
            f"{t['floor'] / t['one']:.2f} (floor {t['floor']:.3g} s); of bare, {t['bare'] / t['one']:.2f}"
        )
        yield f"`simulate` against the floor, {name}", measured
        if name == "IEEE 13":
            measured = f"{t['loop'] / t['one']:.1f}×; bare OpenDSS reaches {t['loop'] / t['bare']:.1f}×"
            yield "against a plain loop, IEEE 13", measured
        else:
            measured = f"{t['one'] / t['two']:.2f}×; on a second call {t['one_again'] / t['two_again']:.2f}×"
            yield f"two jobs against one, {name}", measured


def peers() -> Iterator[Row]:
    import peers

    grid, opf = peers.power_grid_model(), peers.distopf()
    yield (
        "against power-grid-model, 120 buses",
        f"{grid['theirs'] / grid['ours']:.2f}× its speed "
        f"(it is {grid['loop'] / grid['theirs']:.1f}× a plain loop); {grid['apart_pu']:.0e} pu apart",
    )
    yield (
        "one OPF against distopf, IEEE 123",
        f"{opf['theirs'] / opf['ours']:.1f}× faster ({opf['ours']:.2f} s, {opf['theirs']:.2f} s); "
        f"{opf['our_mismatch_pu']:.0e} against {opf['their_mismatch_pu']:.0e} pu from OpenDSS",
    )


def one_pass(study: ccopf.Study, size: int) -> Timed:
    """One pass of the Monte Carlo with its statistics, which is all that grows with the samples."""
    inputs, _ = study._inputs.drawn(study.replace(samples=size).settings)
    evaluator, _ = prepare(inputs, study.settings, Workers(1))
    controls = Controls((FixedKvar(some_kvar(study).to_numpy()),))
    evaluator.evaluate(inputs.samples.take(slice(10)), controls, Stage.MONTE_CARLO)
    return lambda: evaluator.evaluate(inputs.samples, controls, Stage.MONTE_CARLO).nodes()


def peak_mb(function: Timed) -> float:
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def scale() -> Iterator[Row]:
    for name, options in STUDIES.items():
        study, size = ccopf.Study(**options), 720 if name == "8500-node" else 2880
        few, many = one_pass(study, size), one_pass(study, 10 * size)
        t = race(1 if name == "8500-node" else 5, few=lambda few=few: [few() for _ in range(10)], many=many)
        memory = f"arrays peak at {peak_mb(many):.0f} MB, from {peak_mb(few):.0f}"
        measured = f"{10 * t['many'] / t['few']:.1f}×; {memory}"
        yield f"ten times the samples ({10 * size:,}), {name}", measured


def command(**options: object) -> tuple[float, float, dict]:
    """`ccopf solve` in a new process: seconds, peak MB and result.json."""
    flags, printed = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()], []
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-c", WITH_PEAK_MEMORY, "solve", f"--out={folder}", *flags]
        time = seconds(lambda: printed.append(subprocess.check_output(line, stderr=subprocess.DEVNULL)))
        return time, int(printed[0].split()[-1]) / 1024, json.loads(Path(folder, "result.json").read_text())


def by_stage(time: float, details: dict) -> str:
    stages = dict(details["seconds"])
    stages["imports, report and files"] = time - stages.pop("total")
    return ", ".join(f"{stage.replace('_', ' ')} {value:.1f}" for stage, value in stages.items())


def bundled() -> Iterator[Row]:
    time, peak, details = min((command() for _ in range(3)), key=lambda run: run[0])
    yield (
        "`ccopf solve`, bundled study",
        f"{time:.1f} s, {peak:.0f} MB ({by_stage(time, details)})",
    )
    line = [sys.executable, "-X", "importtime", "-m", "ccopf", "--help"]
    imports = subprocess.run(line, capture_output=True, text=True, check=True).stderr
    heavy = [name for name in ("pyomo", "opendssdirect", "matplotlib") if name in imports]
    yield "`ccopf --help` imports of Pyomo, OpenDSS, matplotlib", ", ".join(heavy) or "none"


def large() -> Iterator[Row]:
    time, peak, details = command(**LARGE, jobs=2)
    measured = f"{time:.0f} s, {peak:.0f} MB, {details['status']} ({by_stage(time, details)})"
    yield "8500-node study, 706 inverters, two cores", measured


def main(names: list[str]) -> None:
    parts, rows = {part.__name__: part for part in (flows, peers, scale, bundled, large)}, []
    for name in names or parts:
        for row in parts[name]():
            print(*row, sep=" | ", file=sys.stderr)
            rows.append(dict(zip(("Measure", "Measured"), row, strict=True)))
    print(table(rows))
    print(
        os.cpu_count(), "cores,", platform.machine(), platform.system(), "Python", platform.python_version()
    )


if __name__ == "__main__":
    main(sys.argv[1:])
