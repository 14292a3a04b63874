"""What to do with a result: deploy its settings, or change something and run again."""

import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from ccopf.evaluation.figures import LEAST_GAIN
from ccopf.results import faults
from ccopf.results.compliance import broken_today
from ccopf.results.result_json import LEAST_NEW_DAYS, WIDEST_PU, ResultJson, Status, Unruled
from ccopf.settings import USUAL_CONFIDENCE, for_direct
from cosim.errors import listing

_HIGHER_CONFIDENCE = 0.99
_USUAL_TEST_DAYS = 5
_COARSEST_MINUTES = 60
"""Hourly meter data may stand in for a rule's shorter means, with a caveat. Coarser data may not."""
_MORE_OFTEN = 0.005
"""A share of the time. A smaller rise in how often a limit is broken may be chance."""

DEPLOY = "deploy"
DEPLOY_IF = "deploy_if"
NOT_YET = "not_yet"
REJECT = "reject"
UNTRUSTED = "untrusted"
LEAVE = "leave"
_ACTIONS = {
    DEPLOY: "Deploy {these}.",
    DEPLOY_IF: "Deploy {these} if the inverters can do more than IEEE 1547 guarantees.",
    NOT_YET: "Do not deploy {these} yet.",
    REJECT: "Do not deploy {these}.",
    UNTRUSTED: "Do not deploy {these}: the figures cannot be trusted.",
    LEAVE: "Keep today's settings.",
}
_ACTIONS_FOR_TODAY = {
    DEPLOY: "No change is needed: the feeder meets the limits today.",
    NOT_YET: "Today's settings meet the limits here, but do not rely on that yet.",
    REJECT: "Today's settings do not meet the limits.",
    UNTRUSTED: "The figures for today cannot be trusted.",
}


class Advice(NamedTuple):
    """The first line of a verdict: whether to deploy, and what to do next."""

    kind: str
    action: str
    next_step: str = ""

    @property
    def sentence(self) -> str:
        """The next step. One that ends in an option gets no full stop, so that it can be copied."""
        last_words = self.next_step.split()[-2:]
        is_open = not last_words or any(word.startswith("--") for word in last_words)
        return self.next_step if is_open else f"{self.next_step}."

    def __str__(self) -> str:
        return f"{self.action} {self.sentence}".rstrip()


def advice(facts: ResultJson) -> Advice:
    kind, next_step = _first_obstacle(facts)
    if facts.step == "today" and kind == DEPLOY and facts.overloaded_before:
        return Advice(kind, "The feeder meets the limits today, except for the overloads named below.")
    if facts.step == "today":
        return Advice(kind, _ACTIONS_FOR_TODAY[kind], next_step)
    if kind == LEAVE and "today" not in facts.baselines:
        return Advice(kind, "Leave the inverters at unity power factor.", next_step)
    these = f"the settings of the {facts.step} step" if facts.step else "these settings"
    return Advice(kind, _ACTIONS[kind].format(these=these), next_step)


def _first_obstacle(facts: ResultJson) -> tuple[str, str]:
    """The kind of advice and the next step, for the gravest reason not to deploy the settings."""
    settings, figures = facts.settings, facts.judged
    if facts.doubts:
        return UNTRUSTED, facts.doubts[0].removesuffix(".")
    if facts.status != Status.SOLVED:
        return REJECT, _to_meet_the_limits(facts)
    if figures.not_settled or (facts.volt_var_gain or 0) >= 1:
        return (
            NOT_YET if facts.met_on_held_out_days else REJECT,
            "Make the curves flatter, and validate them again",
        )
    if facts.hunting:
        next_step = f"The control of {listing(facts.hunting, 3)} hunts. {faults.AGAINST_HUNTING}"
        return NOT_YET if facts.met_on_held_out_days else REJECT, next_step
    if not facts.met_on_held_out_days:
        return REJECT, _to_meet_them_on_held_out_days(facts)
    if facts.unsolved:
        return NOT_YET, "Some samples have no power flow. Check whether the feeder can carry their load"
    if settings.controls == "frozen" and facts.feeder_controls_act:
        return NOT_YET, f"Let the regulators act: run again with {flags(with_acting_regulators(facts))}"
    if facts.own_settings.unfollowed:
        return NOT_YET, "In the feeder file, give the devices named below a setting that the study can follow"
    if misled := facts.own_settings.misled:
        return NOT_YET, faults.misled_controls(misled)
    if lacking := _what_the_evidence_lacks(facts):
        return NOT_YET, lacking
    if (unruled := facts.unruled) and _is_unacceptable(unruled):
        return NOT_YET, (
            f"Some nodes have no voltage limit, and go outside {WIDEST_PU[0]:g} to {WIDEST_PU[1]:g} pu. "
            "Give a file of rules that covers them"
        )
    if facts.step != "today" and _today_meets_the_limits(facts) and (reason := _why_today_is_as_good(facts)):
        return LEAVE, reason
    if facts.moves_raise_the_worst_bus:
        return (
            NOT_YET,
            "On the days judged, the moves leave the worst bus with more unbalance than it has today",
        )
    if facts.command == "solve" and facts.moves_that_pay < len(facts.moves):
        return NOT_YET, (
            "On the held-out days, fewer moves leave less unbalance. "
            f"Run again with --moves {facts.moves_that_pay}"
        )
    if _moves_owe_their_gain_to_the_taps(facts):
        return NOT_YET, "The moves remove unbalance only where the regulators' taps happen to rest"
    if any(not element.under_a_rule for element in facts.overloaded):
        return NOT_YET, (
            "First check that the overloaded elements named below can carry the current. To keep them within "
            f"their ratings for {100 * (1 - settings.eps_v):g} % of the time, "
            "run again with --max-loading 100"
        )
    if facts.counts_on_more_than_ieee1547:
        options = {"inverters": "ieee1547"}
        if facts.command == "solve" and settings.method != "direct":
            options["method"] = "direct"
        return DEPLOY_IF, f"If not, run again with {flags(options)}"
    return DEPLOY, ""


