"""The CCR-OPF as a Pyomo model, in rectangular coordinates.

    minimise    Σ VUF² over three-phase buses
    subject to  current balance at every node
                v_min + margin ≤ |V| ≤ v_max − margin at every monitored node
                each inverter's kvar within its bounds

The voltage limits are elastic: `shortfall` relaxes them at a price far above any gain in unbalance. So it
is zero whenever the limits can be met, and otherwise says where they cannot.
"""

from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from ccopf.opf.equations import DROPOUT_STEEPNESS, per_unit
from cosim.data.network import Law, Leg, Network, Probes

_SHORTFALL_PRICE = 1e4
_TURN = complex(np.exp(2j * np.pi / 3))

Phasor = tuple[Any, Any]
"""The real and the imaginary part."""


def build_model(network: Network, probes: Probes) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel("CCR-OPF")
    monitored = range(len(probes.names))

    model.setpoint = pyo.Var(
        range(len(network.inverters)), initialize=0.0, doc="kvar over the inverter's kVA"
    )
    model.shortfall = pyo.Var(monitored, initialize=0.0, bounds=(0, None))
    model.v_low = pyo.Param(monitored, initialize=0.0, mutable=True)
    model.v_high = pyo.Param(monitored, initialize=2.0, mutable=True)
    model.flow = pyo.Block()
    voltages = _power_flow(model.flow, network, list(model.setpoint.values()))

    model.voltage_limits = pyo.ConstraintList()
    for j, magnitude in enumerate(_magnitudes(network, probes, voltages)):
        model.voltage_limits.add(magnitude + model.shortfall[j] >= model.v_low[j])
        model.voltage_limits.add(magnitude - model.shortfall[j] <= model.v_high[j])
    unbalance = sum(_vuf_pct_squared(probes, voltages))
    model.objective = pyo.Objective(expr=unbalance + _SHORTFALL_PRICE * sum(model.shortfall.values()))
    return model


def _power_flow(block: pyo.Block, network: Network, setpoints: list[Any]) -> list[Phasor]:
    """Add the network's unknowns and current balance to `block`, and return the unknowns."""
    equations = per_unit(network)
    unknowns = range(len(equations.start))
    block.real = pyo.Var(unknowns, initialize=dict(enumerate(equations.start.real.tolist())))
    block.imag = pyo.Var(unknowns, initialize=dict(enumerate(equations.start.imag.tolist())))
    x = [(block.real[i], block.imag[i]) for i in unknowns]

    ratings = (network.inverter_kva / equations.base_kva).tolist()
    delivered = {
        name: rating * q for name, rating, q in zip(network.inverters, ratings, setpoints, strict=True)
    }
    currents = []
    for k, (leg, power) in enumerate(zip(network.legs, equations.leg_power.tolist(), strict=True)):
        injected = leg.share * delivered[leg.name] if leg.kind == "PVSystem" else 0.0
        currents.append(_current(leg, power.real, power.imag - injected, *_row(equations.across, k, x)))

    block.current_balance = pyo.ConstraintList()
    for i, source in enumerate(equations.source.tolist()):
        real, imag = _row(equations.linear, i, x)
        for k, weight in _entries(equations.drawn_from, i):
            real, imag = real + weight * currents[k][0], imag + weight * currents[k][1]
        block.current_balance.add(real == source.real)
        block.current_balance.add(imag == source.imag)
    return x


def _magnitudes(network: Network, probes: Probes, x: list[Phasor]) -> list[Any]:
    magnitudes = []
    for (start, end), base in zip(probes.nodes.tolist(), probes.base_volts, strict=True):
        terms = [(n, sign * network.base_volts[n] / base) for n, sign in ((start, 1), (end, -1)) if n >= 0]
        magnitudes.append(pyo.sqrt(_squared(*_combine(terms, x))))
    return magnitudes


def _vuf_pct_squared(probes: Probes, x: list[Phasor]) -> list[Any]:
    def sequence(phases: list[int], turn: complex) -> Any:
        return _squared(*_combine([(node, turn**i) for i, node in enumerate(phases)], x))

    return [
        1e4 * sequence(phases, _TURN.conjugate()) / sequence(phases, _TURN)
        for phases in probes.vuf_nodes.tolist()
    ]


def _current(leg: Leg, p: float, q: Any, real: Any, imag: Any) -> Phasor:
    """I = conj(S / V) = conj(S)·V / |V|², with S following the leg's voltage law."""
    squared = _squared(real, imag)
    conductance, susceptance = (
        p * _over_squared(leg.kw_law, squared),
        q * _over_squared(leg.kvar_law, squared),
    )
    if leg.dropout_pu > 0:
        connected = 0.5 * (1 + pyo.tanh(DROPOUT_STEEPNESS * (pyo.sqrt(squared) - leg.dropout_pu)))
        conductance, susceptance = conductance * connected, susceptance * connected
    return conductance * real + susceptance * imag, conductance * imag - susceptance * real


def _over_squared(law: Law, squared: Any) -> Any:
    """law(|V|) / |V|²"""
    return sum(w / squared if e == 0 else w if e == 2 else w * squared ** (e / 2 - 1) for w, e in law if w)


def _squared(real: Any, imag: Any) -> Any:
    return real * real + imag * imag


def _entries(matrix: sparse.csr_array, row: int) -> list[tuple[int, Any]]:
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return list(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))


def _row(matrix: sparse.csr_array, row: int, x: list[Phasor]) -> Phasor:
    return _combine(_entries(matrix, row), x)


def _combine(terms: list[tuple[int, Any]], x: list[Phasor]) -> Phasor:
    """The real and imaginary parts of Σ weight · x[i], for complex weights."""
    real, imag = [], []
    for i, weight in terms:
        (e, f), a, b = x[i], float(weight.real), float(weight.imag)
        real += [(a, e), (-b, f)]
        imag += [(b, e), (a, f)]
    first, second = (
        LinearExpression([MonomialTermExpression(t) for t in part if t[0]]) for part in (real, imag)
    )
    return first, second
