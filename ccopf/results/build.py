"""Lay the findings of a run out as a `Result`."""

import platform
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from ccopf.evaluation.evaluator import Effort
from ccopf.evaluation.limits import UNBOUNDED_PU
from ccopf.evaluation.no_worse import Tolerance
from ccopf.evaluation.statistics import RunStatistics
from ccopf.inputs.moves import branches_to_choose_from
from ccopf.inputs.notes import Notes
from ccopf.inputs.reading import Inputs
from ccopf.inputs.rule_columns import rule_columns
from ccopf.inputs.setpoints import clock
from ccopf.methods.solution import Iteration
from ccopf.results.changes import changed_inverters
from ccopf.results.final_runs import FinalRuns
from ccopf.results.moves import phase_moves
from ccopf.results.overloads import overloads
from ccopf.results.result import Result
from ccopf.results.result_json import (
    Explanation,
    GridChange,
    Head,
    InputFile,
    NominalFigures,
    OwnSettings,
    Profiles,
    ResultJson,
    Unruled,
)
from ccopf.results.scripts import scripts
from ccopf.settings import Settings
from cosim import Feeder
from cosim.data.controls import GridSetting
from cosim.data.inverters import with_capability
from cosim.data.network import Probes
from cosim.data.regulators import TapChanger
from cosim.errors import listing
from cosim.export.der_settings import curtailed_in_the_field
from cosim.montecarlo.montecarlo import MonteCarlo

_MISMATCH_WARNING_PU = 1e-5
"""The equations usually agree with OpenDSS to 1e-7 pu, so this much points to something unmodelled."""


def build_result(
    runs: FinalRuns,
    inputs: Inputs,
    settings: Settings,
    monte_carlo: MonteCarlo,
    notes: Notes,
    effort: Effort,
) -> Result:
    moves, probes = runs.controls.moves, monte_carlo.probes
    feeder = inputs.feeder.moved(moves)
    head, without_moves = feeder.grid.head, runs.worth.after.get(0)
    nominal = _nominal(runs, notes)
    _note_failed_samples(runs, notes)
    _note_curves_past_the_kva(runs, feeder.inverters, notes)
    if runs.audit:
        notes.add(*runs.audit.findings)
    in_sample, out_of_sample = (
        run.figures() if run else None for run in (runs.in_sample, runs.out_of_sample)
    )
    unity, today, setpoints = runs.unity_in_sample, runs.today_in_sample, _setpoints(runs, feeder)
    tolerance = Tolerance.where(monte_carlo.controls_act(runs.controls)).in_a_verdict
    overloaded = overloads(runs, tolerance)
    facts = ResultJson(
        status=runs.status,
        command="solve" if in_sample else "validate",
        step=runs.step,
        profiles=Profiles(**inputs.profiles),
        own_settings=own_settings_of(feeder),
        standard=inputs.standard.name if inputs.standard else None,
        rules=runs.rules,
        evidence=runs.evidence,
        unruled=_unruled(runs.judged),
        checked_every_day=runs.checked_every_day,
        nominal=nominal,
        in_sample=in_sample,
        out_of_sample=out_of_sample,
        baselines={name: evaluation.figures() for name, evaluation in runs.baselines.items()},
        unity_pf_in_sample=unity.evaluation.figures() if unity else None,
        unity_pf_meets_eps=unity.meets if unity else None,
        today_in_sample=today.evaluation.figures() if today else None,
        today_meets_eps=today.meets if today else None,
        regulators=[_grid_change(setting, feeder) for setting in runs.controls.grid_settings],
        moves=phase_moves(moves, runs.worth.after),
        movable_branches=len(branches_to_choose_from(inputs.feeder, settings.keep))
        if in_sample and settings.moves
        else None,
        vuf_worst_without_moves_pct=without_moves.worst_pct if without_moves else None,
        vuf_total_left_from_other_taps=list(runs.worth.left_from_other_taps),
        head=Head(bus=head.bus, phases=feeder.grid.phases_at(head.bus)) if head else None,
        inverters=len(feeder.inverters),
        inverters_kept=runs.inverters_kept,
        inverters_changed=0 if runs.inverters_kept else len(changed_inverters(setpoints, settings.mode)),
        feeder_controls_act=feeder.controls_act,
        volt_var_gain=runs.loop_gain,
        overloaded=overloaded.made_worse,
        overloaded_before=overloaded.before,
        overloads_ended=overloaded.ended,
        overloaded_within_the_rule=overloaded.within_the_rule,
        audit=runs.audit,
        explanation=_explanation(runs),
        warnings=list(notes),
        settings=settings,
        versions=_versions(),
        inputs=[InputFile(**file) for file in inputs.files],
        iterations=len(runs.history),
        seconds=effort.seconds,
        power_flows=effort.power_flows,
        monitored_nodes=list(probes.names),
        base_volts=probes.distinct_bases(),
        vuf_buses=list(probes.vuf_buses),
    )
    used = {"in": runs.fitted.index, "out": runs.held_out.index}
    samples = pd.concat(
        pd.DataFrame({"time": time.as_unit("ns"), "set": name}) for name, time in used.items()
    )
    return Result(
        details=facts.model_dump(mode="json"),
        setpoints=setpoints,
        nodes=_nodes(runs, probes),
        buses=_buses(runs, feeder, probes),
        branches=pd.DataFrame(feeder.grid.edges, columns=["bus1", "bus2"]),
        time_of_day=runs.judged.time_of_day(),
        history=_history(runs),
        samples=samples.sort_values("time", kind="stable", ignore_index=True),
        loading=_loading(runs),
        _files=scripts(runs, inputs, monte_carlo, settings.replay),
    )


