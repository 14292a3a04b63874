"""Run kvar setpoints over load and PV samples on an OpenDSS feeder."""

from cosim.errors import Error, InputError, RunError
from cosim.feeder.feeder import Feeder
from cosim.simulation import Run, simulate

__all__ = ["Error", "Feeder", "InputError", "Run", "RunError", "simulate"]
