"""Find the branches of a feeder that can be moved to other phases.

Take the three-phase buses away, and the rest of the feeder falls into islands. An island that hangs from one
terminal of one element is a lateral, or a service transformer with its customers. The devices on the
three-phase buses themselves are grouped by their phases. So no two branches share anything, and any of them
can be moved together.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.data.moves import BranchKind, MovableBranch, Terminal
from cosim.data.network import bus_of
from cosim.feeder.capacitors import capacitor_of, switches_by_clock
from cosim.feeder.grid import Grid
from cosim.feeder.inverter_controls import InverterControl
from cosim.feeder.topology import alike, components
from cosim.opendss.engine import Engine

_DEVICES = ("Load", "PVSystem", "Generator", "Storage")
"""In this order, so that customers are named after a load."""
_TRANSFORMERS = ("Transformer", "AutoTrans")
_WIRING = ("Line", *_TRANSFORMERS, "Reactor", "Capacitor", "Fault", "GICTransformer", "Vsource", "Isource")
_OPEN_POINT = re.compile(r"(.+?)[_-]?open")
"""Many files, IEEE 123's among them, end an open tie to bus 94 at a spare bus that is called 94_open."""


@dataclass(frozen=True)
class Movable:
    branches: tuple[MovableBranch, ...]
    fixed: dict[str, str]
    """For every other element, as Class.name: why it cannot move."""


class _Element(NamedTuple):
    name: str
    buses: tuple[str, ...]
    """The bus of each terminal."""
    nodes: list[list[int]]
    """The node numbers of each terminal; empty if the element is disabled."""
    has_three_phases: bool
    """Always false for a line, since OpenDSS counts its neutral among its phases. Its nodes tell instead."""
    bank: str
    is_a_switch: bool

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


class _Sensing(NamedTuple):
    """A control: the element that it acts on, and an element or some buses that it measures at."""

    control: str
    acts_on: str
    element: str = ""
    buses: tuple[str, ...] = ()


def find_movable(engine: Engine, grid: Grid, inverter_controls: Sequence[InverterControl]) -> Movable:
    """Find the branches that can move, and why the rest cannot, in an engine that has solved."""
    elements = list(_read_elements(engine))
    finder = _Finder(grid, elements)
    sensing = [*_grid_controls(engine, grid), *_inverter_controls(inverter_controls)]
    read_by_position = {bus: c.name for c in inverter_controls for bus in _monitored_buses(c)}

    # Each later reason replaces an earlier one.
    fixed = {element.name: "it is not a lateral, a service transformer or a customer" for element in elements}
    fixed |= {element.name: "it has three phases" for element in elements if finder.has_three_phases(element)}
    fixed |= {element.name: "it is disabled" for element in elements if not element.nodes}
    branches = []
    for group in (*finder.islands(), *finder.customers()):
        reason = finder.why_it_cannot_move(group)
        if not reason:
            branch = finder.branch(group)
            reason = _control_in_the_way(branch, sensing, read_by_position)
        if reason:
            fixed |= {
                element.name: reason
                for element in group.members
                if element.nodes and not finder.has_three_phases(element)
            }
        else:
            branches.append(branch)
    moving = {name for branch in branches for name in branch.elements}
    return Movable(tuple(branches), {name: reason for name, reason in fixed.items() if name not in moving})


class _Group(NamedTuple):
    """Elements that would move together, if they can move at all."""

    members: list[_Element]
    hung_by: list[tuple[_Element, int]]
    """Their terminals at three-phase buses: each an element, and the position of the terminal in it."""


