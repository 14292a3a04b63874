"""What the figures are drawn from, and the marks that they share."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccopf.results.report import style
from ccopf.settings import Settings

LIMIT_LINE: dict[str, Any] = {"color": style.INK, "linestyle": "--", "linewidth": 1}
KIND_NAMES = {
    "v_lower": "lower voltage limit",
    "v_upper": "upper voltage limit",
    "q_lower": "lower kvar limit",
    "q_upper": "upper kvar limit",
}
SET_NAMES = {"in_sample": "in sample", "out_of_sample": "held-out days"}


@dataclass(frozen=True)
class FigureContent:
    """All that the figures show: the tables by name, the study's limits, and the feeder's branches."""

    tables: dict[str, pd.DataFrame]
    settings: Settings
    edges: list[tuple[str, str]]


def panels(figure: Figure, rows: int = 1, columns: int = 1, **options: Any) -> Any:
    """`figure.subplots`, in the reports' style."""
    axes = figure.subplots(rows, columns, **options)
    for ax in figure.axes:
        style.tidy(ax)
    return axes


def legend_below(figure: Figure, columns: int = 4) -> None:
    """One entry for each label in any panel."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        look: dict[str, Any] = {"loc": "outside lower center", "ncols": columns, "frameon": False}
        figure.legend(entries.values(), entries, **look)


def hours(ax: Axes) -> None:
    """Make the x axis the time of day."""
    ticks = range(0, 25, 6)
    ax.set_xticks(ticks, [f"{hour:02}:00" for hour in ticks])
    ax.set_xlim(0, 24)
