"""What to do with a result: deploy its settings, or change something and run again."""

import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from ccopf.evaluation.figures import Compliance
from ccopf.results.facts import LEAST_NEW_DAYS, WIDEST_PU, Explanation, Facts, Status, Unruled
from ccopf.settings import USUAL_CONFIDENCE, for_direct
from cosim.errors import listing

LITTLE_GAIN = 0.02
"""Of the unbalance at unity power factor."""
_HIGHER_CONFIDENCE = 0.99
_USUAL_TEST_DAYS = 5
_COARSEST_MINUTES = 60


class Advice(NamedTuple):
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


DEPLOY = "Deploy these settings."
NOT_YET = "Do not deploy these settings yet."
REJECT = "Do not deploy these settings."
UNTRUSTED = "Do not deploy these settings: the figures cannot be trusted."
LEAVE = "Leave the inverters at unity power factor."


def advice(facts: Facts) -> Advice:
    """The first thing that stands in the way, from the gravest to the least."""
    settings, figures = facts.settings, facts.judged
    if facts.doubts:
        return Advice(UNTRUSTED, facts.doubts[0].removesuffix("."))
    if facts.status != Status.SOLVED:
        return Advice(REJECT, _to_meet_the_limits(facts.explanation))
    if figures.not_settled or (facts.volt_var_gain or 0) >= 1:
        return Advice(NOT_YET if facts.held else REJECT, "Make the curves flatter, and validate them again")
    if not facts.held:
        return Advice(REJECT, _to_hold_the_limits(facts))
    if settings.controls == "frozen" and facts.feeder_controls_act:
        return Advice(
            NOT_YET, f"Let the regulators act: run again with {flags(with_acting_regulators(facts))}"
        )
    if lacking := _what_the_evidence_lacks(facts):
        return Advice(NOT_YET, lacking)
    if (unruled := facts.unruled) and _is_unacceptable(unruled):
        return Advice(
            NOT_YET,
            "Some nodes have no voltage limit, and go far out. Give a file of rules that has one for them",
        )
    gain = gain_over_unity(facts)
    if gain is not None and gain < LITTLE_GAIN and unity_holds_the_limits(facts):
        return Advice(LEAVE)
    if any(not element.under_a_rule for element in facts.overloaded):
        return Advice(
            NOT_YET,
            "First check whether the overloaded elements, named below, can carry them. To keep them within "
            f"their ratings for {100 * (1 - settings.eps_v):g} % of the time, "
            "run again with --max-loading 100",
        )
    if settings.inverters == "file" and figures.kvar_outside_ieee1547:
        options = {"inverters": "ieee1547"}
        if facts.command == "solve" and settings.method != "direct":
            options["method"] = "direct"
        return Advice(
            "Deploy these settings if the inverters can do more than IEEE 1547 guarantees.",
            f"If not, run again with {flags(options)}",
        )
    return Advice(DEPLOY)


def _what_the_evidence_lacks(facts: Facts) -> str:
    """What to do about it, or nothing if the days that were judged can bear a "Deploy"."""
    settings, evidence, days = facts.settings, facts.evidence, facts.judged.days
    needed = evidence.days_needed if evidence else LEAST_NEW_DAYS
    if facts.command == "solve" and settings.test_days is not None and settings.test_days < needed:
        more_days = f"--test-days {max(needed, _USUAL_TEST_DAYS)}"
    else:
        more_days = "more days of data"
    if facts.out_of_sample is None:
        return f"Test them on unseen days: run again with {more_days}"
    if facts.profiles.cautions:
        return "Run again with data that miss fewer times, or with --gaps fill"
    if facts.profiles.synthetic:
        return "They hold on synthetic profiles; run again with your own --load and --pv"
    if evidence is None:  # an earlier release's result
        return _too_few(days, days, needed, more_days) if days < needed else ""
    if evidence.running_at_night:
        return (
            f"These inverters give power all night, as no PV does: {listing(evidence.running_at_night, 3)}. "
            "Give each a profile of the sun, with --pv"
        )
    if fitted := len(evidence.fitted_days) + (evidence.copied_days if facts.command == "validate" else 0):
        return (
            f"They were fitted to {fitted} of these {days} days, which flatters them. "
            "Validate them on other days, or go by the verdict that they came with"
        )
    if evidence.lacks_a_week:
        weeks = "two weeks" if facts.command == "solve" else "a week"
        return f"Test them on a whole week: run again with at least {weeks} of different days, without gaps"
    if evidence.new_days < needed:
        return _too_few(evidence.new_days, days, needed, more_days)
    if evidence.days_with_sun < LEAST_NEW_DAYS:
        return f"There is PV on {evidence.days_with_sun} of the days that tested them. Check the PV data"
    if evidence.never_running:
        names = listing(evidence.never_running, 3)
        return f"These inverters have no PV on the days that tested them: {names}. Check the PV data"
    windows = [rule.window / pd.Timedelta(minutes=1) for rule in facts.rules if rule.window]
    if windows and evidence.step_minutes > max(min(windows), _COARSEST_MINUTES):
        return "The data are far too coarse for the rules' means. Run again with a step of an hour or less"
    return ""


def _too_few(new_days: int, days: int, needed: int, more_days: str) -> str:
    copies = ", since the others are incomplete or repeat other days" if new_days < days else ""
    return (
        f"They were tested on too few new days: {new_days}{copies}. "
        f"It takes {needed}; run again with {more_days}"
    )


def _is_unacceptable(unruled: Unruled) -> bool:
    return (unruled.lowest_pu or 1) < WIDEST_PU[0] or (unruled.highest_pu or 1) > WIDEST_PU[1]


def _to_meet_the_limits(explanation: Explanation | None) -> str:
    if explanation and explanation.suggestions:
        return f"Run again with {flags(explanation.suggestions[0])}"
    if explanation and explanation.cause:
        return "No settings were found that meet the limits; the likely cause is below"
    return "Check the feeder and the profiles with ccopf check, and run again"


def gain_over_unity(facts: Facts) -> float | None:
    """The share of unity power factor's total VUF that the settings remove, if that is known."""
    own, unity = facts.judged, facts.baselines.get("unity_pf")
    if unity is None and facts.in_sample:
        own, unity = facts.in_sample, facts.unity_pf_in_sample
    if unity is None or not unity.vuf_total_pct or own.vuf_total_pct is None:
        return None
    return 1 - own.vuf_total_pct / unity.vuf_total_pct


def broken_by_unity(facts: Facts) -> list[Compliance]:
    """What unity power factor breaks, on the days seen or on those held out."""
    runs = (facts.unity_pf_in_sample, facts.baselines.get("unity_pf"))
    return [row for figures in runs for row in facts.broken_in(figures, but_for_excused=True)]


def unity_holds_the_limits(facts: Facts) -> bool:
    """Also in each period, and with the confidence, if the study asks for those."""
    return facts.unity_pf_meets_eps is not False and not broken_by_unity(facts)


def with_acting_regulators(facts: Facts) -> dict[str, Any]:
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


def _to_hold_the_limits(facts: Facts) -> str:
    settings = facts.settings
    if facts.command != "solve":
        return f"Find others with: ccopf solve ... --method direct --confidence {USUAL_CONFIDENCE}"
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
