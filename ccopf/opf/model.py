"""The CCR-OPF as a Pyomo model, in rectangular coordinates.

    minimise    Σ VUF² over three-phase buses
    subject to  current balance at every node
                v_min + margin ≤ |V| ≤ v_max − margin at every monitored node
                each inverter's kvar within its bounds

The voltage limits are elastic: `shortfall` relaxes them at a price far above any gain in unbalance. So it
is zero whenever the limits can be met, and otherwise says where they cannot.

The paper's model has one scenario, the mean of all samples. The direct method's has several, which share
the setpoints and cap them. Its limits hold on a `mix` of the scenarios' voltages, and its objective is the
weighted sum of √(VUF² + `spread`), which follows the VUF averaged over the samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from ccopf.opf.equations import per_unit
from cosim.feeder.devices import Law, Leg
from cosim.network import Network, Probes

_SHORTFALL_PRICE = 1e4
_TURN = complex(np.exp(2j * np.pi / 3))

Phasor = tuple[Any, Any]
"""The real and the imaginary part."""


@dataclass(frozen=True)
class Scenario:
    """A network at the mean of some of the samples, and the share of all samples that those are."""

    network: Network
    weight: float = 1.0
    headroom_kvar: np.ndarray | None = None
    """3 × inverters: the mean kvar that each can absorb and inject here, and how widely that varies."""


def build_model(scenarios: Sequence[Scenario], probes: Probes) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel("CCR-OPF")
    monitored, each = range(len(probes.names)), range(len(scenarios))
    inverters = range(len(scenarios[0].network.inverters))

    model.setpoint = pyo.Var(inverters, initialize=0.0, doc="kvar over the inverter's kVA")
    model.shortfall = pyo.Var(monitored, initialize=0.0, bounds=(0, None))
    model.v_low = pyo.Param(monitored, initialize=0.0, mutable=True)
    model.v_high = pyo.Param(monitored, initialize=2.0, mutable=True)
    model.flow = pyo.Block(each)
    voltages = [_power_flow(model.flow[k], scenarios[k], list(model.setpoint.values())) for k in each]
    magnitudes = [_magnitudes(scenarios[k].network, probes, voltages[k]) for k in each]
    vuf_squared = [_vuf_pct_squared(probes, voltages[k]) for k in each]

    if scenarios[0].headroom_kvar is None:
        low = high = magnitudes[0]
        unbalance = sum(vuf_squared[0])
    else:
        model.mix = pyo.Param(range(2), monitored, each, initialize=1 / len(each), mutable=True)
        model.spread = pyo.Param(range(len(probes.vuf_buses)), initialize=0.01, mutable=True)
        low, high = (
            [sum(model.mix[side, j, k] * magnitudes[k][j] for k in each) for j in monitored]
            for side in (0, 1)
        )
        unbalance = sum(
            scenarios[k].weight * pyo.sqrt(vuf_squared[k][b] + model.spread[b])
            for k in each
            for b in model.spread
        )

    model.voltage_limits = pyo.ConstraintList()
    for j in monitored:
        model.voltage_limits.add(low[j] + model.shortfall[j] >= model.v_low[j])
        model.voltage_limits.add(high[j] - model.shortfall[j] <= model.v_high[j])
    model.objective = pyo.Objective(expr=unbalance + _SHORTFALL_PRICE * sum(model.shortfall.values()))
    return model


def _power_flow(block: pyo.Block, scenario: Scenario, setpoints: list[Any]) -> list[Phasor]:
    """Add one network's unknowns and current balance to `block`, and return the unknowns."""
    network, equations = scenario.network, per_unit(scenario.network)
    unknowns = range(len(equations.start))
    block.real = pyo.Var(unknowns, initialize=dict(enumerate(equations.start.real.tolist())))
    block.imag = pyo.Var(unknowns, initialize=dict(enumerate(equations.start.imag.tolist())))
    x = [(block.real[i], block.imag[i]) for i in unknowns]

    if scenario.headroom_kvar is not None:
        rooms = (scenario.headroom_kvar / network.inverter_kva).T.tolist()
        setpoints = [_capped(setpoint, *room) for setpoint, room in zip(setpoints, rooms, strict=True)]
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


def _capped(q: Any, absorbed: float, injected: float, width: float) -> Any:
    """The mean of clip(q, −headroom, headroom) over samples: a clip whose corners are rounded by `width`."""
    below, above = (pyo.sqrt((q - corner) ** 2 + width**2) for corner in (-absorbed, injected))
    return 0.5 * (below - above + injected - absorbed)


def _current(leg: Leg, p: float, q: Any, real: Any, imag: Any) -> Phasor:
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
