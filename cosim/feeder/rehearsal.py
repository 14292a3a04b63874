"""Try a user's script in another process, before it runs in ours.

Many ordinary mistakes crash OpenDSS or hang it, and no list of them is complete. In our own process that
would take down the user's notebook too.
"""

import bisect
import hashlib
from collections.abc import Mapping, Sequence

from cosim.errors import InputError
from cosim.opendss.separate import Crash, SeparateEngine

_AFTERWARDS = ("Set Mode=snapshot ControlMode=static MaxIterations=200 MaxControlIter=500", "Solve", "Clear")
"""What every study does with a circuit. Memory that a command has corrupted often shows only then."""

_passed: set[bytes] = set()
"""The hashes of the scripts that OpenDSS has survived in this process."""


def rehearse(commands: Sequence[tuple[str, str]], files: Mapping[str, bytes]) -> None:
    """Run the script. Raise a `Crash` if OpenDSS dies or hangs, or an `InputError` if it refuses a line."""
    key = hashlib.sha256("\n".join(text for text, _ in commands).encode(errors="replace")).digest()
    if key in _passed:  # data files are named by their content, so the hash covers them
        return
    if crash := _crash_afterwards(commands, files):
        # The culprit is the last command of the shortest beginning of the script that crashes too.
        culprit = bisect.bisect_left(
            range(len(commands) - 1),
            True,
            key=lambda last: bool(_crash_afterwards(commands[: last + 1], files)),
        )
        raise Crash(commands[culprit][1], crash.hung)
    _passed.add(key)


def _crash_afterwards(commands: Sequence[tuple[str, str]], files: Mapping[str, bytes]) -> Crash | None:
    """The crash, if any, when the circuit is solved and cleared. A crash in `commands` is raised."""
    with SeparateEngine(files) as engine:
        engine.play(commands)
        for text in _AFTERWARDS:
            try:
                engine.command(text)
            except Crash as crash:
                return crash
            except InputError:
                continue  # a circuit with no power flow is diagnosed later
    return None
