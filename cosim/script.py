"""Gather a feeder's files into one list of commands that any engine, on any machine, can run.

The model is never interpreted here. Only commands that touch the file system are recognised: files are
found as Windows would find them, and commands that would write a file or open a window are left out.
"""

import hashlib
import re
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from unicodedata import normalize

from cosim.encoding import decode
from cosim.engine import Engine, command_names
from cosim.errors import InputError

_LEFT_OUT = frozenset(
    {"show", "plot", "export", "save", "dump", "help", "quit", "panel", "about", "fileedit", "formedit"}
    | {"alignfile", "top", "di_plot", "comparecases", "yearlycurves", "visualize", "closedi", "doscmd"}
    | {"distribute", "cvrtloadshapes", "rephase", "exportoverloads", "exportvviolations", "comhelp"}
    | {"_showcontrolqueue", "uuids", "obfuscate", "connect", "disconnect", "newactor", "clone", "wait"}
    | {"giscoords", "pstcalc"}
)
_REPLACED = {"clearall": "Clear", "solveall": "Solve", "estimate": "AllocateLoads"}
_QUOTED = r""""[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}"""
_TOKEN = rf"""({_QUOTED}|[^\s,)\]}}"']+)"""
_COMMAND = re.compile(r"([^\s=,!(\[\"']+)(\s*=)?[\s,]*")
_CODE = re.compile(rf"(?:{_QUOTED}|[^!/]|/(?!/))*")
_ARGUMENT = re.compile(rf"(?:\w+\s*=\s*)?({_QUOTED}|[^\s,]+)")
_DATA_FILE = re.compile(rf"\b(file|(?:csv|pqcsv|sng|dbl)f?i?l?e?)\s*=\s*{_TOKEN}", re.IGNORECASE)
_MAPPED = re.compile(r"\bmemorym\w*\s*=\s*\w+", re.IGNORECASE)
_INVERTER_CONTROL = re.compile(r"(object\s*=\s*)?\W?(inv|exp)control\.", re.IGNORECASE)
_DATA_PATH = re.compile(rf"\bdatap\w*\s*=\s*{_TOKEN}", re.IGNORECASE)
_VARIABLE = re.compile(rf"(@\w+)\s*=\s*{_TOKEN}")
_LIBRARY = re.compile(r"\b(usermodel|shaftmodel|dynadll)\s*=\s*(?!none)[^\w\s]*\w", re.IGNORECASE)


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

    def then(self, commands: list[str]) -> "Script":
        return Script(self.commands + tuple((text, "") for text in commands), self.files)


def _unquoted(token: str) -> str:
    return token[1:-1].strip() if token[0] in "\"'([{" else token


def _locate(folder: Path, name: str) -> Path | None:
    """The file or folder that `name` means, in any letter case and with either kind of slash."""
    if (folder / name).exists():
        return folder / name
    path = Path("/") if name.startswith("/") else folder
    for part in PureWindowsPath(name.lstrip("/")).parts:
        if not path.is_dir():
            return None
        found = [path / part]
        if not found[0].exists():
            found = sorted(
                entry
                for entry in path.iterdir()
                if normalize("NFC", entry.name).casefold() == part.casefold()
            )
        if len(found) > 1:
            raise InputError(f"{name} could mean {' or '.join(map(str, found))}; spell it exactly.")
        if not found:
            return None
        path = found[0]
    return path


