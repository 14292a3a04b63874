"""The outcome in plain words, for the terminal and the report alike."""

from ccopf.evaluation.figures import VUF_LIMIT_PCT
from ccopf.inputs.wording import bases_in_words, limits_in_volts, what_devices_follow
from ccopf.results.advice import (
    LITTLE_GAIN,
    advice,
    broken_by_unity,
    flags,
    gain_over_unity,
    unity_holds_the_limits,
    with_acting_regulators,
)
from ccopf.results.compliance import (
    RULES_NAMED,
    percent,
    rules_before,
    rules_in_words,
    unruled_nodes,
    what_the_data_lack,
)
from ccopf.results.facts import Explanation, Facts, GridChange, Overload, Status
from cosim.errors import listing

LABELS = {
    "unity_pf": "unity power factor",
    "deterministic": "OPF without margins",
    "volt_var": "IEEE 1547 Volt-VAR",
    "in_sample": "in sample",
    "out_of_sample": "held-out days",
}
_PAST = {"v_min": "too low", "v_max": "too high"}
_ELEMENTS_NAMED = 10


def verdict(facts: Facts) -> list[str]:
    """What to do, and then the reasons, the most important first."""
    settings, sentences = facts.settings, [str(advice(facts)), *facts.doubts[1:]]
    if facts.explanation:
        sentences += failure(facts, facts.explanation)
    if not facts.doubts:  # nothing is claimed on figures that cannot be trusted
        sentences += [*_limits(facts), *rules_before(facts), *unruled_nodes(facts)]
        sentences += [*facts.profiles.cautions, *_frozen_taps(facts)]
        sentences += [*_unbalance(facts), *_against_unity(facts)]
        sentences += [*_regulators(facts), *_inverters(facts), *_overloads(facts), *_audit(facts)]
    if facts.base_volts and facts.standard:
        sentences.append(f"In the limits, {bases_in_words(facts.base_volts)}.")
    elif facts.base_volts:
        sentences.append(
            f"The limits are {limits_in_volts(facts.base_volts, settings.v_min, settings.v_max)}."
        )
    if facts.profiles.devices:
        sentences.append(f"What the devices follow: {what_devices_follow(facts.profiles.devices)}.")
    if facts.profiles.synthetic:
        sentences.append("These figures rest on synthetic profiles, not on measurements of this feeder.")
    return sentences


def failure(facts: Facts, explanation: Explanation) -> list[str]:
    is_the_standard = any(facts.rule_of(broken).of_the_standard for broken in explanation.rules)
    limits = f"The limits of {facts.standard}" if is_the_standard else "The limits"
    opening = (
        f"{limits} cannot be met." if facts.status == Status.INFEASIBLE else "The method did not converge."
    )
    sentences = [f"{opening} {explanation.reason} The setpoints given are those that miss the limits least."]
    margin = ", with the margin for the confidence" if facts.settings.confidence else ""
    for broken in explanation.rules[:RULES_NAMED]:
        rule = facts.rule_of(broken)
        no_worse = ", or no worse than before" if broken.excused else ""
        others = f", and at {broken.places - 1:,} more" if broken.places > 1 else ""
        sentences.append(
            f"Out of reach: {rule.in_words(broken.side)}{no_worse}. "
            f"It is missed by {rule.amount(broken.lacks)} at {broken.where}{others}{margin}."
        )
    if explanation.nodes and not explanation.rules:  # an earlier release's
        worst = ", ".join(f"{n.node} is {n.lacks_pu:.4f} pu {_PAST[n.limit]}" for n in explanation.nodes[:5])
        sentences.append(f"Worst nodes: {worst}.")
    if explanation.cause:
        sentences.append(f"Likely cause: {explanation.cause}")
    if explanation.nearer:
        sentences.append(f"This comes much nearer, though not all the way: {flags(explanation.nearer)}")
    if explanation.suggestions:
        sentences.append(f"This can be met: {' or '.join(map(flags, explanation.suggestions))}")
    return sentences


