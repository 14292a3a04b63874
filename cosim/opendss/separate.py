"""OpenDSS in a process of its own, where a crash or a hang costs nothing but that process."""

import atexit
import marshal
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from cosim.errors import InputError, RunError
from cosim.opendss import server
from cosim.opendss.engine import CONTROLS_UNSETTLED, refusal

Call = tuple[Any, ...]
"""The name of a function of OpenDSS's C API, then its arguments."""

_LEAST_PATIENCE_SECONDS = 15.0
_PATIENCE_SECONDS_PER_COMMAND = 0.01
"""A call counts as hung after the least patience, plus this much for each command that built the circuit."""
_MOST_SPARE = 2
"""The audit has two engines open at once."""
_SPOILT_MEMORY = {"MALLOC_PERTURB_": "165"}
"""glibc then overwrites freed memory, so a fault that would crash only now and then does so at once."""


class Crash(InputError):
    """OpenDSS crashed, or hung."""

    def __init__(self, place: str, hung: bool = False) -> None:
        super().__init__(place, hung)
        self.place, self.hung = place, hung

    def __str__(self) -> str:
        what = "never finishes" if self.hung else "crashes"
        return (
            f"{self.place}: OpenDSS {what} here. Remove this command, or correct the elements that it uses."
        )


class _Process:
    """A running `server`."""

    def __init__(self) -> None:
        self.parent = os.getpid()
        search_path = os.pathsep.join(str(Path(folder).absolute()) for folder in sys.path)
        try:
            self._popen = subprocess.Popen(
                [sys.executable, "-S", "-P", server.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                cwd=Path(server.__file__).parent,  # on Windows, a working directory cannot be deleted
                env=os.environ | _SPOILT_MEMORY | {"PYTHONPATH": search_path},
            )
        except OSError as error:
            raise RunError(f"Cannot start {sys.executable} to run OpenDSS in ({error.strerror}).") from None
        if self.read() is None:
            self.end()
            raise RunError(f"OpenDSS does not start in a second process of {sys.executable}.")

    @property
    def is_usable(self) -> bool:
        """Whether it is running, and is ours. A process that was forked from ours must not share it."""
        return self.parent == os.getpid() and self._popen.poll() is None

    def write(self, request: Any) -> None:
        assert self._popen.stdin
        with suppress(OSError):  # if it has died, the missing answer says so
            self._popen.stdin.write(marshal.dumps(request))
            self._popen.stdin.flush()

    def read(self) -> Any:
        """The next answer, or None if it has died."""
        assert self._popen.stdout
        try:
            return marshal.load(self._popen.stdout)
        except EOFError:
            return None

    def has_hung(self) -> bool:
        """Whether the process, which has died, was ended by its watchdog."""
        return self._popen.wait() == server.HUNG

    def end(self) -> None:
        self._popen.kill()
        with suppress(OSError), self._popen:
            pass


_spare: list[_Process] = []
"""OpenDSS takes longer to start than a small study's audit, so a process that ended well is used again."""


def _process() -> _Process:
    """A spare process, or else a new one."""
    with suppress(IndexError):  # another thread may take the last one between a test and the pop
        while True:
            if (process := _spare.pop()).is_usable:
                return process
    return _Process()


@atexit.register
def _end_spare_processes() -> None:
    for process in _spare:
        if process.is_usable:
            process.end()


class SeparateEngine:
    """A context manager. Like an `Engine`, it reads `files` from, and writes only to, a folder of its own."""

    def __init__(self, files: Mapping[str, bytes]) -> None:
        self._files, self._commands_run = files, 0

    def __enter__(self) -> Self:
        self._process, self._folder = _process(), tempfile.TemporaryDirectory(prefix="cosim-")
        try:
            for name, content in self._files.items():
                Path(self._folder.name, name).write_bytes(content)
            self.ask([(f"DSS_Set_Allow{what}", False) for what in ("Editor", "Forms", "DOScmd", "ChangeDir")])
            self.get("DSS_Set_DataPath", os.fsencode(self._folder.name))
            self.command("Set DefaultBaseFrequency=60")  # the one default that outlives Clear
        except BaseException as error:
            self.__exit__(type(error))
            raise
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        is_sound = False
        try:
            if failure is None and len(_spare) < _MOST_SPARE:
                with suppress(InputError):
                    is_sound = self.command("Clear")
        finally:
            if is_sound:
                _spare.append(self._process)
            else:
                self._process.end()
            self._folder.cleanup()

    def command(self, text: str, place: str = "") -> bool:
        """Run one command, as `Engine.command` does. Returns whether the controls settled."""
        return self.play([(text, place)])

    def run(self, commands: Iterable[str]) -> bool:
        return self.play([(text, "") for text in commands])

    def play(self, commands: Sequence[tuple[str, str]]) -> bool:
        """Run commands, each with the place that an error names. Returns whether the controls settled."""
        self._commands_run += len(commands)
        settled = True
        while (unsettled := self._play_until_unsettled(commands)) is not None:
            self.get("Text_Set_Command", b"")  # any command clears the flag that would abort the next solve
            commands, settled = commands[unsettled + 1 :], False
        return settled

    def _play_until_unsettled(self, commands: Sequence[tuple[str, str]]) -> int | None:
        """The position of the first solve whose controls did not settle, if there is one."""
        self._send([[("Text_Set_Command", text.encode(errors="replace"))] for text, _ in commands])
        for position, (text, place) in enumerate(commands):
            error, reason, _ = self._answer(place or text)
            if error == CONTROLS_UNSETTLED:
                return position
            if error:
                raise refusal(place or text, reason)
        return None

    def solve_in_place(self, place: str) -> bool:
        """Solve at the present time, without ending the time step. Returns whether the controls settled."""
        self._send([[("Solution_SolveSnap",)]])
        error, reason, _ = self._answer(place)
        if error and error != CONTROLS_UNSETTLED:
            raise refusal(place, reason)
        return not error

    def ask(self, calls: Sequence[Call]) -> list[Any]:
        """What each call returns. Text goes in as bytes, and an array of floats comes back as its bytes."""
        self._send([calls])
        error, reason, values = self._answer("reading the solution")
        if error:
            raise refusal("reading the solution", reason)
        return list(values)

    def get(self, *call: Any) -> Any:
        """What one call returns."""
        return self.ask([call])[0]

    def values(self, properties: Sequence[tuple[str, str]]) -> list[str]:
        """The value as text, for each pair of an element and the name of a property."""
        calls: list[Call] = []
        for element, prop in properties:
            calls += [("Circuit_SetActiveElement", element.encode()), ("DSSProperty_Set_Name", prop.encode())]
            calls.append(("DSSProperty_Get_Val",))
        return self.ask(calls)[2::3] if calls else []

    def _send(self, groups: Sequence[Sequence[Call]]) -> None:
        """Send groups of calls. Each group gets one answer, and an error in one cancels those after it."""
        seconds = _LEAST_PATIENCE_SECONDS + _PATIENCE_SECONDS_PER_COMMAND * self._commands_run
        self._process.write((seconds, list(groups)))

    def _answer(self, place: str) -> tuple[int, str, list[Any]]:
        """The next group's error number, the error's text, and what its calls returned."""
        answer = self._process.read()
        if answer is None:
            raise Crash(place, self._process.has_hung())
        return answer
