"""What `solve` and `plan` share: setting the task, and making a result of what a method has found."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from ccopf.evaluation.readings import Readings
from ccopf.evaluation.risk import Confidence
from ccopf.evaluation.rules import Rule
from ccopf.evaluation.statistics import RunStatistics
from ccopf.evaluation.tally import LimitStatus, allows_nothing
from ccopf.inputs.notes import Notes
from ccopf.inputs.profiles.split import MOST_DAYS_DRAWN_FROM
from ccopf.inputs.reading import Inputs
from ccopf.jobs.auditing import audit, hand_over
from ccopf.jobs.evidence import evidence, fitted_to
from ccopf.jobs.judging import judge, run_baselines
from ccopf.jobs.preparation import periods_of, prepare
from ccopf.jobs.worth import worth_of
from ccopf.methods.period import Period
from ccopf.methods.solution import Solution
from ccopf.methods.task import Task
from ccopf.results.build import build_result
from ccopf.results.final_runs import FinalRuns, Worth
from ccopf.results.result import Result
from ccopf.results.result_json import Evidence, Explanation, Status, Step
from ccopf.settings import LEAST_DAYS_FOR_CONFIDENCE, Settings
from cosim.data.controls import Controls, Regulation
from cosim.data.moves import Move
from cosim.data.samples import Samples
from cosim.errors import InputError
from cosim.workers import Workers

_DEFAULT_HORIZON_DAYS = 5


class Solving:
    """One study's task and its judging. `inputs.samples` are a draw from the days `seen`."""

    def __init__(
        self, inputs: Inputs, held_out: Samples, seen: Samples | None, settings: Settings, workers: Workers
    ) -> None:
        self._inputs, self._held_out = inputs, held_out
        settings = settings.on_feeder(inputs.feeder.controls_act)
        evaluator, self.notes = prepare(inputs, settings, workers)
        if not len(held_out):
            _note_that_nothing_is_held_out(settings, self.notes)
        periods = periods_of(range(0, 1440, 1440 // settings.periods), inputs.samples, settings, evaluator)
        horizon = settings.horizon_days or held_out.index.normalize().nunique() or _DEFAULT_HORIZON_DAYS
        confidence = Confidence(settings.confidence, horizon)
        if settings.confidence is not None:
            _require_days(periods)
        if seen and not _needs_every_day(seen, inputs, evaluator.limits.rules, confidence):
            seen = None
        self.task = Task(inputs.samples, seen, periods, confidence, settings, evaluator)
        self._fitted = seen if seen and settings.method == "direct" else inputs.samples
        self._judged_on = held_out if len(held_out) else self._fitted
        self._known_worth: dict[tuple[Move, ...], Worth] = {}

    def meets_the_limits(self, standing: LimitStatus, in_sample: RunStatistics) -> bool:
        """Whether the search's `standing` meets the limits, or with no confidence, the verdict's count.

        They differ because a search aims further inside "no worse than before" than a verdict does.
        """
        settings = self.task.settings
        if standing.meets or settings.confidence is not None or settings.periods > 1:
            return standing.meets
        return all(row.holds for row in in_sample.figures().compliance)

    def result(
        self,
        solution: Solution,
        failure: tuple[Status, Explanation] | None,
        step: Step | None = None,
        audited: bool = True,
    ) -> Result:
        """Judge the settings beside the baselines, hand them over, and have that audited."""
        inputs, held_out, settings, evaluator = (
            self._inputs,
            self._held_out,
            self.task.settings,
            self.task.evaluator,
        )
        controls, baselines = (
            replace(solution.controls, regulation=Regulation(str(settings.controls))),
            self._baselines,
        )
        judged = self._run_of_today(controls) if step == "today" else None
        judged = judged or judge(self._judged_on, controls, baselines, evaluator)
        handover = hand_over(inputs, controls, evaluator.monte_carlo)
        status, explanation = failure or (Status.SOLVED, None)
        runs = FinalRuns(
            rules=evaluator.limits.rules,
            evidence=self._evidence,
            controls=controls,
            handover=handover,
            audit=audit(handover, inputs, controls, solution.points, settings, evaluator)
            if audited
            else None,
            points=solution.points,
            fitted=self._fitted,
            checked_every_day=self._fitted is self.task.seen,
            held_out=held_out,
            out_of_sample=judged if len(held_out) else None,
            baselines=baselines,
            worth=self._worth(controls.moves),
            in_sample=solution.in_sample if len(held_out) else judged,  # that run has the loading too
            unity_in_sample=solution.unity,
            today_in_sample=solution.today,
            loop_gain=solution.loop_gain,
            history=tuple(solution.history),
            status=status,
            explanation=explanation,
            step=step,
        )
        if step:
            settings = settings.model_copy(update={"out": settings.out / step})
        notes = Notes(self.notes)
        return build_result(runs, inputs, settings, evaluator.monte_carlo, notes, evaluator.effort)

    def _run_of_today(self, controls: Controls) -> RunStatistics | None:
        """The baseline's run, if it has the same controls as today's step of a plan."""
        today = self._baselines.get("today")
        if today is None:
            return None
        if (today.controls.starts, today.controls.regulation) != (controls.starts, controls.regulation):
            return None
        return today.with_excused(self.task.evaluator.beside(today).limits)

    @cached_property
    def _baselines(self) -> dict[str, RunStatistics]:
        task = self.task
        return run_baselines(
            self._judged_on, task.periods, task.settings, task.evaluator, bool(task.settings.moves)
        )

    def _worth(self, moves: tuple[Move, ...]) -> Worth:
        """The steps of a plan may share their moves."""
        if moves not in self._known_worth:
            self._known_worth[moves] = worth_of(moves, self._baselines, self._judged_on, self.task.evaluator)
        return self._known_worth[moves]

    @cached_property
    def _evidence(self) -> Evidence:
        fitted = fitted_to(self._inputs, self._held_out)
        return evidence(self._inputs, self._judged_on, fitted, self.task.evaluator.limits.rules)


def _needs_every_day(seen: Samples, inputs: Inputs, rules: Sequence[Rule], confidence: Confidence) -> bool:
    """Whether a draw cannot stand for the days seen: they are many, or a rule turns on their extremes."""
    readings = Readings(seen.index, None)
    if inputs.standard or len(readings.dates) > MOST_DAYS_DRAWN_FROM:
        return True
    return any(allows_nothing(rule, readings, confidence) for rule in rules)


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
