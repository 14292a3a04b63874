"""The feeder's wiring, with each bus coloured by how often its voltage breaks a limit."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from ccopf.results.capacities import Capacities
from ccopf.results.report import style
from ccopf.results.report.layout import is_mapped, positions
from ccopf.results.report.selection import ranked_nodes, set_name
from ccopf.results.result_tables import ResultTables

_ALL_NAMED = 30
_WORST_NAMED = 6
_NAME_ROOM = (0.13, 0.04)
"""The width and height that a bus's name needs, as shares of the drawing's size."""
_RISK_COLOURS = ("#b9c4cc", style.SKY, style.ORANGE, "#9c2a00")
_MARKERS = {"v": "mostly too low", "^": "mostly too high"}
MOVE_MARK = ("*", style.INK)


def draw_wiring(result: ResultTables | Capacities, ax: Axes) -> tuple[pd.DataFrame, float]:
    """The branches and the source. Returns the place of each bus, and the area that suits its marker."""
    at = positions(result.buses, result.branches)
    area = float(np.clip(3000 / len(at) ** 0.65, 14, 90))
    wires = np.stack([at.loc[result.branches[end]].to_numpy() for end in ("bus1", "bus2")], axis=1)
    ax.add_collection(LineCollection(list(wires), colors=style.GREY, linewidths=0.5 + area / 100, zorder=1))
    sources = at[result.buses["source"]]
    ax.scatter(sources["x"], sources["y"], 70, style.INK, marker="s", zorder=8)
    ax.set_axis_off()
    ax.margins(0.08)
    if is_mapped(result.buses):
        ax.set_aspect("equal", adjustable="datalim")
    return at, area


def draw_feeder(result: ResultTables, ax: Axes) -> None:
    at, area = draw_wiring(result, ax)
    worst = ranked_nodes(result).drop_duplicates("bus").set_index("bus")
    keys = _draw_risk(ax, at, worst, result.facts.settings.eps_v, area)
    inverters = at[at.index.isin([spec.partition(".")[0] for spec in result.setpoints["bus"]])]
    ring: dict[str, Any] = {"facecolors": "none", "edgecolors": style.GREEN, "linewidths": 0.4 + area / 100}
    ax.scatter(inverters["x"], inverters["y"], 3 * area, zorder=2, **ring)
    keys += [key("inverter", "o", style.GREEN, markerfacecolor="none"), key("source", "s", style.INK)]

    keys += _draw_moves(ax, at, result.moves)

    mapped = is_mapped(result.buses)
    everyone = worst.index.append(at.index).unique()
    name_buses(ax, at, everyone if len(at) <= _ALL_NAMED else worst.index[worst["risk"] > 0], mapped)
    style.title(ax, f"Voltage risk, {set_name(result)}{'' if mapped else ' (schematic)'}")
    style.legend(ax, handles=keys, title="Time outside a limit", alignment="left")


def _draw_moves(ax: Axes, at: pd.DataFrame, moves: pd.DataFrame) -> list[Line2D]:
    """Each with its number in the list."""
    marker, colour = MOVE_MARK
    numbered = moves.assign(number=range(1, len(moves) + 1))
    for bus, own in numbered[numbered["bus"].isin(at.index)].groupby("bus"):
        label = ", ".join(map(str, own["number"]))
        x, y = at.loc[bus]
        ax.scatter(x, y, 220, colour, marker=marker, edgecolors="white", linewidths=0.6, zorder=10)
        box = {"facecolor": ax.get_facecolor(), "alpha": 0.85, "linewidth": 0, "pad": 0.8}
        look: dict[str, Any] = {"fontsize": 8.5, "weight": "bold", "va": "top", "bbox": box, "zorder": 10}
        ax.annotate(label, (x, y), (8, -6), textcoords="offset points", **look)
    return [key("phase move, by its number", marker, colour)] if len(moves) else []


def _draw_risk(ax: Axes, at: pd.DataFrame, worst: pd.DataFrame, eps: float, area: float) -> list[Line2D]:
    """Draw the monitored buses, the riskiest on top, and return the legend's entries."""
    allowed, double = f"{100 * eps:g} %", f"{min(200 * eps, 100):g} %"
    labels = ("never", f"up to {allowed}", f"{allowed} to {double}", f"over {double}")
    level = np.searchsorted([0, eps, 2 * eps], worst["risk"])
    marker = np.where(level == 0, "o", np.where(worst["v_lower"] > worst["v_upper"], "v", "^"))
    for i, shape in sorted(set(zip(level, marker, strict=True))):
        here = at.loc[worst.index[(level == i) & (marker == shape)]]
        size = area * (0.6, 1.1, 1.4, 1.4)[i]
        ax.scatter(here["x"], here["y"], size, _RISK_COLOURS[i], marker=shape, linewidths=0, zorder=3 + i)
    keys = [key(label, "o", colour) for label, colour in zip(labels, _RISK_COLOURS, strict=True)]
    return keys + [key(label, shape, style.GREY) for shape, label in _MARKERS.items() if shape in marker]


def key(label: str, marker: str, colour: str, **look: Any) -> Line2D:
    return Line2D([], [], linestyle="none", marker=marker, markersize=8, color=colour, label=label, **look)


def name_buses(ax: Axes, at: pd.DataFrame, buses: pd.Index, to_scale: bool) -> None:
    """Name the buses in the order given, leaving out those that would cover an earlier name."""
    span = np.ptp(at.to_numpy(), axis=0)
    room = np.multiply(_NAME_ROOM, span.max() if to_scale else span)
    named = np.empty((0, 2))
    for bus, point in zip(buses, at.loc[buses].to_numpy(), strict=True):
        if (np.abs(named - point) <= room).all(axis=1).any():
            continue
        box = {"facecolor": ax.get_facecolor(), "alpha": 0.75, "linewidth": 0, "pad": 0.8}
        ax.annotate(
            style.safe(bus, 18), point, (8, 6), textcoords="offset points", fontsize=8.5, bbox=box, zorder=9
        )
        named = np.vstack([named, point])
        if len(at) > _ALL_NAMED and len(named) == _WORST_NAMED:
            break
