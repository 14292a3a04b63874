"""Where to draw each bus: at the file's coordinates where it has them, and by the wiring elsewhere."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

_LEAST_KNOWN = 0.1
"""With coordinates for a smaller share of the buses, a map would be mostly guesswork."""
_STUB = 0.4
"""The length of a branch to a bus without coordinates, as a share of the typical branch."""
_REACH = 0.25
"""The most that buses without coordinates extend from the rest, as a share of the map's size."""


def is_mapped(buses: pd.DataFrame) -> bool:
    """Whether the file's coordinates are enough to draw by."""
    known = buses[["x", "y"]].replace([np.inf, -np.inf], np.nan).dropna()
    return len(known) >= _LEAST_KNOWN * len(buses) and len(known.drop_duplicates()) > 1


def positions(buses: pd.DataFrame, branches: pd.DataFrame) -> pd.DataFrame:
    """`x` and `y` for every bus of a result's `buses` and `branches`; meshes and islands are allowed."""
    ends = np.array([buses.index.get_indexer(branches[end]) for end in ("bus1", "bus2")])
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(buses), len(buses)))
    graph = (graph + graph.T).sign()
    source = buses["source"].to_numpy(bool)
    if is_mapped(buses):
        points = _completed(graph, buses["x"].to_numpy() + 1j * buses["y"].to_numpy(), source)
    else:
        points, _ = _trees(graph, _roots(graph, source))
    return pd.DataFrame({"x": points.real, "y": points.imag}, buses.index)


def _roots(graph: sparse.csr_array, preferred: np.ndarray) -> np.ndarray:
    """One bus of each island: its first preferred one, or else its first."""
    order = np.argsort(~preferred, kind="stable")
    island = csgraph.connected_components(graph, directed=False)[1]
    return order[np.unique(island[order], return_index=True)[1]]


def _trees(graph: sparse.csr_array, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A tree from each root, as branches-from-the-root + i·row; and each bus's root.

    Each end of a line has a row of its own, so no branches of a tree cross. The largest subtree continues
    its parent's row, which draws the trunk straight, and the others leave it to either side in turn.
    """
    depth, parent, root = csgraph.dijkstra(
        graph, indices=roots, unweighted=True, min_only=True, return_predecessors=True
    )
    outward = np.argsort(depth, kind="stable")
    children: list[list[int]] = [[] for _ in depth]
    rows = np.zeros(len(depth))
    for bus in outward[::-1]:
        rows[bus] = max(rows[bus], 1)
        if parent[bus] >= 0:
            children[parent[bus]].append(bus)
            rows[parent[bus]] += rows[bus]

    row = np.zeros(len(depth))
    row[roots] = np.cumsum(rows[roots]) - rows[roots]
    flipped = np.zeros(len(depth), bool)
    for bus in outward:
        if below := children[bus]:
            below.sort(key=lambda child: -rows[child])
            sides = below[1::2][::-1] + below[::2]
            sides = sides[::-1] if flipped[bus] else sides
            row[sides] = row[bus] + np.cumsum(rows[sides]) - rows[sides]
            flipped[below] = flipped[bus] ^ (len(below) % 2 == 0)
    for bus in outward[::-1]:
        if children[bus]:
            row[bus] = row[children[bus][0]]
    return depth - 1j * row, root


def _completed(graph: sparse.csr_array, points: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Fill in the missing points: between mapped buses, then hanging from them, then islands beneath."""
    known = np.isfinite(points)
    size = max(np.ptp(points[known].real), np.ptp(points[known].imag))
    island = csgraph.connected_components(graph, directed=False)[1]
    adrift = ~np.isin(island, island[known])
    placed = _backbone(graph, known) & ~adrift

    # Each bus on a path between mapped ones lies at the mean of its neighbours.
    if len(free := np.flatnonzero(placed & ~known)):
        laplacian = sparse.csr_array(csgraph.laplacian(graph[placed][:, placed]))[~known[placed]]
        fixed = laplacian[:, known[placed]] @ points[known]
        points[free] = spsolve(laplacian[:, ~known[placed]].astype(complex), -fixed)

    loose_roots = [bus for bus in _roots(graph, source) if adrift[bus]]
    tree, root = _trees(graph, np.array([*np.flatnonzero(placed), *loose_roots]))
    lengths = np.abs(np.subtract(*points[np.array(graph.nonzero())]))
    lengths = lengths[lengths > 0]
    step = _STUB * (np.median(lengths) if len(lengths) else size)
    for anchor in np.unique(root[~placed & ~adrift]):
        hanging = np.flatnonzero((root == anchor) & ~placed)
        offsets = tree[hanging] - tree[anchor]
        neighbours = graph.indices[graph.indptr[anchor] : graph.indptr[anchor + 1]]
        heading = _free_heading(points[neighbours[placed[neighbours]]] - points[anchor])
        points[hanging] = points[anchor] + offsets * heading * min(step, _REACH * size / abs(offsets).max())
    if adrift.any():
        offsets = tree[adrift] - 1j * (tree[adrift].imag.max() + 1)
        corner = points[~adrift].real.min() + 1j * (points[~adrift].imag.min() - 0.05 * size)
        points[adrift] = corner + offsets * min(step, _REACH * size / abs(offsets).max())
    return points


def _backbone(graph: sparse.csr_array, known: np.ndarray) -> np.ndarray:
    """The buses that remain when dead ends without coordinates are cut back."""
    kept = np.ones(len(known), bool)
    while (ends := kept & ~known & (graph @ kept < 2)).any():
        kept &= ~ends
    return kept


def _free_heading(taken: np.ndarray) -> complex:
    """The unit vector in the middle of the widest gap between the directions taken."""
    angles = np.sort(np.angle(taken[taken != 0]))
    if not len(angles):
        return -1j
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    return complex(np.exp(1j * (angles + gaps / 2)[gaps.argmax()]))