def _moves_owe_their_gain_to_the_taps(facts: ResultJson) -> bool:
    """Whether the moves are made only for unbalance, and on average over the starting taps remove none."""
    if not facts.vuf_total_left_from_other_taps or any(move.mends for move in facts.moves):
        return False
    shares = facts.shares_left_by_the_moves
    return bool(shares) and shares[0] < 1 - LEAST_GAIN <= sum(shares) / len(shares)


def unless_advised(facts: ResultJson, opening: str, options: Mapping[str, Any]) -> str:
    """A suggestion to add to a sentence, or nothing if the advice makes it already."""
    return "" if flags(options) in advice(facts).next_step else f" {opening} {flags(options)}"


def _today_meets_the_limits(facts: ResultJson) -> bool:
    """That includes each period of the day and the margin for a confidence, if the study asks for those."""
    is_known = facts.today or facts.today_on_days_seen
    return bool(is_known) and facts.today_meets is not False and not broken_today(facts)


def _own_settings_meet_the_limits(facts: ResultJson) -> bool:
    return facts.own_settings.differ_from_unity and facts.step != "today" and _today_meets_the_limits(facts)


def _why_today_is_as_good(facts: ResultJson) -> str:
    """Why to keep today's settings, which meet the limits; or nothing, if the new ones are better."""
    if facts.overloads_ended:
        return ""
    runs = [(facts.judged, facts.today), (facts.in_sample, facts.today_on_days_seen)]
    pairs = [(new, today) for new, today in runs if new and today]
    new, today = pairs[0]
    opening = "The limits are met without any change"
    if (new.gain_over(today) or 0) < -LEAST_GAIN:
        return f"{opening}, and the new settings add to the unbalance"
    if facts.settings.moves and not facts.changes:
        return f"{opening}, and no change was found that is worth making"
    loses_on_some_days = any((after.gain_over(before) or 0) < 0 for after, before in pairs)
    if loses_on_some_days or not new.is_worthwhile_after(today):
        return f"{opening}, and there is next to no unbalance to gain"
    if facts.own_settings.differ_from_unity:  # someone chose them, most likely for the margin that they leave
        for after, before in zip(facts.compliance(new), facts.compliance(today), strict=True):
            if after.share > before.share + _MORE_OFTEN and not facts.rule_of(after).kind.excuses_what_was:
                return "The new settings remove unbalance, but leave the feeder beyond its limits more often"
    return ""


