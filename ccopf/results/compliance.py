"""Whether each run meets each rule: as a table, and in the verdict's words."""

import pandas as pd

from ccopf.evaluation.figures import Compliance, HeadlineFigures
from ccopf.evaluation.rules import Rule, Side
from ccopf.results.changes import counted
from ccopf.results.result_json import BrokenRule, ResultJson

_COLUMNS = (
    *("run", "quantity", "side", "limit", "allowed", "share", "where", "holds"),
    *("worst", "when", "week", "places_broken", "level", "mean_over", "per", "rule"),
)
RULES_NAMED = 3
_KINDS = {"min": "v_lower", "max": "v_upper"}
_INVERTER_LIMITS = {"q_lower": "absorbing", "q_upper": "injecting"}
PROBLEMS = {
    ("voltage", "max"): "high voltage",
    ("voltage", "min"): "low voltage",
    ("vuf", "max"): "unbalance",
    ("loading", "max"): "overload",
}
"""What it is called when a limit is broken, by the rule's quantity and side."""
EXCEPT_OVERLOADS = ", except for today's overloads"


def percent(share: float) -> str:
    """A share in percent, with enough digits that one above zero does not read as zero."""
    return f"{100 * share:.1f} %" if share == 0 or share >= 0.001 else f"{100 * share:.1g} %"


def compliance_table(facts: ResultJson) -> pd.DataFrame:
    """The content of compliance.csv."""
    runs, rows = {"in": facts.in_sample, "out": facts.out_of_sample, **facts.baselines}, []
    for name, figures in runs.items():
        for row in facts.compliance(figures):
            rule = facts.rule_of(row)
            rows.append(rule.model_dump() | row.model_dump() | {"run": name, "rule": rule.in_words(row.side)})
    return pd.DataFrame(rows, columns=list(_COLUMNS))


def rules_in_words(facts: ResultJson, figures: HeadlineFigures, days: str) -> str:
    """Whether the limits were met on these `days`, with the first broken rule, or else the tightest."""
    broken, overloaded = facts.broken_in(figures), facts.overloads_inverters(figures)
    if facts.has_own_rules:
        days += " (a simulation, not a measurement)"
    if not facts.standard:
        text = f"The limits were {'NOT met' if broken or overloaded else 'met'} on {days}"
    elif any(facts.rule_of(row).of_the_standard for row in broken):
        text = f"The limits of {facts.standard} were NOT met on {days}"
    else:
        but = ", but the study's other limits were NOT" if broken or overloaded else ""
        text = f"The limits of {facts.standard} were met on {days}{but}"
    if broken:
        return f"{text}: {broken_in_words(facts, broken, figures)}."
    if overloaded:
        return f"{text}: {_inverter_overload(facts, figures, overloaded[0])}."
    tightest = max(facts.compliance(figures), key=lambda row: _tightness(row, facts.rule_of(row)))
    if facts.excuses_overloads:
        text += EXCEPT_OVERLOADS
    if not tightest.share and not facts.has_own_rules:
        return f"{text}."
    return f"{text}. At the tightest limit, {_row_in_words(facts, tightest, figures)}."


def broken_in_words(
    facts: ResultJson, broken: list[Compliance], figures: HeadlineFigures | None = None
) -> str:
    """The first broken rule, and how many more there are. With their `figures` it can give an interval."""
    others = [row for row in broken[1:] if not is_only_unsolved(facts, row)]
    return _row_in_words(facts, broken[0], figures) + more_rules(len(others))


def more_rules(count: int) -> str:
    """The clause that counts the broken rules which a sentence does not name."""
    if not count:
        return ""
    return f"; {counted(count, 'more rule')} {'is' if count == 1 else 'are'} broken too"


def further_broken(facts: ResultJson) -> list[str]:
    """A sentence for each broken limit that the verdict does not name."""
    figures = facts.out_of_sample
    if figures is None:
        return []
    broken = [_row_in_words(facts, row, figures) for row in facts.broken_in(figures)]
    broken += [_inverter_overload(facts, figures, kind) for kind in facts.overloads_inverters(figures)]
    sentences = [f"On the days judged, {text}." for text in dict.fromkeys(broken)]
    # Unless the verdict explains a failure on the days seen, it names the first of these.
    return sentences if facts.explanation else sentences[1:]


def broken_today(facts: ResultJson) -> list[Compliance]:
    """The rules that today's settings break, on the days judged or on the days seen."""
    runs = (facts.today, facts.today_on_days_seen)
    return [row for figures in runs for row in facts.broken_in(figures, but_for_excused=True)]


def rules_before(facts: ResultJson) -> list[str]:
    """A sentence on the rules that today's settings break on the days judged, if they break any."""
    if not facts.has_own_rules or facts.explanation:
        return []
    rules = [
        facts.rule_of(row).in_words(row.side) for row in facts.broken_in(facts.today, but_for_excused=True)
    ]
    if not rules:
        return []
    more = f"; and {len(rules) - RULES_NAMED} more" if len(rules) > RULES_NAMED else ""
    subject = "Today's settings break" if "today" in facts.baselines else "Unity power factor breaks"
    return [f"{subject} these rules: {'; '.join(rules[:RULES_NAMED])}{more}."]


