"""The outcome in a few sentences, for the terminal and the report alike. `details` has the rest."""

from ccopf.evaluation.figures import VUF_LIMIT_PCT
from ccopf.results.advice import LEAVE, advice
from ccopf.results.caveats import caveats
from ccopf.results.changes import changes_in_words
from ccopf.results.compliance import broken_today, more_rules, out_of_reach, percent, rules_in_words
from ccopf.results.moves import what_the_moves_buy
from ccopf.results.result_json import Explanation, ResultJson, Status


def verdict(facts: ResultJson) -> list[str]:
    """What to do, and why. Nothing is claimed on figures that cannot be trusted."""
    if facts.doubts:
        synthetic = ["The profiles are synthetic."] if facts.profiles.synthetic else []
        return [str(advice(facts)), *synthetic]
    limits = failure(facts, facts.explanation) if facts.explanation else [whether_met(facts)]
    sentences = [
        str(advice(facts)),
        *limits,
        _today(facts),
        _unbalance(facts),
        _cost(facts),
        what_the_moves_buy(facts),
    ]
    return [*filter(None, sentences), *caveats(facts)]


def failure(facts: ResultJson, explanation: Explanation) -> list[str]:
    """Which rule is missed most and where, and the likely cause."""
    is_the_standard = any(facts.rule_of(broken).of_the_standard for broken in explanation.rules)
    limits = f"The limits of {facts.standard}" if is_the_standard else "The limits"
    is_infeasible = facts.status == Status.INFEASIBLE
    if is_infeasible and not facts.step:
        opening = f"{limits} cannot be met"
    elif is_infeasible or facts.unsolved:
        opening = f"{limits} are not met"
    else:
        opening = "The method did not converge"
    if facts.profiles.synthetic:
        opening += " on these synthetic data"
    if explanation.rules and is_infeasible:
        worst, *others = explanation.rules
        sentence = f"{opening}: {out_of_reach(facts, worst)}{more_rules(len(others))}."
    else:
        sentence = f"{opening}. {explanation.reason}"
    return [sentence, f"Likely cause: {explanation.cause}"] if explanation.cause else [sentence]


def whether_met(facts: ResultJson) -> str:
    if facts.out_of_sample is None:
        data = "synthetic data" if facts.profiles.synthetic else "data"
        return f"No days of the {data} were held out, so the settings were not tested on any other days."
    return rules_in_words(facts, facts.out_of_sample, days_judged(facts))


def days_judged(facts: ResultJson) -> str:
    """Such as "the 5 held-out days"."""
    days, which = facts.judged.days, "held-out " if facts.command == "solve" and facts.out_of_sample else ""
    text = f"the {days} {which}days" if days > 1 else f"the one {which}day"
    if facts.profiles.synthetic:
        text += " of synthetic data"
    if facts.out_of_sample and facts.evidence and facts.evidence.fitted_days:
        text += f", {len(facts.evidence.fitted_days)} of which the settings were chosen on"
    return text


def _today(facts: ResultJson) -> str:
    """Whether the inverters' own settings meet the limits, if they have any, and what becomes of them."""
    own = facts.own_settings
    if not own.differ_from_unity or facts.today is None or facts.step == "today":
        return ""
    if broken := broken_today(facts):
        state = f'break the rule "{facts.rule_of(broken[0]).in_words(broken[0].side)}"'
    elif facts.today_meets is False:
        state = "meet the limits, but not with the margin asked for"
    else:
        state = "meet the limits"
    if facts.inverters_kept:
        fate = "The inverters keep their settings."
    elif own.volt_watt:
        fate = "Volt-Watt goes on acting under the new settings."
    else:
        fate = "The new settings would replace them."
    return f"Today's settings ({own.in_words}) {state}. {fate}"


def _unbalance(facts: ResultJson) -> str:
    own, today = facts.judged, facts.today if facts.step != "today" else None
    if own.vuf_worst_pct is None:
        return ""
    where = f", {own.vuf_worst_bus}," if own.vuf_worst_bus else ""
    text = f"Unbalance (VUF) at the worst bus{where} averages {vuf(own.vuf_worst_pct)}"
    if not any(rule.quantity == "vuf" for rule in facts.rules):
        side = "above" if own.vuf_worst_pct > VUF_LIMIT_PCT else "within"
        text += f", {side} the usual limit of {VUF_LIMIT_PCT:g} %"
    if today is None or not today.vuf_worst_pct:
        return f"{text}."
    text += f" ({facts.today_name}: {vuf(today.vuf_worst_pct)})"
    gain = round(100 * (own.gain_over(today) or 0))
    if gain > 0:
        return f"{text}. Summed over all buses it is {gain} % lower."
    if gain < 0:
        return f"{text}. Summed over all buses it is {-gain} % higher{_why_higher(facts)}."
    return f"{text}."


def vuf(pct: float) -> str:
    """A VUF with enough digits that a small one does not read as zero, unless it is only rounding error."""
    return f"{pct:.1g} %" if 1e-4 <= pct < 0.005 else f"{pct:.2f} %"


def _why_higher(facts: ResultJson) -> str:
    """The reason for more unbalance than today, if it is that today's settings do not meet the limits."""
    broken = broken_today(facts)
    today_fails = facts.today_meets is False or (facts.today_meets is None and broken)
    if facts.command != "solve" or not today_fails:
        return ""
    share = max((row.share for row in broken), default=0)
    otherwise = f"are broken {percent(share)} of the time" if share else "have too little margin"
    return f", because the settings were needed to meet the limits, which otherwise {otherwise}"


def _cost(facts: ResultJson) -> str:
    """The changes beyond inverter settings, which a reader expects, and any curtailment."""
    if facts.explanation:
        return ""
    if facts.command == "solve" and not facts.changes and not facts.step:
        is_said = advice(facts).kind == LEAVE
        return "" if is_said else "The settings change nothing, since there is next to no unbalance to gain."
    parts = []
    if facts.grid_changes or facts.moves:
        parts.append(f"takes {changes_in_words(facts)}")
    if curtailed := curtailment(facts):
        parts.append(f"curtails {curtailed}")
    if not parts:
        return ""
    text = f"This {', and '.join(parts)}."
    if facts.grid_changes and facts.inverters_changed and facts.command == "solve" and not facts.step:
        text += " The command ccopf plan shows what each kind of change buys."
    return text


def curtailment(facts: ResultJson) -> str:
    """Such as "12.0 kWh of PV a day (today: 3.5)"; or nothing, if it rounds to none."""
    own, today = facts.judged.curtailed_kwh_per_day or 0, facts.today if facts.step != "today" else None
    if not round(own, 1):
        return ""
    before = round(today.curtailed_kwh_per_day or 0, 1) if today else 0
    if before == round(own, 1):
        return f"{own:,.1f} kWh of PV a day (no more than before)"
    return f"{own:,.1f} kWh of PV a day" + (f" ({facts.today_name}: {before:,.1f})" if before else "")
