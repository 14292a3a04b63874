"""Read what users say about phase moves: the elements to keep in place, and a table of moves to validate."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ccopf.files.faults import Faults, shown
from ccopf.files.tables import read_table
from cosim import Feeder
from cosim.data.moves import MovableBranch, Move, written
from cosim.errors import InputError, listing, suggestion

_LETTERS = str.maketrans("abc", "123")


class _Elements:
    """A feeder's elements by name, in any letter case, and with or without the class."""

    def __init__(self, feeder: Feeder) -> None:
        self.fixed = feeder.movable.fixed
        self.branch_of = {
            name: branch for branch in feeder.movable.branches for name in sorted(branch.elements)
        }
        self._named: dict[str, list[str]] = {}
        for element in (*self.branch_of, *self.fixed):
            for name in (element, element.partition(".")[2]):
                self._named.setdefault(name.lower(), []).append(element)

    def named(self, name: str) -> list[str]:
        """The elements that a user's name may mean, each as Class.name."""
        return self._named.get(name.lower(), [])

    def unknown(self, name: str) -> str:
        """The message for a name that no element has."""
        known = (other for other in self._named if ("." in other) == ("." in name))
        return f"the feeder has no line, transformer or device {shown(name)} ({suggestion(name, known)})"


def branches_to_choose_from(feeder: Feeder, keep: Sequence[str]) -> list[MovableBranch]:
    """The branches that can change phase, except any that contains an element named in `keep`."""
    elements = _Elements(feeder)
    if unknown := [name for name in keep if not elements.named(name)]:
        raise InputError(f"keep (--keep): {elements.unknown(unknown[0])}.")
    kept = {element for name in keep for element in elements.named(name)}
    return [branch for branch in feeder.movable.branches if kept.isdisjoint(branch.elements)]


def read_moves(feeder: Feeder, source: Path | pd.DataFrame) -> tuple[tuple[Move, ...], list[str]]:
    """Read a file or a DataFrame like moves.csv. Return the moves, and any warnings."""
    what = str(source) if isinstance(source, Path) else "moves"
    if isinstance(source, Path):
        table = read_table(
            source,
            text=["element", "bus", "was", "value", "with"],
            numbers=[],
            optional=["bus", "was", "with"],
        )
    else:
        table = _as_text(source)
    if table.empty:
        return (), []
    elements, faults = _Elements(feeder), Faults(what)
    moves: dict[MovableBranch, Move] = {}
    named: set[str] = set()
    for row, cells in zip(table.index, table.to_dict("records"), strict=True):
        try:
            move = _move(cells, elements)
        except _Fault as fault:
            faults.add(row, *fault.args)
            continue
        if (first := moves.setdefault(move.branch, move)) != move:
            faults.add(
                row,
                "value",
                f"an earlier row moves it to {written(first.phases)}, with {first.branch.element}",
            )
        for name in (cells["element"], *cells.get("with", "").split()):
            named.update(elements.named(name))
    faults.check()

    made = tuple(move for move in moves.values() if move.phases != move.branch.phases)
    notes = [
        f"{what}: {move.branch.element} is on {written(move.phases)} already, so its row changes nothing."
        for move in moves.values()
        if move not in made
    ]
    moved = [terminal.element for move in made for terminal in move.terminals]
    if others := [element for element in moved if element not in named]:
        notes.append(
            f"{what}: the customers on one node move together, so these move too: {listing(others)}."
        )
    return made, notes


class _Fault(Exception):
    """A fault in one row. Its arguments are the column and the message."""


def _move(cells: dict[str, str], elements: _Elements) -> Move:
    branch = _branch(cells["element"], elements)
    bus = cells.get("bus", "").lower().partition(".")[0]
    if bus and bus != branch.bus:
        raise _Fault("bus", f"{branch.element} hangs from bus {branch.bus}, not {shown(bus)}")
    was = cells.get("was", "")
    if -1 in _phases(was, branch):
        raise _Fault("was", f"{shown(was)} does not name phases; write them like 2, 2.3 or BC")
    if was and sorted(_phases(was, branch)) != sorted(branch.phases):
        raise _Fault(
            "was",
            f"the feeder has {branch.element} on {written(branch.phases)}, not {shown(was)}. "
            "Has the move been made in its file already?",
        )
    phases, count = _phases(cells["value"], branch), len(branch.phases)
    if len(phases) != count or len(set(phases) & set(branch.bus_phases)) != count:
        example = "one" if count == 1 else f"two, such as {written(branch.bus_phases[1:])},"
        raise _Fault(
            "value",
            f"{branch.element} cannot move to {shown(cells['value'])}; give {example} of the phases "
            f"{listing(branch.bus_phases)} of bus {branch.bus}",
        )
    # A row may give the pair the other way round. Each new phase takes the place of the old one beside it.
    new = dict(zip(_phases(was, branch) or branch.phases, phases, strict=True))
    return Move(branch, tuple(new[phase] for phase in branch.phases))


def _branch(name: str, elements: _Elements) -> MovableBranch:
    found = elements.named(name)
    if not found:
        raise _Fault("element", elements.unknown(name))
    if len({elements.branch_of.get(element, element) for element in found}) > 1:
        raise _Fault("element", f"{shown(name)} may be {' or '.join(found)}; write it with its class")
    if found[0] in elements.fixed:
        raise _Fault("element", f"{found[0]} cannot move: {elements.fixed[found[0]]}")
    branch = elements.branch_of[found[0]]
    if not any(terminal.element in found for terminal in branch.terminals):
        raise _Fault(
            "element",
            f"{found[0]} is not at a three-phase bus, so it moves only with all that {branch.element} feeds "
            f"from bus {branch.bus}; name that in its place",
        )
    return branch


def _phases(text: str, branch: MovableBranch) -> list[int]:
    """Read phases written as 2, 2.3, 2-3 or BC, and drop a final neutral or ground. A bad word gives -1."""
    text = text.lower()
    digits = text.translate(_LETTERS)
    words = list(digits) if re.fullmatch("[abc]+", text) else re.split(r"[.,\s-]+", digits)
    numbers = [int(word) if word.isdecimal() else -1 for word in words if word]
    return numbers[:-1] if len(numbers) > 1 and numbers[-1] in (0, branch.neutral) else numbers


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with every cell as text, and its rows numbered from 1 for messages."""
    table = frame if "element" in frame else frame.reset_index()
    if missing := [column for column in ("element", "value") if column not in table]:
        raise InputError(f"moves: the table has no column {listing(missing)}.")
    text = table.astype(object).map(lambda cell: "" if pd.isna(cell) else str(cell).strip())
    return text.set_axis(range(1, len(text) + 1))
