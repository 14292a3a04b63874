"""How each run stands to each rule: as a table, and in the verdict's words."""

import pandas as pd

from ccopf.evaluation.figures import Compliance, Figures
from ccopf.evaluation.rules import Rule
from ccopf.results.facts import Facts
from cosim.errors import listing

_COLUMNS = (
    *("run", "quantity", "side", "limit", "allowed", "share", "where", "holds"),
    *("worst", "when", "week", "places_broken", "level", "mean_over", "per", "rule"),
)
RULES_NAMED = 3
_KINDS = {"min": "v_lower", "max": "v_upper"}
LIMITS = {
    "v_lower": "lower voltage limit",
    "v_upper": "upper voltage limit",
    "q_lower": "inverter limit (absorbing)",
    "q_upper": "inverter limit (injecting)",
    "v_joint": "voltage limits, taken together,",
}


def percent(share: float) -> str:
    """With enough digits that a share above zero does not read as none."""
    return f"{100 * share:.1f} %" if share == 0 or share >= 0.001 else f"{100 * share:.1g} %"


def compliance_table(facts: Facts) -> pd.DataFrame:
    """The content of compliance.csv."""
    runs, rows = {"in": facts.in_sample, "out": facts.out_of_sample, **facts.baselines}, []
    for name, figures in runs.items():
        for row in facts.compliance(figures):
            rule = facts.rule_of(row)
            rows.append(rule.model_dump() | row.model_dump() | {"run": name, "rule": rule.in_words(row.side)})
    return pd.DataFrame(rows, columns=list(_COLUMNS))


def rules_in_words(facts: Facts, figures: Figures, days: str) -> list[str]:
    """Whether the rules held on these `days`, and those that did not, or else the one that came nearest."""
    broken = facts.broken_in(figures)
    all_held = not broken and not facts.overloads_inverters(figures)
    if not facts.standard:
        sentences = [f"The limits were {'held' if all_held else 'NOT held'} on {days}."]
    elif any(facts.rule_of(row).of_the_standard for row in broken):
        sentences = [f"The limits of {facts.standard} were NOT held on {days}."]
    else:
        but = "" if all_held else ", but the study's other limits were NOT"
        sentences = [f"The limits of {facts.standard} were held on {days}{but}."]
    if facts.has_own_rules:
        sentences[0] += " This is a simulation, not a measurement."
    rows = broken or [max(facts.compliance(figures), key=lambda row: _nearness(row, facts.rule_of(row)))]
    for row in rows:
        rule = facts.rule_of(row)
        if rule.quantity == "voltage" and not facts.standard:
            sentences += _with_its_interval(
                figures, "v_joint" if rule.joint else _KINDS[row.side], row.allowed
            )
        else:
            sentences.append(
                f"{'Broken' if broken else 'Nearest'}: {rule.in_words(row.side)}. {_found(row, rule)}"
            )
    for kind in facts.overloads_inverters(figures):
        sentences += _with_its_interval(figures, kind, facts.settings.eps_q)
    return list(dict.fromkeys(sentences))


def rules_before(facts: Facts) -> list[str]:
    """Which rules unity power factor breaks, on the same days."""
    unity = facts.baselines.get("unity_pf")
    if unity is None or not facts.has_own_rules or facts.explanation:
        return []
    rules = [facts.rule_of(row).in_words(row.side) for row in facts.broken_in(unity, but_for_excused=True)]
    if not rules:
        return []
    more = f"; and {len(rules) - RULES_NAMED} more" if len(rules) > RULES_NAMED else ""
    return [f"Unity power factor breaks: {'; '.join(rules[:RULES_NAMED])}{more}."]


def unruled_nodes(facts: Facts) -> list[str]:
    if facts.unruled is None:
        return []
    ends = {"fall to": facts.unruled.lowest_pu, "rise to": facts.unruled.highest_pu}
    reach = " and ".join(f"{verb} {pu:.3f} pu" for verb, pu in ends.items() if pu is not None)
    return [f"No rule holds the voltage of {listing(facts.unruled.nodes, 3)}, where it is free to {reach}."]


def what_the_data_lack(facts: Facts) -> list[str]:
    """Where they are too coarse or too short for a rule."""
    evidence, sentences = facts.evidence, []
    if evidence is None:
        return []
    step = pd.Timedelta(minutes=evidence.step_minutes)
    if finer := sorted({rule.window for rule in facts.rules if rule.window and rule.window < step}):
        means = listing([f"{window / pd.Timedelta(minutes=1):g}" for window in finer])
        sentences.append(
            f"The data are too coarse for means over {means} minutes: their step is "
            f"{evidence.step_minutes:g} minutes. They hide shorter extremes, so a measurement may break a "
            "rule that holds here."
        )
    if any(rule.window and rule.window > step and rule.window % step for rule in facts.rules):
        sentences.append(
            f"The data's step of {evidence.step_minutes:g} minutes does not fit the time of a rule's means, "
            "so each is the mean of the samples that start within it."
        )
    if evidence.lacks_a_week:
        sentences.append(
            "The data are too short for a rule that goes by the week: the days judged include no seven "
            "complete ones in a row, so the shares are of the days that there are."
        )
    return sentences


def _with_its_interval(figures: Figures, kind: str, allowed: float) -> list[str]:
    share, (low, high) = figures.share(kind), figures.intervals[kind]
    if not share:
        return []
    subject = f"The {LIMITS[kind]} were" if kind == "v_joint" else f"The worst {LIMITS[kind]} was"
    spread = (
        f" (95 % interval over days: {100 * low:.1f} % to {100 * high:.1f} %)" if figures.days > 1 else ""
    )
    return [f"{subject} broken {percent(share)} of the time{spread}, where {percent(allowed)} is allowed."]


def _nearness(row: Compliance, rule: Rule) -> tuple[float, float]:
    """How much of its allowance is used; or if none is, how near its worst reading comes to the limit."""
    past = 0.0 if row.worst is None else (row.worst - row.limit) * rule.kind.pu_per_unit
    return (row.share / row.allowed if row.allowed else 0.0, past if row.side == "max" else -past)


def _found(row: Compliance, rule: Rule) -> str:
    reached = (
        f"reaches {rule.amount(row.worst)} ({row.when})" if row.worst is not None else "has no power flow"
    )
    if not row.share:
        return f"{row.where} {reached}."
    span = f"the week from {row.week}" if row.week else "the time"
    beyond = f"{rule.amount(row.limit)} (it was overloaded before)" if row.excused else "it"
    allowed = percent(row.allowed) if row.allowed else "none"
    others = f" It is broken at {row.places_broken:,} places." if row.places_broken > 1 else ""
    return (
        f"{row.where} is beyond {beyond} for {percent(row.share)} of {span}, where {allowed} is "
        f"allowed, and {reached}.{others}"
    )