def own_settings_of(feeder: Feeder) -> OwnSettings:
    """What the feeder file tells its inverters to do, as result.json and hosting.json record it."""
    own = feeder.own_settings
    return OwnSettings(inverters=own.counts, unfollowed=own.unfollowed, misled=list(own.misled))


def _unruled(judged: RunStatistics) -> Unruled | None:
    band = judged.band
    no_min, no_max = band.v_min == UNBOUNDED_PU[0], band.v_max == UNBOUNDED_PU[1]
    if not (no_min | no_max).any():
        return None
    nodes = judged.nodes()
    if np.isnan(nodes["min_pu"]).any():
        return None
    return Unruled(
        nodes=np.array(band.nodes)[no_min | no_max].tolist(),
        lowest_pu=nodes["min_pu"][no_min].min() if no_min.any() else None,
        highest_pu=nodes["max_pu"][no_max].max() if no_max.any() else None,
    )


def _explanation(runs: FinalRuns) -> Explanation | None:
    """Figures that cannot be trusted are no ground for suggestions."""
    if runs.explanation and runs.audit and not runs.audit.agrees:
        return runs.explanation.model_copy(update={"suggestions": [], "nearer": None, "cause": ""})
    return runs.explanation


def _note_failed_samples(runs: FinalRuns, notes: Notes) -> None:
    for name, evaluation in (runs.sets | runs.baselines).items():
        run = {"in": "of the days seen", "out": "of the days tested"}.get(name, f"of the {name} baseline")
        if runs.step and name in runs.sets:
            run += f", at the {runs.step} step"
        hunting = list(evaluation.hunting)
        hunts = f" The control of {listing(hunting, 3)} hunts." if hunting else ""
        causes = [
            ("OpenDSS did not converge", evaluation.failed - evaluation.unsettled, hunts),
            ("The inverters' curves did not settle", evaluation.unsettled, ""),
        ]
        warnings = [
            f"{cause} on {count} of {len(evaluation.day)} samples {run}. "
            f"They count as violations, and are left out of the means.{detail}"
            for cause, count, detail in causes
            if count
        ]
        if runs.step and name == "today":
            notes.extend(warnings)  # the plan's first step has logged them already
        else:
            notes.add(*warnings)


def _note_curves_past_the_kva(runs: FinalRuns, inverters: pd.DataFrame, notes: Notes) -> None:
    inverters = with_capability(inverters, runs.controls.capability)
    names = [name for rule in runs.controls.rules for name in curtailed_in_the_field(inverters, rule)]
    if names:
        notes.add(
            f"The Watt-VAR curves of {listing(list(dict.fromkeys(names)))} ask for more than their kVA. "
            "In the study the inverters give up kvar there, but a device that loads der_settings/, as "
            "OpenDER does, gives up kW. To study such devices, use --inverters ieee1547."
        )


