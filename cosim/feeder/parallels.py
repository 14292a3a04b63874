"""Which transformers work in parallel."""

from collections import defaultdict
from collections.abc import Mapping

from cosim.data.network import bus_of
from cosim.data.regulators import TapChanger
from cosim.feeder.bases import Section
from cosim.opendss.engine import Engine

_PHASES = {"1", "2", "3"}


class Parallels:
    """Two transformers are in parallel if they join the same sections, and share a phase in each.

    So the units of a delta bank are in parallel, and those of a wye bank are not.
    """

    def __init__(self, engine: Engine, sections: Mapping[str, Section]) -> None:
        self._sides: dict[str, list[Section | None]] = defaultdict(list)
        self._phases: dict[str, dict[Section | None, set[str]]] = defaultdict(dict)
        names = engine.node_names()
        for kind in ("Transformer", "AutoTrans"):
            for name in engine.each(kind):
                for winding in engine.conductors():
                    nodes = [names[i] for i in winding if i >= 0]
                    section = sections[bus_of(nodes[0])] if nodes else None
                    self._sides[name].append(section)
                    phases = {node.rpartition(".")[2] for node in nodes} & _PHASES
                    self._phases[name].setdefault(section, set()).update(phases)

    def of(self, name: str) -> list[str]:
        """The names of the other transformers that are in parallel with this one."""
        ours = self._phases[name]
        return [
            other
            for other, theirs in self._phases.items()
            if other != name
            and ours.keys() == theirs.keys()
            and all(ours[side] & theirs[side] for side in ours)
        ]

    def side(self, changer: TapChanger) -> Section | None:
        """The section that the tap changer's winding is connected to."""
        return self._sides[changer.name][changer.winding - 1]