def was_and_now(change: GridChange) -> str:
    if change.setting == "vreg":
        return f"vreg {change.was:g} → {change.value:g} V"
    return f"tap {change.was:g} → {change.value:g} pu, on winding {change.winding}"


def _limits(facts: Facts) -> list[str]:
    figures, which = facts.out_of_sample, "held-out " if facts.command == "solve" else ""
    if figures is None:
        return [
            "No days were held out, so nothing is known about how these setpoints fare on unseen days.",
            *what_the_data_lack(facts),
        ]
    days = f"the {figures.days} {which}days" if figures.days > 1 else f"the one {which}day"
    if facts.evidence and facts.evidence.fitted_days:
        days += f", {len(facts.evidence.fitted_days)} of which they were fitted to"
    whether, *which_rules = rules_in_words(facts, figures, days)
    return [whether, *what_the_data_lack(facts), *which_rules]


def _frozen_taps(facts: Facts) -> list[str]:
    settings = facts.settings
    if settings.controls == "frozen" and facts.feeder_controls_act:
        caution = (
            "The taps were frozen, but this feeder's controls act, and the figures may not survive them."
        )
    elif settings.controls == "active" and facts.found_with_frozen_taps:
        caution = (
            "The setpoints were found with the taps frozen. The regulators act against them, and the "
            "figures in sample may not survive that."
        )
    else:
        return []
    return [
        f"{caution} To take them in, run: ccopf {facts.command} ... {flags(with_acting_regulators(facts))}"
    ]


def _unbalance(facts: Facts) -> list[str]:
    own, unity, buses = facts.judged, facts.baselines.get("unity_pf"), len(facts.vuf_buses)
    if own.vuf_total_pct is None or own.vuf_worst_pct is None:
        return []
    where = f", {own.vuf_worst_bus}," if own.vuf_worst_bus else ""
    side = "above" if own.vuf_worst_pct > VUF_LIMIT_PCT else "within"
    before = f" (unity power factor: {unity.vuf_worst_pct:.2f} %)" if unity and unity.vuf_worst_pct else ""
    has_a_rule = any(rule.quantity == "vuf" for rule in facts.rules)
    usual = "" if has_a_rule else f", {side} the usual limit of {VUF_LIMIT_PCT:g} %"
    sentences = [
        f"Unbalance (VUF) at the worst bus{where} averages {own.vuf_worst_pct:.2f} %{usual}{before}."
    ]
    if own.vuf_over_limit is not None and not has_a_rule:
        before = (
            f" (unity power factor: {percent(share)})" if unity and (share := unity.vuf_over_limit) else ""
        )
        sentences.append(
            f"A bus is above that limit up to {percent(own.vuf_over_limit)} of the time{before}."
            if own.vuf_over_limit
            else f"No bus is ever above that limit{before}."
        )
    changes = [
        f"{abs(100 * (1 - own.vuf_total_pct / rival)):.0f} % "
        f"{'below' if own.vuf_total_pct <= rival else 'above'} {LABELS[name]}"
        for name, figures in facts.baselines.items()
        if (rival := figures.vuf_total_pct)
    ]
    total = f"Summed over {buses} bus{'es' * (buses != 1)}, it is {own.vuf_total_pct:.2f} %"
    return [*sentences, f"{total}: {', '.join(changes)}." if changes else f"{total}."]


def _against_unity(facts: Facts) -> list[str]:
    """Why a result is no better than doing nothing, if it is not."""
    gain = gain_over_unity(facts)
    if gain is None or gain >= LITTLE_GAIN:
        return []
    if not unity_holds_the_limits(facts):
        if gain >= 0 or facts.command != "solve" or facts.unity_pf_meets_eps:
            return []
        changed = any(change.value != change.was for change in facts.regulators)
        what = "the kvar and the new settings" if changed else "the kvar"
        share = max((row.share for row in broken_by_unity(facts)), default=0)
        how = f"breaks {percent(share)} of the time" if share else "does not hold with the margin asked for"
        return [
            f"There is more unbalance than at unity power factor because {what} went to hold the limits, "
            f"which unity power factor {how}."
        ]
    if gain < -LITTLE_GAIN:
        return ["There is more unbalance than at unity power factor, which holds the limits."]
    return [
        "There is little to gain: unity power factor holds the limits too, with unbalance within "
        f"{100 * LITTLE_GAIN:.0f} % of this."
    ]


