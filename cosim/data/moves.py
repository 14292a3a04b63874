"""Phase moves, as plain data. Phases and nodes go by OpenDSS's numbers, as in "671.1.3"; 0 is ground."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

BranchKind = Literal["lateral", "transformer", "customers"]


class Terminal(NamedTuple):
    element: str
    """As Class.name."""
    number: int
    """Counted from 1."""
    nodes: tuple[int, ...]
    """Of each of its conductors."""


@dataclass(frozen=True)
class MovableBranch:
    """What hangs from a three-phase bus by one phase or one pair, and can be moved to others as a whole."""

    kind: BranchKind
    bus: str
    phases: tuple[int, ...]
    """Those that it hangs from today."""
    terminals: tuple[Terminal, ...]
    """At that bus: one for a lateral or a transformer, and one for each device of some customers."""
    bus_phases: tuple[int, ...] = field(compare=False)
    """All three."""
    buses: frozenset[str] = field(compare=False, repr=False)
    """Those beyond."""
    elements: frozenset[str] = field(compare=False, repr=False)
    """All that moves, as Class.name."""
    customers: int = field(compare=False)
    """Its loads; or if it has none, its inverters, generators and stores."""

    @property
    def element(self) -> str:
        """The one that it is named after."""
        return self.terminals[0].element

    @property
    def neutral(self) -> int:
        """The node to which it returns its current."""
        return next((node for node in self.terminals[0].nodes if node not in self.phases), 0)


@dataclass(frozen=True)
class Move:
    branch: MovableBranch
    phases: tuple[int, ...]
    """In place of the branch's own, in their order."""
    mends: str = field(default="", compare=False)
    """What it was chosen as a remedy for, in words."""
    prevents: str = field(default="", compare=False)
    """The harm that the other moves would do without it, in words."""

    def __str__(self) -> str:
        return f"{self.branch.element} from phase {written(self.branch.phases)} to {written(self.phases)}"

    @property
    def renumbering(self) -> dict[int, int]:
        return dict(zip(self.branch.phases, self.phases, strict=True))

    @property
    def terminals(self) -> list[Terminal]:
        """As they are after the move. Neutrals and grounds stay."""
        new = self.renumbering
        return [
            terminal._replace(nodes=tuple(new.get(node, node) for node in terminal.nodes))
            for terminal in self.branch.terminals
        ]


def written(nodes: Iterable[int]) -> str:
    """Such as "1" or "1.2"."""
    return ".".join(map(str, nodes))
