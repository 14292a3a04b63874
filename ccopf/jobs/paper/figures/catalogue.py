"""Every figure: its title, its size and what draws it."""

import io
from collections.abc import Callable, Iterator
from functools import partial

from matplotlib.figure import Figure

from ccopf.jobs.paper.cases import CAPPED, EPS_Q, METHODS
from ccopf.jobs.paper.figures import data, sampling, solutions
from ccopf.jobs.paper.figures.common import FigureContent
from ccopf.results.report import style

FORMATS = ("png", "pdf")

_DPI = 120
_STRIP, _GRID, _WIDE = (9.0, 4.0), (9.0, 6.2), (10.5, 6.8)

FIGURES: dict[str, tuple[str, tuple[float, float], Callable[[Figure, FigureContent], None]]] = {
    "data_day": ("One held-out day of PV and load", _STRIP, data.day),
    "data_feeder": ("The feeder, with its inverters", _GRID, data.feeder),
    "data_capping": ("Reactive power with and without capping", _STRIP, data.capping),
    "data_kvar_limit": ("An inverter's kvar limit, and its margin", _STRIP, data.kvar_limit),
    "case1_in_sample": ("Violations in sample", _GRID, partial(sampling.violations, prefix="in")),
    "case1_out_of_sample": (
        "Violations on the held-out days",
        _GRID,
        partial(sampling.violations, prefix="out"),
    ),
    "case1_vuf_in_sample": (
        "Unbalance in sample",
        _STRIP,
        partial(sampling.vuf, column="in_vuf_total_pct", label="Total VUF (%)"),
    ),
    "case1_vuf_out_of_sample": (
        "Unbalance on the held-out days, normalised",
        _STRIP,
        partial(sampling.vuf, column="vuf_change_pct", label="Change from in-sample VUF (%)"),
    ),
    "case2_margins": (
        "Margins and setpoints of both methods",
        _WIDE,
        partial(solutions.margins, study="case2"),
    ),
    **{
        f"case2_boxes_{method}": (
            f"Voltage and apparent power, {method} method, no capping",
            _WIDE,
            partial(solutions.boxes, study="case2", case=method),
        )
        for method in METHODS
    },
    **{
        f"case2_time_of_day_{method}": (
            f"Held-out violations by time of day, {method} method",
            _GRID,
            partial(solutions.time_of_day, case=method),
        )
        for method in METHODS
    },
    "case3_boxes": (
        f"Voltage and apparent power, quantile method, capping at $ε_q$ = {EPS_Q:g}",
        _WIDE,
        partial(solutions.boxes, study="case3", case=next(iter(CAPPED))),
    ),
    "case3_margins": ("Margins and setpoints with capping", _WIDE, partial(solutions.margins, study="case3")),
}


def draw(name: str, content: FigureContent, synthetic: bool) -> Figure:
    title, size, drawing = FIGURES[name]
    with style.LOCK:
        figure = style.figure(*size)
        figure.suptitle(title, x=0.005, ha="left", fontweight="bold")
        drawing(figure, content)
        if synthetic:
            style.stamp(figure)
    return figure


def figure_files(content: FigureContent, synthetic: bool) -> Iterator[tuple[str, bytes]]:
    """The name and content of each figure's PNG and PDF file."""
    for name in FIGURES:
        figure, pdf = draw(name, content, synthetic), io.BytesIO()
        yield f"{name}.png", style.png(figure, _DPI)
        with style.LOCK:
            figure.set_layout_engine("none")  # it is laid out already, and that is half the work
            figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        yield f"{name}.pdf", pdf.getvalue()