class _Finder:
    def __init__(self, grid: Grid, elements: Sequence[_Element]) -> None:
        self._grid, self._three_phase = grid, set(grid.probes.vuf_buses)
        self._live_devices = {leg.device for leg in grid.legs}
        self._banks = Counter(element.bank for element in elements if element.bank)
        self._elements_at = Counter(bus for element in elements for bus in set(element.buses))
        self._elements = [
            element._replace(buses=tuple(map(self._when_closed, element.buses))) for element in elements
        ]

    def has_three_phases(self, element: _Element) -> bool:
        at_three_phase_buses = [i for i, bus in enumerate(element.buses) if bus in self._three_phase]
        return element.has_three_phases or (
            bool(element.nodes) and any(len(self._phases_of(element, i)) > 2 for i in at_three_phase_buses)
        )

    def islands(self) -> list[_Group]:
        """The groups that are left when the three-phase buses are taken away.

        An open or disabled switch joins its buses too: closed after a move, it would short two phases.
        """
        beyond = [
            [bus for bus in element.buses if bus not in self._three_phase] for element in self._elements
        ]
        number = {bus: i for i, bus in enumerate(dict.fromkeys(bus for buses in beyond for bus in buses))}
        pairs = [(number[buses[0]], number[bus]) for buses in beyond for bus in buses]
        island = components(pairs, len(number))
        groups: dict[int, _Group] = defaultdict(lambda: _Group([], []))
        for element, buses in zip(self._elements, beyond, strict=True):
            if buses:
                members, hung_by = groups[island[number[buses[0]]]]
                members.append(element)
                hung_by += [(element, i) for i, bus in enumerate(element.buses) if bus in self._three_phase]
        return list(groups.values())

    def customers(self) -> list[_Group]:
        """The devices that are connected straight to a three-phase bus, grouped by bus and phases."""
        groups: dict[tuple[str, frozenset[int]], list[_Element]] = defaultdict(list)
        for element in self._elements:
            bus = element.buses[0]
            if (
                element.name in self._live_devices
                and bus in self._three_phase
                and not element.has_three_phases
            ):
                groups[bus, frozenset(self._phases_of(element, 0))].append(element)
        return [_Group(members, [(element, 0) for element in members]) for members in groups.values()]

    def why_it_cannot_move(self, group: _Group) -> str:
        """The reason that the group cannot move, or "" if it can."""
        members, hung_by = group
        if not hung_by or any(member.kind in ("Vsource", "Isource") for member in members):
            return "it is not fed from a three-phase bus alone"
        first, terminal = hung_by[0]
        if len(hung_by) > 1 and first.kind not in _DEVICES:
            others = ", ".join(dict.fromkeys(member.name for member, _ in hung_by[:3]))
            return f"it is part of a bank or a loop, which {others} join to the three-phase feeder"
        if not any(member.name in self._live_devices for member in members):
            return "it feeds no customer"
        for member in members:
            if self._banks[member.bank] > 1:
                return f"it is, or feeds, part of the bank '{member.bank}'"
            if member.is_a_switch and any(self._elements_at[bus] == 1 for bus in member.buses):
                return f"the switch {member.name} leads nowhere, and so may be an open tie to another branch"
            if member.nodes and self.has_three_phases(member):
                return f"it is joined to {member.name}, which has three phases"
        if not self._phases_of(first, terminal):
            return "it is not connected to a phase"
        bus = first.buses[terminal]
        if not self._phases_are_alike(bus):
            return f"the phases of bus {bus} differ in their voltage to ground, as on a high-leg delta"
        return ""

    def branch(self, group: _Group) -> MovableBranch:
        first, terminal = group.hung_by[0]
        bus = first.buses[terminal]
        devices = [member for member in group.members if member.name in self._live_devices]
        kind: BranchKind = "lateral"
        if first.kind in _DEVICES:
            kind = "customers"
        elif first.kind in _TRANSFORMERS:
            kind = "transformer"
        return MovableBranch(
            kind=kind,
            bus=bus,
            phases=self._phases_of(first, terminal),
            terminals=tuple(
                Terminal(member.name, i + 1, tuple(member.nodes[i])) for member, i in group.hung_by
            ),
            bus_phases=tuple(self._grid.phases_at(bus)),
            buses=frozenset(beyond for member in group.members for beyond in member.buses) - {bus},
            elements=frozenset(member.name for member in group.members),
            customers=sum(member.kind == "Load" for member in devices) or len(devices),
        )

    def _when_closed(self, bus: str) -> str:
        """The bus that an open point stands for; or else the bus itself."""
        named = _OPEN_POINT.fullmatch(bus)
        if named and self._elements_at[bus] == 1 and self._elements_at[named[1]]:
            return named[1]
        return bus

    def _phases_of(self, element: _Element, terminal: int) -> tuple[int, ...]:
        phases = self._grid.phases_at(element.buses[terminal])
        return tuple(dict.fromkeys(node for node in element.nodes[terminal] if node in phases))

    def _phases_are_alike(self, bus: str) -> bool:
        nodes = [self._grid.position(bus, phase) for phase in self._grid.phases_at(bus)]
        return nodes[0] in self._grid.ungrounded or alike(np.abs(self._grid.idle_volts[nodes]).tolist())


