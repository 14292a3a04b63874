"""How each run stands to each rule: as a table, and in the verdict's words."""

import pandas as pd

from ccopf.evaluation.figures import Compliance, Figures
from ccopf.evaluation.rules import Rule
from ccopf.results.changes import counted
from ccopf.results.facts import BrokenRule, Facts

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


def rules_in_words(facts: Facts, figures: Figures, days: str) -> str:
    """Whether the rules held on these `days`, with the first that did not, or else the nearest."""
    broken, overloaded = facts.broken_in(figures), facts.overloads_inverters(figures)
    if facts.has_own_rules:
        days += " (a simulation, not a measurement)"
    if not facts.standard:
        text = f"The limits were {'NOT held' if broken or overloaded else 'held'} on {days}"
    elif any(facts.rule_of(row).of_the_standard for row in broken):
        text = f"The limits of {facts.standard} were NOT held on {days}"
    else:
        but = ", but the study's other limits were NOT" if broken or overloaded else ""
        text = f"The limits of {facts.standard} were held on {days}{but}"
    if overloaded and not broken:
        return f"{text}: {_with_its_interval(figures, overloaded[0], facts.settings.eps_q)}."
    if broken:
        return f"{text}: {broken_in_words(facts, broken, figures)}."
    nearest = max(facts.compliance(figures), key=lambda row: _nearness(row, facts.rule_of(row)))
    if not nearest.share and not facts.has_own_rules:
        return f"{text}."
    return f"{text}; {_row_in_words(facts, nearest, figures)}."


def broken_in_words(facts: Facts, broken: list[Compliance], figures: Figures | None = None) -> str:
    """The first of some rows, and how many more there are. With their `figures` it can give an interval."""
    more = len(broken) - 1
    others = f"; {counted(more, 'more rule')} {'is' if more == 1 else 'are'} broken too" if more else ""
    return _row_in_words(facts, broken[0], figures) + others


def further_broken(facts: Facts) -> list[str]:
    """A sentence for each broken limit that the verdict does not give."""
    figures = facts.out_of_sample
    if figures is None:
        return []
    found = [_row_in_words(facts, row, figures) for row in facts.broken_in(figures)]
    found += [
        _with_its_interval(figures, kind, facts.settings.eps_q) for kind in facts.overloads_inverters(figures)
    ]
    return [
        f"On the days judged, {text}." for text in list(dict.fromkeys(found))[0 if facts.explanation else 1 :]
    ]


def broken_today(facts: Facts) -> list[Compliance]:
    """What today's settings break, on the days judged or on those seen."""
    runs = (facts.today, facts.today_on_days_seen)
    return [row for figures in runs for row in facts.broken_in(figures, but_for_excused=True)]


def rules_before(facts: Facts) -> list[str]:
    """Which rules today's settings break, on the same days."""
    if not facts.has_own_rules or facts.explanation:
        return []
    rules = [
        facts.rule_of(row).in_words(row.side) for row in facts.broken_in(facts.today, but_for_excused=True)
    ]
    if not rules:
        return []
    more = f"; and {len(rules) - RULES_NAMED} more" if len(rules) > RULES_NAMED else ""
    subject = "Today's settings break" if "today" in facts.baselines else "Unity power factor breaks"
    return [f"{subject}: {'; '.join(rules[:RULES_NAMED])}{more}."]


def out_of_reach(facts: Facts, broken: BrokenRule) -> str:
    rule = facts.rule_of(broken)
    no_worse = ", or no worse than before," if broken.excused else ""
    others = f", and at {broken.places - 1:,} more" if broken.places > 1 else ""
    margin = ", with the margin for the confidence" if facts.settings.confidence else ""
    return (
        f"{rule.in_words(broken.side)}{no_worse} is missed by {rule.amount(broken.lacks)} at "
        f"{broken.where}{others}{margin}"
    )


def _row_in_words(facts: Facts, row: Compliance, figures: Figures | None) -> str:
    rule = facts.rule_of(row)
    if figures and rule.quantity == "voltage" and not facts.standard and row.share:
        return _with_its_interval(figures, "v_joint" if rule.joint else _KINDS[row.side], row.allowed)
    if row.holds:
        return f"the nearest rule is {rule.in_words(row.side)}, where {row.where} {_found(row, rule)}"
    places = f"{row.places_broken:,} places, most often at " if row.places_broken > 1 else ""
    return (
        f"the rule of {rule.in_words(row.side)} is broken at {places}{row.where}, which {_found(row, rule)}"
    )


def _with_its_interval(figures: Figures, kind: str, allowed: float) -> str:
    share, (low, high) = figures.share(kind), figures.intervals[kind]
    subject = f"the {LIMITS[kind]} were" if kind == "v_joint" else f"the worst {LIMITS[kind]} was"
    spread = f" (95 % interval: {100 * low:.1f} % to {100 * high:.1f} %)" if figures.days > 1 else ""
    return f"{subject} broken {percent(share)} of the time{spread}, where {percent(allowed)} is allowed"


def _nearness(row: Compliance, rule: Rule) -> tuple[float, float]:
    """How much of its allowance is used; or if none is, how near its worst reading comes to the limit."""
    past = 0.0 if row.worst is None else (row.worst - row.limit) * rule.kind.pu_per_unit
    return (row.share / row.allowed if row.allowed else 0.0, past if row.side == "max" else -past)


def _found(row: Compliance, rule: Rule) -> str:
    reached = (
        f"reaches {rule.amount(row.worst)} ({row.when})" if row.worst is not None else "has no power flow"
    )
    if not row.share:
        return reached
    span = f"the week from {row.week}" if row.week else "the time"
    beyond = f"{rule.amount(row.limit)} (it was overloaded before)" if row.excused else "it"
    often = f"is beyond {beyond} for {percent(row.share)} of {span}"
    if further := row.further:
        return f"{often}; {further.where} reaches {rule.amount(further.value)} ({further.when})"
    return f"{often} and {reached}"
