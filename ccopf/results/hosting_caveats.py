"""The caveats in a hosting study's verdict, without which its figures would mislead."""

import numpy as np
import pandas as pd

from ccopf.evaluation.figures import VUF_LIMIT_PCT
from ccopf.results import faults
from ccopf.results.capacities import NO_POWER_FLOW, Capacities, HostingJson
from ccopf.results.caveats import what_the_data_lack, without_supply
from ccopf.results.changes import counted
from cosim.errors import listing

_DAYS_OF_ALL_SEASONS = 300
"""Data of so many days cannot miss a whole season."""


def why_untrusted(facts: HostingJson) -> str:
    """Why the figures cannot be trusted, or an empty string if they can."""
    if facts.profiles.too_large:
        return f"{faults.PV_TOO_LARGE}."
    return facts.sun_fault or next(iter(facts.doubts), "")


def doubts_on_the_inputs(facts: HostingJson) -> list[str]:
    """A sentence for each way in which the study may differ from how the feeder really runs."""
    sentences = [caution for caution in facts.sun_cautions if caution != why_untrusted(facts)]
    if unfollowed := facts.own_settings.unfollowed:
        sentences.append(f"{faults.unfollowed_controls(unfollowed)}.")
    if misled := facts.own_settings.misled:
        sentences.append(f"{faults.misled_controls(misled)}.")
    if at_night := facts.evidence.running_at_night:
        sentences.append(f"{faults.power_at_night(at_night)}.")
    if facts.feeder_controls_act and facts.settings.controls == "frozen":
        sentences.append("The regulators and capacitor controls were frozen, though on this feeder they act.")
    return [*sentences, *facts.profiles.doubtful_meters, *facts.profiles.cautions]


def hosting_caveats(found: Capacities) -> list[str]:
    facts = found.facts
    days = f"These figures are for the study’s {counted(facts.days, 'day')}, with no margin"
    return [
        *doubts_on_the_inputs(facts),
        *facts.profiles.trusted_meters,
        *what_the_data_lack(facts.evidence, facts.rules),
        *without_supply(facts.audit),
        *_what_no_rule_limits(facts),
        *_levels_in_doubt(found.all_capacities),
        *_unsolved_samples(found.all_capacities),
        f"{days}." if facts.days >= _DAYS_OF_ALL_SEASONS else f"{days}; in other seasons less may fit.",
    ]


def _what_no_rule_limits(facts: HostingJson) -> list[str]:
    sentences, quantities = [], {rule.quantity for rule in facts.rules}
    if overloaded := facts.overloaded_today:
        sentences.append(
            f"Already overloaded today, and only required to get no worse: {listing(overloaded, 3)}."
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


def _levels_in_doubt(capacities: pd.DataFrame) -> list[str]:
    doubtful = np.count_nonzero(capacities["levels_in_doubt"])
    if not doubtful:
        return []
    return [
        f"{doubtful} of the {len(capacities)} capacities may be too high: some smaller amounts of PV come "
        "close to a limit, and not all of them were simulated. The column levels_in_doubt counts them."
    ]


def _unsolved_samples(capacities: pd.DataFrame) -> list[str]:
    """A rule that allows a share of the time beyond its limit can be met in spite of unsolved samples."""
    sentences = []
    hunting = list(dict.fromkeys(" ".join(capacities["hunting"]).split()))
    if hunting:
        sentences.append(
            f"The control of {listing(hunting, 3)} hunts in some samples (see the column hunting). "
            f"{faults.AGAINST_HUNTING}."
        )
    if ((capacities["quantity"] == NO_POWER_FLOW) & (capacities["hunting"] == "")).any():
        sentences.append(
            "Where a power flow has no solution, the voltage collapses or the inverters do not settle."
        )
    shares = capacities["unsolved_share"][capacities["broken_at_kw"] != 0]
    if shares.any():
        sentences.append(
            f"At capacity, up to {100 * shares.max():.2g} % of the samples have no power flow. They count as "
            "beyond every limit."
        )
    return sentences
