"""Find how much more PV fits: on rooftops under three kinds of settings, and as one plant at some buses."""

import logging
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ccopf.evaluation.evaluator import Evaluator
from ccopf.evaluation.limits import UNBOUNDED_PU
from ccopf.evaluation.progress import duration
from ccopf.inputs.coverage import limits_of, unrated_lines
from ccopf.inputs.given import Given
from ccopf.inputs.new_pv import Customers, load_kw, plant_at, plant_buses
from ccopf.inputs.notes import Notes
from ccopf.inputs.reading import Inputs, monitored
from ccopf.inputs.sun import sun_of
from ccopf.jobs.auditing import audit, hand_over
from ccopf.jobs.evidence import evidence, fitted_to
from ccopf.jobs.preparation import prepare
from ccopf.jobs.rooftops import Rooftops, levers_for_hosting
from ccopf.jobs.validate import validate
from ccopf.methods.hosting.base_case import BaseCase
from ccopf.methods.hosting.capacity import CapacitySearch
from ccopf.methods.hosting.sharing import on_the_workers
from ccopf.methods.hosting.strategy import TODAY, Strategy
from ccopf.results.build import bus_table, own_settings_of
from ccopf.results.capacities import HostingJson
from ccopf.results.hosting import Hosting
from ccopf.results.hosting_tables import (
    capacity_table,
    new_inverters_table,
    outcome_columns,
    placements_table,
)
from ccopf.results.result import Result
from ccopf.results.result_json import Profiles
from ccopf.settings import Settings
from cosim.workers import Workers

logger = logging.getLogger(__name__)

_FEWEST_SEEN, _MOST_SEEN = 4, 8
"""Settings are chosen on as many placements as are reported, within these bounds."""
_PASSES_FOR_A_PLACEMENT = 8
"""Roughly what one placement costs under all three kinds of settings together."""
_LONG_SECONDS = 30 * 60
"""A study that is expected to take longer begins with a warning."""


def hosting(inputs: Inputs, settings: Settings, workers: Workers) -> Hosting:
    feeder, samples = inputs.feeder, inputs.samples
    settings = settings.on_feeder(feeder.controls_act)

    # 1. Settle where new PV may go, so that bad input is refused before any long run.
    buses = plant_buses(feeder, settings.at)
    customers = Customers(feeder, samples, settings.system_kw) if settings.placements else None
    evaluator, notes = prepare(inputs, settings, workers)
    sun, loads_kw = sun_of(inputs, notes), load_kw(feeder, samples)
    if settings.steps and "moves" in settings.steps:
        notes.add("A hosting study moves no phases, so 'moves' in steps (--steps) is ignored.")
    inputs = replace(inputs, notes=notes)

    # 2. Run today's feeder, and have plain OpenDSS audit that.
    evaluator.effort.begin("today, with no new PV")
    with_the_plants = _also_monitoring(evaluator, buses, inputs, settings) if buses else evaluator
    base = BaseCase(evaluator if customers else with_the_plants, samples, sun.per_kw, loads_kw, settings)
    today = base.trials.controls(TODAY)
    audited = audit(hand_over(inputs, today, evaluator.monte_carlo), inputs, today, [], settings, evaluator)

    # 3. Rooftops: choose settings on some placements, and judge all three kinds on others.
    found = _on_rooftops(base, customers, inputs, settings) if customers else {}
    doubts = list(audited.findings)
    if customers:
        doubts += [doubt for doubt in found["chosen"].facts.doubts if doubt not in doubts]
    notes.add(*doubts)

    # 4. One plant at each bus. The voltage rules apply at the plant's own bus too.
    if buses:
        for_plants, always_monitored = base, set(evaluator.monte_carlo.probes.buses)
        if customers and not always_monitored.issuperset(buses):
            for_plants = BaseCase(with_the_plants, samples, sun.per_kw, loads_kw, settings)
        found["sites"] = _plants(for_plants, buses, always_monitored, loads_kw.max())

    facts = HostingJson(
        settings=settings,
        profiles=Profiles(**inputs.profiles),
        sun=sun.description,
        sun_is_synthetic=sun.synthetic,
        sun_cautions=sun.cautions,
        sun_fault=sun.fault,
        evidence=evidence(inputs, samples, fitted_to(inputs, samples), evaluator.limits.rules),
        own_settings=own_settings_of(feeder),
        standard=inputs.standard.name if inputs.standard else None,
        rules=evaluator.limits.rules,
        samples=len(samples),
        days=samples.index.normalize().nunique(),
        customers=len(customers.table) if customers else 0,
        customers_with_pv=customers.table["has_pv"].sum() if customers else 0,
        pv_today_kw=feeder.inverters["max_kw"].sum(),
        overloaded_today=base.overloaded_today,
        curtailed_today_kwh_per_day=base.today.curtailed_kwh_per_day,
        unrated_lines=unrated_lines(feeder),
        buses_with_no_upper_limit=_with_no_upper_limit(with_the_plants, buses),
        feeder_controls_act=feeder.controls_act,
        audit=audited,
        doubts=doubts,
        warnings=list(notes),
        power_flows=evaluator.effort.power_flows,
    )
    return Hosting(
        facts=facts,
        sun=pd.Series(sun.per_kw, samples.index.rename("time"), name="kw_per_kw"),
        buses=bus_table(feeder),
        branches=pd.DataFrame(feeder.grid.edges, columns=["bus1", "bus2"]),
        **found,
    )


