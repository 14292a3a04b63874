"""What a feeder holds, what looks wrong with it, and how closely the optimiser's equations match OpenDSS."""

import os
from typing import Any, get_args

import numpy as np
import pandas as pd

from ccopf.evaluation.limits import Limits
from ccopf.inputs.coverage import limits_of
from ccopf.inputs.moves import branches_to_choose_from
from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles.assign import NothingMatches
from ccopf.inputs.profiles.from_meters import every_meter
from ccopf.inputs.profiles.gather import Gathered, gather
from ccopf.inputs.profiles.source import total_kw
from ccopf.inputs.profiles.split import split
from ccopf.inputs.reading import monitored, read_feeder, refuse_dead_inverters
from ccopf.inputs.rule_files import Standard, read_standard, rules_of
from ccopf.inputs.study_file import checked
from ccopf.opf.power_flow import PowerFlow, PowerFlowFailed
from ccopf.settings import Settings
from cosim import Feeder, InputError
from cosim.audit.plausibility import impossible_voltage
from cosim.data.block import Block, hunting_elements
from cosim.data.controls import Controls, Regulation
from cosim.data.moves import BranchKind
from cosim.data.network import Probes
from cosim.data.rules import FixedKvar
from cosim.data.samples import Samples
from cosim.errors import listing
from cosim.feeder.diagnosis import rounding_cause
from cosim.montecarlo.montecarlo import MonteCarlo
from cosim.workers import Workers

_GOOD_MISMATCH_PU = 1e-6
"""Rounding alone stays below this."""
_FEWEST_SAMPLES, _MOST_SAMPLES, _MOST_VOLTAGES = 20, 400, 200_000
"""How many samples are tried in OpenDSS. A large feeder gets fewer, so that samples × nodes stays small."""
_SOLVED_FACTS = (
    *("voltage_min_pu", "voltage_min_node", "voltage_max_pu", "voltage_max_node"),
    *("vuf_worst_pct", "model_mismatch_pu"),
)
"""The facts that need a power flow. They are None if it has no solution."""


def check_meters(**options: Any) -> dict[str, Any]:
    """What the `load` and `pv` files contain, when no feeder is given."""
    warnings = Notes(quiet=True)
    summaries = every_meter(checked({"feeder": ""} | options), warnings)
    return {"profiles": {"meters": summaries}, "warnings": list(warnings)}


def check_feeder(path: str | os.PathLike[str], **options: Any) -> dict[str, Any]:
    """Facts about a feeder at the powers that its file gives, with its inverters at unity power factor.

    With a study's `options`, such as `load` and `pv`, also what its devices would follow. `errors` holds the
    reason, if there is one, for which a study would refuse the feeder.
    """
    settings = checked(options | {"feeder": path})
    standard = read_standard(settings.standard)
    feeder, _ = read_feeder(settings, standard)
    rules = rules_of(settings, standard)
    probes = feeder.probes("customers" if len(feeder.loads) + len(feeder.inverters) else "all")
    warnings = Notes(feeder.notes, quiet=True)
    try:
        gathered = gather(feeder, settings, rules, warnings)
        profiles = gathered.profiles
    except NothingMatches as error:  # the user needs to see the meters' names to mend this
        gathered, profiles = None, {"meters": every_meter(settings, warnings, feeder)}
        warnings.add(str(error))
    if feeder.inverters.empty:
        warnings.append(
            "The feeder has no inverter (PVSystem). plan and hosting need none; for solve, use --add-pv or "
            "--pv-generators."
        )
    if not probes.vuf_buses:
        warnings.append(
            "There is no three-phase bus beyond the source, so there is no unbalance to minimise."
        )
    movable = [branch.kind for branch in branches_to_choose_from(feeder, settings.keep)]
    facts = {
        "feeder": str(feeder.path),
        "frequency_hz": feeder.frequency_hz,
        "buses": len(feeder.grid.buses),
        "nodes": len(feeder.grid.nodes),
        "three_phase_buses": len(probes.vuf_buses),
        "elements": feeder.elements,
        "loads": len(feeder.loads),
        "load_kw": float(feeder.loads["kw"].sum()),
        "inverters": len(feeder.inverters),
        "inverter_kva": float(feeder.inverters["kva"].sum()),
        "own_settings": feeder.own_settings.counts,
        "movable_branches": len(movable),
        "movable": {kind: movable.count(kind) for kind in get_args(BranchKind)},
        "profiles": profiles,
        "base_volts": probes.distinct_bases(),
        "limits_pu": [settings.v_min, settings.v_max],
        "standard": standard and standard.name,
        "rules": [
            rule.in_words(side) for rule in Limits.of(rules, feeder.grid, probes).rules for side in rule.sides
        ],
        **dict.fromkeys(_SOLVED_FACTS),
        "dead_nodes": feeder.grid.dead_nodes,
        "samples": len(gathered.samples) if gathered else 0,
        "samples_tried": 0,
    }
    facts |= _at_the_files_powers(feeder, probes, warnings)
    errors = []
    try:
        facts["samples_tried"] = _start_a_study(feeder, gathered, settings, standard, warnings)
    except (InputError, PowerFlowFailed) as error:
        errors.append(str(error))
    return facts | {"warnings": list(warnings), "errors": errors}


