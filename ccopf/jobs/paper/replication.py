"""One solve as a task that carries its data, and as a record of plain JSON values."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ccopf.inputs.reading import Inputs
from ccopf.jobs.paper.cases import Case, CaseStudies
from ccopf.jobs.preparation import capability_of
from ccopf.jobs.solve import solve
from ccopf.results.result import Result
from ccopf.settings import Settings
from cosim.data.controls import Controls
from cosim.data.samples import Samples
from cosim.errors import Error
from cosim.montecarlo.montecarlo import MonteCarlo
from cosim.simulation import labelled_run
from cosim.workers import Workers

SolveRecord = dict[str, Any]
"""What one solve gave: its status and figures, and its tables if the case is `detailed`."""

FAILED = "failed"
"""The status of a solve that raised, and so has no setpoints."""
BOX = {"min": 0, "p05": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95, "max": 1}

_hushed = ContextVar("hushed", default=False)


@dataclass(frozen=True)
class CaseTask:
    """One case with its samples and options: all that a worker needs to solve it."""

    case: Case
    inputs: Inputs
    held_out: Samples
    settings: Settings

    @classmethod
    def of(cls, studies: CaseStudies, case: Case) -> "CaseTask":
        settings = studies.variant(case)
        return cls(case, *studies.inputs.drawn(settings, case.replication - 1), settings)


def replicate(task: CaseTask) -> tuple[Case, SolveRecord]:
    """Solve one case. An error in the solve is recorded with the status `FAILED`, and not raised."""
    try:
        with _hush():
            audited = task.case.replication == 1  # later replications differ only in their samples
            result = solve(
                task.inputs, task.held_out, task.settings, Workers(1), advise=False, audited=audited
            )
    except Error as error:
        return task.case, {"status": FAILED, "reason": str(error), "warnings": [], "meets_on_all_days": False}
    details = result.details
    record = {key: details[key] for key in ("status", "iterations", "warnings", "in_sample", "out_of_sample")}
    record["meets_on_all_days"] = record["status"] == "solved" and result.facts.met_on_held_out_days
    record["reason"] = (details["explanation"] or {}).get("reason", "")
    record["nominal_vuf_total_pct"] = details["nominal"]["vuf_total_pct"]
    if task.case.detailed:
        tables = {name: getattr(result, name).reset_index() for name in ("nodes", "setpoints", "time_of_day")}
        for name, table in (tables | {"boxes": _boxes(task, result)}).items():
            record[name] = table.astype(object).where(table.notna(), None).to_dict("list")
    return task.case, record


def _boxes(task: CaseTask, result: Result) -> pd.DataFrame:
    """Quantiles of each voltage, and of each inverter's apparent power in percent of its rating."""
    feeder, settings = task.inputs.feeder, task.settings
    probes = feeder.probes(settings.monitor, settings.exclude)
    monte_carlo = MonteCarlo(feeder, task.inputs.samples, probes)
    controls = Controls.fixed(result.setpoints["kvar"].to_numpy(), capability_of(settings))
    boxes = {}
    for name, samples in (("in_sample", task.inputs.samples), ("out_of_sample", task.held_out)):
        run = labelled_run(monte_carlo, samples, controls, Workers(1))
        kva = np.hypot(run.kvar, samples.pv_kw(feeder.inverters))
        loading_pct = 100 * kva / feeder.inverters["kva"].astype(float)
        for quantity, values in (("voltage_pu", run.voltage_pu), ("apparent_power_pct", loading_pct)):
            boxes[name, quantity] = values.quantile(list(BOX.values())).set_axis(list(BOX)).T
    return pd.concat(boxes, names=["set", "quantity", "name"]).reset_index()


def _audible(_: logging.LogRecord) -> bool:
    return not _hushed.get()


@contextmanager
def _hush() -> Iterator[None]:
    """Drop what this thread logs: the record holds the warnings, and the caller reports each once."""
    for name in list(logging.root.manager.loggerDict):
        if name.partition(".")[0] == "ccopf":
            logging.getLogger(name).addFilter(_audible)
    token = _hushed.set(True)
    try:
        yield
    finally:
        _hushed.reset(token)
