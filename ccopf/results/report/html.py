"""A result as one HTML page, which runs no script and loads nothing. The words are in templates/."""

import base64
import math
from functools import cache
from pathlib import PureWindowsPath
from typing import TYPE_CHECKING, Any

import jinja2

from ccopf.results.report import style
from ccopf.results.report.layout import is_mapped
from ccopf.results.report.plots import PLOTS, SIZES_INCHES
from ccopf.results.report.selection import by_period, judged_set, set_name, shown_setpoints, worst_nodes
from ccopf.results.verdict import LABELS, allowances, broken, verdict
from ccopf.settings import PATH_KEYS, Settings

if TYPE_CHECKING:
    from ccopf.results.result import Result

_MOST_NODES = 10
_MOST_NAMES = 20
_NO_BEARING = {"jobs", "scheduler", "out", "report", "replay"}
_ONLY_FOR_SOLVING = {"method", "confidence", "horizon_days", "periods", "test_days", "sampling", "samples"}


def render(result: "Result") -> str:
    """The page. It holds no date, timing or folder, so the same study gives the same bytes."""
    details, setpoints = result.details, shown_setpoints(result)
    schedule = "start" in setpoints
    page = _template().render(
        details=details,
        settings=details["settings"],
        feeder=_file_name(details["settings"]["feeder"]),
        solved=details["command"] == "solve",
        outcome=_outcome(details),
        sentences=verdict(details),
        judged=details["out_of_sample"] or details["in_sample"],
        judged_on=set_name(result),
        runs=_runs(result),
        allowed=allowances(details["settings"]),
        inverters=result.setpoints.index.nunique(),
        setpoints=setpoints,
        schedule={key: by_period(setpoints, key) for key in ("kvar", "at_limit")} if schedule else None,
        buses=len(result.buses),
        mapped=is_mapped(result.buses),
        unmapped=int(result.buses["x"].isna().sum()),
        nodes=len(result.nodes),
        worst=worst_nodes(result, _MOST_NODES),
        history=result.history,
        options=_options(details),
        image=lambda kind: _image(result, kind),
    )
    # A file name that is not valid UTF-8 reaches Python with surrogates, which cannot be written out.
    return page.encode(errors="replace").decode()


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ccopf.results.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "share": _share}
    return environment.get_template("page.html")


def _number(value: float | None, digits: int = 2) -> str:
    if value is None or not math.isfinite(value):
        return "–"
    return f"{value:z,.{digits}f}".replace("-", "−")


def _share(value: float | None, digits: int = 2) -> str:
    """In percent, without the sign."""
    return _number(None if value is None else 100 * value, digits)


def _outcome(details: dict[str, Any]) -> str:
    if details["status"] != "solved":
        return details["status"]
    if details["out_of_sample"] is None:
        return "untested"
    return "not_held" if broken(details) else "held"


def _runs(result: "Result") -> list[dict[str, Any]]:
    """The rows of the comparison. The baselines ran on the same samples as the first."""
    details, judged = result.details, judged_set(result)
    ours = {"out": details["out_of_sample"], "in": details["in_sample"]}
    runs = {"These setpoints": ours[judged]}
    for name, figures in details["baselines"].items():
        runs[LABELS[name][0].upper() + LABELS[name][1:]] = figures
    if judged == "out" and ours["in"]:
        runs[f"These setpoints, on the {set_name(result, 'in')}"] = ours["in"] | {"tap_operations": None}
    return [{"label": label, **figures} for label, figures in runs.items()]


def _options(details: dict[str, Any]) -> list[tuple[str, str, str | None]]:
    """The name, value and meaning of each option that bears on the figures."""
    solved = details["command"] == "solve"
    hidden = _NO_BEARING if solved else _NO_BEARING | _ONLY_FOR_SOLVING
    meanings = {} if solved else {"seed": "Fixes the place of added inverters."}
    rows = []
    for key, field in Settings.model_fields.items():
        value = details["settings"].get(key)
        if key in hidden or value is None or value == []:
            continue
        if key in PATH_KEYS:
            value = _file_name(value)
        elif isinstance(value, bool):
            value = "yes" if value else "no"
        elif isinstance(value, list):
            more = f" and {len(value) - _MOST_NAMES:,} more" if len(value) > _MOST_NAMES else ""
            value = ", ".join(value[:_MOST_NAMES]) + more
        rows.append((key, str(value), meanings.get(key, field.description)))
    return rows


def _file_name(path: str) -> str:
    """A result may come from another system, and Windows paths take either separator."""
    return PureWindowsPath(path).name


def _image(result: "Result", kind: str) -> str:
    """PNG, since matplotlib's SVG is repeatable only through a global setting, and grows with the feeder."""
    with style.LOCK:
        figure = style.figure(*SIZES_INCHES.get(kind, style.SIZE_INCHES))
        PLOTS[kind](result, figure.subplots())
        return "data:image/png;base64," + base64.b64encode(style.png(figure)).decode()
