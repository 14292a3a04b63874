"""Run the solves that are not finished yet, and store each as it finishes."""

import logging

from ccopf.evaluation.evaluator import Effort
from ccopf.jobs.paper.cases import Case, CaseStudies
from ccopf.jobs.paper.replication import FAILED, CaseTask, SolveRecord, replicate
from ccopf.jobs.paper.store import Store
from ccopf.jobs.preparation import prepare
from ccopf.methods.period import Period
from cosim.workers import Workers

logger = logging.getLogger(__name__)


def solve_all(
    studies: CaseStudies, store: Store, jobs: int | None, scheduler: str | None
) -> dict[Case, SolveRecord]:
    """A record for every case. A solve that raised is not kept, so the next run tries it again."""
    records = {case: record for case in studies.cases if (record := store.load(case))}
    if records:
        logger.info("resuming: %d of %d solves are finished already", len(records), len(studies.cases))
    todo = [case for case in studies.cases if case not in records]
    if todo:
        _require_a_model(studies)
        with Workers(jobs, scheduler, processes=True) as workers:
            logger.info("%d solves to run, %d at a time", len(todo), workers.count)
            for case, record in workers.as_finished(replicate, (CaseTask.of(studies, case) for case in todo)):
                if record["status"] != FAILED:
                    store.save(case, record)
                records[case] = record
                logger.info("%d of %d, %s: %s", len(records), len(studies.cases), case.name, record["status"])
    return {case: records[case] for case in studies.cases}


def _require_a_model(studies: CaseStudies) -> None:
    """Build the OPF once, so that a fault in the study is raised here and does not fail every solve."""
    evaluator, _ = prepare(studies.inputs, studies.settings, Workers(1))
    _ = Period(0, studies.inputs.samples, evaluator.monte_carlo, studies.settings.solver, Effort()).opf