def _nominal(runs: FinalRuns, notes: Notes) -> NominalFigures:
    worst = max(runs.points, key=lambda point: point.mismatch_pu)
    mismatch = worst.mismatch_pu
    if mismatch > _MISMATCH_WARNING_PU:
        notes.add(
            f"The optimiser's equations are {mismatch:.1e} pu from OpenDSS, so the setpoints may "
            f"not be the best.{worst.mismatch_cause}"
        )
    return NominalFigures(
        vuf_total_pct=float(np.mean([point.vuf_total_pct for point in runs.points])),
        model_mismatch_pu=mismatch if np.isfinite(mismatch) else None,
    )


def _grid_change(setting: GridSetting, feeder: Feeder) -> GridChange:
    device = setting.device
    changer = device if isinstance(device, TapChanger) else device.changer
    return GridChange(
        name=device.name,
        setting=setting.kind,
        was=setting.was,
        value=setting.value,
        winding=changer.winding if device is changer else None,
        bus=feeder.grid.transformer_buses.get(changer.name, [""])[-1],
        of_a_regulator=any(regulator.changer == changer for regulator in feeder.grid.regulators),
    )


def _setpoints(runs: FinalRuns, feeder: Feeder) -> pd.DataFrame:
    inverters = feeder.inverters
    controls, delivery, frames = runs.controls, runs.judged.inverters.columns(), []
    for i, (start, rule, point) in enumerate(zip(controls.starts, controls.rules, runs.points, strict=True)):
        columns = rule_columns(rule)
        if len(controls.starts) > 1:
            columns["start"] = clock(start)
        if feeder.own_settings.differ_from_unity:
            columns["today"] = feeder.own_settings.in_words
        columns |= {"bus": inverters["bus"], "kva": inverters["kva"].astype(float)}
        columns |= {"limit_low_kvar": point.kvar_limits.lower, "limit_high_kvar": point.kvar_limits.upper}
        if point.kvar_bounds:
            columns |= {"bound_low_kvar": point.kvar_bounds.lower, "bound_high_kvar": point.kvar_bounds.upper}
        columns |= {key: by_period[i] for key, by_period in delivery.items()}
        frames.append(pd.DataFrame(columns, inverters.index))
    return pd.concat(frames)


def _nodes(runs: FinalRuns, probes: Probes) -> pd.DataFrame:
    columns: dict[str, Any] = {"bus": probes.buses, "base_volts": probes.base_volts}
    for key, limit_pu in (
        ("limit_low_pu", runs.judged.band.v_min),
        ("limit_high_pu", runs.judged.band.v_max),
    ):
        columns[key] = np.where(np.isin(limit_pu, UNBOUNDED_PU), np.nan, limit_pu)
    columns["nominal_pu"] = np.mean([point.voltage_pu for point in runs.points], axis=0)
    if bounds := [point.voltage_bounds for point in runs.points if point.voltage_bounds]:
        columns["bound_low_pu"] = np.max([bound.lower for bound in bounds], axis=0)
        columns["bound_high_pu"] = np.min([bound.upper for bound in bounds], axis=0)
    for name, evaluation in runs.sets.items():
        columns |= {f"{name}_{key}": values for key, values in evaluation.nodes().items()}
    return pd.DataFrame(columns, pd.Index(probes.names, name="node"))


def bus_table(feeder: Feeder) -> pd.DataFrame:
    """What a map needs: each bus's `x` and `y`, and whether it is a `source`."""
    index = pd.Index(feeder.grid.buses, name="bus")
    places = [feeder.grid.coordinates.get(bus, (np.nan, np.nan)) for bus in index]
    return pd.DataFrame(places, index, ["x", "y"]).assign(source=index.isin(feeder.grid.source_buses))


def _buses(runs: FinalRuns, feeder: Feeder, probes: Probes) -> pd.DataFrame:
    buses = bus_table(feeder)
    for name, evaluation in (runs.sets | runs.baselines).items():
        buses[f"{name}_vuf_pct"] = pd.Series(evaluation.vuf_pct, probes.vuf_buses)
    return buses


def _loading(runs: FinalRuns) -> pd.DataFrame:
    by_name = {list(runs.sets)[-1]: runs.judged} | runs.baselines
    table = pd.concat([run.loading().add_prefix(f"{name}_") for name, run in by_name.items()], axis=1)
    return table if len(table) else table[[]]


def _history(runs: FinalRuns) -> pd.DataFrame:
    rows = [row._asdict() | {"start": clock(row.start)} for row in runs.history]
    types = Iteration.__annotations__ | {"start": str}
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("ccopf", "opendssdirect.py", "dss-python-backend", "pyomo", "casadi", "numpy", "pandas"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions
