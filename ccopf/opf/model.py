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
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from ccopf.opf.equations import Equations
from cosim.devices import Law, Leg
from cosim.network import Network, Probes

_SHORTFALL_PRICE = 1e4
_ROTATION = np.exp(2j * np.pi / 3)


def build_model(network: Network, equations: Equations, probes: Probes, mean_vuf: bool) -> pyo.ConcreteModel:
    """With `mean_vuf` the objective is Σ √(VUF² + spread), which follows the VUF averaged over samples."""
    model = pyo.ConcreteModel("CCR-OPF")
    unknowns, monitored = range(len(equations.start)), range(len(probes.names))

    model.real = pyo.Var(unknowns, initialize=dict(enumerate(equations.start.real.tolist())))
    model.imag = pyo.Var(unknowns, initialize=dict(enumerate(equations.start.imag.tolist())))
    model.setpoint = pyo.Var(
        range(len(network.inverters)), initialize=0.0, doc="kvar over the inverter's kVA"
    )
    model.shortfall = pyo.Var(monitored, initialize=0.0, bounds=(0, None))
    model.v_low = pyo.Param(monitored, initialize=0.0, mutable=True)
    model.v_high = pyo.Param(monitored, initialize=2.0, mutable=True)
    model.spread = pyo.Param(range(len(probes.vuf_buses)), initialize=0.01, mutable=True)
    x = [(model.real[i], model.imag[i]) for i in unknowns]

    rating = dict(zip(network.inverters, network.inverter_kva / equations.base_kva, strict=True))
    setpoint = dict(zip(network.inverters, model.setpoint.values(), strict=True))
    currents = []
    for k, (leg, power) in enumerate(zip(network.legs, equations.leg_power.tolist(), strict=True)):
        injected = float(leg.share * rating[leg.name]) * setpoint[leg.name] if leg.kind == "PVSystem" else 0.0
        currents.append(_current(leg, power.real, power.imag - injected, *_row(equations.across, k, x)))

    model.current_balance = pyo.ConstraintList()
    for i, source in enumerate(equations.source.tolist()):
        real, imag = _row(equations.linear, i, x)
        for k, weight in _entries(equations.drawn_from, i):
            real, imag = real + weight * currents[k][0], imag + weight * currents[k][1]
        model.current_balance.add(real == source.real)
        model.current_balance.add(imag == source.imag)

    model.voltage_limits = pyo.ConstraintList()
    for j, (pair, base) in enumerate(zip(probes.nodes.tolist(), probes.base_volts, strict=True)):
        terms = [
            (n, sign * network.base_volts[n] / base) for n, sign in zip(pair, (1, -1), strict=True) if n >= 0
        ]
        magnitude = pyo.sqrt(_squared(*_combine(terms, x)))
        model.voltage_limits.add(magnitude + model.shortfall[j] >= model.v_low[j])
        model.voltage_limits.add(magnitude - model.shortfall[j] <= model.v_high[j])

    unbalance = []
    for b, phases in enumerate(probes.vuf_nodes.tolist()):
        positive, negative = (
            _combine([(n, _ROTATION ** (s * p)) for p, n in enumerate(phases)], x) for s in (1, -1)
        )
        vuf_pct_squared = 1e4 * _squared(*negative) / _squared(*positive)
        unbalance.append(pyo.sqrt(vuf_pct_squared + model.spread[b]) if mean_vuf else vuf_pct_squared)
    model.objective = pyo.Objective(expr=sum(unbalance) + _SHORTFALL_PRICE * sum(model.shortfall.values()))
    return model


def _current(leg: Leg, p: float, q: Any, real: Any, imag: Any) -> tuple[Any, Any]:
    """I = conj(S / V) = conj(S)·V / |V|², with S following the leg's voltage law."""
    squared = _squared(real, imag)
    conductance, susceptance = (
        p * _over_squared(leg.kw_law, squared),
        q * _over_squared(leg.kvar_law, squared),
    )
    if leg.dropout_pu > 0:
        connected = 0.5 * (1 + pyo.tanh(500 * (pyo.sqrt(squared) - leg.dropout_pu)))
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


def _row(matrix: sparse.csr_array, row: int, x: list[tuple[Any, Any]]) -> tuple[Any, Any]:
    return _combine(_entries(matrix, row), x)


def _combine(terms: list[tuple[int, Any]], x: list[tuple[Any, Any]]) -> tuple[Any, Any]:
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
