"""Find the settings and phase moves that keep an OpenDSS feeder within its limits and reduce its unbalance.

Start with `Study`: its `plan`, `hosting`, `solve`, `validate` and `paper` do what the commands do.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ccopf.inputs.check import check_feeder
    from ccopf.inputs.init import init_study
    from ccopf.inputs.study_file import example
    from ccopf.results.hosting import Hosting
    from ccopf.results.plan import Plan
    from ccopf.results.report.plots import plot_tradeoff
    from ccopf.results.result import Result
    from ccopf.results.result_json import Status
    from ccopf.study import Study
    from cosim.errors import Error, InputError, RunError

__all__ = [
    "Error",
    "Hosting",
    "InputError",
    "Plan",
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
    "Hosting": "ccopf.results.hosting",
    "InputError": "cosim.errors",
    "Plan": "ccopf.results.plan",
    "Result": "ccopf.results.result",
    "RunError": "cosim.errors",
    "Status": "ccopf.results.result_json",
    "Study": "ccopf.study",
    "check_feeder": "ccopf.inputs.check",
    "example": "ccopf.inputs.study_file",
    "init_study": "ccopf.inputs.init",
    "plot_tradeoff": "ccopf.results.report.plots",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ccopf' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
