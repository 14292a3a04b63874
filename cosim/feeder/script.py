"""Gather a feeder's files into one list of commands that any engine, on any machine, can run.

The model is never interpreted here. This follows the files that a script names, and passes every other
command through the `Screen`.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from cosim.errors import InputError, listing
from cosim.feeder.encoding import decode
from cosim.feeder.files import Files, MissingFile
from cosim.feeder.inverter_controls import InverterControls, read_inverter_controls
from cosim.feeder.rehearsal import rehearse
from cosim.feeder.repairs import DISPENSABLE, Command, Repairs
from cosim.feeder.screen import Screen
from cosim.opendss.engine import Engine
from cosim.opendss.separate import Crash, SeparateEngine
from cosim.opendss.syntax import Argument, Parser, vocabulary

_LINE_BREAK = re.compile(r"\r\n|\r|\n")
_ON_AN_ELEMENT = ("new ", "edit ", "~", "select ", "enable ", "disable ", "open ", "close ")
_DEFAULT_AMPS = re.compile(r" normamps=400(\.0*)?( |$)")
_BLANKS = str.maketrans(dict.fromkeys("\xa0\0\x1a\ufeff", " "))
"""Invisible characters that editors leave in files. Each is read as a space."""


@dataclass(frozen=True)
class Script:
    """Commands with the place each came from, and the data files that they name."""

    commands: tuple[tuple[str, str], ...]
    files: dict[str, bytes]

    def start(self) -> Engine:
        """A new engine that has run every command."""
        engine = Engine(self.files)
        for text, place in self.commands:
            engine.command(text, place)
        return engine

    def then(self, commands: Iterable[str]) -> "Script":
        """A longer script, which runs `commands` after this one's."""
        return Script(self.commands + tuple((text, "") for text in commands), self.files)


def _batch(target: str, elements: set[str]) -> set[str]:
    """The `elements` that a BatchEdit reaches. `target` is a class, a dot and a regular expression."""
    kind, _, pattern = target.partition(".")
    names = [element.partition(".")[2] for element in elements if element.startswith(f"{kind}.")]
    try:
        return {f"{kind}.{name}" for name in names if re.search(pattern, name, re.IGNORECASE)}
    except re.error:  # only OpenDSS can read it, so the lines stay unrated, and a warning counts them
        return set()


