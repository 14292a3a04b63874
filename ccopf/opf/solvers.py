"""Solve a Pyomo model in place: with the Ipopt inside CasADi's wheel, or with any solver that Pyomo knows."""

import logging
from typing import Any

import casadi
import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept
from pyomo.opt import check_optimal_termination

from ccopf.opf.translate import nonlinear_program
from cosim.errors import InputError

logger = logging.getLogger(__name__)

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # a stray ipopt.opt must not change results
    "bound_relax_factor": 0.0,
    # Not METIS, whose licence is restrictive. The environment could choose another solver, which calls it.
    "linear_solver": "mumps",
    "mumps_pivot_order": 0,
    "nlp_scaling_method": "none",
    "obj_scaling_factor": 0.01,  # the price of a shortfall would otherwise dwarf the constraints
    "tol": 1e-8,
    "constr_viol_tol": 1e-10,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-9,
    "acceptable_iter": 5,
    "max_iter": 500,
}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_strategy": "adaptive",  # margins may have moved by much or by almost nothing
    "warm_start_mult_bound_push": 1e-5,
    "max_iter": 150,
}
# A last resort. Ipopt's default steps can swing for ever across a sharp bend, such as a load's cut-off.
_CAUTIOUS = {"mu_strategy": "adaptive", "max_soc": 0, "watchdog_shortened_iter_trigger": 0}
_SUCCESS = ("Solve_Succeeded", "Solved_To_Acceptable_Level")


class BundledIpopt:
    """Translates the model once. Each solve reads bounds and mutable parameters anew, and starts warm."""

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self._variables = list(model.component_data_objects(pyo.Var))
        self._parameters = [
            p for param in model.component_objects(pyo.Param) if param.mutable for p in param.values()
        ]
        constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        lower, bodies, upper = zip(*(c.to_bounded_expression() for c in constraints), strict=True)
        self._sides = (
            [-np.inf if b is None else b for b in lower],
            [np.inf if b is None else b for b in upper],
        )
        self._program, self._derivatives = nonlinear_program(
            model.objective.expr, bodies, self._variables, self._parameters
        )
        self._cold, self._warm = self._solver(_OPTIONS), self._solver(_OPTIONS | _WARM)
        self._initial = [variable.value for variable in self._variables]
        self._last: dict[str, Any] | None = None

    def solve(self) -> str | None:
        """Solve, and store the solution in the model. Returns None, or the reason for failure."""
        bounds = np.array([variable.bounds for variable in self._variables], dtype=float)
        inputs = {
            "p": [parameter.value for parameter in self._parameters],
            "lbx": np.nan_to_num(bounds[:, 0], nan=-np.inf),
            "ubx": np.nan_to_num(bounds[:, 1], nan=np.inf),
            "lbg": [pyo.value(side) for side in self._sides[0]],
            "ubg": [pyo.value(side) for side in self._sides[1]],
        }
        if self._last is not None and self._attempt(self._warm, inputs | self._last) is None:
            return None
        inputs["x0"] = self._initial
        return self._attempt(self._cold, inputs) and self._attempt(self._solver(_OPTIONS | _CAUTIOUS), inputs)

    def _solver(self, ipopt: dict[str, Any]) -> Any:
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
        return casadi.nlpsol("opf", "ipopt", self._program, options | self._derivatives | {"ipopt": ipopt})

    def _attempt(self, solver: Any, inputs: dict[str, Any]) -> str | None:
        solution = solver(**inputs)
        status = solver.stats()["return_status"]
        logger.debug("Ipopt: %s after %d iterations", status, solver.stats()["iter_count"])
        if status == "NonIpopt_Exception_Thrown":  # how Ctrl-C comes back
            raise KeyboardInterrupt
        if status not in _SUCCESS:
            return str(status)
        self._last = {"x0": solution["x"], "lam_x0": solution["lam_x"], "lam_g0": solution["lam_g"]}
        for variable, value in zip(self._variables, solution["x"].full().ravel().tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        return None


class PyomoSolver:
    """A solver from Pyomo's own registry."""

    def __init__(self, model: pyo.ConcreteModel, name: str) -> None:
        self._model, self._solver = model, find_solver(name)

    def solve(self) -> str | None:
        try:
            results = self._solver.solve(self._model, load_solutions=False)
        except (ApplicationError, ValueError, RuntimeError) as error:
            return str(error)
        if not check_optimal_termination(results):
            return str(results.solver.termination_condition)
        self._model.solutions.load_from(results)
        return None


def find_solver(name: str) -> Any:
    from pyomo.environ import SolverFactory  # it loads every plugin, which the bundled Ipopt does not need

    with LoggingIntercept(module="pyomo"):
        if name == "pounce":
            _register_pounce()
        solver = SolverFactory(name)
        available = solver.available(exception_flag=False)
    if not available:
        raise InputError(f"solver: Pyomo cannot find '{name}'. Install it, or leave the option out.")
    return solver


def _register_pounce() -> None:
    """This pip-installable solver joins Pyomo's registry only when it is imported."""
    try:
        import pyomo_pounce  # noqa: F401
    except ImportError as error:
        raise InputError(
            f"solver: 'pounce' could not be loaded ({error}). "
            "Install the packages pyomo-pounce and pounce-solver, both at the same version."
        ) from None
