"""The plots of a plan: its ladder, and the feeder with the changes marked."""

from functools import partial
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from ccopf.results.changes import counted
from ccopf.results.ladder import Ladder
from ccopf.results.report import style
from ccopf.results.report.feeder import MOVE_MARK, draw_wiring, key, name_buses
from ccopf.results.report.ladder_plot import draw_ladder
from ccopf.results.report.layout import is_mapped
from ccopf.results.report.plots import as_plot

_MARKS = {
    "phase move": (*MOVE_MARK, 220),
    "regulator setting": ("D", style.VERMILION, 130),
    "tap": ("P", style.PURPLE, 190),
    "inverter setting": ("o", style.BLUE, 0),
}
"""The marker, colour and area of each kind of change. An inverter's area goes by the size of the feeder."""


def plan_size_inches(ladder: Ladder, kind: str) -> tuple[float, float]:
    return (9.0, 1.2 + 0.62 * len(ladder.results)) if kind == "ladder" else (9.0, 5.6)


def _changes(ladder: Ladder, ax: Axes) -> None:
    step = ladder.shown
    result, work = ladder.results[step], ladder.work_list(step)
    at, area = draw_wiring(result, ax)
    work = work.assign(bus=[spec.partition(".")[0] for spec in work["bus"]])
    work, keys = work[work["bus"].isin(at.index)], [key("source", "s", style.INK)]
    for kind, (marker, colour, size) in _MARKS.items():
        if len(own := work[work["kind"] == kind]):
            here = at.loc[own["bus"]]
            ax.scatter(
                here["x"], here["y"], size or 1.5 * area, colour, marker=marker, zorder=9 if size else 3
            )
            keys.append(key(counted(len(own), kind), marker, colour))
    broken = ladder.facts["today"].broken_in(ladder.facts["today"].judged)
    worst = at.index.intersection([row.where.partition(".")[0] for row in broken])
    if len(worst):
        ring: dict[str, Any] = {"facecolors": "none", "edgecolors": style.ORANGE, "linewidths": 2}
        ax.scatter(at.loc[worst, "x"], at.loc[worst, "y"], 260, zorder=4, **ring)
        keys.append(key("worst place today", "o", style.ORANGE, markerfacecolor="none", markeredgewidth=2))
    on_the_grid = work["kind"] != "inverter setting"
    named = pd.Index([*work["bus"][on_the_grid], *worst, *work["bus"][~on_the_grid]]).unique()
    name_buses(ax, at, named, is_mapped(result.buses))
    title = f"The changes of the {step} step" if len(work) else "The feeder, with no change"
    style.title(ax, title if is_mapped(result.buses) else f"{title} (schematic)")
    style.legend(ax, handles=keys)


PLAN_PLOTS = {
    kind: as_plot(draw, partial(plan_size_inches, kind=kind))
    for kind, draw in {"ladder": draw_ladder, "changes": _changes}.items()
}
