"""Decide what of a user's script reaches OpenDSS. A feeder file is data: it may define a circuit, no more.

Only verbs and options that are known to be harmless pass. Each command is written anew with every name in
full, so that OpenDSS runs exactly what was screened, however the file spelt it.
"""

import re
from collections.abc import Iterator, Sequence

from cosim.errors import InputError
from cosim.feeder.files import Files
from cosim.feeder.repairs import Repairs
from cosim.opendss.engine import quoted
from cosim.opendss.syntax import Argument, Parser, vocabulary

_EDITING = frozenset({"new", "edit", "batchedit"})
_CONTINUING = frozenset({"more", "m", "~"})
_ON_AN_ELEMENT = frozenset({"select", "enable", "disable", "open", "close"})
_ON_THE_CIRCUIT = frozenset(
    """
    allocateloads buildy calcvoltagebases capacity cleanup clear finishtimestep init interpolate makebuslist
    makeposseq next reconductor reduce remove reprocessbuses reset rotate sample setbusxy setkvbase
    setloadandgenkv updatestorage var _docontrolactions _initsnap _samplecontrols _solvedirect
    _solvenocontrol _solvepflow
    """.split()  # noqa: SIM905
)
_SAME_AS = {"clearall": "clear", "solveall": "solve", "estimate": "allocateloads"}
_OPTIONS = frozenset(
    """
    %growth %mean %normal %stddev addtype algorithm allocationfactors autobuslist
    basefrequency bus capkvar cfactors circuit cktmodel controlmode defaultbasefrequency defaultdaily
    defaultyearly earthmodel emergvmaxpu emergvminpu frequency genkw genmult genpf h harmonics hour keeplist
    keepload ldcurve loadmodel loadmult loadshapeclass longlinecorrection lossregs lossweight maxcontroliter
    maxiterations miniterations mode neglectloady normvmaxpu normvminpu numallociterations number pricecurve
    pricesignal random reduceoption sampleenergymeters sec stepsize terminal time tolerance trapezoidal
    ueregs ueweight voltagebases year zmag zonelock
    """.split()  # noqa: SIM905
)
_HARMLESS_MODE = re.compile(r"(?!dy)[dflmpsty]", re.IGNORECASE)
"""Not AutoAdd, Dynamic or Harmonic: they write files, whose names the script controls."""

_SET_ASIDE = ("InvControl", "ExpControl")
"""Our own engines never define these: they are slow, can crash, and leave their limits behind."""
_LIBRARIES = frozenset({"usermodel", "shaftmodel", "dynadll"})
DATA_FILES = frozenset({"csvfile", "pqcsvfile", "sngfile", "dblfile"})
_SAVING_CLASSES = frozenset({"LoadShape", "TShape", "PriceShape", "Monitor", "EnergyMeter"})
"""Some of their actions write a file."""
_HARMLESS_ACTIONS = {
    "LoadShape": ("normalize",),
    "Monitor": ("clear", "reset", "takesample"),
    "EnergyMeter": ("allocate", "clear", "reduce", "takesample"),
}
_FUSE_PHASES = 6
"""The most that a Fuse has in OpenDSS."""
_UNFIT_FOR_A_FILE_NAME = re.compile(r'[/\\:*?"<>|@]')


