"""While a command works: show the library's progress and warnings on stderr, and stop at Ctrl-C."""

import logging
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from rich.console import Console
from rich.status import Status
from rich.text import Text

_LONGEST_SILENCE_SECONDS = 20


class _CtrlC:
    """A context manager that remembers Ctrl-C, so that it stops the run even if a library discards it.

    CasADi discards a KeyboardInterrupt that arrives while it converts an array, or fails with another error.
    """

    def __init__(self) -> None:
        self._was_pressed = False
        self._can_listen = _in_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def __enter__(self) -> "_CtrlC":
        if self._can_listen:
            signal.signal(signal.SIGINT, self._press)
        return self

    def __exit__(self, *_: object) -> None:
        if self._can_listen:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._was_pressed:
            raise KeyboardInterrupt

    def _press(self, number: int, frame: FrameType | None) -> None:
        self._was_pressed = True
        raise KeyboardInterrupt

    def raise_if_discarded(self) -> None:
        """Code that is cleaning up after an exception is left to finish."""
        if self._was_pressed and _in_main_thread() and sys.exception() is None:
            raise KeyboardInterrupt


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


class _Handler(logging.Handler):
    """It prints warnings and INFO messages as lines, and DEBUG messages in the status line."""

    def __init__(self, console: Console, status: Status, ctrl_c: _CtrlC) -> None:
        super().__init__()
        self._ctrl_c = ctrl_c
        self._console, self._status, self._last_line = console, status, time.time()

    def emit(self, record: logging.LogRecord) -> None:
        self._ctrl_c.raise_if_discarded()  # the library logs after every solve and every block of samples
        if record.levelno >= logging.WARNING:
            self._console.print(Text(f"warning: {record.getMessage()}", style="yellow"))
        elif record.levelno >= logging.INFO or self._has_been_silent(record):
            self._console.print(Text(record.getMessage(), style="dim"))
            self._last_line = record.created
        else:
            self._status.update(Text(record.getMessage()))

    def _has_been_silent(self, record: logging.LogRecord) -> bool:
        """A log file has no status line, so it gets one printed now and then."""
        return not self._console.is_terminal and record.created - self._last_line > _LONGEST_SILENCE_SECONDS


@contextmanager
def progress() -> Iterator[None]:
    """Show the library's log while a command works."""
    console, logger = Console(stderr=True, soft_wrap=True), logging.getLogger("ccopf")
    with _CtrlC() as ctrl_c, console.status("working") as status:
        handler = _Handler(console, status, ctrl_c)
        logger.addHandler(handler)
        logger.setLevel(logging.DEBUG)
        try:
            yield
        finally:
            logger.removeHandler(handler)
            logger.setLevel(logging.NOTSET)
