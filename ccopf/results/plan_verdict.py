"""A plan in three or four sentences: what to do, how the feeder stands today, and what more could be had."""

from itertools import pairwise

from ccopf.results.advice import UNTRUSTED, Advice, advice
from ccopf.results.caveats import caveats
from ccopf.results.changes import changes_in_words, counted, joined
from ccopf.results.compliance import broken_in_words
from ccopf.results.facts import Facts
from ccopf.results.ladder import NO_MARGIN, Ladder, how_it_stands
from ccopf.results.moves import what_the_moves_buy
from ccopf.results.verdict import curtailment, days_judged, failure, vuf, whether_held
from cosim.errors import listing


def plan_advice(ladder: Ladder) -> Advice:
    """Every step is measured against today, so a doubt about that is one about them all."""
    today, shown = ladder.facts["today"], ladder.facts[ladder.shown]
    if doubts := today.doubts or shown.doubts:
        return Advice(
            UNTRUSTED, "Do not deploy any step: the figures cannot be trusted.", doubts[0].removesuffix(".")
        )
    if ladder.recommended is None:
        return advice(shown)._replace(action="No step meets the limits.")
    return advice(shown)


def plan_verdict(ladder: Ladder) -> list[str]:
    opening, today, shown = plan_advice(ladder), ladder.facts["today"], ladder.facts[ladder.shown]
    if opening.kind == UNTRUSTED:
        return [str(opening), *(["The profiles are synthetic."] if ladder.synthetic else [])]
    if shown.explanation:
        missed, *cause = failure(shown, shown.explanation)
        nearest = "" if ladder.shown == "today" else f"Even at the {ladder.shown} step, "
        reasons = [nearest + missed[0].lower() + missed[1:] if nearest else missed, *cause]
        if ladder.shown != "today" or how_it_stands(today) == NO_MARGIN:
            reasons.insert(0, _how_today_fails(today))
    elif ladder.shown == "today":
        reasons = [whether_held(shown), _unbalance_today(shown), _further_steps(ladder)]
    else:
        reasons = [
            _how_today_fails(today),
            _the_cure(shown),
            what_the_moves_buy(shown),
            _further_steps(ladder),
        ]
    return [str(opening), *filter(None, reasons), *caveats(shown)]


def _unbalance_today(today: Facts) -> str:
    figures = today.judged
    own = (
        f" with its inverters' own settings ({today.own_settings.in_words})"
        if today.own_settings.differ_from_unity
        else ""
    )
    curtailed = f", and {text} are curtailed" if (text := curtailment(today)) else ""
    return (
        f"That is the feeder as it is today{own}; unbalance (VUF) at its worst bus, {figures.vuf_worst_bus}, "
        f"averages {vuf(figures.vuf_worst_pct or 0)}{curtailed}."
    )


def _how_today_fails(today: Facts) -> str:
    own = f" (with {today.own_settings.in_words})" if today.own_settings.differ_from_unity else ""
    for figures in (today.out_of_sample, today.in_sample):
        if broken := today.broken_in(figures):
            return f"Today{own}, {broken_in_words(today, broken)}."
    settings = today.settings
    lacking = (
        f"with the margin for a confidence of {settings.confidence:g}"
        if settings.confidence
        else "in each period alone"
    )
    return f"Today{own}, the limits hold on these days, but not {lacking}."


def _the_cure(facts: Facts) -> str:
    limits = f"the limits of {facts.standard}" if facts.standard else "the limits"
    text = f"The first step that meets {limits} takes {changes_in_words(facts)}"
    if facts.out_of_sample is None:
        text += f", judged only on {days_judged(facts)} that it was chosen on"
    elif broken := facts.broken_in(facts.out_of_sample):
        return f"{text}, but on {days_judged(facts)} {broken_in_words(facts, broken)}."
    else:
        text += f", which held them in a simulation of {days_judged(facts)}"
    before, after = (
        vuf(figures.vuf_worst_pct or 0) for figures in (facts.today or facts.judged, facts.judged)
    )
    if before != after:
        text += f"; the worst bus's unbalance (VUF) goes from {before} to {after}"
    return f"{text}, and {curtailed} are curtailed." if (curtailed := curtailment(facts)) else f"{text}."


def _further_steps(ladder: Ladder) -> str:
    steps = list(ladder.facts.values())
    offers = [
        _offer(facts, before) for before, facts in pairwise(steps[list(ladder.facts).index(ladder.shown) :])
    ]
    return f"Beyond that, {'; '.join(offers)}." if offers else ""


def _offer(facts: Facts, before: Facts) -> str:
    """What a step buys and costs, beside the one before."""
    more_moves = len(facts.moves) - len(before.moves)
    more_changes = facts.changes - before.changes - more_moves
    own, earlier = facts.judged, before.judged
    gain = round(100 * (own.gain_over(earlier) or 0))
    text = (
        f"removes {gain} % of the remaining unbalance"
        if gain > 0
        else "does not lower the total unbalance on the held-out days"
    )
    ended_before = {overload.element for overload in before.overloads_ended}
    if ended := [own.element for own in facts.overloads_ended if own.element not in ended_before]:
        text = f"ends the overload of {listing(ended, 3)} and {text}"
    costs = [counted(more_moves, "phase move")] if more_moves > 0 else []
    if more_changes > 0:
        costs.append(counted(more_changes, "more change"))
    curtailed = round((own.curtailed_kwh_per_day or 0) - (earlier.curtailed_kwh_per_day or 0), 1)
    if curtailed < 0:
        text += f", and saves {-curtailed:,.1f} kWh of PV a day"
    if curtailed > 0:
        costs.append(f"{curtailed:,.1f} kWh of PV a day")
    if (
        own.losses_kw
        and earlier.losses_kw
        and (losses := round(100 * (own.losses_kw / earlier.losses_kw - 1))) > 0
    ):
        costs.append(f"{losses} % more losses")
    if costs:
        text += f", for {joined(costs)}"
    if not facts.holds:
        text += (
            f" (but its limits are {how_it_stands(facts)})"
            if not facts.doubts
            else " (but its figures cannot be trusted)"
        )
    return f"the {facts.step} step {text}"