def out_of_reach(facts: ResultJson, broken: BrokenRule) -> str:
    """By how much the closest settings miss a rule, and where."""
    rule = facts.rule_of(broken)
    no_worse = ", or no worse than before" if broken.excused else ""
    notes = []
    if facts.settings.confidence:
        notes.append("counting the margin for the confidence")
    if broken.places > 1:
        notes.append(f"the worst of {broken.places:,} places")
    least = 10.0**-rule.kind.decimals
    amount = rule.amount(broken.lacks) if broken.lacks >= least else f"less than {rule.amount(least)}"
    text = f'the rule "{rule.in_words(broken.side)}{no_worse}" is missed by {amount} at {broken.where}'
    return f"{text} ({'; '.join(notes)})" if notes else text


def measure_in_words(rule: Rule) -> str:
    """What a rule bounds, such as "voltage" or "10-minute mean voltage"."""
    if rule.window:
        return f"{rule.window / pd.Timedelta(minutes=1):g}-minute mean {rule.kind.label}"
    return rule.kind.label


def beyond_in_words(rule: Rule, side: Side) -> str:
    """Such as "above 1.05 pu"."""
    return f"{'below' if side == 'min' else 'above'} {_limit(rule, side)}"


def _limit(rule: Rule, side: Side) -> str:
    return f"{round(rule.sides[side], rule.kind.decimals):g} {rule.kind.unit}"


def _row_in_words(facts: ResultJson, row: Compliance, figures: HeadlineFigures | None) -> str:
    rule = facts.rule_of(row)
    if is_only_unsolved(facts, row):
        return f"OpenDSS finds no solution {_how_often(row)}"
    if rule.joint and row.share:
        return f"some node's voltage is outside its limits {_how_often(row, figures, 'v_joint')}"
    if figures and rule.quantity == "voltage" and not facts.standard and row.share:
        often = _how_often(row, figures, _KINDS[row.side])
        return f"the voltage at {row.where or 'the worst node'} is {beyond_in_words(rule, row.side)} {often}"

    subject = f"the {measure_in_words(rule)} at {row.where}"
    if row.excused:
        subject += ", which was overloaded before,"
    if row.worst is None:
        extreme = "some samples have no power flow"
    elif row.further:
        extreme = f"{row.further.where} reaches {rule.amount(row.further.value)}"
    else:
        extreme = f"reaches {rule.amount(row.worst)}"
    if not row.share:
        limit = rule.amount(row.limit) if row.excused else _limit(rule, row.side)
        return f"{subject} {extreme}, against a limit of {limit}"
    beyond = f"above {rule.amount(row.limit)}" if row.excused else beyond_in_words(rule, row.side)
    return f"{subject} is {beyond} {_how_often(row)}, and {extreme}"


def is_only_unsolved(facts: ResultJson, row: Compliance) -> bool:
    """Whether the row's share is only that of the samples with no power flow, and all others are within."""
    has_failures = any(run.not_converged for run in (*facts.runs, *facts.baselines.values()))
    if not (row.share and has_failures) or row.worst is None or facts.rule_of(row).joint:
        return False
    return row.worst <= row.limit if row.side == "max" else row.worst >= row.limit


def _how_often(row: Compliance, figures: HeadlineFigures | None = None, kind: str = "") -> str:
    """With `figures`, it adds their interval for that `kind` of violation."""
    span = f"the week from {row.week}" if row.week else "the time"
    return f"for {percent(row.share)} of {span} ({_allowed(row.allowed)}{_interval(figures, kind)})"


def _inverter_overload(facts: ResultJson, figures: HeadlineFigures, kind: str) -> str:
    return (
        f"an inverter is past its limit for {_INVERTER_LIMITS[kind]} kvar for {percent(figures.share(kind))} "
        f"of the time ({_allowed(facts.settings.eps_q)}{_interval(figures, kind)})"
    )


def _allowed(share: float) -> str:
    return f"{100 * share:.3g} % is allowed" if share else "none is allowed"


def _interval(figures: HeadlineFigures | None, kind: str) -> str:
    if figures is None or figures.days < 2:
        return ""
    low, high = figures.intervals[kind]
    return f"; the 95 % interval is {100 * low:.1f} to {100 * high:.1f} %"


def _tightness(row: Compliance, rule: Rule) -> tuple[float, float]:
    """How much of the allowed share is used; then, to break ties, how near the worst reading comes, in pu."""
    past = 0.0 if row.worst is None else (row.worst - row.limit) * rule.kind.pu_per_unit
    return (row.share / row.allowed if row.allowed else 0.0, past if row.side == "max" else -past)