class Screen:
    """Turns a script's commands, one at a time and in order, into those that engines may run."""

    def __init__(self, parser: Parser, files: Files, repairs: Repairs) -> None:
        self._parser, self._files, self._repairs = parser, files, repairs
        self._defined: set[tuple[str, str]] = set()
        self._duplicates_allowed = False
        self.sets_kvar = False
        """Whether the script gives any inverter a power factor or a kvar."""
        self.skipped: list[str] = []
        """What was left out of the last command."""
        self._kind = self._name = ""
        """The element that the script named last, which `~` goes on editing."""
        self._editing = False
        """Whether the last command that passed was an edit of that element."""

    @property
    def element(self) -> str:
        """The element that the script named last, as Class.name."""
        return f"{self._kind}.{self._name.lower()}"

    @property
    def is_at_an_inverter_control(self) -> bool:
        return self._kind in _SET_ASIDE

    def commands(self, arguments: Sequence[Argument]) -> list[str]:
        """The commands to run in place of one line of the script. There may be none."""
        self.skipped = []
        first, *rest = arguments
        if first.name:
            return self._assignment(first, rest)
        verb = vocabulary().verbs.full(first.value)
        if verb is None:
            raise InputError(f"'{first.value}' is not a command of OpenDSS.")
        verb = _SAME_AS.get(verb, verb)
        if verb in _CONTINUING:
            return self._edit("~" if self._editing else "edit", rest)
        if verb in _EDITING or verb in _ON_AN_ELEMENT:
            return self._on_element(verb, rest)
        if verb in ("set", "solve"):
            return self._options(verb, rest)
        if verb not in _ON_THE_CIRCUIT:
            self.skipped.append(verb.capitalize())
            return []
        self._editing = False
        if verb == "clear":
            self._kind, self._name, rest = "", "", []
            self._defined, self._duplicates_allowed = set(), False
        return [" ".join([verb, *map(str, rest)])]

    def _assignment(self, first: Argument, rest: list[Argument]) -> list[str]:
        """Screen Class.name.property=value, where the class, or both class and name, may be left out."""
        *element, prop = first.name.split(".", 2)
        if element:
            self._select(".".join(element))
        if not self._kind:
            raise InputError(f"'{first.name}' names no element to edit.")
        return self._edit("~" if self._editing else "edit", [Argument(prop, first.value), *rest])

    def _on_element(self, verb: str, arguments: list[Argument]) -> list[str]:
        if not arguments or not "object".startswith(arguments[0].name.lower()[:6]):
            raise InputError(f"{verb.capitalize()} needs an element, as Class.name.")
        element, rest = arguments[0].value, arguments[1:]
        kind, dot, name = element.partition(".")
        if kind.lower() == "circuit" and dot:
            if verb != "new":  # OpenDSS takes these, and does nothing
                return []
            self._kind, self._name, self._editing = "Vsource", "source", True
            self._defined = {("Vsource", "source")}
            name = _UNFIT_FOR_A_FILE_NAME.sub("_", name)  # OpenDSS names the files that it exports after it
            return [" ".join(["new", quoted(f"Circuit.{name}"), *self._properties(rest, after="bus1")])]
        if not dot and verb != "select":
            raise InputError(f"{verb.capitalize()} needs an element as Class.name, not '{element}'.")
        self._select(element)
        if verb == "new":
            verb = self._defining()
        if verb in _EDITING or self._kind not in vocabulary().properties:
            return self._edit(verb, rest)
        return [" ".join([verb, self._quoted_element, *map(str, rest)])]

    def _defining(self) -> str:
        """The verb for a New. An element that is defined again is edited, as in EPRI's OpenDSS."""
        first_name, count = self._name, 1
        while (self._kind, self._name.lower()) in self._defined:
            if not self._duplicates_allowed:
                self._repairs.note(
                    "These elements are defined twice, and the later values are used", self.element
                )
                return "edit"
            count += 1
            self._name = f"{first_name}_{count}"
        if count > 1:
            self._repairs.note("These elements share their name with another, and are numbered", self.element)
        self._defined.add((self._kind, self._name.lower()))
        return "new"

    def _select(self, element: str) -> None:
        kind, dot, name = element.partition(".")
        if dot:
            self._kind = vocabulary().classes.get(kind.lower(), kind.lstrip("@"))
        self._name, self._editing = name if dot else element, False

    @property
    def _quoted_element(self) -> str:
        return quoted(f"{self._kind}.{self._name}")

    def _edit(self, verb: str, arguments: list[Argument]) -> list[str]:
        if not self._kind:
            return []
        if self._kind not in vocabulary().properties:
            return [f"edit {self._quoted_element}"]  # OpenDSS says that there is no such class
        self._editing = True
        start = verb if verb == "~" else f"{verb} {self._quoted_element}"
        return [" ".join([start, *self._properties(arguments)])]

    def _properties(self, arguments: list[Argument], after: str = "") -> Iterator[str]:
        """Each safe property as name=value. A first value without a name is for the property `after` this."""
        kind = self._kind
        arguments = self._repairs.renamed(kind, arguments)
        for name, value in vocabulary().properties[kind].spelt_out(arguments, after):
            self.sets_kvar |= kind == "PVSystem" and name in ("pf", "kvar")
            if name in _LIBRARIES:
                if value.strip().lower() not in ("", "none"):
                    raise InputError(
                        f"a user-written model ({name}={value} of {kind}.{self._name}) would run a "
                        "library's code, and cannot be modelled; remove it."
                    )
            elif name == "memorymapping":  # OpenDSS cannot give a memory-mapped shape back
                continue
            elif name == "debugtrace":
                if _is_yes(value):
                    self.skipped.append(f"{kind} DebugTrace")
            elif name == "action":
                yield from self._action(value)
            elif name in DATA_FILES:
                yield f"{name}={self._files.attach(value, name.startswith(('sng', 'dbl')))}"
            else:
                yield str(Argument(name, self._array(value)))

    def _action(self, value: str) -> list[str]:
        """The properties that take the place of action=`value`."""
        kind = self._kind
        if kind in _SAVING_CLASSES:
            # OpenDSS reads only the first letter of an action.
            harmless = [action for action in _HARMLESS_ACTIONS.get(kind, ()) if action[0] == value[0].lower()]
            if not harmless:
                self.skipped.append(f"{kind} Action={value}")
            return [f"action={action}" for action in harmless]
        if kind == "Fuse":  # its action writes past the end of an array
            self._repairs.made_quietly = True
            return [f"state={quoted(' '.join([value] * _FUSE_PHASES))}"]
        if kind == "SwtControl":
            # EPRI's OpenDSS switches at once. Ours would wait for a solve, and a lock would stop it.
            return [str(Argument(prop, value)) for prop in ("action", "state")]
        return [str(Argument("action", self._array(value)))]

    def _array(self, value: str) -> str:
        """The value, with the file attached if it is an array that names one, as in (file=day.csv col=2)."""
        if "=" not in value:
            return value
        arguments = self._parser.split(value)
        if not arguments or not arguments[0].name:
            return value
        source, file = arguments[0].name.lower(), arguments[0].value
        binary = [name for name in ("dblfile", "sngfile") if name.startswith(source[:7])]
        if source == "file":
            attached = Argument(source, self._files.attach(file))
        elif binary:
            attached = Argument(binary[0], self._files.attach(file, binary=True))
        else:
            return value
        return " ".join(map(str, [attached, *arguments[1:]]))

    def _options(self, verb: str, arguments: list[Argument]) -> list[str]:
        """Screen a Set or a Solve. An unknown option passes, for OpenDSS to refuse."""
        passed = []
        for name, value in vocabulary().options.spelt_out(arguments):
            if name in ("type", "class"):
                self._kind = vocabulary().classes.get(value.lower(), self._kind)
            elif name in ("element", "object"):
                self._select(value)
                if not self.is_at_an_inverter_control:
                    passed.append(f"object={self._quoted_element}")
            elif name == "allowduplicates":
                self._duplicates_allowed = _is_yes(value)
            elif name == "datapath":
                self._files.change_folder(value)
            elif name == "mode" and not _HARMLESS_MODE.match(value):
                self.skipped.append(f"Set Mode={value}")
            elif name in _OPTIONS or (name and vocabulary().options.full(name) is None):
                passed.append(str(Argument(name, self._array(value))))
            else:
                self.skipped.append(f"Set {name or value}")
        self._editing = False
        if verb == "solve":  # every engine runs this script, so a year-long run in it must not be repeated
            # In plain OpenDSS, the limits that an inverter control sets here would outlast it.
            self._repairs.made_quietly |= any(kind in _SET_ASIDE for kind, _ in self._defined)
            return [" ".join([verb, *passed, "number=1"])]
        return [" ".join([verb, *passed])] if passed else []


def _is_yes(value: str) -> bool:
    return value.lower().startswith(("y", "t"))
