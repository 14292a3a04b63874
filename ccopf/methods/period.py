"""One period of the day: its samples, and the optimiser's model at their mean."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ccopf.evaluation.band import Sides
from ccopf.evaluation.evaluator import Activity, Effort
from ccopf.methods.solution import OperatingPoint
from ccopf.opf.power_flow import PowerFlow
from ccopf.opf.sensitivity import Sensitivities
from cosim.data.controls import GridSetting
from cosim.data.inverters import Capability, kvar_limits, with_capability
from cosim.data.moves import Move
from cosim.data.samples import Samples
from cosim.feeder.diagnosis import rounding_cause
from cosim.montecarlo.montecarlo import MonteCarlo
from cosim.montecarlo.nominal import Nominal

if TYPE_CHECKING:
    from ccopf.opf.opf import Opf, Point


class Period:
    """`start` is a minute of the day. The models are built when they are first needed."""

    def __init__(
        self,
        start: int,
        samples: Samples,
        monte_carlo: MonteCarlo,
        solver: str | None,
        effort: Effort,
        capability: Capability = Capability.FILE,
    ) -> None:
        self.start, self.samples, self.capability = start, samples, capability
        self.monte_carlo, self._solver, self._effort = monte_carlo, solver, effort
        inverters = with_capability(monte_carlo.feeder.inverters, capability)
        self.kvar_limits = Sides(*kvar_limits(inverters, samples.mean(inverters).pv_kw(inverters)[0]))
        """At the mean PV."""

    @cached_property
    def nominal(self) -> Nominal:
        with self._effort.timed(Activity.MODEL):
            return self.monte_carlo.nominal(self.samples)

    @cached_property
    def opf(self) -> "Opf":
        network = self.nominal.network
        with self._effort.timed(Activity.MODEL):
            from ccopf.opf.opf import Opf  # Pyomo is slow to import, and not every run needs it

            return Opf(network, self.monte_carlo.probes, self._solver)

    def solve_opf(self, voltage_pu: Sides, kvar: Sides) -> "Point":
        opf = self.opf
        from ccopf.opf.opf import Bounds

        with self._effort.timed(Activity.OPF):
            return opf.solve(Bounds(*voltage_pu, *kvar))

    def sensed_per_kvar(self, kvar: np.ndarray, moves: Sequence[Move] = ()) -> np.ndarray:
        """How each inverter's kvar moves the voltage that each senses, with the taps still."""
        monte_carlo = self.monte_carlo
        nominal = monte_carlo.nominal(self.samples, moves=moves) if moves else self.nominal
        sensors = monte_carlo.feeder.moved(moves).grid.sensors
        return (
            Sensitivities(PowerFlow(nominal.network, kvar), monte_carlo.probes, sensors).to_kvar().sensed_pu
        )

    def operating_point(
        self,
        kvar: np.ndarray,
        taps: Sequence[GridSetting] = (),
        volts: np.ndarray | None = None,
        moves: Sequence[Move] = (),
    ) -> OperatingPoint:
        """The model at the mean of the samples when inverters deliver `kvar`. An OPF's `volts` are kept."""
        nominal = None if taps or moves else self.nominal
        with self._effort.timed(Activity.MODEL):
            nominal = nominal or self.monte_carlo.nominal(self.samples, taps, moves)
            volts = PowerFlow(nominal.network, kvar).volts if volts is None else volts
            probes = self.monte_carlo.probes
            mismatch_pu, mismatch_node = nominal.mismatch(kvar, volts)
            return OperatingPoint(
                voltage_pu=probes.voltage_pu(volts),
                vuf_total_pct=float(probes.vuf_pct(volts).sum()),
                mismatch_pu=mismatch_pu,
                mismatch_node=mismatch_node,
                kvar_limits=self.kvar_limits,
                mismatch_cause=rounding_cause(nominal.network.branches),
            )
