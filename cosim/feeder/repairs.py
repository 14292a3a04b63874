"""Mend what other versions of OpenDSS accept, or what its users click past."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cosim.errors import InputError, listing
from cosim.feeder.files import ATTACHED
from cosim.opendss.edits import DISPATCH_CONTROLS
from cosim.opendss.separate import Crash, SeparateEngine
from cosim.opendss.syntax import Argument, vocabulary

DISPENSABLE = frozenset(
    {*DISPATCH_CONTROLS, "Monitor", "EnergyMeter", "Sensor"}
    | {"XYcurve", "LoadShape", "TShape", "PriceShape", "GrowthShape", "Spectrum", "TCC_Curve"}
)
"""Elements that a study sets aside, and data that matter only if an element names them."""
_PROTECTION = ("Fuse", "Relay", "Recloser")
"""These are dispensable too, unless they are set open."""
_OLD_NAMES = {"kvarlimit": "kvarmax", "kvarlimitneg": "kvarmaxabs"}
_OPENS = re.compile(r" (action|state|normal)=(\W?[^=]*\b)?(o|t|open|trip)\b", re.IGNORECASE)
_FREQUENCY = re.compile(r"\b(default)?(?:base)?frequency=([\d.]+)")


class Command(NamedTuple):
    text: str
    place: str
    element: str = ""
    """The one that it defines or edits, as Class.name."""
    is_set_aside: bool = False
    """Whether it is for an inverter control, which our own engines never define."""


class Repairs:
    """What was mended in one script."""

    def __init__(self) -> None:
        self._made: dict[str, dict[str, None]] = defaultdict(dict)
        self.faulty: dict[str, str] = {}
        """Dispensable elements that cannot be defined, and why."""
        self.made_quietly = False
        """Whether something was mended that changes no meaning, and so needs no note."""

    @property
    def were_needed(self) -> bool:
        """Whether plain OpenDSS would fail on the script, or read another circuit from it."""
        return bool(self._made or self.faulty or self.made_quietly)

    def note(self, kind_of_repair: str, where: str) -> None:
        self._made[kind_of_repair][where] = None

    def notes(self) -> list[str]:
        notes = [f"{repair}: {listing(list(places))}." for repair, places in self._made.items()]
        if self.faulty:
            faults = listing([f"{element} ({why})" for element, why in self.faulty.items()], 3)
            notes.append(
                f"These have a fault, and are left out, since the study does not need them: {faults}"
            )
        return notes

    def renamed(self, kind: str, arguments: Iterable[Argument]) -> list[Argument]:
        """The arguments, with today's name for each property that an older OpenDSS called otherwise."""
        known, found = vocabulary().properties[kind], []
        for name, value in arguments:
            if name and known.full(name) is None:
                new = _OLD_NAMES.get(name.lower(), re.sub("^pct", "%", name.lower()))
                if full := known.full(new):
                    self.note("Older property names are read as today's", f"{name} as {full}")
                    name = new
            found.append(Argument(name, value))
        return found

    def at_one_frequency(self, commands: Sequence[Command]) -> list[Command]:
        """Move a base frequency that is set too late to before the circuit.

        OpenDSS keeps that setting through Clear, so such a file works on its second run, and only then.
        """
        starts = [i for i, c in enumerate(commands) if re.match(r"new \W?Circuit\.", c.text)]
        if not starts:
            return list(commands)
        before, after = commands[: starts[-1]], commands[starts[-1] :]
        default = [60.0, *(hz for is_default, hz in _frequencies(before, "set") if is_default)][-1]
        source = [default, *(hz for _, hz in _frequencies(after, "Vsource.source"))][-1]
        options = _frequencies(after, "set")
        late = [hz for is_default, hz in options if is_default and hz != default]
        solution = [default, *(hz for _, hz in options)][-1]
        if late:
            wanted = late[-1]
        elif source != solution:
            wanted = {source, solution}.difference([default]).pop()
        else:
            wanted = 0.0
        if not wanted:
            return list(commands)
        self.note(
            "The base frequency must be set before the circuit, and is moved there",
            f"Set DefaultBaseFrequency={wanted:g}",
        )
        return [*before, Command(f"set defaultbasefrequency={wanted!r}", after[0].place), *after]

    def without_faulty(self, commands: Sequence[Command], engine: SeparateEngine) -> list[Command]:
        """Find the faults of dispensable elements by running the commands in `engine`, and leave them out."""
        allocates = any(c.text.startswith(("allocateloads", "reduce")) for c in commands)
        for text, place, element, is_set_aside in commands:
            if is_set_aside:
                continue
            if element in self.faulty or not (element or text.startswith(("set ", "clear", "var "))):
                continue  # a solve with a faulty element crashes OpenDSS
            try:
                engine.command(text, place)
            except Crash:
                raise
            except InputError as error:
                kind = element.partition(".")[0]
                if kind in _PROTECTION:
                    matters = any(_OPENS.search(c.text) for c in commands if c.element == element)
                else:
                    matters = kind not in DISPENSABLE or (allocates and kind in ("EnergyMeter", "Sensor"))
                if matters:
                    break
                # OpenDSS quotes what it cannot read, and a file's text must not end up in a result.
                unreadable = f"{place}: OpenDSS refuses this line, or the data file that it names."
                self.faulty[element] = unreadable if ATTACHED.search(text) else str(error)
        return [command for command in commands if command.element not in self.faulty]


def _frequencies(commands: Iterable[Command], of: str) -> list[tuple[bool, float]]:
    """Those that an element is given, or with "set" the solution; and whether each is the default."""
    own = (
        c.text for c in commands if c.element == of or (of == "set" and c.text.startswith(("set ", "solve")))
    )
    return [(bool(default), float(hz)) for text in own for default, hz in _FREQUENCY.findall(text)]
