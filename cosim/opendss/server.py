"""The program that a `SeparateEngine` starts: OpenDSS's C API, called through a pipe.

It is run as a file and imports only the engine's library, so that it starts quickly.
"""

import marshal
import os
import signal
import sys
import threading
import time
from typing import Any

HUNG = 124
"""The exit code after a call that did not return in time."""

_TICK_SECONDS = 0.25


class _Watchdog:
    """Ends the process when `seconds_left` runs out. It counts ticks, so time in suspension is free."""

    def __init__(self) -> None:
        self.seconds_left = float("inf")
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        while self.seconds_left > 0:
            time.sleep(_TICK_SECONDS)
            self.seconds_left -= _TICK_SECONDS
        os._exit(HUNG)


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends this process
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever OpenDSS prints must not end up among the answers
    from dss_python_backend import ffi, lib

    def call(function: str, *arguments: Any) -> Any:
        wanted = ffi.typeof(getattr(lib, function)).args
        if len(wanted) == len(arguments):
            value = getattr(lib, function)(*arguments)
            return _text(value) if isinstance(value, ffi.CData) else value
        # A function that returns an array takes two more arguments: for its address, and for its length.
        address, length = ffi.new(wanted[0]), ffi.new("int32_t[4]")
        getattr(lib, function)(address, length, *arguments)
        if wanted[0] == ffi.typeof("double**"):
            return ffi.buffer(address[0], 8 * length[0])[:] if length[0] else b""
        values = ffi.unpack(address[0], length[0]) if length[0] else []
        return [_text(value) for value in values] if wanted[0] == ffi.typeof("char***") else values

    def _text(pointer: Any) -> str:
        return ffi.string(pointer).decode(errors="replace") if pointer else ""

    def answer(value: Any) -> None:
        answers.write(marshal.dumps(value))
        answers.flush()

    watchdog = _Watchdog()
    answer("ready")
    while True:
        try:
            seconds, groups = marshal.load(sys.stdin.buffer)
        except EOFError:
            os._exit(0)
        for calls in groups:
            watchdog.seconds_left = seconds
            values = [call(*each) for each in calls]
            error = lib.Error_Get_Number()
            answer((error, call("Error_Get_Description") if error else "", values))
            if error:
                break
        watchdog.seconds_left = float("inf")


if __name__ == "__main__":
    _serve()
