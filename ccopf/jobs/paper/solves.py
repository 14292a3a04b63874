"""Run the solves that are not finished yet, and keep each as it comes in."""

import logging

from ccopf.evaluation.evaluator import Effort
from ccopf.jobs.paper.plan import Case, Plan
from ccopf.jobs.paper.replication import FAILED, Record, Task, replicate
from ccopf.jobs.paper.store import Store
from ccopf.jobs.preparation import prepare
from ccopf.methods.period import Period
from cosim.workers import Workers

logger = logging.getLogger(__name__)


def solve_all(plan: Plan, store: Store, jobs: int | None, scheduler: str | None) -> dict[Case, Record]:
    """A record for every case. A solve that raised is not kept, so the next run tries it again."""
    records = {case: record for case in plan.cases if (record := store.load(case))}
    if records:
        logger.info("resuming: %d of %d solves are finished already", len(records), len(plan.cases))
    if todo := [case for case in plan.cases if case not in records]:
        _require_a_model(plan)
        with Workers(jobs, scheduler, processes=True) as workers:
            logger.info("%d solves to run, %d at a time", len(todo), workers.count)
            for case, record in workers.as_finished(replicate, (Task.of(plan, case) for case in todo)):
                if record["status"] != FAILED:
                    store.save(case, record)
                records[case] = record
                logger.info("%d of %d, %s: %s", len(records), len(plan.cases), case.name, record["status"])
    return {case: records[case] for case in plan.cases}


def _require_a_model(plan: Plan) -> None:
    """Raise here, once, what is wrong with the study itself and would fail every solve."""
    evaluator, _ = prepare(plan.inputs, plan.settings, Workers(1))
    _ = Period(0, plan.inputs.samples, evaluator.monte_carlo, plan.settings.solver, Effort()).opf
