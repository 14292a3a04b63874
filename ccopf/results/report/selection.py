"""Which samples a result is judged on, and which nodes and inverters to show when all would be too many."""

import numpy as np
import pandas as pd

from ccopf.results.result_tables import ResultTables

MOST_SHOWN = 40


def judged_set(result: ResultTables) -> str:
    """The set that the figures by inverter and by time of day describe: "out" if it exists, else "in"."""
    return "out" if result.facts.out_of_sample else "in"


def set_name(result: ResultTables, which: str | None = None) -> str:
    """What to call the samples of a set; by default, of the judged one."""
    if (which or judged_set(result)) == "in":
        return "days seen"
    return "held-out days" if result.facts.command == "solve" else "validation samples"


def shows_miss(result: ResultTables) -> bool:
    """Whether iterations are shown by how far they miss the limits, rather than by their voltage risk."""
    return result.facts.has_own_rules or result.facts.checked_every_day


def node_limits(result: ResultTables) -> tuple[pd.Series, pd.Series]:
    """The tightest lower and upper limit of each node. Earlier releases had only those of the settings."""
    settings, nodes = result.facts.settings, result.nodes
    return (
        nodes.get("limit_low_pu", pd.Series(settings.v_min, nodes.index)),
        nodes.get("limit_high_pu", pd.Series(settings.v_max, nodes.index)),
    )


def ranked_nodes(result: ResultTables) -> pd.DataFrame:
    """The judged set's columns of `nodes`, without their prefix, and `risk`, the larger violation share.

    The nodes most often outside a limit come first, then those that came nearest to one.
    """
    prefix, (low_pu, high_pu) = f"{judged_set(result)}_", node_limits(result)
    nodes = result.nodes.filter(regex=f"^(bus$|{prefix})").rename(columns=lambda c: c.removeprefix(prefix))
    nodes["risk"] = nodes[["v_lower", "v_upper"]].max(axis=1)
    room = np.fmin(nodes["min_pu"] - low_pu, high_pu - nodes["max_pu"])
    return nodes.iloc[np.lexsort((room, -nodes["risk"]))]


def worst_nodes(result: ResultTables, most: int = MOST_SHOWN) -> pd.DataFrame:
    """The first of `ranked_nodes`, with a quarter of the places kept for each limit's own worst."""
    nodes = ranked_nodes(result)
    lowest = np.lexsort((nodes["min_pu"], -nodes["v_lower"]))[: most // 4]
    highest = np.lexsort((-nodes["max_pu"], -nodes["v_upper"]))[: most // 4]
    return nodes.iloc[np.sort(pd.unique(np.concatenate([lowest, highest, np.arange(len(nodes))]))[:most])]


def shown_setpoints(result: ResultTables) -> pd.DataFrame:
    """The rows of `setpoints` to show, with `at_limit`: the share of samples capped, or else overloaded.

    Of too many inverters, those most often at their limit are kept, then those with the largest setpoints.
    """
    table = result.setpoints
    capping = result.facts.settings.capping
    table = table.assign(at_limit=table["capped"] if capping else table["q_lower"] + table["q_upper"])
    size = "kvar" if "kvar" in table else "delivered_kvar"
    peaks = table[["at_limit", size]].abs().groupby(level=0, sort=False).max()
    if len(peaks) <= MOST_SHOWN:
        return table
    return table.loc[peaks.index[np.lexsort((-peaks[size], -peaks["at_limit"]))[:MOST_SHOWN]]]


def by_period(setpoints: pd.DataFrame, column: str) -> pd.DataFrame:
    """One column of a schedule as inverters × start times, with the inverters in the order given."""
    return setpoints.pivot(columns="start", values=column).loc[setpoints.index.unique()]
