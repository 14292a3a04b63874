"""A network in per unit and well scaled: the one place where volts and amps are converted."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.data.network import Branch, Network, assemble, incidence

DROPOUT_STEEPNESS = 500
"""A ZIP load switches off along tanh(this × pu from its cut-off), as in OpenDSS."""
_STIFF_PU = 100.0
"""On the feeder's own load. At 1e5, Ipopt takes the 8500-node feeder's Jacobian for singular."""
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Equations:
    """`linear` · x + `drawn_from` · (currents of the legs) = `source`, with complex x.

    x holds the node voltages, then the currents through very small impedances. Those branches are written
    as V = Z·I, because in a nodal matrix their admittance would drown their neighbours' in rounding.
    Each row is divided by its largest entry.
    """

    linear: sparse.csr_array
    drawn_from: sparse.csr_array
    source: np.ndarray
    per_amp: np.ndarray
    """By node: what one ampere into it adds to `source`."""
    across: sparse.csr_array
    """legs × x: the voltage across each leg, in per unit of its own rating."""
    leg_power: np.ndarray
    base_kva: float
    start: np.ndarray
    """The solution with every leg taken as an impedance."""


def per_unit(network: Network) -> Equations:
    base_volts, nodes = network.base_volts, len(network.nodes)
    base_kva = max(float(np.abs(network.leg_kva).sum()) / 3, 1.0)
    branches, size = [], nodes
    for branch in network.branches:
        volts = base_volts[branch.nodes]
        y = branch.siemens * np.outer(volts, volts) / (1000 * base_kva)
        if np.abs(y).max() < _STIFF_PU or branch.name.startswith("Vsource."):
            branches.append(Branch(branch.name, branch.nodes, y))
            continue
        # With y = U·Σ·Vᴴ, each large singular value σ becomes an unknown current w = σ·(Vᴴ·v).
        left, values, right = np.linalg.svd(y)
        k = int((values > _STIFF_PU / 100).sum())
        values[values < _ROUNDING * values[0]] = 0  # or it would stand as a shunt
        rest = (left[:, k:] * values[k:]) @ right[k:]
        block = np.block([[rest, left[:, :k]], [right[:k], -np.diag(1 / values[:k])]])
        branches.append(Branch(branch.name, np.append(branch.nodes, size + np.arange(k)), block))
        size += k
    linear = assemble(branches, size)
    linear.eliminate_zeros()

    padding = (0, size - nodes)
    rated = np.array([leg.rated_volts for leg in network.legs])
    across = (
        sparse.diags_array(1 / rated)
        @ incidence(network.legs, size)
        @ sparse.diags_array(np.pad(base_volts, padding))
    )
    power = network.leg_kva / base_kva
    per_amp = base_volts / (1000 * base_kva)
    source = np.pad(network.source_amps * per_amp, padding)
    loaded = linear + across.T @ sparse.diags_array(power.conj()) @ across
    scale = sparse.diags_array(1 / abs(loaded).max(axis=1).toarray().ravel())
    start = splu(sparse.csc_array(scale @ loaded)).solve(scale @ source)
    linear, drawn_from = sparse.csr_array(scale @ linear), sparse.csr_array(scale @ across.T)
    return Equations(
        linear=linear,
        drawn_from=drawn_from,
        source=scale @ source,
        per_amp=scale.diagonal()[:nodes] * per_amp,
        across=sparse.csr_array(across),
        leg_power=power,
        base_kva=base_kva,
        start=start,
    )
