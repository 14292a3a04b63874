"""Today's own overloads, excused without a second run."""

import numpy as np
import pytest
import unbroken

from ccopf.evaluation.evaluator import Activity
from ccopf.evaluation.risk import Confidence
from ccopf.jobs.preparation import prepare
from cosim.data.controls import Controls
from cosim.workers import Workers

RATINGS = {
    "the only rated line": "Edit Line.branch normamps=60",
    "one of two": "Edit Line.branch normamps=60\nEdit Line.trunk normamps=300",
}


@pytest.mark.parametrize("ratings", RATINGS.values(), ids=RATINGS)
def test_excusing_overloads_equals_a_second_run_under_the_raised_limits(tmp_path, ratings):
    study = unbroken.study(unbroken.feeder(tmp_path, ratings, unbroken.NO_REGULATORS), max_loading=100)
    evaluator, _ = prepare(study._inputs, study.settings.on_feeder(False), Workers(1))
    samples, unity = study._inputs.samples, Controls.fixed(np.zeros(3))
    first = evaluator.evaluate(samples, unity, Activity.BASELINES, "")
    beside = evaluator.beside(first)
    second = beside.evaluate(samples, unity, Activity.VALIDATION, "")
    excused = first.with_excused(beside.limits)

    assert not first.figures().compliance[-1].holds and second.figures().compliance[-1].holds
    for ours, theirs in zip(excused.figures().compliance, second.figures().compliance, strict=True):
        assert ours.model_dump() == pytest.approx(theirs.model_dump())
    for ours, theirs in zip(excused.tallies[1:], second.tallies[1:], strict=False):
        assert ours.shares.tolist() == theirs.shares.tolist() and ours.shares.any()
        assert ours.standing(Confidence())[0].excess == pytest.approx(theirs.standing(Confidence())[0].excess)
