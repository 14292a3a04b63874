"""Chance-constrained kvar setpoints that minimise voltage unbalance on OpenDSS feeders."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ccopf.check import check_feeder
    from ccopf.report.plots import plot_tradeoff
    from ccopf.result import Result, Status
    from ccopf.scaffold import init_study
    from ccopf.study import Study
    from ccopf.studyfile import example
    from cosim.errors import Error, InputError, RunError

__all__ = [
    "Error",
    "InputError",
    "Result",
    "RunError",
    "Status",
    "Study",
    "check_feeder",
    "example",
    "init_study",
    "plot_tradeoff",
]

# Imported on first use, so that the command line starts without Pyomo, OpenDSS or matplotlib.
_HOMES = {
    "Error": "cosim.errors",
    "InputError": "cosim.errors",
    "Result": "ccopf.result",
    "RunError": "cosim.errors",
    "Status": "ccopf.result",
    "Study": "ccopf.study",
    "check_feeder": "ccopf.check",
    "example": "ccopf.studyfile",
    "init_study": "ccopf.scaffold",
    "plot_tradeoff": "ccopf.report.plots",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ccopf' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
