"""The plots of a hosting study: the placements' capacities, which limits bind, and the map of the plants."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ccopf.results.capacities import NOTHING, Capacities
from ccopf.results.hosting_verdict import LABELS, kind_in_words
from ccopf.results.report import style
from ccopf.results.report.feeder import draw_wiring, key, name_buses
from ccopf.results.report.layout import is_mapped
from ccopf.results.report.plots import as_plot

_LINES = {
    "today": (style.ORANGE, "-", 4.5),
    "volt_var": (style.GREEN, "--", 2.5),
    "chosen": (style.BLUE, "-", 1.8),
}
"""Each is thinner than the one before, so that all show where they coincide."""
_KIND_COLOURS = {
    "high voltage": style.VERMILION,
    "low voltage": style.SKY,
    "unbalance": style.PURPLE,
    "overload": style.INK,
}
_WIDE_RANGE = 10
"""Capacities that differ by more than this factor get a logarithmic scale."""


def hosting_size_inches(found: Capacities, kind: str) -> tuple[float, float]:
    return {"capacity": style.SIZE_INCHES, "limits": (9.0, 2.4), "sites": (9.0, 5.6)}[kind]


def _capacity(found: Capacities, ax: Axes) -> None:
    for name, placements in found.by_settings.items():
        colour, dashes, width = _LINES[name]
        falls = np.sort(placements["kw"][placements["quantity"] != NOTHING])
        kw = [0, *falls, placements["kw"].max()]
        broken = np.array([*range(len(falls) + 1), len(falls)])
        shares = 100 * (1 - broken / len(placements))
        ax.step(
            kw, shares, dashes, where="post", color=colour, linewidth=width, label=LABELS[name], clip_on=False
        )
    ax.set(xlim=(0, 1.03 * found.capacity["kw"].max() or 1), ylim=(0, 104))
    ax.set(xlabel="Rooftop PV added, kW", ylabel="Placements within the limits, %")
    style.title(ax, "How much more rooftop PV fits")
    style.legend(ax)


def _limits(found: Capacities, ax: Axes) -> None:
    kinds = found.capacity.apply(kind_in_words, axis=1)
    counts = pd.crosstab(found.capacity["settings"], kinds).loc[list(LABELS)]
    for kind, start in (counts.cumsum(axis=1) - counts).items():
        colour = _KIND_COLOURS.get(kind, style.PALE if kind.startswith("nothing") else style.GREY)
        ax.barh(list(LABELS.values()), counts[kind], 0.6, left=start, color=colour, label=kind)
    ax.invert_yaxis()
    ax.grid(axis="y", visible=False)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("Placements")
    style.title(ax, "What breaks first")
    style.legend(ax)


def _sites(found: Capacities, ax: Axes) -> None:
    at, area = draw_wiring(found, ax)
    kw, keys = found.sites["kw"].sort_values(ascending=False), [key("source", "s", style.INK)]
    size = 1.6 * area if len(kw) > len(at) / 4 else 130
    fits, none = kw[kw > 0], at.loc[kw.index[kw == 0]]
    if len(fits):
        is_wide = fits.max() > _WIDE_RANGE * fits.min()
        scale = LogNorm(fits.min(), fits.max()) if is_wide else Normalize(0, fits.max())
        here = at.loc[fits.index]
        dots = ax.scatter(
            here["x"], here["y"], size, fits, cmap="viridis", norm=scale, linewidths=0, zorder=3
        )
        bar = ax.figure.colorbar(
            dots, ax=ax, label="The largest plant, kW", location="bottom", shrink=0.6, aspect=40
        )
        if is_wide:
            bar.ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        bar.ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    if len(none):
        ax.scatter(none["x"], none["y"], size, style.VERMILION, marker="x", zorder=4)
        keys.append(key("no plant fits", "x", style.VERMILION))
    mapped = is_mapped(found.buses)
    name_buses(ax, at, kw.index[::-1], mapped)
    style.title(ax, "One plant at each bus alone" + ("" if mapped else " (schematic)"))
    style.legend(ax, handles=keys)


HOSTING_PLOTS = {
    kind: as_plot(draw, partial(hosting_size_inches, kind=kind))
    for kind, draw in {"capacity": _capacity, "limits": _limits, "sites": _sites}.items()
}
