"""Read a command as OpenDSS does: with its own parser, its own names, and its rules for variables."""

import functools
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from cosim.opendss.engine import Engine, quoted

_MASK = "\x01"
"""Stands for @ in the exposed parser, which has no table of variables and crashes when it looks one up."""


class Argument(NamedTuple):
    """`name=value`; the name is empty for a value that is given by position."""

    name: str
    value: str

    def __str__(self) -> str:
        return f"{_as_property_name(self.name)}={quoted(self.value)}" if self.name else quoted(self.value)


@functools.lru_cache(maxsize=1024)  # a large feeder repeats a few names many thousand times
def _as_property_name(name: str) -> str:
    """Quoted if need be. A name such as %Pmpp needs no quotes."""
    return name if name[0] == "%" and name[1:].isalnum() else quoted(name)


class Names:
    """Verbs, options or properties, in lower case and in OpenDSS's order, which decides abbreviations."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = [name.lower() for name in names]

    @functools.cached_property
    def _position(self) -> dict[str, int]:
        """For each name and each abbreviation, the position of the name that it stands for."""
        position: dict[str, int] = {}
        for i, name in reversed(list(enumerate(self._names))):
            position |= dict.fromkeys((name[:length] for length in range(1, len(name))), i)
        return position | {name: self._names.index(name) for name in self._names}

    def full(self, word: str) -> str | None:
        """The name that `word` is, or else the first that starts with it."""
        position = self._position.get(word.lower())
        return None if position is None else self._names[position]

    def spelt_out(self, arguments: Iterable[Argument], after: str = "") -> Iterator[Argument]:
        """Each argument under its full name. One without a name is for the name after the previous one's.

        An argument that matches no name is left as it is, for OpenDSS to refuse.
        """
        position = self._position.get(after, -1)
        for name, value in arguments:
            position = self._position.get(name.lower(), -1) if name else position + 1
            yield Argument(self._names[position] if 0 <= position < len(self._names) else name, value)


@dataclass(frozen=True)
class Vocabulary:
    verbs: Names
    options: Names
    """The options of Set and Solve."""
    classes: dict[str, str]
    """Each class as OpenDSS writes it, by its name in lower case."""
    properties: dict[str, Names]
    """The properties of each class."""


@functools.cache
def vocabulary() -> Vocabulary:
    """Every name that the installed OpenDSS knows."""
    engine = Engine()
    dss, executive = engine.dss, engine.dss.Executive
    schema = dss._api_util.lib_unpatched.DSS_ExtractSchema(dss._api_util.ctx, False)
    classes = json.loads(dss.dss_ffi.string(schema))["classes"]
    return Vocabulary(
        Names(executive.Command(i + 1) for i in range(executive.NumCommands())),
        Names(executive.Option(i + 1) for i in range(executive.NumOptions())),
        {kind["name"].lower(): kind["name"] for kind in classes},
        {kind["name"]: Names(prop["name"] for prop in kind["properties"]) for kind in classes},
    )


class Parser:
    """Splits the lines of one script, whose `variables` it holds by their names in lower case."""

    def __init__(self) -> None:
        self.variables: dict[str, str] = {}
        self._engine = Engine()

    def split(self, line: str) -> list[Argument]:
        """The arguments up to a comment or an empty value, where OpenDSS stops, with variables replaced."""
        dss = self._engine.dss
        # The wrappers would double the time that a large feeder takes to read.
        lib, context, text = dss._api_util.lib_unpatched, dss._api_util.ctx, dss.dss_ffi.string
        masked = line.replace(_MASK, " ").replace("@", _MASK)
        lib.ctx_Parser_Set_CmdString(context, masked.encode(errors="replace"))
        arguments: list[Argument] = []
        while True:
            name = text(lib.ctx_Parser_Get_NextParam(context)).decode()
            value = text(lib.ctx_Parser_Get_StrValue(context)).decode()
            if "@" in line:
                name, value = name.replace(_MASK, "@"), self._replaced(value.replace(_MASK, "@"))
            if not value:
                return arguments
            arguments.append(Argument(name, value))

    def _replaced(self, token: str) -> str:
        """The token with its variable replaced. A variable's name ends at a ^, or else at a dot."""
        name = token.partition("^" if "^" in token else ".")[0]
        value = self.variables.get(name.lower())
        if value is None:
            return token
        braced = value.startswith("{") and "@" not in value
        return (value[1:-1] if braced else value) + token[len(name) :]
