"""Translate Pyomo expressions to CasADi, with one vector operation for each depth and operator."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
from pyomo.core import expr as pyomo_expr
from scipy import sparse

_BINARY = {"product": casadi.times, "division": casadi.rdivide, "power": casadi.power}
_NUMBERS = (int, float)

Slot = tuple[int, str, int]
"""Where a value stands: its depth, its operator and its place among those of that depth and operator."""
Term = tuple[Slot, float]
_ONE: Slot = (0, "one", 0)


class Translator:
    """Collects expressions over `leaves` (variables and mutable parameters), then builds them all at once."""

    def __init__(self, leaves: Sequence[Any]) -> None:
        self._slots: dict[int, Slot] = {id(leaf): (0, "leaf", i) for i, leaf in enumerate(leaves)}
        self._layers: dict[tuple[int, str], list[Any]] = defaultdict(list)

    def split(self, expressions: Sequence[Any], leaves: casadi.SX) -> tuple[casadi.DM, casadi.SX]:
        """A matrix and a column, such that the expressions are matrix · leaves + column.

        Most of a network's terms are linear. Kept as a matrix, they need no symbolic differentiation.
        """
        linear, wanted = [], []
        for expression in expressions:
            terms: list[Term] = []
            self._gather(expression, 1.0, terms)
            linear.append([(slot[2], weight) for slot, weight in terms if slot[1] == "leaf"])
            wanted.append(self._sum([term for term in terms if term[0][1] != "leaf"]))
        return _matrix(linear, leaves.numel()), self._build(wanted, leaves)

    def _build(self, wanted: list[Slot], leaves: casadi.SX) -> casadi.SX:
        values, offsets = casadi.vertcat(casadi.SX(1.0), leaves), {_ONE[:2]: 0, (0, "leaf"): 1}

        def at(slots: Sequence[Slot]) -> list[int]:
            return [offsets[slot[:2]] + slot[2] for slot in slots]

        for (depth, operator), items in sorted(self._layers.items()):
            if operator == "sum":
                rows = [[(offsets[slot[:2]] + slot[2], weight) for slot, weight in terms] for terms in items]
                layer = casadi.densify(casadi.mtimes(_matrix(rows, values.numel()), values))
            else:
                function = _BINARY.get(operator) or getattr(casadi, operator)
                layer = function(*(values[at(operands)] for operands in zip(*items, strict=True)))
            offsets[depth, operator] = values.numel()
            values = casadi.vertcat(values, layer)
        return values[at(wanted)]

    def _slot(self, node: Any) -> Slot:
        if known := self._slots.get(id(node)):
            return known
        if operator := _operator(node):
            operands = [self._slot(arg) for arg in node.args]
            slot = self._add(operator, operands, operands)
        else:
            terms: list[Term] = []
            self._gather(node, 1.0, terms)
            slot = self._sum(terms)
        if not isinstance(node, _NUMBERS):
            self._slots[id(node)] = slot
        return slot

    def _sum(self, terms: list[Term]) -> Slot:
        if len(terms) == 1 and terms[0][1] == 1:
            return terms[0][0]
        return self._add("sum", terms, [_ONE, *(slot for slot, _ in terms)])

    def _add(self, operator: str, item: Any, operands: list[Slot]) -> Slot:
        depth = max(operands)[0] + 1
        layer = self._layers[depth, operator]
        layer.append(item)
        return depth, operator, len(layer) - 1

    def _gather(self, node: Any, weight: float, terms: list[Term]) -> None:
        """Flatten sums, negations and constant factors into weighted terms."""
        if isinstance(node, _NUMBERS):
            terms.append((_ONE, weight * node))
        elif known := self._slots.get(id(node)):
            terms.append((known, weight))
        elif isinstance(node, pyomo_expr.SumExpression):
            for arg in node.args:
                self._gather(arg, weight, terms)
        elif isinstance(node, pyomo_expr.NegationExpression):
            self._gather(node.args[0], -weight, terms)
        elif isinstance(node, pyomo_expr.ProductExpression) and isinstance(node.args[0], _NUMBERS):
            self._gather(node.args[1], weight * node.args[0], terms)
        elif _operator(node):
            terms.append((self._slot(node), weight))
        elif node.is_constant():
            terms.append((_ONE, weight * node()))
        else:
            raise TypeError(f"cannot translate a Pyomo {type(node).__name__}")


def _matrix(rows: list[list[tuple[int, float]]], width: int) -> casadi.DM:
    """A sparse matrix from each row's (column, weight) pairs."""
    entries = np.array([(i, *entry) for i, row in enumerate(rows) for entry in row], float).reshape(-1, 3)
    matrix = sparse.csc_array((entries[:, 2], tuple(entries[:, :2].T.astype(int))), (len(rows), width))
    pattern = casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return casadi.DM(pattern, matrix.data)


def _operator(node: Any) -> str | None:
    """The name of a node's nonlinear operation, if it has one."""
    if isinstance(node, pyomo_expr.ProductExpression):
        return None if isinstance(node.args[0], _NUMBERS) else "product"
    if isinstance(node, pyomo_expr.DivisionExpression):
        return "division"
    if isinstance(node, pyomo_expr.PowExpression):
        return "power"
    return node.getname() if isinstance(node, pyomo_expr.UnaryFunctionExpression) else None


def nonlinear_program(
    objective: Any, constraints: Sequence[Any], variables: Sequence[Any], parameters: Sequence[Any]
) -> tuple[dict[str, casadi.MX], dict[str, casadi.Function]]:
    """The problem as `casadi.nlpsol` takes it, and its derivatives, which several solvers can share."""
    x, p = casadi.SX.sym("x", len(variables)), casadi.SX.sym("p", len(parameters))
    leaves = casadi.vertcat(x, p)
    matrix, rest = Translator([*variables, *parameters]).split([objective, *constraints], leaves)
    cost, curved, matrix = casadi.mtimes(matrix[0, :], leaves) + rest[0], rest[1:], matrix[1:, :]
    weight, multipliers = casadi.SX.sym("weight"), casadi.SX.sym("multipliers", len(constraints))
    hessian, _ = casadi.hessian(weight * cost + casadi.dot(multipliers, curved), x)

    outer = [casadi.MX.sym("x", len(variables)), casadi.MX.sym("p", len(parameters))]

    def called(expression: casadi.SX) -> casadi.MX:
        return casadi.Function("part", [x, p], [expression])(*outer)

    bodies = casadi.mtimes(matrix, casadi.vertcat(*outer)) + called(curved)
    jacobian = matrix[:, : len(variables)] + called(casadi.jacobian(curved, x))
    return {"x": outer[0], "p": outer[1], "f": called(cost), "g": bodies}, {
        "grad_f": casadi.Function("grad_f", [x, p], [cost, casadi.densify(casadi.gradient(cost, x))]),
        "jac_g": casadi.Function("jac_g", outer, [bodies, jacobian]),
        "hess_lag": casadi.Function("hess_lag", [x, p, weight, multipliers], [casadi.triu(hessian)]),
    }
