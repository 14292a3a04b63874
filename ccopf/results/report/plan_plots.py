"""The plots of a plan: its ladder, and the feeder with the changes marked."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from ccopf.results.changes import counted
from ccopf.results.compliance import percent
from ccopf.results.ladder import BUT_FOR_OVERLOADS, HELD, NO_MARGIN, Ladder, mark
from ccopf.results.report import style
from ccopf.results.report.feeder import MOVE_MARK, draw_wiring, key, name_buses
from ccopf.results.report.layout import is_mapped
from ccopf.results.report.plots import as_plot

_MARKS = {
    "phase move": (*MOVE_MARK, 220),
    "regulator setting": ("D", style.VERMILION, 130),
    "tap": ("P", style.PURPLE, 190),
    "inverter setting": ("o", style.BLUE, 0),
}
"""The marker, colour and area of each kind of change. An inverter's area goes by the size of the feeder."""
_STANDINGS = {HELD: style.GREEN, BUT_FOR_OVERLOADS: style.BLUE, NO_MARGIN: style.ORANGE}


def plan_size_inches(ladder: Ladder, kind: str) -> tuple[float, float]:
    return (9.0, 1.3 + 0.55 * len(ladder.results)) if kind == "ladder" else (9.0, 5.6)


def _ladder(ladder: Ladder, ax: Axes) -> None:
    table = ladder.table
    colours = [_STANDINGS.get(standing, style.VERMILION) for standing in table["standing"]]
    rows, worst = np.arange(len(table)), table["vuf_worst_pct"].astype(float).fillna(0)
    ax.barh(rows, worst, 0.6, color=colours)
    for row, vuf, (_, step) in zip(rows, worst, table.iterrows(), strict=True):
        words = [f"{vuf:.2f} %", *([counted(step["changes"], "change")] if step["changes"] else [])]
        if step["share_broken"]:
            words.append(f"broken {percent(step['share_broken'])} of the time")
        label = f"{', '.join(words)}  {mark(step['recommended'], step['holds'])}"
        weight = "bold" if step["recommended"] else "normal"
        ax.annotate(
            label, (vuf, row), (6, 0), textcoords="offset points", va="center", fontsize=9, weight=weight
        )
    ax.set_yticks(rows, [step if step == "today" else f"+ {step}" for step in table.index])
    ax.set(xlim=(0, 2.1 * worst.max() or 1), ylim=(len(table) - 0.4, -0.6))
    ax.set_xlabel("Mean unbalance (VUF) at the worst bus, %")
    ax.grid(axis="y", visible=False)
    style.title(ax, "What each step buys")
    keys = dict(zip(table["standing"], colours, strict=True))
    handles = [Patch(color=colour, label=standing) for standing, colour in keys.items()]
    style.legend(ax, handles=handles, title="The limits are", title_fontsize=9, alignment="left")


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
    for kind, draw in {"ladder": _ladder, "changes": _changes}.items()
}
