"""Show the library's progress and warnings on stderr."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.status import Status
from rich.text import Text

_LONGEST_SILENCE_SECONDS = 20


class _Handler(logging.Handler):
    """It prints warnings and INFO messages as lines, and DEBUG messages in the status line."""

    def __init__(self, console: Console, status: Status) -> None:
        super().__init__()
        self._console, self._status, self._last_line = console, status, time.time()

    def emit(self, record: logging.LogRecord) -> None:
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
    with console.status("working") as status:
        handler = _Handler(console, status)
        logger.addHandler(handler)
        logger.setLevel(logging.DEBUG)
        try:
            yield
        finally:
            logger.removeHandler(handler)
            logger.setLevel(logging.NOTSET)
