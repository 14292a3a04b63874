"""The plots of a result. Each draws on the axes given, or on new ones from pyplot, and returns them."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ccopf.results.capacities import Capacities
from ccopf.results.ladder import Ladder
from ccopf.results.report import style
from ccopf.results.report.curves import draw_curves, sharing_inverters
from ccopf.results.report.feeder import draw_feeder
from ccopf.results.report.selection import (
    MOST_SHOWN,
    by_period,
    node_limits,
    set_name,
    shown_setpoints,
    shows_miss,
    worst_nodes,
)
from ccopf.results.result_tables import ResultTables

Plot = Callable[[ResultTables, Axes | None], Axes]

_SIZES_INCHES = {
    "feeder": (9.0, 5.6),
    "voltages": (9.0, 4.4),
    "setpoints": (9.0, 4.2),
    "convergence": (9.0, 3.0),
    "mean_day": (9.0, 3.0),
}
"""For the plots that do not suit `style.SIZE_INCHES`."""
_MANY_CURVES_INCHES = (9.0, 6.2)

_VIOLATIONS = {
    "v_lower": ("lower voltage limit", "-"),
    "v_upper": ("upper voltage limit", "-"),
    "q_lower": ("inverter limit (absorbing)", "--"),
    "q_upper": ("inverter limit (injecting)", ":"),
}
"""The label and the line style of each kind."""
_MOST_PERIODS_NAMED = 8
_HOURS = {hour: f"{hour:02}:00" for hour in range(0, 25, 3)}
_LIMIT_LINE: dict[str, Any] = {"color": style.VERMILION, "linestyle": "--", "linewidth": 1.1}
Shown = TypeVar("Shown", ResultTables, Ladder, Capacities)


def size_inches(result: ResultTables, kind: str) -> tuple[float, float]:
    mode = "kvar" if result.facts.inverters_kept else result.facts.settings.mode
    if kind == "setpoints" and mode != "kvar" and len(sharing_inverters(result.setpoints, mode)) > 10:
        return _MANY_CURVES_INCHES
    return _SIZES_INCHES.get(kind, style.SIZE_INCHES)


def _voltages(result: ResultTables, ax: Axes) -> None:
    settings, total = result.facts.settings, len(result.nodes)
    nodes = result.nodes.loc[worst_nodes(result).index] if total > MOST_SHOWN else result.nodes
    sets = [name for name in ("in", "out") if f"{name}_mean_pu" in nodes]
    for i, name in enumerate(sets):
        x = np.arange(len(nodes)) + 0.36 * (i - (len(sets) - 1) / 2)
        least, low, mean, high, most = (
            nodes[f"{name}_{key}_pu"] for key in ("min", "low", "mean", "high", "max")
        )
        colour, label = style.SET_COLOURS[name], set_name(result, name)
        ax.vlines(x, least, most, color=colour, linewidth=0.8)
        ax.vlines(x, low, high, color=colour, linewidth=4, label=label)
        ax.plot(x, mean, "_", color=style.INK, markersize=4, label="mean" if name == sets[-1] else None)
    for limit_pu, label in zip(node_limits(result), ("limits", "_"), strict=True):
        own = limit_pu[nodes.index].to_numpy()
        ax.plot(
            np.arange(len(own) + 1) - 0.5,
            np.append(own, own[-1]),
            drawstyle="steps-post",
            label=label,
            **_LIMIT_LINE,
        )
    _name_columns(ax, nodes.index)
    ax.set_ylabel("Voltage (pu)")
    style.title(ax, f"Voltages{_among(len(nodes), total, 'worst', 'nodes')}")
    eps = 100 * settings.eps_v
    key = f"thick: {eps:g} % to {100 - eps:g} %\nthin: all samples"
    style.legend(ax, title=key, title_fontsize=9, alignment="left")


def _setpoints(result: ResultTables, ax: Axes) -> None:
    if result.facts.inverters_kept:
        _say(ax, "The inverters keep the settings that they have today.")
        ax.set_axis_off()
        return
    if result.facts.settings.mode != "kvar":
        draw_curves(result, ax)
        return
    table = shown_setpoints(result)
    among = _among(table.index.nunique(), result.setpoints.index.nunique(), "busiest", "inverters")
    style.title(ax, f"Setpoints{among}")
    if "start" in table:
        _schedule(by_period(table, "kvar"), ax)
        return
    x, low, high = np.arange(len(table)), table["limit_low_kvar"], table["limit_high_kvar"]
    ax.use_sticky_edges = False
    ax.bar(x, high - low, 0.8, low, color=style.PALE, label="range at mean PV")
    ax.bar(x, table["kvar"], 0.5, color=style.BLUE, label="setpoint")
    ax.plot(x, table["delivered_kvar"], "D", color=style.ORANGE, markersize=4, label="mean delivered")
    ax.axhline(0, color=style.INK, linewidth=0.7)
    _name_columns(ax, table.index)
    ax.set_ylabel("kvar (positive injects)")
    style.legend(ax)


def _schedule(kvar: pd.DataFrame, ax: Axes) -> None:
    hours = pd.to_timedelta(kvar.columns + ":00") / pd.Timedelta(hours=1)
    # The last period runs past midnight, until the first begins.
    values = kvar.to_numpy().T[[-1, *range(len(hours))]]
    most = np.abs(values).max() or 1.0
    mesh = ax.pcolormesh(
        np.arange(len(kvar) + 1) - 0.5, [0, *hours, 24], values, cmap="RdBu", vmin=-most, vmax=most
    )
    ax.figure.colorbar(mesh, ax=ax, label="kvar (positive injects)", pad=0.02)
    _name_columns(ax, kvar.index)
    ax.set_yticks(list(_HOURS), list(_HOURS.values()))
    ax.set(ylim=(24, 0), ylabel="Time of day")
    ax.grid(visible=False)


def _time_of_day(result: ResultTables, ax: Axes) -> None:
    table = result.time_of_day
    for kind, (label, line) in _VIOLATIONS.items():
        if (share := 100 * table[f"{kind}_any"]).any():
            colour = style.KIND_COLOURS[kind]
            ax.plot(table.index, share, line, marker=".", markersize=3, color=colour, label=label)
    if ax.get_legend_handles_labels()[0]:
        style.legend(ax)
    else:
        _say(ax, "No limit was broken at any time of day.")
        ax.set_ylim(0, 100)
    ax.set_xticks(list(_HOURS), list(_HOURS.values()))
    ax.set(xlim=(0, 24), xlabel="Time of day", ylabel="Samples with a violation (%)")
    style.title(ax, f"Violations, {set_name(result)}")


def _convergence(result: ResultTables, ax: Axes) -> None:
    history, settings = result.history, result.facts.settings
    style.title(ax, "Convergence")
    if history.empty:
        _say(ax, "These setpoints were given, so there are no iterations.")
        ax.set_axis_off()
        return
    by_miss = shows_miss(result)
    history = history.assign(shown=history["miss_pu"] if by_miss else 100 * history["risk"])
    periods = history.groupby("start")
    colours = colormaps["viridis"](np.linspace(0.25 if len(periods) == 1 else 0, 0.85, len(periods)))
    for (start, rows), colour in zip(periods, colours, strict=True):
        if len(periods) == 1:
            label = "iterations"
        else:
            label = f"from {start}" if len(periods) <= _MOST_PERIODS_NAMED else "_"
        ax.plot(rows["iteration"], rows["shown"], "o-", color=colour, markersize=4, label=label)
    chosen = history[history["chosen"]]
    ring: dict[str, Any] = {"color": style.INK, "markersize": 11, "markerfacecolor": "none"}
    ax.plot(chosen["iteration"], chosen["shown"], "o", label="chosen", clip_on=False, **ring)
    ax.update_datalim([(1, 0)])
    ax.autoscale_view()
    if by_miss:
        ax.set_ylabel("Worst limit missed by (pu)")
    else:
        ax.axhline(100 * settings.eps_v, label=f"allowed, ε = {100 * settings.eps_v:g} %", **_LIMIT_LINE)
        ax.set_ylabel("Voltage risk (%)" if settings.confidence is None else "Bound on voltage risk (%)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlim=(0.5, history["iteration"].max() + 0.5), ylim=(0, None), xlabel="Iteration")
    style.legend(ax)


def plot_tradeoff(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Held-out unbalance against ε, from the table of `Study.tradeoff`.

    A point meets the limits if the table's `held` column says so or, without that column, if neither voltage
    limit was broken more often than ε. Each point is marked with the worst voltage limit's violation share.
    """
    ax, table = ax or _new_axes(style.SIZE_INCHES), table.sort_index()
    eps, vuf = 100 * table.index.to_numpy(float), table["vuf_total_pct"].to_numpy(float)
    risk = table[["v_lower", "v_upper"]].max(axis=1).to_numpy(float)
    solved = (table["status"] == "solved").to_numpy()
    held = table["held"].to_numpy(bool) if "held" in table else risk <= table.index.to_numpy(float)
    style.tidy(ax)
    ax.plot(eps, np.where(solved, vuf, np.nan), color=style.GREY, linewidth=1)
    groups = {
        "limits met": (solved & held, "o", style.BLUE),
        "limits broken": (solved & ~held, "^", style.VERMILION),
    }
    for status in table["status"][~solved].unique():
        marker = "X" if status == "infeasible" else "P"
        groups[status.replace("_", " ")] = ((table["status"] == status).to_numpy(), marker, style.GREY)
    for label, (rows, marker, colour) in groups.items():
        if rows.any():
            ax.plot(eps[rows], vuf[rows], marker, color=colour, markersize=8, label=label)
    for x, y, share, status in zip(eps, vuf, risk, table["status"], strict=True):
        if np.isfinite(y):
            ax.annotate(f"{100 * share:.1f} %", (x, y), (5, 7), textcoords="offset points", fontsize=8.5)
        else:
            note = f"{status.replace('_', ' ')}: no VUF"
            ax.text(x, 0.02, note, transform=ax.get_xaxis_transform(), rotation=90, ha="center")
    ax.set_xscale("log")
    ax.margins(y=0.15)
    ax.set_xlim(eps[0] / 1.4, eps[-1] * 1.4)
    ax.set_xticks(eps, [f"{value:g}" for value in eps])
    ax.minorticks_off()
    ax.set(xlabel="Share of the time allowed beyond a limit, ε (%)", ylabel="Total VUF (%)")
    style.title(ax, "Unbalance against ε, held-out days")
    style.legend(
        ax, title="labels: how often the\nworst limit was broken", title_fontsize=9, alignment="left"
    )
    if table["synthetic"].any():
        style.stamp(ax)
    return ax


