"""The outcome in plain words, for the terminal and the report alike."""

from ccopf.evaluation.figures import VUF_LIMIT_PCT
from ccopf.inputs.wording import limits_in_volts, what_devices_follow
from ccopf.results.advice import (
    LITTLE_GAIN,
    advice,
    flags,
    gain_over_unity,
    unity_breaks_limits,
    with_acting_regulators,
)
from ccopf.results.facts import Explanation, Facts, GridChange, Status, allowances
from cosim.errors import listing

LABELS = {
    "unity_pf": "unity power factor",
    "deterministic": "OPF without margins",
    "volt_var": "IEEE 1547 Volt-VAR",
    "in_sample": "in sample",
    "out_of_sample": "held-out days",
}
LIMITS = {
    "v_lower": "lower voltage limit",
    "v_upper": "upper voltage limit",
    "q_lower": "inverter limit (absorbing)",
    "q_upper": "inverter limit (injecting)",
    "v_joint": "voltage limits, taken together,",
}
_PAST = {"v_min": "too low", "v_max": "too high"}
_ELEMENTS_NAMED = 10


def percent(share: float) -> str:
    return f"{100 * share:.1f} %"


def verdict(facts: Facts) -> list[str]:
    """What to do, and then the reasons, the most important first."""
    settings, sentences = facts.settings, [str(advice(facts)), *facts.doubts[1:]]
    if facts.explanation:
        sentences += failure(facts.status, facts.explanation)
    if not facts.doubts:  # nothing is claimed on figures that cannot be trusted
        sentences += [*_limits(facts), *facts.profiles.cautions, *_frozen_taps(facts)]
        sentences += [*_unbalance(facts), *_against_unity(facts)]
        sentences += [*_regulators(facts), *_inverters(facts), *_overloads(facts), *_audit(facts)]
    if facts.base_volts:
        sentences.append(
            f"The limits are {limits_in_volts(facts.base_volts, settings.v_min, settings.v_max)}."
        )
    if facts.profiles.devices:
        sentences.append(f"What the devices follow: {what_devices_follow(facts.profiles.devices)}.")
    if facts.profiles.synthetic:
        sentences.append("These figures rest on synthetic profiles, not on measurements of this feeder.")
    return sentences


def failure(status: Status, explanation: Explanation) -> list[str]:
    opening = "The limits cannot be met." if status == Status.INFEASIBLE else "The method did not converge."
    sentences = [f"{opening} {explanation.reason} The setpoints given are those that miss the limits least."]
    if nodes := explanation.nodes:
        worst = ", ".join(f"{n.node} is {n.lacks_pu:.4f} pu {_PAST[n.limit]}" for n in nodes[:5])
        sentences.append(f"Worst nodes: {worst}.")
    if explanation.suggestions:
        sentences.append(f"This can be met: {' or '.join(map(flags, explanation.suggestions))}")
    return sentences


def was_and_now(change: GridChange) -> str:
    if change.setting == "vreg":
        return f"vreg {change.was:g} → {change.value:g} V"
    return f"tap {change.was:g} → {change.value:g} pu, on winding {change.winding}"


def _limits(facts: Facts) -> list[str]:
    figures, settings = facts.out_of_sample, facts.settings
    if figures is None:
        return ["No days were held out, so nothing is known about how these setpoints fare on unseen days."]
    solved, allowed, over = facts.command == "solve", allowances(settings), facts.broken
    count, which = figures.days, "held-out " * solved
    days = f"the {count} {which}days" if count > 1 else f"the one {which}day"
    sentences = [f"The limits were NOT held on {days}." if over else f"The limits were held on {days}."]
    for kind in over or [max(allowed, key=lambda kind: figures.share(kind) / allowed[kind])]:
        if share := figures.share(kind):
            low, high = figures.intervals[kind]
            subject = f"The {LIMITS[kind]} were" if kind == "v_joint" else f"The worst {LIMITS[kind]} was"
            spread = f" (95 % interval over days: {percent(low)} to {percent(high)})" * (count > 1)
            sentences.append(
                f"{subject} broken {percent(share)} of the time{spread}, "
                f"where {percent(allowed[kind])} is allowed."
            )
    return sentences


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
    sentences = [
        f"Unbalance (VUF) at the worst bus{where} averages {own.vuf_worst_pct:.2f} %, "
        f"{side} the usual limit of {VUF_LIMIT_PCT:g} %{before}."
    ]
    if own.vuf_over_limit is not None:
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
    gain, broken = gain_over_unity(facts), unity_breaks_limits(facts)
    if gain is None or gain >= LITTLE_GAIN:
        return []
    if broken:
        if gain >= 0 or facts.command != "solve" or facts.unity_pf_meets_eps:
            return []
        what = "the kvar" + " and the new settings" * any(c.value != c.was for c in facts.regulators)
        return [
            f"There is more unbalance than at unity power factor because {what} went to hold the limits, "
            f"which unity power factor breaks {percent(broken)} of the time."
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
    if not facts.overloaded:
        return []
    named = listing([f"{item.element} ({item.peak_pct:.0f} %)" for item in facts.overloaded], _ELEMENTS_NAMED)
    if "unity_pf" in facts.baselines:
        return [f"These settings overload {named}, which unity power factor does not."]
    return [
        f"These are overloaded: {named}. The unity_pf baseline would show whether the settings are the cause."
    ]
