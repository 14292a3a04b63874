"""What a verdict adds only where it applies, because a reader would be misled without it."""

from collections.abc import Sequence

import pandas as pd

from ccopf.evaluation.rules import Rule
from ccopf.results import faults
from ccopf.results.advice import unless_advised, with_acting_regulators
from ccopf.results.moves import cautions_on_moves
from ccopf.results.result_json import Audit, Evidence, Overload, ResultJson
from cosim.errors import listing

_ELEMENTS_NAMED = 5


def caveats(facts: ResultJson) -> list[str]:
    return [
        *_unfollowed(facts),
        *what_the_data_lack(facts.evidence, facts.rules),
        *_unruled_nodes(facts),
        *facts.profiles.cautions,
        *facts.profiles.doubtful_meters,
        *facts.profiles.trusted_meters,
        *_frozen_taps(facts),
        *_restless_curves(facts),
        *_unsolved_samples(facts),
        *_overloads(facts),
        *cautions_on_moves(facts),
        *_audit(facts),
    ]


def _unfollowed(facts: ResultJson) -> list[str]:
    unfollowed = facts.own_settings.unfollowed
    return [f"{faults.unfollowed_controls(unfollowed)}, as does apply.dss."] if unfollowed else []


def _unruled_nodes(facts: ResultJson) -> list[str]:
    if facts.unruled is None:
        return []
    ends = {"fall to": facts.unruled.lowest_pu, "rise to": facts.unruled.highest_pu}
    reach = " and ".join(f"{verb} {pu:.3f} pu" for verb, pu in ends.items() if pu is not None)
    return [f"No rule limits the voltage at {listing(facts.unruled.nodes, 3)}, where it can {reach}."]


def what_the_data_lack(evidence: Evidence | None, rules: Sequence[Rule]) -> list[str]:
    """A sentence for each way in which the data are too coarse or too short for the rules."""
    sentences = []
    if evidence is None:
        return []
    step = pd.Timedelta(minutes=evidence.step_minutes)
    if finer := sorted({rule.window for rule in rules if rule.window and rule.window < step}):
        means = listing([f"{window / pd.Timedelta(minutes=1):g}" for window in finer])
        sentences.append(
            f"The data are too coarse for means over {means} minutes: their step is "
            f"{evidence.step_minutes:g} minutes. They hide shorter extremes, so a measurement may break a "
            "rule that is met here."
        )
    if any(rule.window and rule.window > step and rule.window % step for rule in rules):
        sentences.append(
            f"The data's step of {evidence.step_minutes:g} minutes does not divide a rule's averaging time, "
            "so each mean is of the samples that start within that time."
        )
    if evidence.lacks_a_week:
        sentences.append(
            "The data are too short for a weekly rule: the days judged include no seven complete days in a "
            "row, so the shares are for less than a week."
        )
    return sentences


def _frozen_taps(facts: ResultJson) -> list[str]:
    settings = facts.settings
    if settings.controls == "frozen" and facts.feeder_controls_act:
        caution = (
            "The taps were frozen, but this feeder's controls act, and the figures may not survive them."
        )
    elif settings.controls == "active" and facts.found_with_frozen_taps:
        caution = "The setpoints were found with the taps frozen, and the regulators act against them."
    else:
        return []
    return [
        caution + unless_advised(facts, "To allow for them, run again with", with_acting_regulators(facts))
    ]


def _restless_curves(facts: ResultJson) -> list[str]:
    sentences, figures, gain = [], facts.judged, facts.volt_var_gain or 0
    if gain >= 1:
        sentences.append(f"The curves may be unstable: their loop gain is {gain:.2f}, and should be below 1.")
    if figures.not_settled:
        sentences.append(
            f"The inverters did not settle in {figures.not_settled} of {figures.samples} samples."
        )
    return sentences


def unsolved_in_words(facts: ResultJson) -> str:
    """A clause, such as "the control of Capacitor.c1 hunts in 11 of 600 samples"."""
    cause = "OpenDSS finds no solution"
    if facts.hunting:
        cause = f"the control of {listing(facts.hunting, 3)} hunts"
    return f"{cause} in {facts.unsolved:,} of {sum(run.samples for run in facts.runs):,} samples"


def _unsolved_samples(facts: ResultJson) -> list[str]:
    if not facts.unsolved:
        return []
    text = unsolved_in_words(facts)
    todays = [run for run in (facts.today, facts.today_on_days_seen) if run]
    if todays and not any(run.not_converged for run in todays):
        text += ", and in none without these settings"
    return [f"{text[0].upper()}{text[1:]}. Those samples count as beyond every limit."]


def _audit(facts: ResultJson) -> list[str]:
    if facts.audit is None:
        return ["This result was not audited in plain OpenDSS. To have that done, run the study again."]
    return without_supply(facts.audit)


def without_supply(audit: Audit) -> list[str]:
    if dark := audit.loads_without_supply:
        return [
            f"{len(dark)} of {audit.loads} loads have no supply, and the limits say nothing of them: "
            f"{listing(dark, 3)}."
        ]
    return []


def _overloads(facts: ResultJson) -> list[str]:
    sentences = []
    if unruled := [element for element in facts.overloaded if not element.under_a_rule]:
        if facts.today:
            sentences.append(f"These settings cause or worsen an overload of {_with_peaks(unruled)}.")
        else:
            sentences.append(
                f"There is an overload of {_with_peaks(unruled)}. The unity_pf baseline would show whether "
                "the settings are the cause."
            )
    if ruled := [element for element in facts.overloaded if element.under_a_rule]:
        sentences.append(f"These settings raise the peak overload of {_with_peaks(ruled)}.")
    if before := facts.overloaded_before:
        when = "today" if "today" in facts.baselines else "at unity power factor"
        if facts.excuses_overloads:
            when += ", and only required to get no worse"
        sentences.append(f"Already overloaded {when}: {_with_peaks(before)}.")
    if facts.overloads_ended:
        sentences.append(f"Overloaded today, and now within the rule: {_with_peaks(facts.overloads_ended)}.")
    if brief := facts.overloaded_within_the_rule:
        sentences.append(f"Overloaded at times, but no more often than allowed: {_with_peaks(brief)}.")
    return sentences


def _with_peaks(elements: list[Overload]) -> str:
    """Such as "Line.a (peak 203 → 199 % of its rating)"."""
    named: list[str] = []
    for element in elements:
        before = element.today_peak_pct or element.unity_pf_peak_pct
        was = f"{before:.0f} → " if before is not None and round(before) != round(element.peak_pct) else ""
        unit = "%" if named else "% of its rating"
        named.append(f"{element.element} (peak {was}{element.peak_pct:.0f} {unit})")
    return listing(named, _ELEMENTS_NAMED)
