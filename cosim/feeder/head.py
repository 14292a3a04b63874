"""Find a feeder's head: where a utility measures its phase and neutral currents."""

from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

_SUPPLYING = ("Vsource.", "Transformer.", "AutoTrans.")


@dataclass(frozen=True)
class Head:
    bus: str
    feeding: tuple[str, ...]
    """The elements, as Class.name, that carry the feeder's current into that bus."""


def upstream_buses(edges: Iterable[tuple[str, str]], sources: Collection[str]) -> dict[str, str | None]:
    """The bus before each bus, on the shortest way from a source; None at a source. Nearest buses first."""
    neighbours = defaultdict(list)
    for one, other in edges:
        neighbours[one].append(other)
        neighbours[other].append(one)
    upstream: dict[str, str | None] = dict.fromkeys(sorted(sources))
    waiting = deque(upstream)
    while waiting:
        bus = waiting.popleft()
        beyond = [other for other in neighbours[bus] if other not in upstream]
        upstream |= dict.fromkeys(beyond, bus)
        waiting += beyond
    return upstream


def find_head(
    joined: Mapping[str, Sequence[str]],
    upstream: Mapping[str, str | None],
    customers: Collection[str],
    three_phase: Collection[str],
    metered: Collection[str],
) -> Head | None:
    """The head is the bus just past the first EnergyMeter that measures most of the `customers`' buses.

    With no such meter, it is the secondary of the last transformer that feeds them all, or else the source's
    bus. A feeder with several sources in use may have no head. `joined` has the buses of each closed
    element, and `metered` are the elements with a meter, in lower case.
    """
    fed, everyone = _customers_fed(upstream, customers), sum(bus in upstream for bus in customers)
    at_bus = defaultdict(list)
    for name, buses in joined.items():
        for bus in buses:
            at_bus[bus].append(name)

    def head_at(bus: str) -> Head:
        if upstream[bus] is None:
            return Head(bus, tuple(name for name in at_bus[bus] if name.startswith("Vsource.")))
        return Head(bus, tuple(name for name in at_bus[bus] if upstream[bus] in joined[name]))

    trunk = [head_at(bus) for bus in upstream if 2 * fed[bus] > everyone and bus in three_phase]
    by_a_meter = [head for head in trunk if any(name.lower() in metered for name in head.feeding)]
    if by_a_meter:
        return by_a_meter[0]
    supplying_all = [
        head
        for head in trunk
        if fed[head.bus] == everyone and all(name.startswith(_SUPPLYING) for name in head.feeding)
    ]
    return supplying_all[-1] if supplying_all else None


def _customers_fed(upstream: Mapping[str, str | None], customers: Collection[str]) -> Counter[str]:
    """By bus: how many of the `customers`' buses are at it, or beyond it."""
    fed = Counter(bus for bus in customers if bus in upstream)
    for bus, before in reversed(list(upstream.items())):
        if before is not None:
            fed[before] += fed[bus]
    return fed
