"""Find settings on the days seen, and judge them on the days held out."""

from dataclasses import replace

from ccopf.inputs.reading import Inputs, require_inverters
from ccopf.jobs.causes import likely_cause
from ccopf.jobs.infeasibility import explain
from ccopf.jobs.moving import Moving
from ccopf.jobs.remedies import remedies
from ccopf.jobs.solving import Solving
from ccopf.methods.direct.search import Search
from ccopf.methods.solution import Solution
from ccopf.methods.task import Task
from ccopf.results.result import Result
from ccopf.settings import Settings, for_direct
from cosim.data.samples import Samples
from cosim.errors import InputError
from cosim.workers import Workers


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
    if not settings.moves:
        require_inverters(inputs.feeder)
    if keys := settings.beyond_its_method:
        named = " and ".join(f"{key} (--{key.replace('_', '-')})" for key in keys)
        raise InputError(f"{named} can be used only with method direct, not {settings.method}.")
    # 1. Settle the feeder, and set the task.
    solving = Solving(inputs, held_out, seen, settings, workers)
    task = solving.task

    # 2. Find settings. If they miss the limits, find out why, and what would help.
    as_direct = Settings(**settings.given() | for_direct(settings)).on_feeder(inputs.feeder.controls_act)
    search = Search(replace(task, settings=as_direct))  # it looks for remedies after the paper's methods too
    solution = _directly(solving, search) if settings.method == "direct" else _with_margins(task)
    failure = None
    if not solving.meets_the_limits(solution.standing, solution.in_sample):
        hunting_in_trials = search.take_hunting()
        helpful = remedies(solution, task, search) if advise else []
        cause = likely_cause(solution, task, hunting_in_trials) if advise and not solution.stopped else ""
        failure = explain(solution, task.settings, helpful, cause)

    # 3. Judge them on the days held out.
    return solving.result(solution, failure, audited=audited)


def _directly(solving: Solving, search: Search) -> Solution:
    """Any moves first, and then the settings for the moved feeder."""
    moving, today = Moving(solving.task, search), search.today
    found = search.best_from(moving.chosen_at(today))
    misses = not solving.meets_the_limits(found.position.standing, found.in_sample)
    if moving.branches and (misses or moving.barred):
        without_moves = search.best_from(today) if found.position.controls.moves else found
        found = moving.with_moves_chosen_last(found, without_moves, search.best_from)
    if moving.barred and not found.position.controls.moves:
        solving.notes.add(moving.barred)
    return search.beside_unity(found)


def _with_margins(task: Task) -> Solution:
    from ccopf.methods.margins.with_margins import with_margins  # it needs Pyomo, which is slow to import

    return with_margins(task)
