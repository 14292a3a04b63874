"""Where tasks run: in this thread, in threads, in processes or on a Dask cluster, behind one interface."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any, Self, TypeVar

import loky

from cosim.errors import InputError, RunError

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_PATIENCE_SECONDS = 60
"""How long a Dask cluster may be without workers."""

_thread = threading.local()


def stop_signal() -> threading.Event:
    """Set when the task that runs in this thread is no longer wanted. Long tasks poll it."""
    return getattr(_thread, "stop", None) or threading.Event()


def _listen(stop: threading.Event) -> None:
    _thread.stop = stop


class Workers:
    """A context manager over an executor. Leaving it, for any reason, leaves no task running.

    OpenDSS runs outside Python's lock, so threads suit power flows; `processes` is for tasks in Python.
    """

    def __init__(
        self, jobs: int | None = None, scheduler: str | None = None, *, processes: bool = False
    ) -> None:
        if jobs is not None and jobs < 1:
            raise InputError(f"jobs must be at least 1, not {jobs}.")
        self.count = jobs or loky.cpu_count()
        self._executor: Executor | None = None
        self._client: Any = None
        self._unanswered = 0
        self._stop = threading.Event()
        self._died: tuple[type[BaseException], ...] = (BrokenExecutor,)
        self._cut_off: tuple[type[BaseException], ...] = ()
        if scheduler:
            self._connect(scheduler)
        elif self.count > 1 and processes:
            alone = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
            self._executor = loky.ProcessPoolExecutor(
                self.count, initializer=_serve, initargs=(os.getpid(),), env=alone
            )
        elif self.count > 1:
            self._executor = ThreadPoolExecutor(self.count, "cosim", _listen, (self._stop,))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._client is not None:
            self._client.close()
        elif isinstance(self._executor, loky.ProcessPoolExecutor):
            # Idle workers leave on their own, and remove their temporary folders.
            self._executor.shutdown(kill_workers=self._unanswered > 0)
        elif self._executor is not None:
            self._stop.set()
            self._executor.shutdown(cancel_futures=True)

    def __reduce__(self) -> tuple[type["Workers"], tuple[int]]:
        """A copy that is sent to a worker runs its tasks there."""
        return Workers, (1,)

    @property
    def are_threads(self) -> bool:
        return isinstance(self._executor, ThreadPoolExecutor)

    def map(self, function: Callable[[Task], Answer], tasks: Iterable[Task]) -> Iterator[Answer]:
        """Answers in the order of the tasks. Only a few are held at a time."""
        if self._executor is None:
            yield from map(function, tasks)
            return
        pending: deque[Future[Answer]] = deque()
        try:
            for task in tasks:
                pending.append(self._submit(function, task))
                if len(pending) > 2 * self.count:
                    yield self._answer(pending.popleft())
            while pending:
                yield self._answer(pending.popleft())
        finally:
            if self.are_threads:  # the other executors hand their tasks out at once
                for unwanted in pending:
                    unwanted.cancel()

    def as_finished(self, function: Callable[[Task], Answer], tasks: Iterable[Task]) -> Iterator[Answer]:
        """Answers as soon as each is ready. Only a few tasks are drawn from `tasks` ahead of time."""
        if self._executor is None:
            yield from map(function, tasks)
            return
        pending: set[Future[Answer]] = set()
        waiting = iter(tasks)
        while True:
            pending |= {self._submit(function, t) for t in islice(waiting, 2 * self.count - len(pending))}
            if not pending:
                return
            future = self._first_done(pending)
            pending.remove(future)
            yield self._answer(future)

    def _submit(self, function: Callable[[Task], Answer], task: Task) -> Future[Answer]:
        assert self._executor is not None
        self._unanswered += 1
        with self._reporting_losses():
            return self._executor.submit(function, task)

    def _first_done(self, futures: Collection[Future[Answer]]) -> Future[Answer]:
        # Dask would wait for ever for a worker to take the place of its last one.
        deserted = 0
        while not (done := wait(futures, 1, "FIRST_COMPLETED").done):
            with self._reporting_losses():
                deserted = deserted + 1 if self._client is not None and not self._client.nthreads() else 0
            if deserted >= _PATIENCE_SECONDS:
                raise RunError("Every worker of the Dask cluster has died or left; start some and run again.")
        return done.pop()

    def _answer(self, future: Future[Answer]) -> Answer:
        self._first_done([future])
        try:
            with self._reporting_losses():
                answer = future.result()
        finally:
            # A task's error refers to this frame, and the future to the error. That cycle would keep all
            # that the callers hold, such as whole runs, until the garbage collector next comes by.
            del future
        self._unanswered -= 1
        return answer

    @contextmanager
    def _reporting_losses(self) -> Iterator[None]:
        try:
            yield
        except self._died as error:
            reason = str(error).partition("\n")[0].partition(". ")[0]
            raise RunError(f"A worker died, perhaps for lack of memory; try fewer jobs. ({reason})") from None
        except self._cut_off:
            raise RunError("The Dask scheduler has gone away, or has cancelled the work.") from None

    def _connect(self, scheduler: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError('A scheduler needs Dask: pip install ".[dask]".') from None
        try:
            self._client = distributed.Client(scheduler, timeout=10, set_as_default=False)
            self._client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
        except (OSError, ValueError, TypeError) as error:
            self.__exit__()
            raise InputError(f"scheduler: no Dask scheduler with workers at {scheduler} ({error}).") from None
        self._executor = self._client.get_executor(pure=False)
        self._died += (distributed.KilledWorker,)
        self._cut_off = (CancelledError, OSError, distributed.client.ClosedClientError)
        self.count = max(sum(self._client.nthreads().values()), 1)


def _serve(parent: int) -> None:
    """In a worker process: leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # On Windows a launcher may stand between the two. Elsewhere, another parent means that ours is dead.
    if os.name == "posix" or os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()
