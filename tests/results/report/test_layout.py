from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccopf.results.report.layout import positions


def placed(count, edges, known=None, source=0):
    """The position of buses 0 to count − 1, as complex numbers."""
    buses = pd.DataFrame.from_dict(known or {}, orient="index", columns=["x", "y"], dtype=float)
    buses = buses.reindex(range(count)).assign(source=np.arange(count) == source)
    at = positions(buses, pd.DataFrame(edges, columns=["bus1", "bus2"]))
    return (at["x"] + 1j * at["y"]).to_numpy()


@given(st.lists(st.integers(0, 100), min_size=1, max_size=30))
def test_no_branches_of_a_radial_feeder_cross(choices):
    edges = [(choice % bus, bus) for bus, choice in enumerate(choices, start=1)]
    at = placed(len(edges) + 1, edges)
    assert len(set(at)) == len(at)
    assert all(at[child].real == at[parent].real + 1 for parent, child in edges)
    for (a, b), (c, d) in combinations(edges, 2):
        assert at[a].real != at[c].real or (at[a] - at[c]).imag * (at[b] - at[d]).imag >= 0


def test_the_source_is_leftmost_however_long_the_feeder():
    at = placed(3000, [(i, i + 1) for i in range(2999)], source=2999)
    assert at.real.argmin() == 2999 and np.ptp(at.imag) == 0


def test_buses_between_mapped_ones_are_spread_evenly():
    at = placed(4, [(0, 1), (1, 2), (2, 3)], {0: (0, 0), 3: (30, 60)})
    assert at == pytest.approx([0, 10 + 20j, 20 + 40j, 30 + 60j])


def test_secondaries_hang_beside_their_transformer():
    at = placed(6, [(0, 1), (1, 2), (1, 3), (3, 4), (3, 5)], {0: (0, 0), 1: (100, 0), 2: (200, 0)})
    assert len(set(at)) == 6 and (abs(at[3:] - at[1]) < 100).all() and (abs(at[3:].imag) > 1).all()


def test_equal_coordinates_are_no_map():
    assert len(set(placed(3, [(0, 1), (1, 2)], dict.fromkeys(range(3), (0, 0))))) == 3


@given(st.sets(st.tuples(st.integers(0, 11), st.integers(0, 11)), max_size=18), st.sets(st.integers(0, 11)))
def test_meshes_and_islands_get_places_and_mapped_buses_keep_theirs(pairs, mapped):
    at = placed(12, [(a, b) for a, b in pairs if a != b], {bus: (bus, bus**2) for bus in mapped})
    assert np.isfinite(at).all()
    if len(mapped) > 1:
        assert all(at[bus] == complex(bus, bus**2) for bus in mapped)
    else:
        assert len(set(at)) == 12
