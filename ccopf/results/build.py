"""Lay the outcome of a run out as a `Result`."""

import platform
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from ccopf.evaluation.statistics import Evaluation
from ccopf.files.tables import csv_text
from ccopf.inputs.setpoints import clock
from ccopf.methods.context import Context
from ccopf.methods.problem import Problem
from ccopf.opf import Point
from ccopf.results.result import FORMAT, Result, Status
from cosim import export
from cosim.montecarlo.montecarlo import Schedule
from cosim.samples import Samples

_MISMATCH_WARNING_PU = 1e-5


@dataclass(frozen=True)
class Judged:
    """Setpoints, a problem and an operating point for each period, and what OpenDSS made of them."""

    problems: list[Problem]
    points: list[Point]
    schedule: Schedule
    held_out: Samples
    sets: dict[str, Evaluation]
    """Under "in" and "out", where they exist."""
    baselines: dict[str, Evaluation]

    @property
    def latest(self) -> Evaluation:
        return self.sets.get("out") or self.sets["in"]


def compose(context: Context, judged: Judged, status: Status, explanation: dict[str, Any] | None) -> Result:
    inputs, probes, solved = context.inputs, context.carlo.probes, "in" in judged.sets
    nominal = _nominal(context, judged)
    for name, evaluation in (judged.sets | judged.baselines).items():
        if evaluation.failed:
            run = {"in": "in sample", "out": "in validation"}.get(name, f"in the {name} baseline")
            context.notes.add(
                f"OpenDSS did not converge on {evaluation.failed} of {evaluation.rows.sum()} samples {run}. "
                "They count as voltage violations, and are left out of the means."
            )
    history = _history(judged)
    details = {
        "format": FORMAT,
        "status": str(status),
        "command": "solve" if solved else "validate",
        "profiles": inputs.profiles,
        "nominal": nominal,
        "in_sample": judged.sets["in"].figures() if solved else None,
        "out_of_sample": judged.sets["out"].figures() if "out" in judged.sets else None,
        "baselines": {name: evaluation.figures() for name, evaluation in judged.baselines.items()},
        "explanation": explanation,
        "warnings": list(context.notes),
        "settings": context.settings.plain(),
        "versions": _versions(),
        "inputs": inputs.files,
        "iterations": len(history),
        "seconds": dict(context.seconds),
        "power_flows": dict(context.power_flows),
        "monitored_nodes": list(probes.names),
        "vuf_buses": list(probes.vuf_buses),
    }
    used = {"in": inputs.samples.index[: len(inputs.samples) * solved], "out": judged.held_out.index}
    samples = pd.concat(
        pd.DataFrame({"time": time.as_unit("ns"), "set": name}) for name, time in used.items()
    )
    return Result(
        details,
        _setpoints(context, judged),
        _nodes(context, judged),
        _buses(context, judged),
        pd.DataFrame(inputs.feeder.grid.edges, columns=["bus1", "bus2"]),
        judged.latest.time_of_day(),
        history,
        samples.sort_values("time", kind="stable", ignore_index=True),
        _scripts(context, judged, status),
    )


def _nominal(context: Context, judged: Judged) -> dict[str, float | None]:
    pairs = zip(judged.problems, judged.points, strict=True)
    mismatch = max(problem.nominal.mismatch_pu(point.kvar, point.volts) for problem, point in pairs)
    if mismatch > _MISMATCH_WARNING_PU:
        context.notes.add(
            f"The optimiser's equations are {mismatch:.1e} pu from OpenDSS, so the setpoints may "
            "be short of the best. The violations and VUF come from OpenDSS, and stand."
        )
    return {
        "vuf_total_pct": float(np.mean([point.vuf_pct.sum() for point in judged.points])),
        "model_mismatch_pu": mismatch if np.isfinite(mismatch) else None,
    }


