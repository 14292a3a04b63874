"""Case studies II and III: single solves, node by node and hour by hour."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccopf.jobs.paper.figures.common import (
    KIND_NAMES,
    LIMIT_LINE,
    SET_NAMES,
    FigureContent,
    hours,
    legend_below,
    panels,
)
from ccopf.jobs.paper.replication import FAILED
from ccopf.results.report import style
from ccopf.results.report.selection import MOST_SHOWN

_LOOKS = ((style.BLUE, "o", "-"), (style.ORANGE, "x", "--"))


def margins(figure: Figure, content: FigureContent, study: str) -> None:
    """The operating points of two solves, between their tightened limits."""
    settings, (upper, lower) = content.settings, panels(figure, 2, 1)
    nodes, inverters = (content.tables[f"{study}_{name}_margins"] for name in ("voltage", "inverter"))

    room = np.fmin(nodes["nominal_pu"] - nodes["bound_low_pu"], nodes["bound_high_pu"] - nodes["nominal_pu"])
    shown = _columns(upper, nodes["node"], -room, "Voltages at the mean load and PV", "nearest a bound")
    _between_bounds(upper, nodes, "node", shown, ["nominal_pu", "bound_low_pu", "bound_high_pu"])
    upper.hlines([settings.v_min, settings.v_max], -0.5, len(shown) - 0.5, label="limit", **LIMIT_LINE)
    upper.set_ylabel("pu")

    shown = _columns(lower, inverters["inverter"], inverters["kvar"].abs(), "Setpoints", "largest")
    _between_bounds(lower, inverters, "inverter", shown, ["kvar", "bound_low_kvar", "bound_high_kvar"])
    for key in ("limit_low_kvar", "limit_high_kvar"):
        _steps(lower, inverters.groupby("inverter")[key].first().reindex(shown), **LIMIT_LINE)
    lower.set_ylabel("kvar (positive injects)")
    legend_below(figure, 3)


def boxes(figure: Figure, content: FigureContent, study: str, case: str) -> None:
    """Box plots of one solve's voltages and inverter loading, in sample and on the held-out days."""
    table, settings = content.tables[f"{study}_boxes"].query("case == @case"), content.settings
    if not _has_figures(figure, table):
        return
    axes = panels(figure, 2, 2, sharey="col", width_ratios=(1.7, 1))
    quantities = (
        ("voltage_pu", "Voltage", "pu", (settings.v_min, settings.v_max)),
        ("apparent_power_pct", "Apparent power", "% of rating", (100,)),
    )
    for column, (quantity, title, unit, limits) in zip(axes.T, quantities, strict=True):
        rows = table[table["quantity"] == quantity]
        excess = rows["max"] - limits[-1]
        if quantity == "voltage_pu":
            excess = np.fmax(excess, limits[0] - rows["min"])
        for ax, (name, label) in zip(column, SET_NAMES.items(), strict=True):
            most = MOST_SHOWN if quantity == "voltage_pu" else MOST_SHOWN // 2
            shown = _columns(ax, rows["name"], excess, f"{title}, {label}", "worst", most)
            box, x = rows[rows["set"] == name].set_index("name").loc[shown], np.arange(len(shown))
            ax.vlines(x, box["min"], box["max"], color=style.GREY, linewidth=0.8, label="all samples")
            ax.vlines(x, box["p05"], box["p95"], color=style.BLUE, linewidth=2, label="5 % to 95 %")
            look = {"color": style.SKY, "edgecolor": style.BLUE, "linewidth": 0.6, "zorder": 2}
            ax.bar(x, box["p75"] - box["p25"], 0.7, box["p25"], label="quartiles", **look)
            ax.hlines(box["median"], x - 0.35, x + 0.35, color=style.INK, linewidth=1, label="median")
            ax.hlines(
                limits, -0.5, len(shown) - 0.5, label="limit", **LIMIT_LINE | {"color": style.VERMILION}
            )
            ax.use_sticky_edges = False
            ax.set_ylabel(unit)
    legend_below(figure, 5)


def time_of_day(figure: Figure, content: FigureContent, case: str) -> None:
    table = content.tables["case2_time_of_day"].query("case == @case")
    if not _has_figures(figure, table):
        return
    axes = panels(figure, 2, 2, sharex=True)
    for kind, label in KIND_NAMES.items():
        (share, size), unit = (axes[:, 0], "pu") if kind.startswith("v") else (axes[:, 1], "kvar")
        look = {"color": style.KIND_COLOURS[kind], "linestyle": "-" if "lower" in kind else "--"}
        share.plot(table["hour"], 100 * table[f"{kind}_each"], label=label, **look)
        size.plot(table["hour"], table[f"{kind}_largest_{unit}"], **look)
        size.set_ylabel(f"Largest violation ({unit})")
    for ax, title, things in zip(axes[0], ("Voltage", "Inverter"), ("Nodes", "Inverters"), strict=True):
        ax.set_title(f"{title} limits", loc="left")
        ax.set_ylabel(f"{things} in violation (%)")
    for ax in axes.flat:
        hours(ax)
        ax.set_ylim(bottom=0)
    legend_below(figure)


def _has_figures(figure: Figure, table: pd.DataFrame) -> bool:
    """Put an unsolved case's status in the figure's title, and say whether there is anything to draw."""
    status = table["status"].iat[0]
    figure.suptitle(_with_status(figure.get_suptitle(), status), x=0.005, ha="left", fontweight="bold")
    if status == FAILED:
        figure.text(0.5, 0.5, "The solver failed, so there are no setpoints to show.", ha="center")
    return bool(status != FAILED)


def _with_status(label: str, status: str) -> str:
    return label if status == "solved" else f"{label} ({status.replace('_', ' ').upper()})"


def _columns(
    ax: Axes, names: pd.Series, badness: pd.Series, title: str, which: str, most: int = MOST_SHOWN
) -> pd.Index:
    """Label the x axis with the worst `names`, at `most` so many, in the feeder's order. Return them."""
    worst = badness.groupby(names, sort=False).max()
    shown = worst.index[np.sort(np.argsort(-worst.to_numpy(), kind="stable")[:most])]
    ax.set_xticks(range(len(shown)), [style.safe(name, 16) for name in shown], rotation=90, fontsize=8)
    ax.set_xlim(-0.7, len(shown) - 0.3)
    among = f": {len(shown)} {which} of {len(worst):,}" if len(shown) < len(worst) else ""
    ax.set_title(title + among, loc="left", fontsize=10)
    return shown


def _between_bounds(ax: Axes, table: pd.DataFrame, key: str, shown: pd.Index, columns: list[str]) -> None:
    """Draw each case's values between its bounds. `columns` names the value and the two bounds."""
    cases = table.groupby(["case", "status"], sort=False)
    for ((case, status), rows), (colour, marker, line) in zip(cases, _LOOKS, strict=True):
        value, low, high = (rows.set_index(key)[column].reindex(shown) for column in columns)
        name = case.replace("eps_q", "$ε_q$ =")
        label = _with_status(name, status)
        ax.plot(range(len(shown)), value, marker, color=colour, markersize=5.5, zorder=3, label=label)
        _steps(ax, low, color=colour, linestyle=line, label=f"tightened limits, {name}")
        _steps(ax, high, color=colour, linestyle=line)


def _steps(ax: Axes, values: pd.Series, **look: Any) -> None:
    """Draw each value as a level line over its position on the x axis."""
    ends = np.arange(len(values))[:, None] + [-0.5, 0.5]
    ax.plot(ends.ravel(), values.to_numpy().repeat(2), **look)
