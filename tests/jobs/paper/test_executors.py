"""Any workers give the same tables, and no way of stopping a run leaves one behind."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pandas as pd
import psutil
import pytest

from ccopf import RunError, Study
from cosim import workers

_PATIENCE_SECONDS = 120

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


@pytest.fixture
def start(tmp_path):
    """Start a Python module in an empty folder and a process group of its own, which ends with the test."""
    started = []

    def run(*arguments):
        folder = tmp_path / f"process{len(started)}"
        folder.mkdir()
        with (folder.with_suffix(".log")).open("w") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", *map(str, arguments)],
                cwd=folder,
                env=os.environ | {"TMPDIR": str(folder)},
                stdout=log,
                stderr=log,
                start_new_session=True,
                # A test run in the background inherits an ignored SIGINT.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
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
def under_way(start, lane, tmp_path):
    """`ccopf paper` on two workers with some solves finished, and its child processes."""

    def run(replications, finished):
        process = start(
            "ccopf", "paper", lane, "--jobs", 2, "--replications", replications, "--out", tmp_path / "out"
        )
        _until(lambda: len(list(tmp_path.glob("out/replications/*/*.json"))) >= finished or process.poll())
        assert process.poll() is None, process.log.read_text()
        return process, psutil.Process(process.pid).children(recursive=True)

    return run


def test_two_workers_give_the_tables_of_one(finished, plan_of, solved, tmp_path):
    finished.assert_same(solved(plan_of(finished.study), tmp_path, jobs=2))


@posix_only
def test_dask_gives_the_same_without_the_files_and_reports_its_end(
    finished, lane, plan_of, solved, start, tmp_path, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    local, card = ("--host", "127.0.0.1"), tmp_path / "scheduler.json"
    no_pages = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    start("distributed.cli.dask_scheduler", *local, *no_pages, "--port", 0, "--scheduler-file", card)
    address = json.loads(
        _until(lambda: card.exists() and card.read_text().endswith("}") and card.read_text())
    )["address"]
    cluster = [
        start("distributed.cli.dask_worker", address, *local, *no_pages, "--nthreads", threads, "--no-nanny")
        for threads in (1, 2)
    ]
    plan, study = plan_of(lane), Study(lane)
    here = study.solve()
    shutil.rmtree(lane.parent)
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=_PATIENCE_SECONDS)
        finished.assert_same(solved(plan, tmp_path / "out", scheduler=address))
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 26

    there = study.replace(scheduler=address).solve()
    for name in ("summary", "setpoints", "nodes"):
        pd.testing.assert_frame_equal(getattr(there, name), getattr(here, name), check_exact=True)

    with workers.Workers(scheduler=address) as pool:
        monkeypatch.setattr(workers, "_PATIENCE_SECONDS", 1)
        for process in cluster:
            process.kill()
            process.wait()
        with pytest.raises(RunError, match="Every worker of the Dask cluster has died"):
            list(pool.as_finished(abs, [1]))


@posix_only
def test_a_killed_run_leaves_no_worker_and_resumes_to_the_same_tables(
    finished, under_way, lane, plan_of, solved, tmp_path
):
    process, children = under_way(replications=2, finished=10)
    process.kill()
    process.wait()
    assert len(children) >= 2
    _until(lambda: all(map(_is_gone, children)))
    out = tmp_path / "out"
    kept = {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in out.glob("replications/*/*.json")}
    assert 10 <= len(kept) < 26

    finished.assert_same(solved(plan_of(lane), out))
    assert kept == {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in kept}


@posix_only
def test_a_worker_that_dies_is_a_clear_error(under_way):
    process, children = under_way(replications=100, finished=1)
    next(child for child in children if "popen_loky" in " ".join(child.cmdline())).kill()
    assert process.wait(_PATIENCE_SECONDS) == 3
    _until(lambda: all(map(_is_gone, children)))
    assert "error: A worker died" in process.log.read_text()
    assert "Traceback" not in process.log.read_text()


@posix_only
def test_ctrl_c_stops_the_run_and_its_workers(under_way):
    process, children = under_way(replications=100, finished=4)
    os.killpg(process.pid, signal.SIGINT)  # to the whole group, as a terminal sends it
    assert process.wait(_PATIENCE_SECONDS) == 130
    _until(lambda: all(map(_is_gone, children)))
    assert "Interrupted." in process.log.read_text()
    assert "Traceback" not in process.log.read_text()
