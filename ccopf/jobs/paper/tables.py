"""The tables of the three case studies, from the records of their solves."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ccopf.evaluation.figures import KINDS
from ccopf.jobs.paper.cases import BY_CAPPING, BY_METHOD, CAPPED, Case, CaseStudies, sampling_cases
from ccopf.jobs.paper.replication import BOX, FAILED, SolveRecord
from ccopf.results.result_json import Status

SolveRecords = Mapping[Case, SolveRecord]

SETS = {"in": "in_sample", "out": "out_of_sample"}
STATUSES = (*map(str, Status), FAILED)
VARIANT = ["method", "sampling", "days", "samples"]
"""The columns that the replications of one row of case study I share."""

_FIGURES = (*KINDS, "vuf_total_pct")
_VOLTAGE_MARGINS = ["node", "nominal_pu", "bound_low_pu", "bound_high_pu"]
_INVERTER_MARGINS = ["inverter", "kvar", "limit_low_kvar", "limit_high_kvar"]
_INVERTER_MARGINS += ["bound_low_kvar", "bound_high_kvar"]
_BOXES = ["set", "quantity", "name", *BOX]
_TIME_OF_DAY = ["hour", *(f"{kind}_each" for kind in KINDS)]
_TIME_OF_DAY += [f"{kind}_largest_{'pu' if kind.startswith('v') else 'kvar'}" for kind in KINDS]


def case_tables(studies: CaseStudies, records: SolveRecords) -> dict[str, pd.DataFrame]:
    runs = pd.DataFrame(
        {"method": case.method, "sampling": case.sampling, "days": case.days}
        | {"samples": case.days * studies.rows_a_day, "replication": case.replication}
        | _outcome(records[case])
        for case in sampling_cases(studies.replications)
    )
    methods, cappings = (
        pd.DataFrame({"case": label} | _outcome(records[case]) for label, case in cases.items())
        for cases in (BY_METHOD, BY_CAPPING)
    )
    return {
        "case1_replications": runs,
        "case1_in_sample": _ranges(runs, [f"in_{kind}" for kind in KINDS]),
        "case1_out_of_sample": _ranges(runs, [f"out_{kind}" for kind in KINDS]),
        "case1_vuf": _ranges(runs, ["nominal_vuf_total_pct", "in_vuf_total_pct", "vuf_change_pct"]),
        "case2_solutions": methods,
        "case2_voltage_margins": _stacked(records, BY_METHOD, "nodes", _VOLTAGE_MARGINS),
        "case2_inverter_margins": _stacked(records, BY_METHOD, "setpoints", _INVERTER_MARGINS),
        "case2_boxes": _stacked(records, BY_METHOD, "boxes", _BOXES),
        "case2_time_of_day": _stacked(records, BY_METHOD, "time_of_day", _TIME_OF_DAY),
        "case3_in_sample": _one_set(cappings, "in", "nominal_vuf_total_pct"),
        "case3_out_of_sample": _one_set(cappings, "out"),
        "case3_voltage_margins": _stacked(records, CAPPED, "nodes", _VOLTAGE_MARGINS),
        "case3_inverter_margins": _stacked(records, CAPPED, "setpoints", _INVERTER_MARGINS),
        "case3_boxes": _stacked(records, CAPPED, "boxes", _BOXES),
    }


def _outcome(record: SolveRecord) -> dict[str, Any]:
    """A solve's headline figures, with NaN for those that it lacks."""
    figures = {
        f"{prefix}_{key}": record.get(name, {}).get(key) for prefix, name in SETS.items() for key in _FIGURES
    }
    figures["nominal_vuf_total_pct"] = record.get("nominal_vuf_total_pct")
    inside, outside = figures["in_vuf_total_pct"], figures["out_vuf_total_pct"]
    figures["vuf_change_pct"] = 100 * (outside - inside) / inside if inside and outside is not None else None
    return {
        "status": record["status"],
        **{key: float("nan") if value is None else value for key, value in figures.items()},
        "iterations": record.get("iterations", 0),
        "reason": record["reason"],
    }


def _ranges(runs: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """The count of each status, then mean and range over every replication that has setpoints."""
    counted = runs.assign(**{status: runs["status"] == status for status in STATUSES})
    counts = {status: (status, "sum") for status in STATUSES}
    ranges = {f"{column}_{how}": (column, how) for column in columns for how in ("mean", "min", "max")}
    return counted.groupby(VARIANT, sort=False).agg(**counts, **ranges).reset_index()


def _one_set(outcomes: pd.DataFrame, prefix: str, *more: str) -> pd.DataFrame:
    """The in-sample (`prefix` "in") or the held-out ("out") columns, without their prefix."""
    names = {f"{prefix}_{key}": key for key in _FIGURES}
    return outcomes[["case", "status", *names, *more]].rename(columns=names)


def _stacked(records: SolveRecords, cases: Mapping[str, Case], name: str, columns: list[str]) -> pd.DataFrame:
    """The table `name` of each case, one below the other. A case that failed has one empty row."""
    rows = [
        (label, records[case]["status"], *row)
        for label, case in cases.items()
        for row in zip(*(records[case].get(name, {}).get(key, [None]) for key in columns), strict=True)
    ]
    numbers = {key: float for key in columns if key not in ("node", "inverter", "set", "quantity", "name")}
    return pd.DataFrame(rows, columns=["case", "status", *columns]).astype(numbers)
