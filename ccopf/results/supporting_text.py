"""The supporting sentences that the report lists beneath the verdict."""

from ccopf.evaluation.figures import VUF_LIMIT_PCT
from ccopf.inputs.wording import bases_in_words, limits_in_volts, what_devices_follow
from ccopf.results.advice import advice, flags, unless_advised
from ccopf.results.changes import counted
from ccopf.results.compliance import RULES_NAMED, further_broken, out_of_reach, percent, rules_before
from ccopf.results.result_json import Explanation, ResultJson

LABELS = {
    "today": "today's settings",
    "unity_pf": "unity power factor",
    "deterministic": "OPF without margins",
    "volt_var": "IEEE 1547 Volt-VAR",
    "in_sample": "in sample",
    "out_of_sample": "held-out days",
}
_PAST = {"v_min": "too low", "v_max": "too high"}


def details(facts: ResultJson) -> list[str]:
    settings, sentences = facts.settings, facts.doubts[1:]
    if facts.explanation:
        sentences += _failure(facts, facts.explanation)
    if not facts.doubts:
        sentences += [*further_broken(facts), *rules_before(facts), *_unbalance(facts)]
        sentences += [*_operations(facts), *_inverters(facts)]
        if facts.audit:
            sentences.append(
                f"Plain OpenDSS agrees, over {facts.audit.samples} samples in one unbroken run of apply.dss."
            )
    if facts.base_volts and facts.standard:
        sentences.append(f"In the limits, {bases_in_words(facts.base_volts)}.")
    elif facts.base_volts:
        sentences.append(
            f"The limits are {limits_in_volts(facts.base_volts, settings.v_min, settings.v_max)}."
        )
    if facts.profiles.devices:
        sentences.append(f"Profiles, by device. {what_devices_follow(facts.profiles.devices).capitalize()}.")
    return sentences


def _failure(facts: ResultJson, explanation: Explanation) -> list[str]:
    sentences = [] if facts.step == "today" else ["The figures are those of the closest settings found."]
    sentences += [f"Also, {out_of_reach(facts, broken)}." for broken in explanation.rules[1:RULES_NAMED]]
    if explanation.nodes and not explanation.rules:  # an earlier release's
        worst = ", ".join(f"{n.node} is {n.lacks_pu:.4f} pu {_PAST[n.limit]}" for n in explanation.nodes[:5])
        sentences.append(f"Worst nodes: {worst}.")
    if explanation.nearer and not advice(facts).next_step.endswith(flags(explanation.nearer)):
        sentences.append(
            f"These options come much closer to the limits, but do not meet them: {flags(explanation.nearer)}"
        )
    return [*sentences, *filter(None, [other_remedies(facts, explanation)])]


def other_remedies(facts: ResultJson, explanation: Explanation) -> str:
    """A sentence with the suggested options that the advice does not name already; or nothing."""
    advised = advice(facts).next_step
    others = [text for text in map(flags, explanation.suggestions) if not advised.endswith(text)]
    return f"The limits can also be met with: {' or '.join(others)}" if others else ""


def _unbalance(facts: ResultJson) -> list[str]:
    own, today, sentences = facts.judged, facts.today, []
    if own.vuf_total_pct is None:
        return []
    if own.vuf_over_limit and not any(rule.quantity == "vuf" for rule in facts.rules):
        before = (
            f" ({facts.today_name}: {percent(today.vuf_over_limit)})"
            if today and today.vuf_over_limit
            else ""
        )
        sentences.append(
            f"A bus has a VUF above {VUF_LIMIT_PCT:g} % for up to {percent(own.vuf_over_limit)} "
            f"of the time{before}."
        )
    changes = [
        f"{abs(gain)} % {'below' if gain > 0 else 'above'} {LABELS[name]}"
        for name, figures in facts.distinct_baselines.items()
        if (gain := round(100 * (own.gain_over(figures) or 0)))
    ]
    buses = "1 bus" if len(facts.vuf_buses) == 1 else f"{len(facts.vuf_buses):,} buses"
    total = f"Summed over {buses}, the VUF is {own.vuf_total_pct:.2f} %"
    return [*sentences, f"{total}: {', '.join(changes)}." if changes else f"{total}."]


def _operations(facts: ResultJson) -> list[str]:
    own, today = facts.judged.tap_operations, facts.today
    if not own:
        return []
    is_other = today and today.tap_operations not in (0, own)
    before = f" ({facts.today_name}: {today.tap_operations})" if today and is_other else ""
    return [f"Regulators and capacitors operated {counted(own, 'time')}{before}."]


def _inverters(facts: ResultJson) -> list[str]:
    sentences, figures, gain = [], facts.judged, facts.volt_var_gain
    if gain is not None and gain < 1:
        sentences.append(
            f"The curves are stable: their loop gain is {gain:.2f}, a margin of {100 * (1 - gain):.0f} %."
        )
    if facts.counts_on_more_than_ieee1547:
        sentences.append(
            f"{percent(figures.kvar_outside_ieee1547 or 0)} of the kvar is outside what IEEE 1547 "
            "guarantees: 44 % of the kVA, and none in the dark."
            + unless_advised(facts, "To rely on no more than that, use", {"inverters": "ieee1547"})
        )
    if round(worst := figures.curtailed_worst_kwh_per_day or 0, 1):
        sentences.append(
            f"The most PV is curtailed at {figures.curtailed_worst_inverter}: {worst:,.1f} kWh a day."
        )
    return sentences
