"""Find how much more PV fits: on rooftops under three kinds of settings, and as one plant at some buses."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ccopf.evaluation.evaluator import Activity, Evaluator
from ccopf.evaluation.progress import duration
from ccopf.inputs.coverage import limits_of
from ccopf.inputs.given import Given
from ccopf.inputs.new_pv import Customers, load_kw, plant_at, plant_buses, sun_of
from ccopf.inputs.notes import Notes
from ccopf.inputs.reading import Inputs, monitored
from ccopf.jobs.auditing import audit, hand_over
from ccopf.jobs.evidence import fitted_to
from ccopf.jobs.preparation import prepare
from ccopf.jobs.rooftops import Rooftops, levers_for_hosting
from ccopf.jobs.validate import validate
from ccopf.methods.hosting.host import Host
from ccopf.methods.hosting.strategy import TODAY, Strategy
from ccopf.results.build import bus_table
from ccopf.results.capacities import HostingFacts
from ccopf.results.facts import Profiles
from ccopf.results.hosting import Hosting
from ccopf.results.hosting_tables import (
    capacity_table,
    new_inverters_table,
    outcome_columns,
    placements_table,
)
from ccopf.results.result import Result
from ccopf.settings import Settings
from cosim.workers import Workers

logger = logging.getLogger(__name__)

_FEWEST_SEEN, _MOST_SEEN = 4, 8
"""Settings are chosen on as many placements as are reported, within these bounds."""
_PASSES_FOR_A_PLACEMENT = 8
"""Roughly, under all three kinds of settings."""
_LONG_SECONDS = 30 * 60


def hosting(inputs: Inputs, settings: Settings, workers: Workers) -> Hosting:
    feeder, samples = inputs.feeder, inputs.samples
    settings = settings.on_feeder(feeder.controls_act)

    # 1. Settle where new PV may go, so that bad input is refused before any long run.
    buses = plant_buses(feeder, settings.at)
    customers = Customers(feeder, samples, settings.system_kw) if settings.placements else None
    evaluator, notes = prepare(inputs, settings, workers)
    sun, loads_kw = sun_of(inputs, notes), load_kw(feeder, samples)
    inputs = replace(inputs, notes=notes)

    # 2. Rooftops: choose settings on some placements, and judge all three kinds on others.
    evaluator.effort.begin("today, with no new PV")
    host, found = None, dict[str, Any]()
    if customers:
        host = Host(evaluator, samples, sun.per_kw, loads_kw, settings)
        found |= _on_rooftops(host, customers, inputs, settings)

    # 3. One plant at each bus. Each is watched too, once it has an inverter.
    if buses:
        host = Host(
            _also_watching(evaluator, buses, inputs, settings), samples, sun.per_kw, loads_kw, settings
        )
        found["sites"] = _plants(host, buses, set(evaluator.monte_carlo.probes.buses), loads_kw.max())

    # 4. Have plain OpenDSS audit the feeder that all this was added to.
    assert host
    evaluator.effort.begin("auditing")
    today = host.trials.controls(TODAY)
    doubts = audit(
        hand_over(inputs, today, evaluator.monte_carlo), inputs, today, [], settings, evaluator
    ).findings
    if chosen := found.get("chosen"):
        doubts = list(dict.fromkeys([*doubts, *chosen.facts.doubts]))
    notes.add(*doubts)

    facts = HostingFacts(
        settings=settings,
        profiles=Profiles(**inputs.profiles),
        sun=sun.description,
        sun_is_synthetic=sun.synthetic,
        standard=inputs.standard.name if inputs.standard else None,
        rules=evaluator.limits.rules,
        samples=len(samples),
        days=samples.index.normalize().nunique(),
        customers=len(customers.table) if customers else 0,
        customers_with_pv=customers.table["has_pv"].sum() if customers else 0,
        pv_today_kw=feeder.inverters["max_kw"].sum(),
        overloaded_today=host.overloaded_today,
        feeder_controls_act=feeder.controls_act,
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


def _on_rooftops(host: Host, customers: Customers, inputs: Inputs, settings: Settings) -> dict[str, Any]:
    """The fields of a `Hosting` that are about them."""
    count_seen = int(np.clip(settings.placements, _FEWEST_SEEN, _MOST_SEEN))
    seen = customers.placements("seen", count_seen, settings.seed)
    reported = customers.placements("reported", settings.placements, settings.seed)
    if host.today.holds:
        _say_if_it_will_be_long(host, len(seen) + len(reported))
    rooftops = Rooftops(
        host, levers_for_hosting(host, customers, settings), settings.may_change("inverters"), seen
    )
    chosen, limits = rooftops.chosen, host.trials.limits
    return {
        "capacity": capacity_table(rooftops.on(reported), limits),
        "capacity_seen": capacity_table(rooftops.on_those_seen, limits),
        "placements": placements_table(customers.table, reported),
        "new_inverters": new_inverters_table(chosen, sorted(set(customers.table["phase"]))),
        "chosen": _handed_over(host, chosen, inputs, settings),
    }


def _say_if_it_will_be_long(host: Host, placements: int) -> None:
    one_pass = host.trials.evaluator.effort.seconds[Activity.MONTE_CARLO]
    if (seconds := _PASSES_FOR_A_PLACEMENT * placements * one_pass) > _LONG_SECONDS:
        logger.warning(
            "One run of every sample takes %s, so this study may take %s. It is quicker with fewer "
            "--placements, more --jobs, or coarser profiles (for synthetic ones, --step 30min).",
            duration(one_pass),
            duration(seconds),
        )


def _handed_over(host: Host, strategy: Strategy, inputs: Inputs, settings: Settings) -> Result:
    """The settings on the feeder as it is. They were fitted to every day, and the result says so."""
    evaluator = host.trials.evaluator
    evaluator.effort.begin("handing over the chosen settings")
    given = Given(
        host.trials.controls(strategy),
        options={"controls": settings.controls},
        fitted=fitted_to(inputs, inputs.samples.take(slice(0))),
    )
    return validate(
        inputs, given, settings.model_copy(update={"out": settings.out / "chosen"}), evaluator.workers
    )


def _also_watching(evaluator: Evaluator, buses: list[str], inputs: Inputs, settings: Settings) -> Evaluator:
    probes = monitored(inputs.feeder, settings, inputs.standard, also=buses)
    limits = limits_of(inputs.feeder, probes, settings, inputs.standard, Notes(quiet=True))
    return replace(evaluator, monte_carlo=evaluator.monte_carlo.watching(probes), limits=limits)


def _plants(host: Host, buses: list[str], always_watched: set[str], peak_load_kw: float) -> pd.DataFrame:
    evaluator, found = host.trials.evaluator, {}
    responses = host.responses(levers=[])
    for bus in evaluator.effort.each(buses, "plant"):
        search = host.search_watching({*always_watched, bus}, responses)
        capacity = search.capacity(plant_at(evaluator.monte_carlo.feeder, bus, peak_load_kw))
        found[bus] = outcome_columns(capacity, search.trials.limits)
    return pd.DataFrame.from_dict(found, orient="index").rename_axis("bus")