@dataclass
class Gatherer:
    """Follows a master file through everything that it names."""

    commands: list[tuple[str, str]] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)
    sha256: dict[Path, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _variables: dict[str, str] = field(default_factory=dict)
    _open: list[Path] = field(default_factory=list)

    def read(self, path: Path) -> Path:
        """Add a script's commands, and return the folder that is current at its end."""
        if path.resolve() in self._open:
            raise InputError(f"{path} redirects to itself.")
        self._open.append(path.resolve())
        folder, in_comment = path.parent, False
        text, _ = decode(self._bytes(path), path, stray_zeros=True)
        for number, raw in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
            line = raw.replace("\xa0", " ").replace("\0", " ").strip(" \t\x1a\ufeff")
            in_comment |= line.startswith("/*")
            if in_comment:
                in_comment = "*/" not in line
            elif code := _without_comment(line):
                folder = self._line(code, folder, f"{path}, line {number}")
        self._open.pop()
        return folder

    def _line(self, line: str, folder: Path, place: str) -> Path:
        verb, rest = _verb(line)
        if verb in ("redirect", "compile"):
            name, _ = self._argument(rest)
            path = _locate(folder, name) or _locate(folder, name + ".dss")
            if path is None or not path.is_file():
                raise InputError(f"{place}: the file '{name}' is not found from {folder}.")
            last = self.read(path)
            return last if verb == "compile" else folder
        if verb == "cd":
            return _locate(folder, self._argument(rest)[0]) or folder
        if verb in ("buscoords", "latlongcoords"):
            name, options = self._argument(rest)
            if (path := _locate(folder, name)) and path.is_file():
                self.commands.append((f"{verb} {self._attach(path)}{options}", place))
            else:
                self.notes.append(f"{place}: the coordinates file '{name}' is not found, so it is skipped.")
            return folder
        if verb in _LEFT_OUT:
            return folder
        if verb == "var":
            self._variables |= {key.lower(): _unquoted(value) for key, value in _VARIABLE.findall(rest)}
        if verb in ("set", "solve") and (match := _DATA_PATH.search(line)):
            folder = _locate(folder, self._name(match[1])) or folder
            line = _DATA_PATH.sub("", line)
        self.commands.append((_REPLACED.get(verb) or self._amended(verb, rest, line, folder, place), place))
        return folder

    def _amended(self, verb: str, rest: str, line: str, folder: Path, place: str) -> str:
        if verb == "solve":  # every engine runs this script, so a year-long run in it must not be repeated
            return line + " Number=1"
        if verb == "new" and _INVERTER_CONTROL.match(rest):  # once it has acted, its kW limit would stay
            return line + " enabled=no"
        if match := _LIBRARY.search(line):
            raise InputError(f"{place}: a user-written model ({match[1]}) cannot be modelled; remove it.")
        line = _MAPPED.sub("", line)  # OpenDSS cannot give a memory-mapped shape back
        return _DATA_FILE.sub(lambda match: self._data_file(match, folder, place), line)

    def _data_file(self, match: re.Match[str], folder: Path, place: str) -> str:
        name = self._name(match[2])
        path = _locate(folder, name)
        if path is None or not path.is_file():
            raise InputError(f"{place}: the data file '{name}' is not found from {folder}.")
        return f"{match[1]}={self._attach(path, binary=match[1].lower().startswith(('sng', 'dbl')))}"

    def _attach(self, path: Path, binary: bool = False) -> str:
        content = self._bytes(path)
        name = f"data_{self.sha256[path][:16]}.{'bin' if binary else 'csv'}"
        self.files[name] = content if binary else decode(content, path)[0].encode()
        return name

    def _argument(self, rest: str) -> tuple[str, str]:
        match = _ARGUMENT.match(rest)
        return (self._name(match[1]), rest[match.end() :]) if match else ("", "")

    def _name(self, token: str) -> str:
        return re.sub(
            r"@\w+", lambda match: self._variables.get(match[0].lower(), match[0]), _unquoted(token)
        )

    def _bytes(self, path: Path) -> bytes:
        try:
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path}: cannot read the feeder file ({error.strerror}).") from None
        self.sha256[path] = hashlib.sha256(content).hexdigest()
        return content


def _without_comment(line: str) -> str:
    match = _CODE.match(line) if "!" in line or "//" in line else None
    return match[0].strip() if match else line


def _verb(line: str) -> tuple[str, str]:
    """The full name of a line's command, or "" for a property assignment, and the rest of the line."""
    match = _COMMAND.match(line)
    if not match or match[2]:
        return "", line
    word, names = match[1].lower(), command_names()
    verb = word if word in names else next((name for name in names if name.startswith(word)), "")
    return verb, line[match.end() :]
