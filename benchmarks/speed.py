"""The speed of the Monte Carlo and the OPF, as ratios to OpenDSS's own floor and to peers in one run.

Run: python benchmarks/speed.py [floor] [controls] [peers] [commands]
"""

import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
from commands import run
from common import DATA, FEEDERS, LARGE, RECOMMENDED, Row, print_parts, race
from flows import Timed, first_call, floors, plain_loop

import ccopf
import cosim
from ccopf.evaluation.evaluator import Activity
from ccopf.jobs.preparation import prepare
from cosim.data.controls import Controls, Regulation
from cosim.data.rules import FixedKvar, VoltVar
from cosim.workers import Workers

STUDIES = {"IEEE 13": {}, "IEEE 123": {"feeder": FEEDERS["IEEE 123"], "add_pv": 0.3}, "8500-node": LARGE}


def floor() -> Iterator[Row]:
    for name, options in STUDIES.items():
        study = ccopf.Study(**options)
        feeder, samples = study.feeder, study._inputs.drawn(study.settings)[0].samples
        kvar = feeder.inverters["kva"] * np.random.default_rng(0).uniform(-0.5, 0.5, len(feeder.inverters))
        inputs = (feeder, study.load_kw.loc[samples.index], study.pv_kw.loc[samples.index], kvar)
        one, two = (partial(cosim.simulate, *inputs, jobs=jobs) for jobs in (1, 2))
        runners = {"one": first_call(one), **floors(feeder, samples, kvar.to_numpy())}
        runners |= {"loop": plain_loop(*inputs)} if name == "IEEE 13" else {"two": first_call(two)}
        t = race(1 if name == "8500-node" else 25, **runners)
        measured = f"{t['floor'] / t['one']:.2f} of the floor's speed, {t['bare'] / t['one']:.2f} of bare"
        yield f"`simulate`, {name}", f"{measured}; {t['one']:.3g} s"
        if name == "IEEE 13":
            measured = f"{t['loop'] / t['one']:.1f}× as fast; bare OpenDSS is {t['loop'] / t['bare']:.1f}×"
            yield "`simulate` against a plain loop, IEEE 13", measured
        else:
            yield f"Two jobs against one, {name}", f"{t['one'] / t['two']:.2f}× as fast"


def one_pass(study: ccopf.Study, controls: Controls) -> Timed:
    """One pass of the Monte Carlo over the study's samples, with its statistics."""
    inputs, _ = study._inputs.drawn(study.settings)
    evaluator, _ = prepare(inputs, study.settings, Workers(1))
    return lambda: evaluator.evaluate(inputs.samples, controls, Activity.MONTE_CARLO, "").nodes()


def controls() -> Iterator[Row]:
    study = ccopf.Study(feeder=FEEDERS["IEEE 123"], add_pv=1)
    inverters = len(study.feeder.inverters)
    unity, curves = (FixedKvar(np.zeros(inverters)),), (VoltVar.default(inverters),)
    kinds = {
        "frozen": Controls(unity),
        "curves": Controls(curves),
        "acting": Controls(unity, regulation=Regulation.ACTIVE),
    }
    t = race(5, **{name: first_call(one_pass(study, kind)) for name, kind in kinds.items()})
    where = f"against a fixed kvar and frozen taps, IEEE 123 with {inverters} inverters"
    yield f"Volt-VAR curves {where}", f"{t['curves'] / t['frozen']:.1f}× as long"
    yield f"Acting regulators {where}", f"{t['acting'] / t['frozen']:.1f}× as long"


def peers() -> Iterator[Row]:
    import peers

    grid, opf = peers.power_grid_model(), peers.distopf()
    yield (
        "`simulate` against power-grid-model, 120 buses",
        f"{grid['theirs'] / grid['ours']:.2f}× as fast; the voltages are {grid['apart_pu']:.0e} pu apart",
    )
    yield (
        "One OPF against distopf, IEEE 123",
        f"{opf['theirs'] / opf['ours']:.1f}× as fast ({opf['ours']:.2f} s against {opf['theirs']:.2f} s); "
        f"{opf['our_mismatch_pu']:.0e} pu from OpenDSS, against {opf['their_mismatch_pu']:.0e}",
    )


def commands() -> Iterator[Row]:
    ieee123, european = DATA / "studies/ieee123", DATA / "studies/european_lv"
    lines = {
        "`ccopf solve`, bundled": ("solve", None, {}),
        "`ccopf plan`, bundled": ("plan", None, {}),
        "The recommended `solve`, IEEE 123": ("solve", ieee123, RECOMMENDED | {"regulators": True}),
        "`plan`, IEEE 123": ("plan", ieee123, {}),
        "`plan --standard en50160`, European LV": ("plan", european, {"standard": "en50160"}),
    }
    for name, (command, study, options) in lines.items():
        done = run(command, study, **options)
        yield name, f"{done}; {100 * done.meters['share']:.0f} % in OpenDSS"


if __name__ == "__main__":
    print_parts([floor, controls, peers, commands], sys.argv[1:], "Measured")
