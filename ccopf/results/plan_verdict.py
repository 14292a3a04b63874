"""A plan in three or four sentences: what to do, what is wrong today, and what the cure takes."""

from itertools import pairwise

from ccopf.evaluation.figures import HeadlineFigures
from ccopf.results.advice import UNTRUSTED, Advice, advice
from ccopf.results.caveats import caveats, unsolved_in_words
from ccopf.results.changes import changes_in_words, counted, joined
from ccopf.results.compliance import EXCEPT_OVERLOADS, broken_in_words
from ccopf.results.ladder import NO_MARGIN, Ladder, limits_in_words
from ccopf.results.result_json import Explanation, ResultJson
from ccopf.results.verdict import curtailment, days_judged, failure, vuf, whether_met
from cosim.errors import listing


def plan_advice(ladder: Ladder) -> Advice:
    """What to do. Every step is measured against today, so a doubt about today applies to all of them."""
    today, shown = ladder.facts["today"], ladder.facts[ladder.shown]
    if doubts := today.doubts or shown.doubts:
        return Advice(
            UNTRUSTED, "Do not deploy any step: the figures cannot be trusted.", doubts[0].removesuffix(".")
        )
    if ladder.recommended is None:
        margin = " with enough margin" if limits_in_words(shown) == NO_MARGIN else ""
        return advice(shown)._replace(action=f"No step meets the limits{margin}.")
    return advice(shown)


def plan_verdict(ladder: Ladder) -> list[str]:
    """The advice, its reasons, and then every caveat that applies."""
    opening, shown = plan_advice(ladder), ladder.facts[ladder.shown]
    if opening.kind == UNTRUSTED:
        return [str(opening), *(["The profiles are synthetic."] if ladder.synthetic else [])]
    if shown.explanation:
        reasons = _why_no_step_is_enough(ladder, shown.explanation)
    elif ladder.shown == "today":
        reasons = [whether_met(shown), _unbalance_today(shown) + _the_most_to_gain(ladder)]
    else:
        reasons = [
            _how_today_fails(ladder.facts["today"]),
            _the_cure(shown),
            _unbalance_after(shown) + _the_most_to_gain(ladder),
        ]
    return [str(opening), *reasons, *_hunting_in_other_steps(ladder), *caveats(shown)]


def further_steps(ladder: Ladder) -> list[str]:
    """For the report: what each step after the recommended one gains and costs."""
    if plan_advice(ladder).kind == UNTRUSTED:
        return []
    return [_offer(facts, before) for before, facts in pairwise(_from_the_shown_step(ladder))]


def _from_the_shown_step(ladder: Ladder) -> list[ResultJson]:
    return list(ladder.facts.values())[list(ladder.facts).index(ladder.shown) :]


def _hunting_in_other_steps(ladder: Ladder) -> list[str]:
    """The caveats cover only the step that is shown, but hunting affects the other rows of the table too."""
    sentences = []
    for step, facts in ladder.facts.items():
        if facts.hunting and step != ladder.shown:
            when = "Today" if step == "today" else f"At the {step} step"
            sentences.append(f"{when}, {unsolved_in_words(facts)}, which count as beyond every limit.")
    return sentences


def _why_no_step_is_enough(ladder: Ladder, explanation: Explanation) -> list[str]:
    today = ladder.facts["today"]
    missed, *cause = failure(ladder.facts[ladder.shown], explanation)
    if ladder.shown != "today":
        missed = f"Even at the {ladder.shown} step, {missed[0].lower()}{missed[1:]}"
    elif limits_in_words(today) != NO_MARGIN:
        return [missed, *cause]
    return [_how_today_fails(today), missed, *cause]


def _today(today: ResultJson) -> str:
    """The opening of a sentence, which names the inverters' own settings if they have any."""
    own = today.own_settings
    return f"Today, with {own.in_words}," if own.differ_from_unity else "Today"


def _unbalance_today(today: ResultJson) -> str:
    figures = today.judged
    text = (
        f"{_today(today)} the unbalance (VUF) at the worst bus, {figures.vuf_worst_bus}, "
        f"averages {_worst_vuf(figures)}"
    )
    return _ended_with_any_curtailment(text, today)


def _how_today_fails(today: ResultJson) -> str:
    for figures in (today.out_of_sample, today.in_sample):
        if broken := today.broken_in(figures):
            return f"{_today(today)} the limits are broken: {broken_in_words(today, broken)}."
    if confidence := today.settings.confidence:
        lacking = f"with the margin for a confidence of {confidence:g}"
    else:
        lacking = "in each period of the day"
    return f"{_today(today)} the feeder meets the limits on these days, but not {lacking}."


