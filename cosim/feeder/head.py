"""Find a feeder's head: where a utility measures its phase and neutral currents."""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Head:
    bus: str
    feeding: tuple[str, ...]
    """The elements, as Class.name, that carry all the feeder's current into that bus."""


def upstream_buses(edges: Iterable[tuple[str, str]], sources: Collection[str]) -> dict[str, str | None]:
    """For each bus that the `sources` reach: the one before it, on the shortest way from them."""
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
) -> Head | None:
    """The secondary of the last transformer that feeds all the `customers`' buses; or else the source's bus.

    `joined` has the buses of each element. A feeder with several sources in use has no head.
    """
    fed: dict[str, int] = defaultdict(int)
    for customer in (bus for bus in customers if bus in upstream):
        bus: str | None = customer
        while bus is not None:
            fed[bus], bus = fed[bus] + 1, upstream[bus]
    everyone = sum(fed[bus] for bus, before in upstream.items() if before is None)
    head = None
    for bus in (bus for bus in upstream if fed[bus] == everyone and bus in three_phase):  # from the source on
        if upstream[bus] is None:
            feeding = [name for name, own in joined.items() if name.startswith("Vsource.") and bus in own]
        else:
            feeding = [name for name, own in joined.items() if bus in own and upstream[bus] in own]
        if all(name.startswith(("Vsource.", "Transformer.", "AutoTrans.")) for name in feeding):
            head = Head(bus, tuple(feeding))
    return head
