"""Make a plan: try each kind of change from the cheapest up, and make a result of each step."""

from dataclasses import replace

from ccopf.inputs.reading import Inputs
from ccopf.jobs.causes import likely_cause
from ccopf.jobs.climbing import Climb
from ccopf.jobs.infeasibility import explain
from ccopf.jobs.solving import Solving
from ccopf.methods.direct.search import Search
from ccopf.results.plan import Plan
from ccopf.results.result import Result
from ccopf.results.result_json import Step
from ccopf.settings import STEPS, Settings
from cosim.data.samples import Samples
from cosim.workers import Workers


def plan(inputs: Inputs, held_out: Samples, seen: Samples, settings: Settings, workers: Workers) -> Plan:
    """The steps are chosen on the days `seen`, of which `inputs.samples` are a draw."""
    solving = Solving(inputs, held_out, seen, settings, workers)
    search, effort, count = Search(solving.task), solving.task.evaluator.effort, 1 + len(STEPS)

    # 1. Climb the ladder, on the days seen.
    effort.begin(f"step 1 of {count}, today")
    climb = Climb(search, solving)
    for number, step in enumerate(STEPS, start=2):
        if climb.is_worth_trying(step):
            effort.begin(f"step {number} of {count}, {step}")
            climb.attempt(step)

    # 2. Judge each step that was taken on the days held out, and audit it.
    results: dict[str, Result] = {}
    for taken in climb.taken:
        effort.begin(f"judging {taken}")
        results[taken] = _result(taken, climb, search, solving)
    return Plan(results, climb.left_out)


def _result(step: Step, climb: Climb, search: Search, solving: Solving) -> Result:
    found = climb.taken[step]
    solution, failure = search.solution(found), None
    if not climb.meets_the_limits(found):
        cause = likely_cause(solution, solving.task, sorted(climb.hunting_in_trials[step]))
        status, explanation = explain(solution, solving.task.settings, [], cause)
        if found is not climb.last:  # other limits are advised only where no step is left to try
            explanation = explanation.model_copy(update={"suggestions": []})
        failure = status, explanation
    controls = replace(solution.controls, grid_settings=solution.controls.grid_changes)
    return solving.result(replace(solution, controls=controls), failure, step)