def _the_cure(facts: ResultJson) -> str:
    limits = f"the limits of {facts.standard}" if facts.standard else "the limits"
    text, days = f"The {facts.step} step takes {changes_in_words(facts)}", days_judged(facts)
    if facts.out_of_sample is None:
        return f"{text}. It meets {limits} on {days} that it was chosen on, and was tested on no others."
    if broken := facts.broken_in(facts.out_of_sample):
        return f"{text}. It meets {limits} on the days seen, but on {days} {broken_in_words(facts, broken)}."
    exception = EXCEPT_OVERLOADS if facts.excuses_overloads else ""
    return f"{text}, and meets {limits} in a simulation of {days}{exception}."


def _unbalance_after(facts: ResultJson) -> str:
    before, after = _worst_vuf(facts.today or facts.judged), _worst_vuf(facts.judged)
    change = f"stays at {after}" if before == after else f"goes from {before} to {after}"
    return _ended_with_any_curtailment(f"Unbalance (VUF) at the worst bus {change}", facts)


def _ended_with_any_curtailment(text: str, facts: ResultJson) -> str:
    curtailed = curtailment(facts)
    return f"{text}, and {curtailed} are curtailed." if curtailed else f"{text}."


def _the_most_to_gain(ladder: Ladder) -> str:
    """A sentence to append, on the last of the further steps that meets the limits with no hunting."""
    shown, *further = _from_the_shown_step(ladder)
    passing = [facts for facts in further if facts.holds_and_converges]
    if not passing:
        return ""
    gains, last = [], passing[-1]
    if round(last.judged.vuf_worst_pct or 0, 2) < round(shown.judged.vuf_worst_pct or 0, 2):
        gains.append(f"lower the VUF to {_worst_vuf(last.judged)}")
    if ended := _overloads_ended(last, shown):
        gains.append(f"end the overload of {ended}")
    return f" Going on to the {last.step} step would {joined(gains)}." if gains else ""


def _worst_vuf(figures: HeadlineFigures) -> str:
    return vuf(figures.vuf_worst_pct or 0)


def _overloads_ended(facts: ResultJson, before: ResultJson) -> str:
    """The names of the elements whose overload a step ends, and an earlier step does not."""
    ended_before = {overload.element for overload in before.overloads_ended}
    return listing([own.element for own in facts.overloads_ended if own.element not in ended_before], 3)


def _changed(facts: ResultJson) -> set[tuple[str, str]]:
    """The kind and the device of each phase move, set voltage and tap that differs from today."""
    settings: set[tuple[str, str]] = {(change.setting, change.name) for change in facts.grid_changes}
    return settings | {("move", move.element) for move in facts.moves}


def _offer(facts: ResultJson, before: ResultJson) -> str:
    """What a step gains and costs, against the step before."""
    own, earlier = facts.judged, before.judged
    gains, costs = [], []
    if ended := _overloads_ended(facts, before):
        gains.append(f"ends the overload of {ended}")
    if (gain := round(100 * (own.gain_over(earlier) or 0))) > 0:
        gains.append(f"removes {gain} % of the remaining total unbalance")
    else:
        gains.append("does not lower the total unbalance on the days judged")

    new, undone = _changed(facts) - _changed(before), _changed(before) - _changed(facts)
    more_moves = sum(kind == "move" for kind, _ in new)
    more_settings = len(new) - more_moves + facts.inverters_changed - before.inverters_changed
    if more_moves > 0:
        costs.append(counted(more_moves, "phase move"))
    if more_settings > 0:
        costs.append(counted(more_settings, "more setting"))
    curtailed = round((own.curtailed_kwh_per_day or 0) - (earlier.curtailed_kwh_per_day or 0), 1)
    if curtailed < 0:
        gains.append(f"saves {-curtailed:,.1f} kWh of PV a day")
    elif curtailed > 0:
        costs.append(f"{curtailed:,.1f} kWh of curtailed PV a day")
    more_losses = (
        round(100 * (own.losses_kw / earlier.losses_kw - 1)) if own.losses_kw and earlier.losses_kw else 0
    )
    if more_losses > 0:
        costs.append(f"{more_losses} % more losses")

    text = f"The {facts.step} step {joined(gains)}."
    if costs:
        text += f" It takes {joined(costs)}."
    if undone:
        text += f" It does without {len(undone)} of the {before.step} step's changes."
    if facts.doubts:
        text += " Its figures cannot be trusted."
    elif not facts.holds_and_converges:
        text += f" Its limits are {limits_in_words(facts)}."
    return text
