"""Translate Pyomo expressions to CasADi, with one vector operation for each depth and operator."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import casadi
from pyomo.core import expr as pyomo_expr
from scipy import sparse

_BINARY = {"product": casadi.times, "division": casadi.rdivide, "power": casadi.power}
_NUMBERS = (int, float)

Slot = tuple[int, str, int]
"""Where a value stands: its depth, its operator and its place among those of that depth and operator."""
_ONE: Slot = (0, "one", 0)


class Translator:
    """Collects expressions over `leaves` (variables and mutable parameters), then builds them all at once."""

    def __init__(self, leaves: Sequence[Any]) -> None:
        self._slots: dict[int, Slot] = {id(leaf): (0, "leaf", i) for i, leaf in enumerate(leaves)}
        self._layers: dict[tuple[int, str], list[Any]] = defaultdict(list)

    def vector(self, expressions: Sequence[Any], leaves: casadi.SX) -> casadi.SX:
        """The expressions as a column, given the symbols that stand for the leaves."""
        wanted = [self._slot(expression) for expression in expressions]
        values, offsets = casadi.vertcat(casadi.SX(1.0), leaves), {_ONE[:2]: 0, (0, "leaf"): 1}

        def at(slots: Sequence[Slot]) -> list[int]:
            return [offsets[slot[:2]] + slot[2] for slot in slots]

        for (depth, operator), items in sorted(self._layers.items()):
            if operator == "sum":
                rows = [row for row, terms in enumerate(items) for _ in terms]
                slots, weights = zip(*(term for terms in items for term in terms), strict=True)
                matrix = sparse.csc_matrix((weights, (rows, at(slots))), (len(items), values.numel()), float)
                layer = casadi.densify(casadi.mtimes(casadi.DM(matrix), values))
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
            terms: list[tuple[Slot, float]] = []
            self._gather(node, 1.0, terms)
            if len(terms) == 1 and terms[0][1] == 1:
                slot = terms[0][0]
            else:
                slot = self._add("sum", terms or [(_ONE, 0.0)], [_ONE, *(slot for slot, _ in terms)])
        if not isinstance(node, _NUMBERS):
            self._slots[id(node)] = slot
        return slot

    def _add(self, operator: str, item: Any, operands: list[Slot]) -> Slot:
        depth = max(operands)[0] + 1
        layer = self._layers[depth, operator]
        layer.append(item)
        return depth, operator, len(layer) - 1

    def _gather(self, node: Any, weight: float, terms: list[tuple[Slot, float]]) -> None:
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


def _operator(node: Any) -> str | None:
    """The name of a node's nonlinear operation, if it has one."""
    if isinstance(node, pyomo_expr.ProductExpression):
        return None if isinstance(node.args[0], _NUMBERS) else "product"
    if isinstance(node, pyomo_expr.DivisionExpression):
        return "division"
    if isinstance(node, pyomo_expr.PowExpression):
        return "power"
    return node.getname() if isinstance(node, pyomo_expr.UnaryFunctionExpression) else None
