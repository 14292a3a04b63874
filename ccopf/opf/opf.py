"""The OPF in engineering units: bounds in, an operating point out."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ccopf.opf.model import Scenario, build_model
from ccopf.opf.solvers import BundledIpopt, PyomoSolver
from cosim.errors import RunError
from cosim.network import Network, Probes

_NO_SHORTFALL_PU = 1e-6

# Neither Pyomo nor CasADi's symbolic core may be used from two threads at once.
_lock = threading.Lock()


class OpfFailed(RunError):
    """The solver stopped without a solution."""


@dataclass(frozen=True)
class Bounds:
    """Limits, already tightened: pu for each monitored node, kvar for each inverter."""

    v_low: np.ndarray
    v_high: np.ndarray
    kvar_low: np.ndarray
    kvar_high: np.ndarray
    mix: np.ndarray | None = None
    """With several scenarios, 2 × nodes × scenarios: their weights in the lower and the upper limit."""


@dataclass(frozen=True)
class Point:
    """A solution of the OPF. `volts`, `voltage_pu` and `vuf_pct` are means over the scenarios."""

    bounds: Bounds
    kvar: np.ndarray
    volts: np.ndarray
    """Complex, by node, with a last zero for ground."""
    voltage_pu: np.ndarray
    vuf_pct: np.ndarray
    by_scenario_pu: np.ndarray
    """nodes × scenarios"""

    @property
    def objective(self) -> float:
        return float(np.sum(self.vuf_pct**2))

    @property
    def feasible(self) -> bool:
        """Whether the voltages are within their bounds. If not, this is the point that misses them least."""
        return bool(min(room.min() for room in self.room_pu) > -_NO_SHORTFALL_PU)

    @property
    def room_pu(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each voltage stands inside its lower and its upper bound."""
        low, high = self.limited_pu(self.bounds.mix)
        return low - self.bounds.v_low, self.bounds.v_high - high

    def limited_pu(self, mix: np.ndarray | None) -> np.ndarray:
        """2 × nodes: the voltages that the lower and the upper limits apply to."""
        return np.tile(self.voltage_pu, (2, 1)) if mix is None else (mix * self.by_scenario_pu).sum(axis=2)


class Opf:
    """Built once for a network, or for several scenarios, then solved for one set of bounds after another."""

    def __init__(self, grid: Network | Sequence[Scenario], probes: Probes, solver: str | None = None) -> None:
        self._scenarios, self._probes = [Scenario(grid)] if isinstance(grid, Network) else grid, probes
        with _lock:
            self.model = build_model(self._scenarios, probes)
            self._solver = BundledIpopt(self.model) if solver is None else PyomoSolver(self.model, solver)

    def solve(self, bounds: Bounds, spread: np.ndarray | None = None) -> Point:
        """`spread` (%², by three-phase bus) is what variation within scenarios adds to the squared VUF."""
        model, network = self.model, self._scenarios[0].network
        kva = network.inverter_kva
        given = {"v_low": bounds.v_low, "v_high": bounds.v_high, "mix": bounds.mix, "spread": spread}
        with _lock:
            for name, values in given.items():
                if values is not None:
                    parameter = model.component(name)
                    parameter.store_values(dict(zip(parameter, values.ravel().tolist(), strict=True)))
            ranges = zip((bounds.kvar_low / kva).tolist(), (bounds.kvar_high / kva).tolist(), strict=True)
            for variable, limits in zip(model.setpoint.values(), ranges, strict=True):
                variable.bounds = limits
            if failure := self._solver.solve():
                raise OpfFailed(f"The OPF solver stopped without a solution: {failure}.")
        nodes, weights = (
            range(len(network.nodes)),
            np.array([scenario.weight for scenario in self._scenarios]),
        )
        per_unit = [
            [complex(flow.real[i].value, flow.imag[i].value) for i in nodes] for flow in model.flow.values()
        ]
        volts = np.pad(per_unit * network.base_volts, ((0, 0), (0, 1)))
        voltage_pu, vuf_pct = self._probes.voltage_pu(volts), self._probes.vuf_pct(volts)
        kvar = np.array([variable.value for variable in model.setpoint.values()]) * kva
        kvar = np.clip(kvar, bounds.kvar_low, bounds.kvar_high)
        return Point(bounds, kvar, weights @ volts, weights @ voltage_pu, weights @ vuf_pct, voltage_pu.T)

    def power_flow(self, kvar: np.ndarray) -> Point:
        """The model's own voltages when inverters deliver `kvar`."""
        nodes = len(self._probes.names)
        return self.solve(Bounds(np.zeros(nodes), np.full(nodes, 10.0), kvar, kvar))
