"""What the workers leave behind."""

import gc
import weakref

import numpy as np
import pytest

from cosim.workers import Workers


def fail(_):
    raise ValueError


def test_a_task_that_fails_does_not_keep_its_callers_data_in_memory():
    def caller(workers):
        run = np.zeros(3)
        with pytest.raises(ValueError):
            list(workers.map(fail, range(9)))
        return weakref.ref(run)

    gc.disable()  # the command line collects garbage seldom
    try:
        with Workers(2) as workers:
            assert caller(workers)() is None
    finally:
        gc.enable()
