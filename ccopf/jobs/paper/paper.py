"""Run the case studies: solve, tabulate, draw and write."""

import logging
import re
from pathlib import Path

import pandas as pd

from ccopf.files.safe_csv import csv_text
from ccopf.inputs.reading import Inputs
from ccopf.jobs.paper.cases import CaseStudies
from ccopf.jobs.paper.data import data_tables
from ccopf.jobs.paper.figures.catalogue import FIGURES, FORMATS, figure_files
from ccopf.jobs.paper.figures.common import FigureContent
from ccopf.jobs.paper.page import render
from ccopf.jobs.paper.solves import solve_all
from ccopf.jobs.paper.store import Store
from ccopf.jobs.paper.tables import SolveRecords, case_tables
from ccopf.settings import Settings

logger = logging.getLogger(__name__)

TABLES = (
    *("data_day", "data_feeder", "data_capping", "data_kvar_limit"),
    *("case1_replications", "case1_in_sample", "case1_out_of_sample", "case1_vuf"),
    *("case2_solutions", "case2_voltage_margins", "case2_inverter_margins", "case2_boxes"),
    *("case2_time_of_day", "case3_in_sample", "case3_out_of_sample"),
    *("case3_voltage_margins", "case3_inverter_margins", "case3_boxes"),
)
FILES = [f"{name}.csv" for name in TABLES] + [f"{name}.{kind}" for name in FIGURES for kind in FORMATS]
FILES += ["index.html"]


def run_paper(inputs: Inputs, settings: Settings, out: Path, replications: int) -> dict[str, pd.DataFrame]:
    """Run the three case studies, write every table and figure to `out`, and return the tables by name.

    Solves that an earlier run of the same study finished in `out` are not repeated.
    """
    studies = CaseStudies(inputs, settings, replications)
    store = Store(out, studies, FILES)
    records = solve_all(studies, store, settings.jobs, settings.scheduler)
    warnings = _log_outcomes(studies, records)

    logger.info("drawing %d figures", len(FIGURES))
    tables = data_tables(studies) | case_tables(studies, records)
    synthetic = bool(inputs.profiles["synthetic"])
    if synthetic:
        tables = {name: table.assign(data="synthetic") for name, table in tables.items()}
    files = {f"{name}.csv": csv_text(tables[name]).encode() for name in TABLES}
    files.update(figure_files(FigureContent(tables, studies.settings, inputs.feeder.grid.edges), synthetic))
    store.publish(files | {"index.html": render(studies, records, tables, warnings)})
    return tables


def _log_outcomes(studies: CaseStudies, records: SolveRecords) -> list[str]:
    """Log how the solves ended, and return the warnings. Those that differ only in numbers count as one."""
    kinds: dict[str, list[str]] = {}
    for record in records.values():
        for warning in record["warnings"]:
            if warning not in studies.inputs.notes:
                kinds.setdefault(re.sub(r"\d[\d.e+-]*", "", warning), []).append(warning)
    warnings = [f"In {len(alike)} of the solves, such as this one: {alike[0]}" for alike in kinds.values()]
    for warning in warnings:
        logger.warning(warning)
    statuses = pd.Series([record["status"] for record in records.values()]).value_counts()
    level = logging.INFO if statuses.get("solved") == len(records) else logging.WARNING
    outcomes = ", ".join(f"{count} {status.replace('_', ' ')}" for status, count in statuses.items())
    logger.log(level, "Of %d solves: %s.", len(records), outcomes)
    return [*studies.inputs.notes, *warnings]
