"""Case study I: mean and range over the replications of each method, sampling and size."""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccopf.jobs.paper.cases import EPS_Q, METHODS, SAMPLINGS, SIZES_IN_DAYS
from ccopf.jobs.paper.figures.common import KIND_NAMES, LIMIT_LINE, FigureContent, legend_below, panels
from ccopf.jobs.paper.tables import SETS, STATUSES
from ccopf.results.report import style

_SAMPLING_NAMES = {"days": "full days", "random": "random samples"}
_METHOD_COLOURS = {"quantile": style.BLUE, "tuning": style.ORANGE}


def violations(figure: Figure, content: FigureContent, prefix: str) -> None:
    """The worst constraint of each kind, in sample (`prefix` "in") or on the held-out days ("out")."""
    axes, eps_v = panels(figure, 2, 2, sharey=True), content.settings.eps_v
    for ax, (method, sampling) in zip(axes.flat, product(METHODS, SAMPLINGS), strict=True):
        summary = _rows(content.tables[f"case1_{SETS[prefix]}"], method, sampling)
        runs = _rows(content.tables["case1_replications"], method, sampling)
        for i, (kind, label) in enumerate(KIND_NAMES.items()):
            _ranges(ax, summary, runs, f"{prefix}_{kind}", 0.17 * (i - 1.5), style.KIND_COLOURS[kind], label)
        ax.axhline(EPS_Q, label="ε" if eps_v == EPS_Q else "ε of the kvar limits", **LIMIT_LINE)
        if eps_v != EPS_Q:
            ax.axhline(eps_v, label="ε of the voltage limits", **LIMIT_LINE | {"linestyle": ":"})
        _name_sizes(ax, summary, sampling)
        ax.set_title(f"{method.capitalize()} method, {_SAMPLING_NAMES[sampling]}", loc="left")
    top = 1.05 * axes[0, 0].get_ylim()[1]
    axes[0, 0].set_ylim(-0.03 * top, top)
    figure.supylabel("Worst violation probability", fontsize="medium")
    legend_below(figure, 3)


def vuf(figure: Figure, content: FigureContent, column: str, label: str) -> None:
    axes = panels(figure, 1, 2, sharey=True)
    for ax, sampling in zip(axes, SAMPLINGS, strict=True):
        for i, (method, colour) in enumerate(_METHOD_COLOURS.items()):
            summary = _rows(content.tables["case1_vuf"], method, sampling)
            runs = _rows(content.tables["case1_replications"], method, sampling)
            _ranges(ax, summary, runs, column, 0.24 * (i - 0.5), colour, f"{method} method")
        _name_sizes(ax, content.tables["case1_vuf"].query("sampling == @sampling"), sampling)
        ax.set_title(_SAMPLING_NAMES[sampling].capitalize(), loc="left")
    axes[0].set_ylabel(label)
    legend_below(figure)


def _rows(table: pd.DataFrame, method: str, sampling: str) -> pd.DataFrame:
    return table[(table["method"] == method) & (table["sampling"] == sampling)]


def _ranges(
    ax: Axes, summary: pd.DataFrame, runs: pd.DataFrame, column: str, shift: float, colour: str, label: str
) -> None:
    """Draw one column's mean and range at each size, and a cross for each replication that was not solved."""
    x = np.arange(len(summary)) + shift
    ax.vlines(x, summary[f"{column}_min"], summary[f"{column}_max"], color=colour, linewidth=2)
    ax.plot(x, summary[f"{column}_mean"], "s", color=colour, markersize=7, label=label)
    unsolved = runs[(runs["status"] != "solved") & runs[column].notna()]
    if len(unsolved):
        x = unsolved["days"].map(SIZES_IN_DAYS.index) + shift
        ax.plot(x, unsolved[column], "x", color=style.INK, markersize=5, zorder=3, label="not solved")


def _name_sizes(ax: Axes, summary: pd.DataFrame, sampling: str) -> None:
    """Label each sample size with how many of its replications were not solved, and why."""
    labels = []
    for (days, samples), rows in summary.groupby(["days", "samples"]):
        size = f"{samples:,}"
        if sampling == "days":
            size = "1 day" if days == 1 else f"{days} days"
        counts = rows[list(STATUSES[1:])].sum()
        labels.append("\n".join([size, *(f"{n} {key.replace('_', ' ')}" for key, n in counts.items() if n)]))
    ax.set_xticks(range(len(labels)), labels, fontsize=9)
    ax.set_xlim(-0.5, len(labels) - 0.5)
