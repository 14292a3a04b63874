"""The OPF in engineering units: bounds in, an operating point out."""

import threading
from dataclasses import dataclass

import numpy as np

from ccopf.opf.model import build_model
from ccopf.opf.solvers import BundledIpopt, PyomoSolver, find_solver
from cosim.data.network import Network, Probes
from cosim.errors import RunError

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
    def shortfall_pu(self) -> float:
        """How far the worst voltage is beyond its bounds; negative if all are within."""
        beyond = np.maximum(self.bounds.v_low - self.voltage_pu, self.voltage_pu - self.bounds.v_high)
        return float(beyond.max())

    @property
    def feasible(self) -> bool:
        """Whether the voltages are within their bounds. If not, this is the point that misses them least."""
        return self.shortfall_pu < _NO_SHORTFALL_PU


class Opf:
    """Built once for a network, then solved for one set of bounds after another."""

    def __init__(self, network: Network, probes: Probes, solver: str | None = None) -> None:
        self._network, self._probes = network, probes
        with _lock:
            self.model = build_model(network, probes)
            self._solver = BundledIpopt(self.model) if solver is None else PyomoSolver(self.model, solver)

    def solve(self, bounds: Bounds) -> Point:
        model, network = self.model, self._network
        kva = network.inverter_kva
        with _lock:
            model.v_low.store_values(dict(enumerate(bounds.v_low.tolist())))
            model.v_high.store_values(dict(enumerate(bounds.v_high.tolist())))
            ranges = zip((bounds.kvar_low / kva).tolist(), (bounds.kvar_high / kva).tolist(), strict=True)
            for variable, limits in zip(model.setpoint.values(), ranges, strict=True):
                variable.bounds = limits
            if failure := self._solver.solve():
                raise OpfFailed(f"The OPF solver stopped without a solution: {failure}.")
        flow = model.flow
        per_unit = [complex(flow.real[i].value, flow.imag[i].value) for i in range(len(network.nodes))]
        volts = np.append(per_unit * network.base_volts, 0)
        kvar = np.array([variable.value for variable in model.setpoint.values()]) * kva
        kvar = np.clip(kvar, bounds.kvar_low, bounds.kvar_high)
        return Point(bounds, kvar, volts, self._probes.voltage_pu(volts), self._probes.vuf_pct(volts))


def require_solver(name: str) -> None:
    """Raise unless Pyomo can run this solver."""
    with _lock:
        find_solver(name)