def _control_in_the_way(
    branch: MovableBranch, sensing: Sequence[_Sensing], read_by_position: dict[str, str]
) -> str:
    """Why a control keeps the branch from moving, or "" if none does.

    After a move, a control that reaches into or out of the branch would measure another phase.
    """
    if control := read_by_position.get(branch.bus):
        # MonBus counts a bus's nodes in the order that they first appear, which a move can change.
        return f"{control} measures at bus {branch.bus}, and might then measure another phase"
    for sensor in sensing:
        is_inside = [bus in branch.buses for bus in sensor.buses]
        if sensor.element:
            is_inside.append(sensor.element in branch.elements)
        if any(measured != (sensor.acts_on in branch.elements) for measured in is_inside):
            return f"{sensor.control} would then measure another phase than it acts on"
    return ""


def _read_elements(engine: Engine) -> Iterator[_Element]:
    dss = engine.dss
    for kind in (*_DEVICES, *_WIRING):
        for name in engine.names(kind):
            dss.Circuit.SetActiveElement(f"{kind}.{name}")
            buses = tuple(spec.lower().partition(".")[0] for spec in dss.CktElement.BusNames())
            is_enabled = dss.CktElement.Enabled()
            nodes = np.reshape(dss.CktElement.NodeOrder(), (len(buses), -1)).tolist() if is_enabled else []
            bank = engine.text("bank").lower() if kind == "Transformer" and is_enabled else ""
            has_three_phases = kind != "Line" and dss.CktElement.NumPhases() > 2
            is_a_switch = kind == "Line" and engine.flag("switch")
            yield _Element(f"{kind}.{name}", buses, nodes, has_three_phases, bank, is_a_switch)


def _grid_controls(engine: Engine, grid: Grid) -> Iterator[_Sensing]:
    for regulator in grid.regulators:
        buses = tuple(bus_of(grid.nodes[start]) for start, _ in regulator.sensed)
        yield _Sensing(f"RegControl.{regulator.name}", regulator.changer.element, buses=buses)
    for name in engine.each("CapControl"):
        if switches_by_clock(engine):
            continue
        capacitor, bus = capacitor_of(engine), engine.text("VBus").lower()
        engine.dss.Circuit.SetActiveElement(engine.text("element"))
        buses = (bus.partition(".")[0],) if bus else ()
        yield _Sensing(f"CapControl.{name}", f"Capacitor.{capacitor}", engine.dss.CktElement.Name(), buses)


def _inverter_controls(controls: Collection[InverterControl]) -> Iterator[_Sensing]:
    for control in controls:
        if buses := _monitored_buses(control):
            yield from (_Sensing(control.name, f"PVSystem.{name}", buses=buses) for name in control.inverters)


def _monitored_buses(control: InverterControl) -> tuple[str, ...]:
    return tuple(spec.partition(".")[0] for spec in control.words("monbus"))
