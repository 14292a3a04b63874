"""Speed and memory, as ratios from one run, beside the first release. It needs the git history.

Run: python benchmarks/speed.py [PART ...], with parts from: bundled medium large controls scale released
"""

import os
import platform
import sys
import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from commands import Solve, python, solve, source
from common import FEEDERS, race, table
from flows import Timed, first_call, floors, plain_loop

import ccopf
import cosim
from ccopf.evaluation.evaluator import Activity
from ccopf.jobs.preparation import prepare
from cosim.data.controls import Controls, Regulation
from cosim.data.rules import FixedKvar, VoltVar
from cosim.workers import Workers

Row = tuple[str, str]
LARGE = {"feeder": FEEDERS["8500-node"], "add_pv": 0.3, "v_min": 0.9, "v_max": 1.1, "baselines": "unity_pf"}
STUDIES = {"IEEE 13": {}, "IEEE 123": {"feeder": FEEDERS["IEEE 123"], "add_pv": 0.3}, "8500-node": LARGE}
EUROPEAN = {"feeder": FEEDERS["European LV"], "add_pv": 0.55, "method": "direct"}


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


def one_pass(study: ccopf.Study, size: int, controls: Controls | None = None) -> Timed:
    """One pass of the Monte Carlo with its statistics, which is all that grows with the samples."""
    inputs, _ = study._inputs.drawn(study.replace(samples=size).settings)
    evaluator, _ = prepare(inputs, study.settings, Workers(1))
    controls = controls or Controls((FixedKvar(some_kvar(study).to_numpy()),))
    evaluator.evaluate(inputs.samples.take(slice(10)), controls, Activity.MONTE_CARLO, "")
    return lambda: evaluator.evaluate(inputs.samples, controls, Activity.MONTE_CARLO, "").nodes()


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
        yield f"Ten times the samples ({10 * size:,}), one pass, {name}", measured
    direct = STUDIES["IEEE 123"] | {"method": "direct", "baselines": "none"}
    few, many = (solve(**direct, samples=samples) for samples in (2880, 28800))
    yield "Ten times the samples (28,800), `direct`, IEEE 123", growth(few, many)
    few, many = (solve(**direct | {"add_pv": share}) for share in (0.1, 1))
    yield "Ten times the inverters (91), `direct`, IEEE 123", growth(few, many)


def growth(few: Solve, many: Solve) -> str:
    memory = f"{many.meters['peak_mb']:,.0f} MB, from {few.meters['peak_mb']:,.0f}"
    return f"{many.optimising_seconds / few.optimising_seconds:.1f}×; {memory}"


def controls() -> Iterator[Row]:
    study = ccopf.Study(feeder=FEEDERS["IEEE 123"], add_pv=1)
    inverters = len(study.feeder.inverters)
    unity, curves = (FixedKvar(np.zeros(inverters)),), (VoltVar.default(inverters),)
    kinds = {
        "frozen": Controls(unity),
        "curves": Controls(curves),
        "acting": Controls(unity, regulation=Regulation.ACTIVE),
    }
    passes = {name: one_pass(study, 2880, kind) for name, kind in kinds.items()}
    t = race(7, **{name: first_call(function) for name, function in passes.items()})
    where = f"against a frozen one, IEEE 123 with {inverters} inverters"
    yield f"A Volt-VAR sample {where}", f"{t['curves'] / t['frozen']:.1f}×"
    yield f"A sample with acting regulators {where}", f"{t['acting'] / t['frozen']:.1f}×"


def against(today: Solve, release: Solve) -> str:
    return f"{today.seconds / release.seconds:.2f} of the release's time: {today}, against {release}"


def outcome(run: Solve) -> str:
    vuf = (run.details[name]["vuf_total_pct"] for name in ("in_sample", "out_of_sample"))
    return "{}, total VUF {:.1f} % in sample and {:.1f} % held out".format(run.details["status"], *vuf)


def shares(name: str, run: Solve) -> Row:
    measured = f"{run.meters['share']:.2f} of the command; {run.meters['share_of_search']:.2f} of the search"
    return f"OpenDSS's share, `direct`, {name}", measured


def quickest(rounds: int, metered: bool = False, **options: object) -> list[Solve]:
    """Today's run and the release's. They take turns."""
    laps = [(solve(metered=metered, **options), solve(release=True, **options)) for _ in range(rounds)]
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*laps, strict=True)]


def bundled() -> Iterator[Row]:
    yield "`ccopf solve`, bundled, with report and baselines", against(*quickest(5))
    imports = python("-X", "importtime", "-m", "ccopf", "--help", release=False).stderr
    heavy = [name for name in ("pyomo", "opendssdirect", "matplotlib") if name in imports]
    yield "`ccopf --help` imports of Pyomo, OpenDSS, matplotlib", ", ".join(heavy) or "none"


def medium() -> Iterator[Row]:
    today, release = quickest(2, metered=True, **EUROPEAN)
    yield "`direct`, European LV, 30 inverters", against(today, release)
    yield shares("European LV", today)
    yield shares("ckt5", solve(metered=True, feeder=FEEDERS["ckt5"], add_pv=0.3, method="direct"))


def large() -> Iterator[Row]:
    frozen = LARGE | {"method": "direct", "controls": "frozen"}
    release, today = solve(release=True, **LARGE), solve(metered=True, **frozen)
    yield "`direct`, 8500-node, frozen, against the release's `quantile`", against(today, release)
    yield "Their outcomes", f"{outcome(today)}; against {outcome(release)}"
    yield shares("8500-node, frozen", today)
    yield (
        "Ten times the inverters (706), `direct`, 8500-node",
        growth(solve(**frozen | {"add_pv": 0.03}), today),
    )
    for name, options in {
        "`--regulators`": {"regulators": True},
        "`--mode volt_var`": {"mode": "volt_var"},
    }.items():
        run = solve(metered=True, **LARGE, **options)
        yield (
            f"8500-node, regulators acting, {name}",
            f"{run}; {run.details['iterations']} rounds; {outcome(run)}",
        )
        yield shares(f"8500-node, {name}", run)


def released() -> Iterator[Row]:
    """The parts that the release's own copy of this script has too."""
    for part in (flows, peers):
        printed = python(source(True) / "benchmarks/speed.py", part.__name__, release=True).stderr
        theirs = {line.split(" | ")[0]: line.split(" | ")[-1] for line in printed.splitlines()}
        for name, measured in part():
            yield name[0].upper() + name[1:], f"{measured}. Release: {theirs[name]}"


def main(names: list[str]) -> None:
    parts = {part.__name__: part for part in (bundled, medium, large, controls, scale, released)}
    rows = []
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
