"""Each curve, over the voltages or powers that its inverters really see."""

import math

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ccopf.inputs.rule_columns import COLUMNS, rule_of
from ccopf.results.report import style
from ccopf.results.report.selection import set_name
from ccopf.results.result_tables import ResultTables
from cosim.data.curves import Curves
from cosim.data.rules import VoltVar, WattVar

MOST_PANELS = 20
_MOST_PERIODS_NAMED = 6
_GAP = 0.1
"""Between panels, as a share of each one's room."""


def sharing_inverters(setpoints: pd.DataFrame, mode: str) -> list[pd.Index]:
    """The groups of inverters that have the same settings in every period; first those with the most kvar."""
    by_inverter = setpoints.groupby(level=0, sort=False)
    settings = by_inverter[list(COLUMNS[mode])].apply(lambda rows: rows.to_numpy().tobytes())
    kvar = setpoints["delivered_kvar"].abs().groupby(level=0, sort=False).sum()
    groups = [names.index for _, names in settings.groupby(settings, sort=False)]
    return groups if len(groups) <= MOST_PANELS else sorted(groups, key=lambda names: -kvar[names].sum())


def draw_curves(result: ResultTables, ax: Axes) -> None:
    """A panel for each setting, all within `ax`."""
    table, mode = result.setpoints, result.facts.settings.mode
    every = sharing_inverters(table, mode)
    groups = every[:MOST_PANELS]
    columns = min(len(groups), 5) if len(groups) != 6 else 3
    rows, periods = math.ceil(len(groups) / columns), len(table) // table.index.nunique()
    colours = [style.BLUE] if periods == 1 else list(colormaps["viridis"](np.linspace(0, 0.85, periods)))
    span = (0.0, 1.0)
    if mode == "volt_var":
        span = (min(table["seen_min_pu"].min(), 0.95) - 0.02, max(table["seen_max_pu"].max(), 1.05) + 0.02)
    along = np.linspace(*span, 400)
    drawn = [_curves(table.loc[[names[0]]], mode).at(along[:, None]) for names in groups]
    height = 1.15 * max(np.abs(drawn).max(), 0.05)

    for i, (names, kvar) in enumerate(zip(groups, drawn, strict=True)):
        row, column = divmod(i, columns)
        place = (
            (column + _GAP) / columns,
            1 - (row + 1) / rows,
            (1 - _GAP) / columns,
            (1 - 0.07 * rows) / rows,
        )
        panel, own = ax.inset_axes(place), table.loc[names]
        panel.axvspan(
            own["seen_min_pu"].min(), own["seen_max_pu"].max(), color=style.SKY, alpha=0.15, linewidth=0
        )
        panel.axvspan(
            own["seen_low_pu"].min(), own["seen_high_pu"].max(), color=style.SKY, alpha=0.4, linewidth=0
        )
        panel.axhline(0, color=style.GREY, linewidth=0.5)
        for curve, colour in zip(kvar.T, colours, strict=True):
            panel.plot(along, curve, color=colour, linewidth=1.6)
        others = f" and {len(names) - 1} more" if len(names) > 1 else ""
        panel.text(0, 1.03, style.safe(names[0], 14) + others, transform=panel.transAxes, fontsize=8.5)
        panel.set(xlim=span, ylim=(-height, height))
        panel.locator_params(nbins=3)
        panel.locator_params(axis="x", nbins=3, prune="upper")  # or it touches the next panel's first
        panel.tick_params(
            labelsize=8, length=2, labelleft=column == 0, labelbottom=i + columns >= len(groups)
        )
        panel.spines[["top", "right"]].set_visible(False)

    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.set_xlabel(
        "Voltage (pu of the inverter's rating)" if mode == "volt_var" else "kW (pu of rated kW)", labelpad=18
    )
    ax.set_ylabel(f"kvar (pu of {'rated kW' if mode == 'pf' else 'kVA'}; positive injects)", labelpad=22)
    among = f": the {len(groups)} busiest of {len(every):,}" if len(groups) < len(every) else ""
    style.title(ax, f"Settings asked for{among}")
    keys: list[Patch | Line2D] = [
        Patch(color=style.SKY, alpha=0.55, linewidth=0, label="5 % to 95 %"),
        Patch(color=style.SKY, alpha=0.15, linewidth=0, label="all samples"),
    ]
    if 1 < periods <= _MOST_PERIODS_NAMED:
        starts = zip(table["start"].unique(), colours, strict=True)
        keys += [Line2D([], [], color=colour, label=f"from {start}") for start, colour in starts]
    style.legend(
        ax, handles=keys, title=f"Range on the\n{set_name(result)}", title_fontsize=9, alignment="left"
    )


def _curves(rows: pd.DataFrame, mode: str) -> Curves:
    """A curve for each row. A power factor is a line from the origin."""
    rule = rule_of(mode, rows)
    if isinstance(rule, VoltVar | WattVar):
        return rule.curves
    pf = rows["pf"].to_numpy(float)
    return Curves(np.outer([0, 1], np.ones(len(pf))), np.outer([0, 1], np.sqrt(1 - pf**2) / pf))
