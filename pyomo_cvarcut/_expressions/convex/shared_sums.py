"""Gives a column to a long sum that many linear constraints or absolute values share.

``x[i] <= 0.05 * total`` for each i, where ``total`` is the sum of all n positions,
would be n**2 entries. With a column for the total and a row that defines it, it is 3n.
"""

from collections import Counter
from typing import Any

from pyomo_cvarcut._expressions.body import has_body
from pyomo_cvarcut._expressions.components import summands_of
from pyomo_cvarcut._expressions.convex.rewriter import Auxiliary, Row
from pyomo_cvarcut._expressions.summands import Summands, summands
from pyomo_cvarcut._expressions.sums import Sum

#: A sum of so many terms gets its column once it has been read so often.
MIN_TERMS, MIN_USES = 100, 10


class SharedSums:
    def __init__(self) -> None:
        #: By the id of the node, which the model keeps. None if it can have no column.
        self._columns: dict[int, Auxiliary | None] = {}
        self._uses: Counter[int] = Counter()
        #: The equalities that define the columns.
        self.rows: list[Row] = []

    def of_constraint(self, constraint: Any) -> tuple[float, Summands, float]:
        """Its summands between its sides. If it is linear, they have the columns."""
        lower, found, upper = summands_of(constraint, self._is_shared)
        return (lower, found, upper) if self._placed(found) else summands_of(constraint)

    def of_expression(self, expression: Any) -> Summands:
        found = summands(expression, keeps=self._is_shared)
        return found if self._placed(found) else summands(expression)

    def _placed(self, found: Summands) -> bool:
        """Put the columns in place of their sums. False if those must be opened."""
        columns = (
            [self._columns.get(id(e)) for _, e in found.others] if self.rows else []
        )
        if all(each is None for each in columns):
            return True
        if any(each is None for each in columns) or has_body(found.variables):
            return False
        found.variables += columns
        found.coefficients += [weight for weight, _ in found.others]
        found.others = []
        return True

    def _is_shared(self, node: Any) -> bool:
        if node.nargs() < MIN_TERMS:
            return False
        self._uses[id(node)] += 1
        if self._uses[id(node)] == MIN_USES:
            self._columns[id(node)] = self._column_for(node)
        return self._columns.get(id(node)) is not None

    def _column_for(self, node: Any) -> Auxiliary | None:
        """Integers stay in their rows, where rounding and big Ms can see them."""
        found = summands(node)
        is_plain = found.variables and not (found.others or has_body(found.variables))
        if not (is_plain and all(each.is_continuous() for each in found.variables)):
            return None
        own = Auxiliary(node, is_positive=False)
        total = Sum(
            [*found.variables, own], [*found.coefficients, -1.0], found.constant
        )
        self.rows.append(Row(own, total, 0.0, 0.0, found.fixed_size))
        return own
