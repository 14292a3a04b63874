"""The deterministic AC OPF. The only package that imports Pyomo or CasADi."""

from ccopf.opf.model import Scenario
from ccopf.opf.opf import Bounds, Opf, OpfFailed, Point

__all__ = ["Bounds", "Opf", "OpfFailed", "Point", "Scenario"]
