"""index.html: every figure and table of the case studies, on one page that runs no script."""

import math
from importlib import resources
from typing import Any

import jinja2
import pandas as pd

from ccopf.jobs.paper.cases import CaseStudies
from ccopf.jobs.paper.figures.catalogue import FIGURES
from ccopf.jobs.paper.tables import SolveRecords


def render(
    studies: CaseStudies, records: SolveRecords, tables: dict[str, pd.DataFrame], warnings: list[str]
) -> bytes:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = _number
    template = resources.files("ccopf.jobs.paper").joinpath("index.html.jinja").read_text("utf-8")
    page = environment.from_string(template).render(
        studies=studies,
        profiles=studies.inputs.profiles,
        settings=studies.settings,
        solves=len(records),
        unsolved={case.name: record for case, record in records.items() if record["status"] != "solved"},
        met_on_held_out_days=sum(record["meets_on_all_days"] for record in records.values()),
        tables=tables,
        titles={name: title.replace("$", "") for name, (title, *_) in FIGURES.items()},
        warnings=warnings,
        css=resources.files("ccopf.results.report").joinpath("templates/page.css").read_text("utf-8"),
    )
    return page.lstrip().encode(errors="replace")


def _number(value: Any, digits: int) -> str:
    return f"{value:z.{digits}f}" if math.isfinite(value) else "–"