def _regulators(facts: Facts) -> list[str]:
    sentences, figures = [], facts.judged
    if facts.regulators:
        changed = sum(change.value != change.was for change in facts.regulators)
        sentences.append(
            f"These figures need {changed} of {len(facts.regulators)} regulator and tap settings changed, as "
            "in regulators.csv. The baselines keep the old ones."
            if changed
            else "The regulator and tap settings stay as they are."
        )
    if facts.settings.controls == "active":
        rival = facts.baselines.get("unity_pf")
        against = f", against {rival.tap_operations} at unity power factor" if rival else ""
        sentences.append(f"Regulators and capacitors operated {figures.tap_operations} times{against}.")
    return sentences


def _inverters(facts: Facts) -> list[str]:
    sentences, figures, gain = [], facts.judged, facts.volt_var_gain
    if gain is not None:
        sentences.append(
            f"The curves are stable: their loop gain is {gain:.2f}, a margin of {100 * (1 - gain):.0f} %."
            if gain < 1
            else f"The curves may be unstable: their loop gain is {gain:.2f}, and should be below 1."
        )
    if figures.not_settled:
        sentences.append(f"They did not settle in {figures.not_settled} of {figures.samples} samples.")
    if facts.settings.inverters == "file" and (outside := figures.kvar_outside_ieee1547):
        sentences.append(
            f"{percent(outside)} of the kvar is outside what IEEE 1547 guarantees: 44 % of the kVA, and none "
            "in the dark. To count on no more than that, use --inverters ieee1547."
        )
    if (worst := figures.curtailed_worst_inverter) is not None:
        sentences.append(
            f"The kvar curtails {figures.curtailed_kwh_per_day:,.1f} kWh of PV a day, "
            f"of which {figures.curtailed_worst_kwh_per_day:,.1f} at {worst}."
        )
    return sentences


def _audit(facts: Facts) -> list[str]:
    audit = facts.audit
    if audit is None:
        return ["This result was not audited in plain OpenDSS. To have that done, run the study again."]
    sentences = [f"Plain OpenDSS agrees, on {audit.samples} samples of an unbroken run of apply.dss."]
    if dark := audit.loads_without_supply:
        sentences.append(
            f"{len(dark)} of {audit.loads} loads have no supply, and the limits say nothing of them: "
            f"{listing(dark, 3)}."
        )
    return sentences


def _overloads(facts: Facts) -> list[str]:
    sentences = []
    if unruled := [element for element in facts.overloaded if not element.under_a_rule]:
        if "unity_pf" in facts.baselines:
            sentences.append(f"These settings overload, or add to the overload of: {_with_peaks(unruled)}.")
        else:
            sentences.append(
                f"These are overloaded: {_with_peaks(unruled)}. The unity_pf baseline would show whether the "
                "settings are the cause."
            )
    if ruled := [element for element in facts.overloaded if element.under_a_rule]:
        sentences.append(
            f"The settings raise these peaks, which are past their ratings: {_with_peaks(ruled)}."
        )
    if before := facts.overloaded_before:
        held = ", and so held only to no worse" if any(element.under_a_rule for element in before) else ""
        sentences.append(f"Overloaded already at unity power factor{held}: {_with_peaks(before)}.")
    return sentences


def _with_peaks(elements: list[Overload]) -> str:
    named = []
    for element in elements:
        before = "" if element.unity_pf_peak_pct is None else f"{element.unity_pf_peak_pct:.0f} → "
        named.append(f"{element.element} ({before}{element.peak_pct:.0f} %)")
    return listing(named, _ELEMENTS_NAMED)
