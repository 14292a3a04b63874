"""Share a hosting study's searches among the workers.

Where no control acts, the samples are independent, so the searches run in turn and workers share each pass.
Where controls act, a pass is one unbroken run on one worker, so each worker takes a whole search instead.
"""

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

from ccopf.evaluation.evaluator import Effort
from ccopf.methods.hosting.capacity import CapacitySearch
from ccopf.methods.hosting.trials import Trials
from cosim.workers import Workers

Item = TypeVar("Item")
Answer = TypeVar("Answer")
Work = Callable[[CapacitySearch, Item], Answer]


def on_the_workers(
    trials: Trials, work: Work[Item, Answer], tasks: Iterable[tuple[CapacitySearch, Item]]
) -> Iterator[Answer]:
    """Call `work` on each task, and yield its answers in order. They do not depend on the worker count."""
    if not trials.controls_act:
        yield from (work(*task) for task in tasks)
        return
    evaluator = trials.evaluator
    copies = ((_for_one_worker(search), item) for search, item in tasks)
    for answer, power_flows in evaluator.workers.map(partial(_on_a_worker, work), copies):
        evaluator.effort.power_flows += power_flows
        yield answer


def _for_one_worker(search: CapacitySearch) -> CapacitySearch:
    """A shallow copy of the search that uses no other worker, and counts its own power flows."""
    alone, evaluator = copy.copy(search), search.trials.evaluator
    alone.trials = copy.copy(search.trials)
    effort = Effort(heading=evaluator.effort.heading)
    alone.trials.evaluator = replace(evaluator, workers=Workers(1), effort=effort)
    return alone


def _on_a_worker(work: Work[Item, Answer], task: tuple[CapacitySearch, Item]) -> tuple[Answer, Counter[str]]:
    """The answer to one task, and the power flows that it took."""
    search, item = task
    return work(search, item), search.trials.evaluator.effort.power_flows
