"""A plan as one HTML page, and with it the pages of its steps."""

from collections.abc import Callable, Iterable
from functools import partial

from ccopf.results.advice import DEPLOY
from ccopf.results.changes import changes_in_words
from ccopf.results.ladder import Ladder
from ccopf.results.plan_verdict import further_steps, plan_advice, plan_verdict
from ccopf.results.report import html
from ccopf.results.report.plan_plots import PLAN_PLOTS, plan_size_inches


def pages(ladder: Ladder, each: Callable[..., Iterable[bytes]] = map) -> dict[str, bytes]:
    """Every page, by its name in the plan's folder. `each` is a `map`, which may run on other processes."""
    names = [*(f"{step}/report.html" for step in ladder.results), "report.html"]
    return dict(zip(names, each(partial(_page, ladder), [*ladder.results, None]), strict=True))


def _page(ladder: Ladder, step: str | None) -> bytes:
    return (html.render(ladder.results[step]) if step else _render(ladder)).encode()


def _render(ladder: Ladder) -> str:
    opening, facts = plan_advice(ladder), ladder.facts[ladder.shown]
    if opening.kind == DEPLOY:
        outcome = "held"
    elif facts.holds and not ladder.facts["today"].doubts:
        outcome = "held doubtful"
    else:
        outcome = "not_held"
    return html.filled(
        "plan.html",
        ladder=ladder,
        facts=facts,
        settings=facts.settings,
        feeder=html.file_name(facts.settings.feeder),
        outcome=outcome,
        advice=opening,
        reasons=plan_verdict(ladder)[1:],
        further_steps=further_steps(ladder),
        judged_on="held-out days" if facts.out_of_sample else "days that the steps were chosen on",
        changes={step: changes_in_words(own) for step, own in ladder.facts.items()},
        warnings=list(dict.fromkeys(text for own in ladder.facts.values() for text in own.warnings)),
        image=lambda kind: html.drawn(partial(PLAN_PLOTS[kind], ladder), plan_size_inches(ladder, kind)),
    )
