"""A result as one HTML page, which runs no script and loads nothing. The words are in templates/."""

import base64
import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from itertools import chain
from pathlib import Path, PureWindowsPath

import jinja2
from matplotlib.axes import Axes

from ccopf.evaluation.figures import HeadlineFigures
from ccopf.inputs.rule_columns import COLUMNS
from ccopf.results.advice import DEPLOY, LEAVE, advice
from ccopf.results.changes import was_and_now
from ccopf.results.report import style
from ccopf.results.report.layout import is_mapped
from ccopf.results.report.plots import PLOTS, size_inches
from ccopf.results.report.selection import by_period, set_name, shown_setpoints, shows_miss, worst_nodes
from ccopf.results.result_json import ResultJson, Status
from ccopf.results.result_tables import ResultTables
from ccopf.results.supporting_text import LABELS, details
from ccopf.results.verdict import verdict
from ccopf.settings import GROUPS, ONLY_FOR_HOSTING, ONLY_FOR_SOLVING, Settings, names_a_file

_MOST_NODES = 10
_MOST_NAMES = 20
_NO_BEARING = {"jobs", "scheduler", "out", "report", "replay"}
"""The options that have no effect on any figure."""


def render(result: ResultTables, images: Mapping[str, str] | None = None) -> str:
    """The page. It holds no date, timing or folder, so the same study gives the same bytes.

    `images` may hold the `image` of each kind of plot, if those have been drawn elsewhere.
    """
    facts, setpoints = result.facts, shown_setpoints(result)
    schedule = "start" in setpoints and "kvar" in setpoints
    return filled(
        "page.html",
        facts=facts,
        settings=facts.settings,
        feeder=file_name(facts.settings.feeder),
        solved=facts.command == "solve",
        outcome=_outcome(facts),
        advice=advice(facts),
        reasons=verdict(facts)[1:],
        details=details(facts),
        judged=facts.judged,
        judged_on=set_name(result),
        runs=_runs(result),
        allowed=_allowances(facts),
        inverters=result.setpoints.index.nunique(),
        setpoints=setpoints,
        schedule={key: by_period(setpoints, key) for key in ("kvar", "at_limit")} if schedule else None,
        mode_columns=COLUMNS[facts.settings.mode],
        buses=len(result.buses),
        mapped=is_mapped(result.buses),
        unmapped=int(result.buses["x"].isna().sum()),
        nodes=len(result.nodes),
        worst=worst_nodes(result, _MOST_NODES),
        history=result.history,
        shows_miss=shows_miss(result),
        options=_options(facts),
        image=lambda kind: images[kind] if images else image(result, kind),
    )


def filled(template: str, **values: object) -> str:
    page = _environment().get_template(template).render(**values)
    # A file name that is not valid UTF-8 reaches Python with surrogates, which cannot be written out.
    return page.encode(errors="replace").decode()


def warm_up() -> None:
    """Do what the first page needs and later ones do not: compile the templates, and load the fonts."""
    environment = _environment()
    for name in environment.list_templates():
        environment.get_template(name)
    with style.LOCK:
        figure = style.figure()
        ax = figure.subplots()
        ax.plot([0, 1], "o-", label="a line")
        style.stamp(ax)
        style.legend(ax)
        style.png(figure)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ccopf.results.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "share": _share, "was_and_now": was_and_now}
    return environment


def _number(value: float | None, digits: int = 2) -> str:
    if value is None or not math.isfinite(value):
        return "–"
    return f"{value:z,.{digits}f}".replace("-", "−")


def _share(value: float | None, digits: int = 2) -> str:
    """In percent, without the sign."""
    return _number(None if value is None else 100 * value, digits)


def _outcome(facts: ResultJson) -> str:
    """The CSS classes that colour the verdict's banner."""
    if facts.doubts:
        return "not_held"
    if facts.status != Status.SOLVED:
        return facts.status
    if facts.out_of_sample is None:
        return "untested"
    if not facts.met_on_held_out_days:
        return "not_held"
    return "held" if advice(facts).kind in (DEPLOY, LEAVE) else "held doubtful"


def _allowances(facts: ResultJson) -> dict[str, float]:
    """The violation share that the study allows for each of the figures that it bounds."""
    settings = facts.settings
    allowed = dict.fromkeys(("q_lower", "q_upper"), settings.eps_q)
    if facts.standard:
        return allowed
    return allowed | dict.fromkeys(("v_joint",) if settings.joint else ("v_lower", "v_upper"), settings.eps_v)


def _runs(result: ResultTables) -> dict[str, HeadlineFigures]:
    """The rows of the comparison, by their labels. The baselines ran on the same samples as the first."""
    facts = result.facts
    ours = "Today's settings" if facts.step == "today" else "These settings"
    runs = {ours: facts.judged}
    for name, figures in facts.distinct_baselines.items():
        runs.setdefault(LABELS[name][0].upper() + LABELS[name][1:], figures)
    if facts.out_of_sample and facts.in_sample:
        # Its control operations are counted over other days, so they cannot be compared.
        in_sample = facts.in_sample.model_copy(update={"tap_operations": None})
        runs[f"{ours}, on the {set_name(result, 'in')}"] = in_sample
    return runs


def _options(facts: ResultJson) -> list[tuple[str, str, str | None]]:
    """The name, value and meaning of each option that bears on the figures."""
    solved = facts.command == "solve"
    hidden = {*_NO_BEARING, *ONLY_FOR_HOSTING}
    if not solved:
        hidden |= {*ONLY_FOR_SOLVING, "periods"}
    meanings = {} if solved else {"seed": "Fixes the place of added inverters."}
    rows = []
    for key in chain(*GROUPS.values()):
        value = getattr(facts.settings, key)
        if key in hidden or value is None or value in ([], ()):
            continue
        if names_a_file(key, value):
            value = file_name(value)
        elif isinstance(value, bool):
            value = "yes" if value else "no"
        elif isinstance(value, list):
            more = f" and {len(value) - _MOST_NAMES:,} more" if len(value) > _MOST_NAMES else ""
            value = ", ".join(value[:_MOST_NAMES]) + more
        rows.append((key, str(value), meanings.get(key, Settings.model_fields[key].description)))
    return rows


def file_name(path: str | Path) -> str:
    """The last part of a path, with either separator, since a result may come from Windows."""
    return PureWindowsPath(path).name


def image(result: ResultTables, kind: str) -> str:
    return drawn(partial(PLOTS[kind], result), size_inches(result, kind))


def drawn(plot: Callable[[Axes], object], inches: tuple[float, float]) -> str:
    """A plot as a PNG in a data URL. SVG grows with the feeder, and is not repeatable by default."""
    with style.LOCK:
        figure = style.figure(*inches)
        plot(figure.subplots())
        return "data:image/png;base64," + base64.b64encode(style.png(figure)).decode()