def _mean_day(result: ResultTables, ax: Axes) -> None:
    style.title(ax, "The mean day of the profiles")
    if not (day := result.facts.profiles.mean_day):
        return _say(ax, "This result did not store its profiles.")
    hours = np.array(day["hour"])
    # An hour with no sample breaks the line.
    breaks = np.flatnonzero(np.diff(hours) > 1.5 * np.diff(hours).min(initial=24)) + 1
    for key, label, colour in (("load_kw", "load", style.BLUE), ("pv_kw", "PV", style.ORANGE)):
        ax.plot(
            np.insert(hours, breaks, np.nan), np.insert(day[key], breaks, np.nan), color=colour, label=label
        )
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    ax.set(xlim=(0, 24), xticks=range(0, 25, 3), xlabel="Hour of the day", ylabel="Total (kW)")
    style.legend(ax)


def _new_axes(size: tuple[float, float]) -> Axes:
    """From pyplot, so that a notebook shows them."""
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def _among(shown: int, total: int, which: str, things: str) -> str:
    return f": the {shown} {which} of {total:,} {things}" if shown < total else ""


def _name_columns(ax: Axes, names: pd.Index) -> None:
    labels = [style.safe(name, 20) for name in names]
    fit = len(labels) * (max(map(len, labels)) + 1) <= 80
    ax.set_xticks(range(len(labels)), labels, rotation=0 if fit else 90, fontsize=8.5)
    ax.set_xlim(-0.7, len(labels) - 0.3)


def _say(ax: Axes, sentence: str) -> None:
    ax.text(0.5, 0.5, sentence, transform=ax.transAxes, ha="center", va="center")


def as_plot(
    draw: Callable[[Shown, Axes], None], inches: Callable[[Shown], tuple[float, float]]
) -> Callable[[Shown, Axes | None], Axes]:
    """A drawing in our style, on new axes unless it is given some, and stamped if its data are synthetic."""

    def plot(shown: Shown, ax: Axes | None = None) -> Axes:
        ax = ax or _new_axes(inches(shown))
        style.tidy(ax)
        draw(shown, ax)
        if shown.synthetic:
            style.stamp(ax)
        return ax

    return plot


_DRAWINGS = {
    "voltages": _voltages,
    "setpoints": _setpoints,
    "feeder": draw_feeder,
    "time_of_day": _time_of_day,
    "convergence": _convergence,
    "mean_day": _mean_day,
}
PLOTS: dict[str, Plot] = {
    kind: as_plot(draw, partial(size_inches, kind=kind)) for kind, draw in _DRAWINGS.items()
}
