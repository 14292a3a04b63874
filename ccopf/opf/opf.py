"""The OPF in engineering units: bounds in, an operating point out."""

import threading
from dataclasses import dataclass

import numpy as np

from ccopf.opf.equations import per_unit
from ccopf.opf.model import build_model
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


@dataclass(frozen=True)
class Point:
    """A solution of the OPF."""

    bounds: Bounds
    kvar: np.ndarray
    volts: np.ndarray
    """Complex, by node, with a last zero for ground."""
    voltage_pu: np.ndarray
    vuf_pct: np.ndarray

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
        return self.voltage_pu - self.bounds.v_low, self.bounds.v_high - self.voltage_pu


class Opf:
    """Built once for a network, then solved for one set of bounds after another."""

    def __init__(
        self, network: Network, probes: Probes, solver: str | None = None, mean_vuf: bool = False
    ) -> None:
        self._network, self._probes = network, probes
        with _lock:
            self.model = build_model(network, per_unit(network), probes, mean_vuf)
            self._solver = BundledIpopt(self.model) if solver is None else PyomoSolver(self.model, solver)

    def solve(self, bounds: Bounds, spread: np.ndarray | None = None) -> Point:
        """`spread` (%², by three-phase bus) is what sampling adds to the squared VUF; see `build_model`."""
        model, network = self.model, self._network
        kva = network.inverter_kva
        with _lock:
            model.v_low.store_values(dict(enumerate(bounds.v_low.tolist())))
            model.v_high.store_values(dict(enumerate(bounds.v_high.tolist())))
            if spread is not None:
                model.spread.store_values(dict(enumerate(spread.tolist())))
            ranges = zip((bounds.kvar_low / kva).tolist(), (bounds.kvar_high / kva).tolist(), strict=True)
            for variable, limits in zip(model.setpoint.values(), ranges, strict=True):
                variable.bounds = limits
            if failure := self._solver.solve():
                raise OpfFailed(f"The OPF solver stopped without a solution: {failure}.")
        nodes = range(len(network.nodes))
        per_node = np.array([complex(model.real[i].value, model.imag[i].value) for i in nodes])
        volts = np.append(per_node * network.base_volts, 0)
        kvar = np.array([variable.value for variable in model.setpoint.values()]) * kva
        kvar = np.clip(kvar, bounds.kvar_low, bounds.kvar_high)
        return Point(bounds, kvar, volts, self._probes.voltage_pu(volts), self._probes.vuf_pct(volts))

    def power_flow(self, kvar: np.ndarray) -> Point:
        """The model's own voltages when inverters deliver `kvar`."""
        nodes = len(self._probes.names)
        return self.solve(Bounds(np.zeros(nodes), np.full(nodes, 10.0), kvar, kvar))