def _on_rooftops(base: BaseCase, customers: Customers, inputs: Inputs, settings: Settings) -> dict[str, Any]:
    """Run the rooftop study, and return the fields of `Hosting` that describe it."""
    count_seen = int(np.clip(settings.placements, _FEWEST_SEEN, _MOST_SEEN))
    seen = customers.placements("seen", count_seen, settings.seed)
    reported = customers.placements("reported", settings.placements, settings.seed)
    if base.today.meets_the_rules:
        _say_if_it_will_be_long(base, len(seen) + len(reported))
    rooftops = Rooftops(
        base, levers_for_hosting(base, customers, settings), settings.may_change("inverters"), seen
    )
    on_seen = rooftops.choose()
    chosen = on_seen["chosen"].search.strategy
    return {
        "capacity": capacity_table(rooftops.capacities_on(reported, on_seen)),
        "capacity_seen": capacity_table({name: found.capacities for name, found in on_seen.items()}),
        "placements": placements_table(customers.table, reported),
        "new_inverters": new_inverters_table(chosen, sorted(set(customers.table["phase"]))),
        "chosen": _handed_over(base, chosen, inputs, settings),
    }


def _say_if_it_will_be_long(base: BaseCase, placements: int) -> None:
    seconds = _PASSES_FOR_A_PLACEMENT * placements * base.seconds_for_a_pass
    if base.trials.controls_act:  # that pass ran on one worker, and each worker will take a placement
        seconds /= min(base.trials.evaluator.workers.count, placements)
    if seconds > _LONG_SECONDS:
        logger.warning(
            "One run of every sample takes %s, so this study may take %s. It is quicker with fewer "
            "--placements, more --jobs, or coarser profiles (for synthetic ones, --step 30min).",
            duration(base.seconds_for_a_pass),
            duration(seconds),
        )


def _handed_over(base: BaseCase, strategy: Strategy, inputs: Inputs, settings: Settings) -> Result:
    """Validate the settings with no new PV. They were chosen on every day, and the result says so."""
    evaluator = base.trials.evaluator
    evaluator.effort.begin("handing over the chosen settings")
    given = Given(
        base.trials.controls(strategy),
        options={"controls": settings.controls},
        fitted=fitted_to(inputs, inputs.samples.take(slice(0))),
    )
    return validate(
        inputs, given, settings.model_copy(update={"out": settings.out / "chosen"}), evaluator.workers
    )


def _also_monitoring(evaluator: Evaluator, buses: list[str], inputs: Inputs, settings: Settings) -> Evaluator:
    probes = monitored(inputs.feeder, settings, inputs.standard, also=buses)
    limits = limits_of(inputs.feeder, probes, settings, inputs.standard, Notes(quiet=True))
    return replace(evaluator, monte_carlo=evaluator.monte_carlo.watching(probes), limits=limits)


def _with_no_upper_limit(evaluator: Evaluator, plant_buses: list[str]) -> list[str]:
    """The monitored buses and plant buses at which no rule sets an upper voltage limit."""
    monitored_buses, is_bounded = evaluator.monte_carlo.probes.buses, evaluator.band.v_max < UNBOUNDED_PU[1]
    bounded = set(compress(monitored_buses, is_bounded))
    return [bus for bus in dict.fromkeys([*plant_buses, *monitored_buses]) if bus not in bounded]


def _plants(
    base: BaseCase, buses: list[str], always_monitored: set[str], peak_load_kw: float
) -> pd.DataFrame:
    """The table of sites.csv: the largest plant that each bus takes alone."""
    evaluator, responses = base.trials.evaluator, base.responses(levers=[])
    feeder = evaluator.monte_carlo.feeder
    tasks = (
        (base.search_monitoring({*always_monitored, bus}, responses), plant_at(feeder, bus, peak_load_kw))
        for bus in buses
    )
    capacities = on_the_workers(base.trials, CapacitySearch.capacity, tasks)
    found = {bus: outcome_columns(next(capacities)) for bus in evaluator.effort.each(buses, "plant")}
    return pd.DataFrame.from_dict(found, orient="index").rename_axis("bus")
