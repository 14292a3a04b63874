"""Repair a script that only another version of OpenDSS accepts, or whose errors its users dismiss."""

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
"""Classes whose faulty elements can be left out: a study does not use them, or only if an element does."""
_PROTECTION = ("Fuse", "Relay", "Recloser")
"""These are dispensable too, unless they are set open."""
_OLD_NAMES = {"kvarlimit": "kvarmax", "kvarlimitneg": "kvarmaxabs"}
_OPENS = re.compile(r" (action|state|normal)=(\W?[^=]*\b)?(o|t|open|trip)\b", re.IGNORECASE)
_FREQUENCY = re.compile(r"\b(default)?(?:base)?frequency=([\d.]+)")


class Command(NamedTuple):
    """One screened command, with the file and line that it came from."""

    text: str
    place: str
    element: str = ""
    """The element that it defines or edits, as Class.name."""
    is_inverter_control: bool = False
    """Whether it defines or edits an inverter control. Our own engines never run such commands."""
    is_from_a_file: bool = True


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
                f"These elements have errors and are left out, since the study does not need them: {faults}"
            )
        return notes

    def renamed(self, kind: str, arguments: Iterable[Argument]) -> list[Argument]:
        """The arguments, with the current name for each property that an older OpenDSS called otherwise."""
        known, found = vocabulary().properties[kind], []
        for argument in arguments:
            old = argument.name
            if old and known.full(old) is None:
                new = known.full(_OLD_NAMES.get(old.lower(), re.sub("^pct", "%", old.lower())))
                if new:
                    self.note("Older property names are read as their current ones", f"{old} as {new}")
                    argument = Argument(new, argument.value)
            found.append(argument)
        return found

    def at_one_frequency(self, commands: Sequence[Command]) -> list[Command]:
        """Move a base frequency that is set too late to before the circuit.

        OpenDSS keeps that setting through Clear, so such a file works for its author from the second run on.
        """
        starts = [i for i, c in enumerate(commands) if re.match(r"new \W?Circuit\.", c.text)]
        if not starts:
            return list(commands)
        before, after = commands[: starts[-1]], commands[starts[-1] :]
        wanted = _late_frequency(before, after)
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
        for command in commands:
            text, place, element = command.text, command.place, command.element
            if command.is_inverter_control:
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


def _late_frequency(before: Sequence[Command], after: Sequence[Command]) -> float | None:
    """The frequency in Hz that the commands `after` New Circuit ask for, if those `before` do not set it."""
    default = 60.0
    for is_default, hz in _frequencies(filter(_sets_options, before)):
        if is_default:
            default = hz
    source = solution = default
    for _, hz in _frequencies(command for command in after if command.element == "Vsource.source"):
        source = hz
    late_default = None
    for is_default, hz in _frequencies(filter(_sets_options, after)):
        solution = hz
        if is_default and hz != default:
            late_default = hz
    if late_default is not None:
        return late_default
    if source == solution:
        return None
    return solution if source == default else source


def _sets_options(command: Command) -> bool:
    return command.text.startswith(("set ", "solve"))


def _frequencies(commands: Iterable[Command]) -> list[tuple[bool, float]]:
    """Each frequency that the commands set: whether it is the DefaultBaseFrequency, and its Hz."""
    return [(bool(default), float(hz)) for c in commands for default, hz in _FREQUENCY.findall(c.text)]
