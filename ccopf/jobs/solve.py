"""Find settings on the days seen, and judge them on the days held out."""

from collections.abc import Sequence
from dataclasses import replace

from ccopf.evaluation.evaluator import Evaluator
from ccopf.evaluation.readings import Readings
from ccopf.evaluation.risk import Confidence
from ccopf.evaluation.rules import Rule
from ccopf.evaluation.tally import allows_nothing
from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles.split import MOST_DAYS_DRAWN_FROM
from ccopf.inputs.reading import Inputs
from ccopf.jobs.auditing import audit, hand_over
from ccopf.jobs.causes import likely_cause
from ccopf.jobs.evidence import evidence, fitted_to
from ccopf.jobs.infeasibility import explain
from ccopf.jobs.judging import judge
from ccopf.jobs.preparation import periods_of, prepare
from ccopf.jobs.remedies import remedies
from ccopf.methods.direct.search import Search
from ccopf.methods.outcome import Outcome
from ccopf.methods.period import Period
from ccopf.methods.task import Task
from ccopf.results.build import build_result
from ccopf.results.facts import Status
from ccopf.results.findings import Findings
from ccopf.results.result import Result
from ccopf.settings import LEAST_DAYS_FOR_CONFIDENCE, Settings, for_direct
from cosim.data.controls import Regulation
from cosim.data.samples import Samples
from cosim.errors import InputError
from cosim.workers import Workers

_DEFAULT_HORIZON_DAYS = 5


def solve(
    inputs: Inputs,
    held_out: Samples,
    settings: Settings,
    workers: Workers,
    seen: Samples | None = None,
    advise: bool = True,
    audited: bool = True,
) -> Result:
    """Find settings from `inputs.samples`, a draw from the days `seen`; then judge them on `held_out`.

    With `advise`, limits that cannot be met lead to a search for regulator settings and taps that would help.
    With `audited`, plain OpenDSS checks the result before its verdict.
    """
    if keys := settings.beyond_its_method:
        named = " and ".join(f"{key} (--{key.replace('_', '-')})" for key in keys)
        raise InputError(f"{named} can be used only with method direct, not {settings.method}.")
    # 1. Settle the feeder, and set the task.
    asked, settings = settings, settings.on_feeder(inputs.feeder.controls_act)
    evaluator, notes = prepare(inputs, settings, workers)
    if not len(held_out):
        _note_that_nothing_is_held_out(settings, notes)
    task = _task(inputs, seen, held_out, settings, evaluator)

    # 2. Find settings. If they miss the limits, find out why, and what would help.
    as_direct = Settings(**asked.given() | for_direct(asked)).on_feeder(inputs.feeder.controls_act)
    search = Search(replace(task, settings=as_direct))  # it looks for remedies after the paper's methods too
    outcome = search.best() if settings.method == "direct" else _with_margins(task)
    status, explanation = Status.SOLVED, None
    if not _meets_the_limits(outcome, settings):
        helpful = remedies(outcome, task, search) if advise else []
        cause = likely_cause(outcome, task) if advise and not outcome.stopped else ""
        status, explanation = explain(outcome, settings, helpful, cause)

    # 3. Judge them beside the baselines, hand them over, and have that audited.
    fitted = task.seen if task.seen and settings.method == "direct" else task.samples
    judged_on, rules = held_out if len(held_out) else fitted, evaluator.limits.rules
    controls = replace(outcome.controls, regulation=Regulation(str(settings.controls)))
    judged, baselines = judge(judged_on, controls, task.periods, settings, evaluator)
    handover = hand_over(inputs, controls, evaluator.monte_carlo)
    findings = Findings(
        rules=rules,
        evidence=evidence(inputs, judged_on, fitted_to(inputs, held_out), rules),
        controls=controls,
        handover=handover,
        audit=audit(handover, inputs, controls, outcome.points, settings, evaluator) if audited else None,
        points=outcome.points,
        fitted=fitted,
        checked_every_day=fitted is task.seen,
        held_out=held_out,
        out_of_sample=judged if len(held_out) else None,
        baselines=baselines,
        in_sample=outcome.in_sample if len(held_out) else judged,  # that run has the loading too
        unity_in_sample=outcome.unity,
        unity_meets_eps=outcome.first.meets if outcome.unity else None,
        loop_gain=outcome.loop_gain,
        history=tuple(outcome.history),
        status=status,
        explanation=explanation,
    )
    return build_result(findings, inputs, settings, evaluator.monte_carlo, notes, evaluator.effort)


def _task(
    inputs: Inputs, seen: Samples | None, held_out: Samples, settings: Settings, evaluator: Evaluator
) -> Task:
    periods = periods_of(range(0, 1440, 1440 // settings.periods), inputs.samples, settings, evaluator)
    horizon = settings.horizon_days or held_out.index.normalize().nunique() or _DEFAULT_HORIZON_DAYS
    confidence = Confidence(settings.confidence, horizon)
    if settings.confidence is not None:
        _require_days(periods)
    if seen and not _needs_every_day(seen, inputs, evaluator.limits.rules, confidence):
        seen = None
    return Task(inputs.samples, seen, periods, confidence, settings, evaluator)


def _meets_the_limits(outcome: Outcome, settings: Settings) -> bool:
    """A search aims further inside "no worse than before" than a verdict asks, and may miss only that aim."""
    if outcome.standing.meets or settings.confidence is not None or settings.periods > 1:
        return outcome.standing.meets
    return all(row.holds for row in outcome.in_sample.figures().compliance)


def _needs_every_day(seen: Samples, inputs: Inputs, rules: Sequence[Rule], confidence: Confidence) -> bool:
    """Whether a draw cannot stand for the days seen: they are many, or a rule turns on their extremes."""
    readings = Readings(seen.index, None)
    if inputs.standard or len(readings.dates) > MOST_DAYS_DRAWN_FROM:
        return True
    return any(allows_nothing(rule, readings, confidence) for rule in rules)


def _with_margins(task: Task) -> Outcome:
    from ccopf.methods.margins.with_margins import with_margins  # it needs Pyomo, which is slow to import

    return with_margins(task)


def _note_that_nothing_is_held_out(settings: Settings, notes: Notes) -> None:
    if settings.controls == "active" and settings.method != "direct":
        raise InputError(
            "controls = active is judged on whole held-out days, and there are none; set test_days."
        )
    why = "test_days is 0" if settings.test_days == 0 else "There are too few days to hold any out"
    notes.add(f"{why}, so every figure is in sample only, and will flatter the setpoints.")


def _require_days(periods: list[Period]) -> None:
    days = min(period.samples.index.normalize().nunique() for period in periods)
    if days < LEAST_DAYS_FOR_CONFIDENCE:
        raise InputError(
            f"confidence rests on the spread between days, so it needs samples from at least "
            f"{LEAST_DAYS_FOR_CONFIDENCE} days, not {days}. Use random sampling, more samples or more data."
        )
