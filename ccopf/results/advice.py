"""What to do with a result: deploy its settings, or change something and run again."""

import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple

from ccopf.results.facts import Facts, Status, over_allowance
from ccopf.settings import USUAL_CONFIDENCE, for_direct

LITTLE_GAIN = 0.02
"""Of the unbalance at unity power factor."""
_HIGHER_CONFIDENCE = 0.99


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
        if facts.explanation and facts.explanation.suggestions:
            return Advice(REJECT, f"Run again with {flags(facts.explanation.suggestions[0])}")
        return Advice(REJECT, "Check the feeder and the profiles with ccopf check, and run again")
    if figures.not_settled or (facts.volt_var_gain or 0) >= 1:
        return Advice(REJECT if facts.broken else NOT_YET, "Make the curves flatter, and validate them again")
    if facts.broken:
        return Advice(REJECT, _to_hold_the_limits(facts))
    if settings.controls == "frozen" and facts.feeder_controls_act:
        return Advice(
            NOT_YET, f"Let the regulators act: run again with {flags(with_acting_regulators(facts))}"
        )
    if facts.out_of_sample is None:
        how = "--test-days 5" if settings.test_days == 0 else "more days of data"
        return Advice(NOT_YET, f"Test them on unseen days: run again with {how}")
    if facts.profiles.cautions:
        return Advice(NOT_YET, "Run again with data that miss fewer times, or with --gaps fill")
    if facts.profiles.synthetic:
        return Advice(NOT_YET, "They hold on synthetic profiles; run again with your own --load and --pv")
    gain = gain_over_unity(facts)
    if gain is not None and gain < LITTLE_GAIN and not unity_breaks_limits(facts):
        return Advice(LEAVE)
    if facts.overloaded:
        return Advice(NOT_YET, "First check whether the overloaded elements, named below, can carry them")
    if settings.inverters == "file" and figures.kvar_outside_ieee1547:
        return Advice(
            "Deploy these settings if the inverters can do more than IEEE 1547 guarantees.",
            "If not, run again with --inverters ieee1547" + " --method direct" * _needs_direct(facts),
        )
    return Advice(DEPLOY)


def gain_over_unity(facts: Facts) -> float | None:
    """The share of unity power factor's total VUF that the settings remove, if that is known."""
    own, unity = facts.judged, facts.baselines.get("unity_pf")
    if unity is None and facts.in_sample:
        own, unity = facts.in_sample, facts.unity_pf_in_sample
    if unity is None or not unity.vuf_total_pct or own.vuf_total_pct is None:
        return None
    return 1 - own.vuf_total_pct / unity.vuf_total_pct


def unity_breaks_limits(facts: Facts) -> float:
    """How often unity power factor breaks its worst limit, if that is too often on any of the samples."""
    shares = [0.0]
    for unity in filter(None, (facts.unity_pf_in_sample, facts.baselines.get("unity_pf"))):
        shares += map(unity.share, over_allowance(unity, facts.settings))
    if facts.unity_pf_in_sample and facts.unity_pf_meets_eps is False:  # by period, or with confidence
        shares += [facts.unity_pf_in_sample.v_lower, facts.unity_pf_in_sample.v_upper]
    return max(shares)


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


def _needs_direct(facts: Facts) -> bool:
    return facts.command == "solve" and facts.settings.method != "direct"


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
    higher = f", or with --confidence {_HIGHER_CONFIDENCE}" * (
        (settings.confidence or 0) < _HIGHER_CONFIDENCE
    )
    return f"The confidence is approximate; run again with more days of data{higher}"
