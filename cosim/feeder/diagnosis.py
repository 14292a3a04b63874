"""Name the device that is likely to be at fault when a feeder has no power flow, and its remedy."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.data.network import Branch, incidence
from cosim.data.samples import Samples
from cosim.errors import listing
from cosim.feeder.grid import KV_ADVICE, Grid

_CANDIDATES = 300
"""Only the legs with the largest admittance are examined, since each costs a solve."""
_ROUNDED_OHMS = 1e-5
"""A branch below this impedance costs OpenDSS's solution a visible number of digits."""


def likely_cause(grid: Grid, mean: Samples) -> str:
    """Sentences on why the power flow fails at `mean`, which is one sample with the mean powers."""
    if grid.misfed:
        return grid.misfed
    if grid.adrift:
        return (
            f"The likely cause is {listing(grid.adrift)}: connected to ground, in an ungrounded section. "
            "Give it conn=delta, or ground the winding. Plain OpenDSS may converge there, but only because "
            "the neutral drifts until the device leaves its voltage band, and turns into an impedance."
        )
    drawn = {name: kva[0] for name, kva in mean.drawn_kva(grid.loads, grid.inverters, grid.sources).items()}
    kva = np.array([abs(drawn[leg.device]) * leg.share for leg in grid.legs])
    largest = np.argsort(-kva / np.array([leg.rated_volts for leg in grid.legs]) ** 2)[:_CANDIDATES]
    legs = [grid.legs[i] for i in largest]
    # The strain on a leg is its kVA over the short-circuit power V²/Z, where Z is its Thévenin impedance.
    across = incidence(legs, len(grid.nodes)).toarray().T.astype(complex)
    ohms = np.abs((across * splu(sparse.csc_array(grid.idle_siemens)).solve(across)).sum(axis=0))
    volts = np.array([abs(grid.idle_volts[leg.start] - grid.idle_volts[leg.end]) for leg in legs])
    strain = 1000 * kva[largest] * ohms / np.maximum(volts, 1e-9) ** 2
    worst = legs[int(strain.argmax())]
    device, end = worst.device, worst.end
    if end in grid.ungrounded and worst.start not in grid.ungrounded:
        return (
            f"The likely cause is an open neutral: {device} returns its current to {grid.nodes[end]}, "
            "which no conductor joins to its transformer."
        )
    remedy = "Check its kW and its bus, the units and scales of the profiles, and the lengths of the lines."
    if device in grid.misrated:
        remedy = f"Correct its kV: {KV_ADVICE}."
    return (
        f"The likely cause is {device}, which strains the feeder most: its {abs(drawn[device]):,.0f} kVA are "
        f"{100 * strain.max():,.0f} % of the short-circuit power at its terminals. {remedy}"
    )


def rounding_cause(branches: tuple[Branch, ...]) -> str:
    """A sentence to append, which names a branch so short that OpenDSS rounds badly; "" if there is none."""
    ohms = {branch.name: 1 / max(np.abs(branch.siemens).max(), 1e-30) for branch in branches}
    shortest = min(
        (name for name in ohms if not name.startswith("Vsource.")), key=ohms.__getitem__, default=""
    )
    if not shortest or ohms[shortest] > _ROUNDED_OHMS:
        return ""
    return (
        f" The likely cause is rounding in OpenDSS, at {shortest} ({ohms[shortest]:.0e} Ω): "
        "give it switch=yes, or join its buses."
    )
