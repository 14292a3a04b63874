"""One private OpenDSS engine, in this process."""

import re
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect

from cosim.errors import InputError
from cosim.opendss.environment import pin_environment

pin_environment()

CONTROLS_UNSETTLED = 485
_TOLERANCES = (1e-10, 1e-8, 1e-7)
_BARE = re.compile(r"(?!pi$)[\w.\-]+", re.IGNORECASE)  # pi is a number only within quotes
_LINE_END = re.compile("[\0\n\r\x1a]")

# OpenDSSDirect.py never frees a context, and is slow to make one, so contexts are cleared and reused.
_spare_contexts: list[Any] = []
_creation = threading.Lock()


def quoted(text: str) -> str:
    """`text` as exactly one token of a command, whatever it holds."""
    if _BARE.fullmatch(text):
        return text
    if not _LINE_END.search(text):
        for opening, closing in ('""', "''", "[]", "{}", "()"):
            if closing not in text:
                return opening + text + closing
    raise InputError(f"The name {text!r} cannot be written in an OpenDSS command; rename it.")


def refusal(place: str, reason: str) -> InputError:
    return InputError(f"{place}: OpenDSS says: {' '.join(reason.split())}")


def _context() -> Any:
    with _creation:
        # This switch is the whole process's. While it is on, even a new context changes the directory.
        opendssdirect.Basic.AllowChangeDir(False)
        dss = _spare_contexts.pop() if _spare_contexts else opendssdirect.NewContext()
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowForms(False)
    dss.Basic.AllowDOScmd(False)
    return dss


def on_release(owner: object, function: Callable[..., object], *arguments: object) -> None:
    """Free OpenDSS's memory with its `owner`, but not at exit: a daemon thread may still be solving then."""
    weakref.finalize(owner, function, *arguments).atexit = False


def _recycle(dss: Any) -> None:
    dss.Error.Number()  # reading an error clears it
    dss.Text.Command("Clear")
    _spare_contexts.append(dss)


class Engine:
    """An OpenDSS context that reads `files` from, and writes only to, a temporary folder of its own."""

    def __init__(self, files: Mapping[str, bytes] | None = None) -> None:
        folder = tempfile.mkdtemp(prefix="cosim-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.dss = _context()
        on_release(self, _recycle, self.dss)
        for name, content in (files or {}).items():
            Path(folder, name).write_bytes(content)
        self.dss.Basic.DataPath(folder)
        self.dss.Text.Command("Set DefaultBaseFrequency=60")  # the one default that outlives Clear

    def command(self, text: str, place: str = "") -> None:
        """Run one command; an error names `place`, or else the command."""
        try:
            self.dss.Text.Command(text)
        except opendssdirect.DSSException as error:
            if error.args[0] != CONTROLS_UNSETTLED:
                raise refusal(place or text, str(error.args[1])) from None
            self.resume()

    def run(self, commands: Iterable[str]) -> None:
        for text in commands:
            self.command(text)

    def resume(self) -> None:
        """After a failed solve, OpenDSS refuses the next one until its error and abort flag are cleared."""
        self.dss.Error.Number()
        self.dss.dss_lib.Solution_Set_Converged(False)
        self.dss.Text.Command("")

    def solve(self, tolerances: Iterable[float] = _TOLERANCES) -> bool:
        """Solve at the present time, as tightly as rounding allows, and say whether that converged."""
        solution = self.dss.Solution
        for tolerance in tolerances:
            solution.Convergence(tolerance)
            self.dss.dss_lib.Solution_SolveSnap()
            if self.dss.Error.Number():
                self.resume()
            elif solution.Converged():
                return bool(np.isfinite(self.dss.Circuit.AllBusVolts()).all())
        return False

    def names(self, kind: str) -> list[str]:
        """Every element of a class, enabled or not."""
        self.dss.Circuit.SetActiveClass(kind)
        return list(self.dss.ActiveClass.AllNames()) if self.dss.ActiveClass.Count() else []

    def each(self, kind: str) -> Iterator[str]:
        """Make each enabled element of a class the active one, and yield its name."""
        for name in self.names(kind):
            self.dss.Circuit.SetActiveElement(f"{kind}.{name}")
            if self.dss.CktElement.Enabled():
                yield name

    def text(self, prop: str) -> str:
        """A property of the active element."""
        return str(self.dss.Properties.Value(prop))

    def number(self, prop: str) -> float:
        return float(self.text(prop))

    def array(self, prop: str) -> list[str]:
        return self.text(prop).strip("[] ").replace(",", " ").split()

    def flag(self, prop: str) -> bool:
        return self.text(prop).lower().startswith(("y", "t"))

    def taps(self, element: str) -> list[float]:
        """The tap of each winding of a transformer."""
        self.dss.Circuit.SetActiveElement(element)
        return [round(float(tap), 12) for tap in self.array("taps")]

    def all_taps(self) -> dict[str, list[float]]:
        elements = [f"{kind}.{name}" for kind in ("Transformer", "AutoTrans") for name in self.each(kind)]
        return {element: self.taps(element) for element in elements}

    def drawn_kva(self) -> complex:
        """kW + j·kvar into the active element."""
        return complex(*np.reshape(self.dss.CktElement.Powers(), (-1, 2)).sum(axis=0))

    def node_names(self) -> list[str]:
        """Names in the order of the solution vector, which OpenDSS may change after any edit."""
        return [name.lower() for name in self.dss.Circuit.YNodeOrder()]

    def volts(self) -> np.ndarray:
        """Complex node voltages in the order of `node_names`."""
        return np.array(self.dss.Circuit.YNodeVArray(), dtype=float).view(complex)

    def conductors(self) -> np.ndarray:
        """The active element's nodes (terminals × conductors), as positions in `node_names`; ground is -1."""
        element = self.dss.CktElement
        return np.array(element.NodeRef(), dtype=int).reshape(element.NumTerminals(), -1) - 1
