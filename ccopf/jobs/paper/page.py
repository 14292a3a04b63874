"""index.html: every figure and table of the case studies, on one page that runs no script."""

import math
from importlib import resources
from typing import Any

import jinja2
import pandas as pd

from ccopf.evaluation.figures import Figures
from ccopf.jobs.paper.figures.catalogue import FIGURES
from ccopf.jobs.paper.plan import Case, Plan
from ccopf.jobs.paper.replication import Record
from ccopf.jobs.paper.tables import Records


def render(plan: Plan, records: Records, tables: dict[str, pd.DataFrame], warnings: list[str]) -> bytes:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = _number
    template = resources.files("ccopf.jobs.paper").joinpath("index.html.jinja").read_text("utf-8")
    page = environment.from_string(template).render(
        plan=plan,
        profiles=plan.inputs.profiles,
        settings=plan.settings,
        solves=len(records),
        unsolved={case.name: record for case, record in records.items() if record["status"] != "solved"},
        held=sum(_held(case, record) for case, record in records.items()),
        tables=tables,
        titles={name: title.replace("$", "") for name, (title, *_) in FIGURES.items()},
        warnings=warnings,
        css=resources.files("ccopf.results.report").joinpath("templates/page.css").read_text("utf-8"),
    )
    return page.lstrip().encode(errors="replace")


def _held(case: Case, record: Record) -> bool:
    if record["status"] != "solved":
        return False
    figures = Figures(**record["out_of_sample"])
    return (
        all(row.holds for row in figures.compliance) and max(figures.q_lower, figures.q_upper) <= case.eps_q
    )


def _number(value: Any, digits: int) -> str:
    return f"{value:z.{digits}f}" if math.isfinite(value) else "–"
