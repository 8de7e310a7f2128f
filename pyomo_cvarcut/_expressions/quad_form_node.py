"""The node of a Pyomo expression that :func:`quad_form` makes."""

from typing import Any

import numpy as np
from pyomo.core.expr import NumericExpression, SumExpression, value

from pyomo_cvarcut._arrays import Matrix, SparseRows, Vector


class QuadForm(NumericExpression):
    """``args @ matrix @ args``, for linear arguments and a symmetric matrix."""

    __slots__ = ("_args_", "matrix")
    PRECEDENCE = None

    def __init__(self, args: Any, matrix: Matrix) -> None:
        self._args_, self.matrix = tuple(args), matrix

    @property
    def args(self) -> tuple[Any, ...]:
        return self._args_

    def nargs(self) -> int:
        return len(self._args_)

    def getname(self, *args: Any, **keywords: Any) -> str:
        return "quad_form"

    def create_node_with_local_data(self, args: Any, classtype: Any = None) -> Any:
        return QuadForm(args, self.matrix)

    def _apply_operation(self, result: Any) -> float:
        numbers = np.array(result, float)
        return float(numbers @ (self.matrix @ numbers))

    def _compute_polynomial_degree(self, result: Any) -> int | None:
        return None if None in result else int(2 * max(result))

    def _to_string(self, values: list[str], verbose: bool, smap: Any) -> str:
        return f"quad_form([{', '.join(values)}], matrix)"

    def multiplied_out(self) -> Any:
        """With a product for each pair of arguments, in Pyomo's own nodes."""
        weights, columns, pointers = map(np.ndarray.tolist, SparseRows.of(self.matrix))
        args = self.args
        return SumExpression(
            [
                (1 if i == j else 2) * weights[k] * args[i] * args[j]
                for i in range(len(args))
                for k in range(pointers[i], pointers[i + 1])
                if (j := columns[k]) >= i
            ]
            or [0.0]
        )

    def tangent(self) -> Any:
        """At the values of its arguments."""
        numbers: Vector = np.array(list(map(value, self.args)), float)
        halves = self.matrix @ numbers
        terms = zip((2 * halves).tolist(), self.args, strict=True)
        return sum(slope * each for slope, each in terms) - float(halves @ numbers)
