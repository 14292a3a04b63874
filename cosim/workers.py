"""Where tasks run: in this thread, in threads, in processes or on a Dask cluster, behind one interface."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, as_completed
from typing import Any, Self, TypeVar

import loky

from cosim.errors import InputError, RunError

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_thread = threading.local()


def stop_signal() -> threading.Event:
    """Set when the task that runs in this thread is no longer wanted. Long tasks poll it."""
    return getattr(_thread, "stop", None) or threading.Event()


class Workers:
    """A context manager over an executor. Leaving it, for any reason, leaves no worker running.

    OpenDSS runs outside Python's lock, so threads suit power flows; `processes` is for tasks in Python.
    """

    def __init__(
        self, jobs: int | None = None, scheduler: str | None = None, *, processes: bool = False
    ) -> None:
        if jobs is not None and jobs < 1:
            raise InputError(f"jobs must be at least 1, not {jobs}.")
        self.count = jobs or loky.cpu_count()
        self._stop = threading.Event()
        self._executor: Executor | None = None
        self._client: Any = None
        self._lost: tuple[type[BaseException], ...] = (BrokenExecutor,)
        if scheduler:
            self._connect(scheduler)
        elif self.count > 1 and processes:
            alone = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
            self._executor = loky.ProcessPoolExecutor(
                self.count, initializer=_serve, initargs=(os.getpid(),), env=alone
            )
        elif self.count > 1:
            self._executor = ThreadPoolExecutor(
                self.count, initializer=setattr, initargs=(_thread, "stop", self._stop)
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        if self._client is not None:
            self._client.close()
        elif isinstance(self._executor, loky.ProcessPoolExecutor):
            self._executor.shutdown(kill_workers=True)
        elif self._executor is not None:
            self._executor.shutdown(cancel_futures=True)

    def map(self, function: Callable[[Task], Answer], tasks: Iterable[Task]) -> Iterator[Answer]:
        """Answers in the order of the tasks. Only a few are held at a time."""
        if self._executor is None:
            yield from map(function, tasks)
            return
        pending: deque[Future[Answer]] = deque()
        for task in tasks:
            pending.append(self._executor.submit(function, task))
            if len(pending) > 2 * self.count:
                yield self._answer(pending.popleft())
        while pending:
            yield self._answer(pending.popleft())

    def as_finished(self, function: Callable[[Task], Answer], tasks: Iterable[Task]) -> Iterator[Answer]:
        """Answers as soon as each is ready."""
        if self._executor is None:
            return map(function, tasks)
        return map(self._answer, as_completed([self._executor.submit(function, task) for task in tasks]))

    def _answer(self, future: Future[Answer]) -> Answer:
        try:
            return future.result()
        except self._lost as error:
            reason = str(error).splitlines()[0]
            raise RunError(f"A worker died, perhaps for lack of memory; try fewer jobs. ({reason})") from None

    def _connect(self, scheduler: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError('A scheduler needs Dask: pip install ".[dask]".') from None
        try:
            self._client = distributed.Client(scheduler, timeout=10, set_as_default=False)
            self._client.wait_for_workers(1, timeout=60)
        except (OSError, ValueError, TypeError) as error:
            self.__exit__()
            raise InputError(f"scheduler: no Dask scheduler with workers at {scheduler} ({error}).") from None
        self._executor = self._client.get_executor(pure=False)
        self._lost += (distributed.KilledWorker,)
        self.count = max(sum(self._client.nthreads().values()), 1)


def _serve(parent: int) -> None:
    """In a worker process: leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()