def _what_the_evidence_lacks(facts: ResultJson) -> str:
    """Why the days judged are no ground for a "Deploy", and what to do; or nothing, if they are."""
    settings, evidence, days = facts.settings, facts.evidence, facts.judged.days
    needed = evidence.days_needed if evidence else LEAST_NEW_DAYS
    if facts.command == "solve" and settings.test_days is not None and settings.test_days < needed:
        more_days = f"--test-days {max(needed, _USUAL_TEST_DAYS)}"
    else:
        more_days = "more days of data"
    if facts.out_of_sample is None:
        return f"Test the settings on held-out days: run again with {more_days}"
    if facts.profiles.cautions:
        return "The data have large gaps. Run again with more complete data, or with --gaps fill"
    if facts.profiles.too_large:
        return faults.PV_TOO_LARGE
    if facts.profiles.doubtful_meters:
        return faults.DOUBTFUL_METERS
    if facts.profiles.synthetic:
        return "The profiles are synthetic; run again with your own --load and --pv"
    if evidence is None:  # an earlier release's result
        return _too_few(days, days, needed, more_days) if days < needed else ""
    if evidence.running_at_night:
        return faults.power_at_night(evidence.running_at_night)
    if evidence.fitted_days_unknown:
        return (
            "The files beside the setpoints are damaged, so the days that the setpoints were chosen on are "
            "not known. If you are validating on other days, move the setpoints to another folder"
        )
    seen = len(evidence.fitted_days)
    if facts.command == "validate":
        seen += evidence.copied_days
    if seen:
        return (
            f"The settings were chosen on {seen} of these {days} days, so the figures are too favourable. "
            "Validate on other days, or go by the verdict of the study that found the settings"
        )
    if evidence.lacks_a_week:
        weeks = "two weeks" if facts.command == "solve" else "a week"
        return (
            "Test the settings on a whole week: "
            f"run again with at least {weeks} of different days, without gaps"
        )
    if evidence.new_days < needed:
        return _too_few(evidence.new_days, days, needed, more_days)
    if evidence.days_with_sun < LEAST_NEW_DAYS and facts.inverters != 0:
        return f"There is PV on only {evidence.days_with_sun} of the days judged. Check the PV data and unit"
    if evidence.never_running:
        names = listing(evidence.never_running, 3)
        return f"These inverters have no PV on the days judged: {names}. Check the PV data"
    windows = [rule.window / pd.Timedelta(minutes=1) for rule in facts.rules if rule.window]
    if windows and evidence.step_minutes > max(min(windows), _COARSEST_MINUTES):
        return "The data are far too coarse for the rules' means. Run again with a step of an hour or less"
    return ""


def _too_few(new_days: int, days: int, needed: int, more_days: str) -> str:
    copies = ", since the others are incomplete or repeat other days" if new_days < days else ""
    return (
        f"The settings were tested on too few days: {new_days}{copies}. "
        f"At least {needed} are needed; run again with {more_days}"
    )


def _is_unacceptable(unruled: Unruled) -> bool:
    return (unruled.lowest_pu or 1) < WIDEST_PU[0] or (unruled.highest_pu or 1) > WIDEST_PU[1]


def _to_meet_the_limits(facts: ResultJson) -> str:
    explanation = facts.explanation
    if _own_settings_meet_the_limits(facts):
        return "Keep today's settings"
    if explanation and explanation.suggestions:
        return f"Run again with {flags(explanation.suggestions[0])}"
    if explanation and explanation.nearer:
        return (
            f"To come closer to the limits without meeting them, run again with {flags(explanation.nearer)}"
        )
    if explanation and explanation.cause:
        return ""
    return "Check the feeder and the profiles with ccopf check, and run again"


def with_acting_regulators(facts: ResultJson) -> dict[str, Any]:
    direct = {"method": "direct"} | for_direct(facts.settings) if facts.command == "solve" else {}
    return direct | {"controls": "active"}


def flags(options: Mapping[str, Any]) -> str:
    """Options as they are typed on the command line."""
    words = []
    for key, value in options.items():
        flag = key.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            words += [f"--{flag}", ",".join(value) if isinstance(value, list | tuple) else str(value)]
    return shlex.join(words)


def _to_meet_them_on_held_out_days(facts: ResultJson) -> str:
    settings = facts.settings
    if _own_settings_meet_the_limits(facts):
        return "Keep today's settings"
    if facts.step == "today":
        return (
            "The limits are broken only on the held-out days. To plan for those days too, "
            "run again with --test-days 0"
        )
    if facts.command != "solve":
        return f"Find other settings with: ccopf solve ... --method direct --confidence {USUAL_CONFIDENCE}"
    options: dict[str, Any] = {}
    if facts.found_with_frozen_taps and facts.feeder_controls_act:
        options = with_acting_regulators(facts)
    if (settings.confidence or 0) < USUAL_CONFIDENCE:
        options["confidence"] = USUAL_CONFIDENCE
    if options:
        return f"Run again with {flags(options)}"
    step = "The confidence is approximate; run again with more days of data"
    if (settings.confidence or 0) < _HIGHER_CONFIDENCE:
        step += f", or with --confidence {_HIGHER_CONFIDENCE}"
    return step