class ScriptReader:
    """Follows a master file through everything that it names."""

    def __init__(self) -> None:
        self.files, self._parser = Files(), Parser()
        self._repairs = Repairs()
        self.screen = Screen(self._parser, self.files, self._repairs)
        self._commands: list[Command] = []
        self._notes: list[str] = []
        self._skipped: dict[str, str] = {}
        """The first place of each kind of command that was left out."""
        self._open: list[Path] = []
        """The files that are being read, the outermost first."""

    @property
    def needed_repair(self) -> bool:
        """Whether plain OpenDSS would fail on the files as they are, or read another circuit from them."""
        return self._repairs.were_needed or not self.files.all_as_written

    def rated_at_the_default(self) -> set[str]:
        """The elements, as Class.name, for which the script states a NormAmps that equals OpenDSS's default.

        OpenDSS cannot tell these from elements with no rating.
        """
        defined, rated = set[str](), set[str]()
        for command in self._commands:
            defined.add(command.element)
            if not _DEFAULT_AMPS.search(command.text):
                continue
            if command.text.startswith("batchedit "):
                rated |= _batch(self._parser.split(command.text)[1].value, defined)
            else:
                rated.add(command.element)
        return rated

    def compiled(self) -> tuple[Script, Engine]:
        """The script, repaired and without its inverter controls, and an engine that has run it."""
        self._commands = self._repaired()
        script = self._script(self._commands)
        return script, script.start()

    def commands_of_the_files(self) -> tuple[tuple[str, str], ...]:
        """The commands of the `compiled` script, without those that `read_commands` added."""
        return self._script(command for command in self._commands if command.is_from_a_file).commands

    def inverter_controls(self) -> tuple[InverterControls, tuple[tuple[str, str], ...]]:
        """The inverter controls of the `compiled` script, and the commands that define the sound ones."""
        last_clear = max((i for i, c in enumerate(self._commands) if c.text == "clear"), default=0)
        commands = self._commands[last_clear:]
        of_controls = [command for command in commands if command.is_inverter_control]
        if not of_controls:
            return InverterControls(), ()
        found = read_inverter_controls(commands, self.files.attached)
        self._repairs.made_quietly |= bool(found.faulty)
        return found, tuple((c.text, c.place) for c in of_controls if c.element not in found.faulty)

    def _repaired(self) -> list[Command]:
        """The commands, mended so that OpenDSS runs them. They are tried in another process."""
        repairs = self._repairs
        commands = repairs.at_one_frequency([c for c in self._commands if c.element not in repairs.faulty])
        try:
            return self._rehearsed(commands)
        except Crash:
            raise
        except InputError:
            with SeparateEngine(self.files.attached) as engine:
                commands = repairs.without_faulty(commands, engine)
        try:
            return self._rehearsed(commands)
        except InputError as error:
            # If the error names an element that was left out, that element's fault is the real cause.
            for element, fault in repairs.faulty.items():
                if f'"{element.partition(".")[2]}"' in str(error).lower():
                    raise InputError(fault) from None
            raise InputError(str(error)) from None

    def _rehearsed(self, commands: list[Command]) -> list[Command]:
        script = self._script(commands)
        rehearse(script.commands, script.files)
        return commands

    def _script(self, commands: Iterable[Command]) -> Script:
        kept = tuple((c.text, c.place) for c in commands if not c.is_inverter_control)
        return Script(kept, self.files.attached)

    def notes(self) -> list[str]:
        """Warnings about what was repaired or skipped."""
        notes = self._notes + self._repairs.notes()
        if self._skipped:
            skipped = listing([f"{what} ({place})" for what, place in self._skipped.items()], 12)
            notes.append(f"These commands do not define the circuit, and are skipped: {skipped}.")
        return notes

    def read_file(self, path: Path) -> None:
        """Add a script's commands. Its folder stays the current one, as after Compile."""
        if path.resolve() in self._open:
            raise InputError(f"{path} redirects to itself.")
        self._open.append(path.resolve())
        self.files.folder, in_comment = path.parent, False
        content = self.files.read(path)
        text, _ = decode(content, path, stray_zeros=True)
        # OpenDSS reads neither UTF-16 nor a no-break space outside a comment.
        self._repairs.made_quietly |= b"\0" in content[:8] or bool(re.search(r"(?m)^[^!/\n]*\xa0", text))
        for number, raw in enumerate(_LINE_BREAK.split(text.translate(_BLANKS)), start=1):
            in_comment |= raw.lstrip().startswith("/*")
            if in_comment:
                in_comment = "*/" not in raw
            else:
                self._line(raw, f"{path}, line {number}", f"{path.name}, line {number}")
        self.files.folder = path.parent
        self._open.pop()

    def read_commands(self, commands: Iterable[str]) -> None:
        """Add commands that come from no file. Any files that they name are in the working directory."""
        self.files.folder, first = Path(), len(self._commands)
        for line in _LINE_BREAK.split("\n".join(commands).translate(_BLANKS)):
            self._line(line, line, "commands")
        self._commands[first:] = [c._replace(is_from_a_file=False) for c in self._commands[first:]]

    def _line(self, line: str, place: str, short_place: str) -> None:
        """Take in one line. Errors name its `place`, and the list of skipped commands its `short_place`."""
        if not (arguments := self._parser.split(line)):
            return
        verb = None if arguments[0].name else vocabulary().verbs.full(arguments[0].value)
        name = arguments[1].value if arguments[1:] else ""
        if verb in ("redirect", "compile"):
            self._include(name, place, stay=verb == "compile")
        elif verb == "cd":
            self.files.change_folder(name)
        elif verb in ("buscoords", "latlongcoords"):
            if self.files.find(name):
                self._commands.append(Command(f"{verb} {self.files.attach(name)}", place))
            else:
                self._notes.append(f"{place}: the coordinates file '{name}' is not found, so it is skipped.")
                self._repairs.made_quietly = True
        else:
            if verb == "var":
                arguments = [arguments[0], *self._define(line)]
            elif verb in ("clear", "clearall"):
                self._parser.variables.clear()
            self._add_screened(verb, arguments, place)
            for what in self.screen.skipped:
                self._skipped.setdefault(what, short_place)

    def _add_screened(self, verb: str | None, arguments: list[Argument], place: str) -> None:
        screen = self.screen
        try:
            texts = screen.commands(arguments)
        except MissingFile as error:
            if verb in ("set", "solve") or screen.element.partition(".")[0] not in DISPENSABLE:
                raise InputError(f"{place}: {error}") from None
            self._repairs.faulty[screen.element] = f"{place}: {error}"
            return
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        for text in texts:
            element = screen.element if text.startswith(_ON_AN_ELEMENT) else ""
            is_an_edit = bool(element) or text.startswith("batchedit ")
            self._commands.append(
                Command(text, place, element, is_an_edit and screen.is_at_an_inverter_control)
            )

    def _include(self, name: str, place: str, stay: bool) -> None:
        """Read a nested file. After Compile, OpenDSS will `stay` in its folder; after Redirect it returns."""
        folder, path = self.files.folder, self.files.find(name) or self.files.find(name + ".dss")
        if path is None:
            raise InputError(f"{place}: the file '{name}' is not found from {folder}.")
        self.read_file(path)
        if not stay:
            self.files.folder = folder

    def _define(self, line: str) -> list[Argument]:
        """Record the variables of a var command, and return its arguments.

        Engines must run the command too, since only they replace the variables inside arrays.
        """
        defined: list[Argument] = []
        # One value may use a variable from earlier in the same line, so the line is read anew for each.
        while (rest := self._parser.split(line)[1 + len(defined) :]) and rest[0].name:
            defined.append(rest[0])
            if rest[0].name.startswith("@"):
                self._parser.variables[rest[0].name.lower()] = rest[0].value
        self.files.variables |= self._parser.variables
        return defined
