"""Any workers give the same solves, and no way of stopping a run leaves one behind."""

import os
import shutil
import signal
import time
from contextlib import suppress

import interrupted
import pandas as pd
import psutil
import pytest

from ccopf import RunError, Study
from ccopf.jobs.paper.cases import Case
from ccopf.jobs.paper.solves import solve_all
from ccopf.jobs.paper.store import Store
from cosim import workers

_PATIENCE_SECONDS = 120
_CASES = [
    Case(sampling="days", days=1),
    Case(sampling="days", days=1, replication=2),
    Case("tuning"),
    Case(capping=True),
]
"""Both methods, both samplings, a later replication and capping. A run starts with the first two."""

posix_only = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


def _until(condition):
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
    return found


def _is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def _solved(studies, out, jobs=1, scheduler=None):
    """The records of `_CASES`: every figure and table that each solve gives."""
    studies.cases = _CASES
    return solve_all(studies, Store(out, studies, ()), jobs, scheduler)


@pytest.fixture(scope="module")
def in_this_process(shared_lane, studies_of, tmp_path_factory):
    records = _solved(studies_of(shared_lane), tmp_path_factory.mktemp("alone"))
    assert [record["status"] for record in records.values()] == ["solved"] * len(_CASES)
    return records


@pytest.fixture
def start(tmp_path):
    """Start a Python module in an empty folder and a process group of its own, which ends with the test."""
    started = []

    def run(*arguments):
        folder = tmp_path / f"process{len(started)}"
        folder.mkdir()
        with (folder.with_suffix(".log")).open("w") as log:
            process = interrupted.python(
                "-m",
                *arguments,
                cwd=folder,
                env=os.environ | {"TMPDIR": str(folder)},
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        process.log = folder.with_suffix(".log")
        started.append(process)
        return process

    yield run
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.fixture
def long_run(start, lane, tmp_path):
    """`ccopf paper` on two workers, with more replications than any test waits for."""
    return start("ccopf", "paper", lane, "--jobs", 2, "--replications", 100, "--out", tmp_path / "out")


def _children_once(condition, process):
    """Wait for `condition`, and return the child processes that the run has then."""
    _until(lambda: condition() or process.poll() is not None)
    assert process.poll() is None, process.log.read_text()
    return psutil.Process(process.pid).children(recursive=True)


def _stored(tmp_path):
    return list(tmp_path.glob("out/replications/*/*.json"))


def _busy_workers(process):
    children = psutil.Process(process.pid).children(recursive=True)
    busy = []
    for child in children:
        with suppress(psutil.NoSuchProcess):
            if "popen_loky" in " ".join(child.cmdline()) and child.cpu_times().user > 0.3:
                busy.append(child)
    return busy


@posix_only
def test_dask_gives_the_same_without_the_files_and_reports_its_end(
    in_this_process, lane, studies_of, start, tmp_path, monkeypatch, request
):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    cluster = distributed.LocalCluster(n_workers=0, **local)
    request.addfinalizer(cluster.close)
    address = cluster.scheduler_address
    options = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--no-nanny")
    worker = start("distributed.cli.dask_worker", address, *options, "--nthreads", 2)
    studies, study = studies_of(lane), Study(lane, baselines=())
    here = study.solve()
    shutil.rmtree(lane.parent)
    _until(lambda: cluster.scheduler.workers)
    assert _solved(studies, tmp_path / "out", scheduler=address) == in_this_process
    assert cluster.scheduler.n_tasks >= len(_CASES)

    there = study.replace(scheduler=address).solve()
    for name in ("summary", "setpoints", "nodes"):
        pd.testing.assert_frame_equal(getattr(there, name), getattr(here, name), check_exact=True)

    with workers.Workers(scheduler=address) as pool:
        monkeypatch.setattr(workers, "_PATIENCE_SECONDS", 1)
        worker.kill()
        worker.wait()
        with pytest.raises(RunError, match="Every worker of the Dask cluster has died"):
            list(pool.as_finished(abs, [1]))


@posix_only
def test_a_killed_run_leaves_no_worker_and_resumes_on_two_workers_to_the_solves_of_one(
    in_this_process, long_run, lane, studies_of, tmp_path
):
    first_two = {case.name for case in _CASES[:2]}
    children = _children_once(lambda: first_two <= {path.stem for path in _stored(tmp_path)}, long_run)
    long_run.kill()
    long_run.wait()
    assert len(children) >= 2
    _until(lambda: all(map(_is_gone, children)))
    kept = {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in _stored(tmp_path)}

    assert _solved(studies_of(lane), tmp_path / "out", jobs=2) == in_this_process
    assert len(_stored(tmp_path)) == len(kept) + len(_CASES) - len(first_two)
    assert kept == {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in kept}


@posix_only
def test_a_worker_that_dies_is_a_clear_error(long_run):
    children = _children_once(lambda: len(_busy_workers(long_run)) == 2, long_run)
    _busy_workers(long_run)[0].kill()
    assert long_run.wait(_PATIENCE_SECONDS) == 3
    _until(lambda: all(map(_is_gone, children)))
    assert "error: A worker died" in long_run.log.read_text()
    assert "Traceback" not in long_run.log.read_text()


@posix_only
def test_ctrl_c_stops_the_run_and_its_workers(long_run, tmp_path):
    children = _children_once(lambda: len(_stored(tmp_path)) >= 2, long_run)
    os.killpg(long_run.pid, signal.SIGINT)  # to the whole group, as a terminal sends it
    assert long_run.wait(_PATIENCE_SECONDS) == 130
    _until(lambda: all(map(_is_gone, children)))
    assert "Interrupted." in long_run.log.read_text()
    assert "Traceback" not in long_run.log.read_text()
