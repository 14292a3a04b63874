"""What the verdict of a hosting study adds, because its figures would mislead without it."""

import numpy as np
import pandas as pd

from ccopf.evaluation.figures import VUF_LIMIT_PCT
from ccopf.results.capacities import NO_POWER_FLOW, Capacities, HostingFacts
from ccopf.results.caveats import what_the_data_lack, without_supply
from ccopf.results.changes import counted
from cosim.errors import listing

_DAYS_OF_ALL_SEASONS = 300


def why_untrusted(facts: HostingFacts) -> str:
    """Or nothing, if the figures can be trusted."""
    if facts.profiles.too_large:
        return "The PV profiles look a thousand times too large. Mend them as the warning says."
    return facts.sun_fault or next(iter(facts.doubts), "")


def doubts_on_the_inputs(facts: HostingFacts) -> list[str]:
    """Where the study is not the feeder as it really runs."""
    sentences = [caution for caution in facts.sun_cautions if caution != why_untrusted(facts)]
    if unfollowed := [f"{control} ({why})" for control, why in facts.own_settings.unfollowed.items()]:
        sentences.append(f"The study cannot follow {listing(unfollowed, 3)}, and does without it.")
    if misled := facts.own_settings.misled:
        sentences.append(
            f"The InvControl of these inverters sees far less than their voltage: {listing(misled, 3)}. "
            "Give it a MonBus and a MonBusesVbase."
        )
    if at_night := facts.evidence.running_at_night:
        sentences.append(
            f"These inverters give power all night, as no PV does: {listing(at_night, 3)}. "
            "Give each a profile of the sun, with --pv."
        )
    if facts.feeder_controls_act and facts.settings.controls == "frozen":
        sentences.append("The regulators and capacitor controls were frozen, though on this feeder they act.")
    return [*sentences, *facts.profiles.cautions]


def hosting_caveats(found: Capacities) -> list[str]:
    facts = found.facts
    days = f"That is for the study’s {counted(facts.days, 'day')}, with no margin"
    return [
        *doubts_on_the_inputs(facts),
        *what_the_data_lack(facts.evidence, facts.rules),
        *without_supply(facts.audit),
        *_what_no_rule_holds(facts),
        *_what_the_search_left(pd.concat([found.capacity, found.sites])),
        f"{days}." if facts.days >= _DAYS_OF_ALL_SEASONS else f"{days}; in other seasons less may fit.",
    ]


def _what_no_rule_holds(facts: HostingFacts) -> list[str]:
    sentences, quantities = [], {rule.quantity for rule in facts.rules}
    if overloaded := facts.overloaded_today:
        sentences.append(
            f"Already overloaded today, and only held to no worse than that: {listing(overloaded, 3)}."
        )
    if "loading" not in quantities:
        sentences.append("No rating was checked, so lines and transformers may be overloaded with less PV.")
    elif facts.unrated_lines:
        sentences.append(
            f"The file gives no rating for {counted(facts.unrated_lines, 'line')}, which may be overloaded "
            "with less PV."
        )
    if buses := facts.buses_with_no_upper_limit:
        sentences.append(
            f"No rule bounds the voltage at these buses, so PV may raise it too far: {listing(buses, 3)}."
        )
    if "vuf" not in quantities and facts.settings.placements:
        sentences.append(f"Unbalance had no limit. To give it one, add --max-vuf {VUF_LIMIT_PCT:g}")
    return sentences


def _what_the_search_left(outcomes: pd.DataFrame) -> list[str]:
    sentences = []
    if doubtful := np.count_nonzero(outcomes["levels_in_doubt"]):
        sentences.append(
            f"Below {doubtful} of the {len(outcomes)} capacities, more levels come close to a limit than "
            "could be run, and one of them may break it narrowly. The column levels_in_doubt counts them."
        )
    if (outcomes["quantity"] == NO_POWER_FLOW).any():
        sentences.append(
            "Where a power flow has no solution, the voltage collapses or a control does not come to rest."
        )
    return sentences
