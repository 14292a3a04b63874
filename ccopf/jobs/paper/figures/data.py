"""The figures that describe the data and the inverter's limit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ccopf.jobs.paper.cases import EPS_Q
from ccopf.jobs.paper.figures.common import LIMIT_LINE, FigureContent, hours, legend_below, panels
from ccopf.results.report import style
from ccopf.results.report.layout import positions

_MOST_BUSES_NAMED = 30
_MOST_INVERTERS_NAMED = 3


def day(figure: Figure, content: FigureContent) -> None:
    table = content.tables["data_day"]
    hour = table["time"].dt.hour + table["time"].dt.minute / 60
    kinds = (("pv", "PV", "inverters", style.ORANGE), ("load", "Load", "loads", style.BLUE))
    for ax, (kind, title, devices, colour) in zip(panels(figure, 1, 2), kinds, strict=True):
        kw = table.filter(regex=f"^{kind}_kw_")
        if not kw.empty:
            ax.plot(hour, kw, color=colour, alpha=0.35, linewidth=0.6)
            ax.plot(hour, kw.mean(axis=1), color=style.INK, linewidth=1.3, label="their mean")
        ax.set_title(f"{title}: {kw.shape[1]} {devices}", loc="left")
        ax.set_ylabel("kW")
        hours(ax)
    legend_below(figure)


def feeder(figure: Figure, content: FigureContent) -> None:
    buses, ax = content.tables["data_feeder"].set_index("bus"), figure.subplots()
    at = positions(buses, pd.DataFrame(content.edges, columns=["bus1", "bus2"]))
    few = len(buses) <= _MOST_BUSES_NAMED
    wires = at.loc[np.ravel(content.edges)].to_numpy().reshape(-1, 2, 2)
    ax.add_collection(
        LineCollection(list(wires), colors=style.GREY, linewidths=1.5 if few else 0.6, zorder=1)
    )
    area = float(np.clip(2000 / len(at) ** 0.65, 6, 50))
    for label, rows, size, colour, marker in (
        ("bus", buses.index if few else [], 0.4 * area, style.GREY, "o"),
        ("inverters", buses["inverters"] != "", 3.5 * area, style.ORANGE, "o"),
        ("loads that follow a profile", buses["loads"] != "", area, style.BLUE, "o"),
        ("source", buses["source"], 70, style.INK, "s"),
    ):
        here = at.loc[rows]
        if len(here):
            ax.scatter(here["x"], here["y"], size, colour, marker=marker, label=label, linewidths=0)
    if few:
        _name_buses(ax, at, buses["inverters"])
    ax.margins(0.1)
    ax.set_axis_off()
    legend_below(figure)


def _name_buses(ax: Axes, at: pd.DataFrame, inverters: pd.Series) -> None:
    """Write each bus's name above it, and its inverters below."""
    for bus, point in at.iterrows():
        names = inverters[bus].split()
        shown = names if len(names) <= _MOST_INVERTERS_NAMED else [f"{len(names)} inverters"]
        ax.annotate(style.safe(bus, 14), point, (7, 7), textcoords="offset points", fontweight="bold")
        below = "\n".join(style.safe(name, 14) for name in shown)
        ax.annotate(below, point, (7, -7), textcoords="offset points", va="top", fontsize=8.5)


def capping(figure: Figure, content: FigureContent) -> None:
    table, ax = content.tables["data_capping"], panels(figure)
    kw, limit, setpoint = table["kw"], table["limit_kvar"], table["setpoint_kvar"]
    ax.plot(kw, table["capped_kvar"], color=style.GREEN, linewidth=6, alpha=0.6, label="with capping")
    ax.plot(kw, setpoint, color=style.VERMILION, label="without capping")
    ax.plot(kw, limit, label="inverter limit", **LIMIT_LINE)
    overloaded = {"color": style.VERMILION, "alpha": 0.2, "linewidth": 0, "label": "overloaded"}
    ax.fill_between(kw, table["capped_kvar"], setpoint, **overloaded)
    ax.set(xlabel="Active power (kW)", ylabel="Reactive power (kvar)", xlim=(0, None), ylim=(0, None))
    ax.set_title(f"Inverter {style.safe(table['inverter'].iat[0], 30)}", loc="left")
    style.legend(ax)


def kvar_limit(figure: Figure, content: FigureContent) -> None:
    table, ax = content.tables["data_kvar_limit"], panels(figure)
    nominal, tightened = table["limit_at_mean_kvar"].iat[0], table["tightened_kvar"].iat[0]
    widths = table["to_kvar"] - table["from_kvar"]
    ax.bar(table["from_kvar"], 100 * table["share"], widths, align="edge", color=style.SKY, log=True)
    ax.axvline(nominal, label=f"limit at mean PV: {nominal:.3g} kvar", **LIMIT_LINE)
    ax.axvline(tightened, color=style.VERMILION, label=f"{EPS_Q:g} quantile: {tightened:.3g} kvar")
    margin = f"margin: {nominal - tightened:.3g} kvar"
    ax.axvspan(tightened, nominal, color=style.ORANGE, alpha=0.2, linewidth=0, zorder=0, label=margin)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="Upper kvar limit in a sample", ylabel="Samples (%, log scale)")
    ax.set_title(f"Inverter {style.safe(table['inverter'].iat[0], 30)}", loc="left")
    style.legend(ax)