def _setpoints(context: Context, judged: Judged) -> pd.DataFrame:
    inverters, schedule, frames = context.carlo.feeder.inverters, judged.schedule, []
    for i, (problem, kvar) in enumerate(zip(judged.problems, schedule.kvar, strict=True)):
        columns: dict[str, Any] = {"kvar": kvar}
        if len(schedule.starts) > 1:
            columns["start"] = clock(schedule.starts[i])
        columns |= {"bus": inverters["bus"], "kva": inverters["kva"].astype(float)}
        columns |= dict(zip(("limit_low_kvar", "limit_high_kvar"), problem.nominal_kvar, strict=True))
        if "in" in judged.sets and context.settings.method != "direct":
            columns |= dict(zip(("bound_low_kvar", "bound_high_kvar"), problem.kvar_bounds, strict=True))
        columns |= {key: values[i] for key, values in judged.latest.inverters().items()}
        frames.append(pd.DataFrame(columns, inverters.index))
    return pd.concat(frames)


def _nodes(context: Context, judged: Judged) -> pd.DataFrame:
    probes, points = context.carlo.probes, judged.points
    columns: dict[str, Any] = {
        "bus": probes.buses,
        "nominal_pu": np.mean([p.voltage_pu for p in points], axis=0),
    }
    if "in" in judged.sets:
        columns["bound_low_pu"] = np.max([point.bounds.v_low for point in points], axis=0)
        columns["bound_high_pu"] = np.min([point.bounds.v_high for point in points], axis=0)
    for name, evaluation in judged.sets.items():
        columns |= {f"{name}_{key}": values for key, values in evaluation.nodes().items()}
    return pd.DataFrame(columns, pd.Index(probes.names, name="node"))


def _buses(context: Context, judged: Judged) -> pd.DataFrame:
    feeder, index = context.carlo.feeder, pd.Index(context.carlo.feeder.grid.buses, name="bus")
    buses = pd.DataFrame(
        [feeder.grid.coordinates.get(bus, (np.nan, np.nan)) for bus in index], index, ["x", "y"]
    )
    buses["source"] = index.isin(feeder.grid.source_buses)
    for name, evaluation in (judged.sets | judged.baselines).items():
        buses[f"{name}_vuf_pct"] = pd.Series(evaluation.mean("vuf"), context.carlo.probes.vuf_buses)
    return buses


def _history(judged: Judged) -> pd.DataFrame:
    rows = [
        {"start": clock(start), "iteration": i, **attempt, "chosen": attempt is problem.best.record}
        for start, problem in zip(judged.schedule.starts, judged.problems, strict=True)
        for i, attempt in enumerate(problem.history, start=1)
    ]
    types = {
        "start": str,
        "iteration": int,
        "objective": float,
        "risk": float,
        "vuf_total_pct": float,
        "chosen": bool,
    }
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def _scripts(context: Context, judged: Judged, status: Status) -> dict[str, bytes]:
    carlo, inputs, schedule = context.carlo, context.inputs, judged.schedule
    origin = [f"Load: {inputs.profiles['load']}. PV: {inputs.profiles['pv']}."]
    if status != Status.SOLVED:
        origin.append(f"Status {status}: these setpoints do NOT meet the limits.")
    after = inputs.feeder.path.name + (" and added_pv.dss" if inputs.added_pv else "")
    texts = {
        "controls.dss": export.script(
            [f"Taps and capacitor states; run after {after}.", *origin], carlo.states
        )
    }
    if inputs.added_pv:
        texts["added_pv.dss"] = export.script(
            [f"Inverters for {inputs.feeder.path.name}, placed by seed."], inputs.added_pv
        )
    for i, (start, kvar) in enumerate(zip(schedule.starts, schedule.kvar, strict=True)):
        name = f"setpoints_{clock(start).replace(':', '')}.dss" if i else "setpoints.dss"
        when = f" from {clock(start)}" if len(schedule.starts) > 1 else ""
        texts[name] = export.script(
            [f"Setpoints{when}; run after {after}.", *origin], export.setpoint_commands(carlo, kvar)
        )
    files = {name: text.encode() for name, text in texts.items()}
    if context.settings.replay:
        samples = judged.held_out if len(judged.held_out) else inputs.samples
        heading = ["Plays the samples that the result was judged on.", *origin]
        replay, tables = export.replay(
            carlo, samples, schedule, context.settings.controls == "active", heading
        )
        replay |= {name: csv_text(table).encode() for name, table in tables.items()}
        files |= {f"replay/{name}": content for name, content in replay.items()}
    return files


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("ccopf", "opendssdirect.py", "dss-python-backend", "pyomo", "casadi", "numpy", "pandas"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions
