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
        return Script(self.commands + tuple((text, "") for text in commands), self.files)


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

    @property
    def needed_repair(self) -> bool:
        return self._repairs.were_needed or not self.files.all_as_written

    def given_amps(self) -> set[str]:
        """The elements, as Class.name, whose NormAmps is stated as OpenDSS's default; "" for a BatchEdit."""
        return {command.element for command in self._commands if _DEFAULT_AMPS.search(command.text)}

    def compiled(self) -> tuple[Script, Engine]:
        """The script, repaired and without its inverter controls, and an engine that has run it."""
        self._commands = self._repaired()
        script = self._script(self._commands)
        return script, script.start()

    def inverter_controls(self) -> tuple[InverterControls, tuple[tuple[str, str], ...]]:
        """Once it is compiled: its inverter controls, and the commands that define the sound ones."""
        cleared = max((i for i, c in enumerate(self._commands) if c.text == "clear"), default=0)
        own = [command for command in self._commands[cleared:] if command.is_set_aside]
        if not own:
            return InverterControls(), ()
        found = read_inverter_controls(self._commands[cleared:], self.files.attached)
        self._repairs.made_quietly |= bool(found.faulty)
        return found, tuple((c.text, c.place) for c in own if c.element not in found.faulty)

    def _repaired(self) -> list[Command]:
        """Every trial is in another process, since any may crash."""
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
            # An element may have failed only for want of one that was left out.
            lacking = (
                why
                for name, why in repairs.faulty.items()
                if f'"{name.partition(".")[2]}"' in str(error).lower()
            )
            raise InputError(next(lacking, str(error))) from None

    def _rehearsed(self, commands: list[Command]) -> list[Command]:
        script = self._script(commands)
        rehearse(script.commands, script.files)
        return commands

    def _script(self, commands: Iterable[Command]) -> Script:
        return Script(tuple((c.text, c.place) for c in commands if not c.is_set_aside), self.files.attached)

    def notes(self) -> list[str]:
        skipped = listing([f"{what} ({place})" for what, place in self._skipped.items()], 12)
        note = f"These commands do not define the circuit, and are skipped: {skipped}."
        return self._notes + self._repairs.notes() + [note] * bool(skipped)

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

    def read_commands(self, commands: Iterable[str]) -> int:
        """Add commands that come from no file, and count them. They name files in the working directory."""
        self.files.folder, before = Path(), len(self._commands)
        for line in _LINE_BREAK.split("\n".join(commands).translate(_BLANKS)):
            self._line(line, line, "commands")
        return sum(not command.is_set_aside for command in self._commands[before:])

    def _line(self, line: str, place: str, short_place: str) -> None:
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
            try:
                for text in self.screen.commands(arguments):
                    element = self.screen.element if text.startswith(_ON_AN_ELEMENT) else ""
                    is_an_edit = bool(element) or text.startswith("batchedit ")
                    is_set_aside = is_an_edit and self.screen.is_at_an_inverter_control
                    self._commands.append(Command(text, place, element, is_set_aside))
            except MissingFile as error:
                if verb in ("set", "solve") or self.screen.element.partition(".")[0] not in DISPENSABLE:
                    raise InputError(f"{place}: {error}") from None
                self._repairs.faulty[self.screen.element] = f"{place}: {error}"
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
            for what in self.screen.skipped:
                self._skipped.setdefault(what, short_place)

    def _include(self, name: str, place: str, stay: bool) -> None:
        folder, path = self.files.folder, self.files.find(name) or self.files.find(name + ".dss")
        if path is None:
            raise InputError(f"{place}: the file '{name}' is not found from {folder}.")
        self.read_file(path)
        if not stay:
            self.files.folder = folder

    def _define(self, line: str) -> list[Argument]:
        """Take in a var command. Engines get it too, since they replace the variables inside arrays."""
        defined: list[Argument] = []
        # One value may use a variable from earlier in the same line, so the line is read anew for each.
        while (rest := self._parser.split(line)[1 + len(defined) :]) and rest[0].name:
            defined.append(rest[0])
            if rest[0].name.startswith("@"):
                self._parser.variables[rest[0].name.lower()] = rest[0].value
        self.files.variables |= self._parser.variables
        return defined