def _at_the_files_powers(feeder: Feeder, probes: Probes, warnings: Notes) -> dict[str, Any]:
    """Solve the feeder at the powers in its file, and return as many of the `_SOLVED_FACTS` as that gives."""
    sample, kvar = Samples.as_written(feeder.loads, feeder.inverters), np.zeros(len(feeder.inverters))
    monte_carlo, facts = MonteCarlo(feeder, sample, probes), dict[str, Any]()
    warnings += monte_carlo.notes
    try:
        nominal = monte_carlo.nominal(sample)
        voltage_pu = pd.Series(probes.voltage_pu(nominal.unity_volts), probes.names)
        for end, node in (("min", voltage_pu.idxmin()), ("max", voltage_pu.idxmax())):
            facts |= {f"voltage_{end}_pu": float(voltage_pu[node]), f"voltage_{end}_node": node}
        facts["vuf_worst_pct"] = float(probes.vuf_pct(nominal.unity_volts).max(initial=0))
        warnings += impossible_voltage(probes, nominal.unity_volts[None], "At the file's powers", feeder.grid)
        facts["model_mismatch_pu"] = nominal.mismatch_pu(kvar, PowerFlow(nominal.network, kvar).volts)
    except (InputError, PowerFlowFailed) as failure:
        warnings.append(str(failure))
        return facts
    if facts["model_mismatch_pu"] > _GOOD_MISMATCH_PU:
        warnings.append(
            "The optimiser's equations differ from OpenDSS, so the settings found may not be the best."
            + rounding_cause(nominal.network.branches)
        )
    return facts


def _start_a_study(
    feeder: Feeder, gathered: Gathered | None, settings: Settings, standard: Standard | None, warnings: Notes
) -> int:
    """Take a study's first steps, and raise what it would. Return the number of samples run in OpenDSS.

    A lack of inverters alone is not an error here.
    """
    refuse_dead_inverters(feeder)
    probes = monitored(feeder, settings, standard)
    limits = limits_of(feeder, probes, settings, standard, warnings)
    if gathered is None:
        return 0
    rows, _ = split(gathered.samples.index, gathered.days, settings, limits.rules)
    drawn = gathered.samples.take(rows)
    monte_carlo = MonteCarlo(feeder, drawn, probes)
    PowerFlow(monte_carlo.nominal(drawn).network, np.zeros(len(feeder.inverters)))  # it raises if it fails
    warnings.add(*monte_carlo.notes)
    tried = _across_the_range(gathered.samples, len(feeder.grid.nodes))
    _try_in_opendss(monte_carlo, tried, warnings)
    return len(tried)


def _across_the_range(samples: Samples, nodes: int) -> Samples:
    """Some samples in time order, spread evenly from the lowest net load to the highest, and with both.

    Power flows fail at the extremes, and a control hunts in a band of net load that may be narrow.
    """
    count = np.clip(_MOST_VOLTAGES // nodes, _FEWEST_SAMPLES, _MOST_SAMPLES)
    net_kw = total_kw(samples, samples.loads) - total_kw(samples, samples.inverters)
    ranks = np.linspace(0, len(samples) - 1, count).round().astype(int)
    return samples.take(np.unique(np.argsort(net_kw, kind="stable")[ranks]))


def _try_in_opendss(monte_carlo: MonteCarlo, samples: Samples, warnings: Notes) -> None:
    """Run the samples at unity power factor. Warn of those that fail, or raise if they all do."""
    feeder = monte_carlo.feeder
    regulation = Regulation.ACTIVE if feeder.controls_act else Regulation.FROZEN
    controls = Controls((FixedKvar(np.zeros(len(feeder.inverters))),), regulation=regulation)
    run = Block.join(monte_carlo.blocks(samples, controls, Workers(1)), len(samples))
    failed = samples.index[~run.converged]
    if len(failed) == len(samples):
        raise monte_carlo.no_power_flow()
    if len(failed):
        hunting = hunting_elements(run.hunting)
        cause = f" The controls of these elements hunt: {listing(hunting)}." if hunting else ""
        warnings.add(
            f"OpenDSS does not converge, or its controls do not settle, in {len(failed)} of "
            f"{len(samples)} samples tried, such as that of {failed[0]:%Y-%m-%d %H:%M}.{cause}"
        )
