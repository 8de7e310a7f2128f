"""Recognises a sum of like powers, such as a variance, whose root is a norm."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._expressions.convex.sums import Smooth, Sum
from pyomo_cvarcut._expressions.linear import Columns, linear_terms
from pyomo_cvarcut._expressions.products import multiplied
from pyomo_cvarcut._problem.convexity import convex_root, is_convex
from pyomo_cvarcut._problem.curves import POWER, SQUARE


class Powers(NamedTuple):
    """``sum(weight * abs(member) ** order)``, with positive weights."""

    members: list[tuple[float, Sum]]
    order: float

    def over(self, node: Any, divisor: Sum) -> Sum:
        """Divided by ``divisor ** (order - 1)``."""
        curve, total = SQUARE if self.order == 2 else POWER, Sum()
        for weight, member in self.members:
            direction = 0 if member.is_linear else member.sign
            atom = Smooth(node, curve, member, direction, self.order, False, divisor)
            total.atoms.append((weight, atom))
        return total


def as_powers(total: Sum) -> Powers | None:
    """None unless the sum is one, up to rounding."""
    members, orders = [], {2.0} if total.products else set()
    for weight, atom in total.atoms:
        if not (isinstance(atom, Smooth) and atom.curve in (SQUARE, POWER)):
            return None
        may_be_negative = atom.needs_positive and atom.argument.sign <= 0
        if weight < 0 or may_be_negative or atom.divisor is not None:
            return None
        members.append((weight, atom.argument))
        orders.add(atom.exponent)
    if len(orders) != 1:
        return None
    are_squares = all(product.is_convex for product in total.products)
    if are_squares and not total.variables and total.constant >= 0:
        members += [(w, linear_sum(a)) for w, a, _ in total.products]
        members += [(total.constant, Sum(constant=1.0))] * (total.constant > 0)
    elif total.products and (roots := _roots(total)):
        members += [(1.0, root) for root in roots]
    else:
        return None
    return Powers(members, *orders)


def linear_sum(expression: Any) -> Sum:
    terms = linear_terms(expression, lambda: "A square")
    assert terms is not None
    return Sum(expression, terms.constant, [*terms.variables], [*terms.coefficients])


def _roots(total: Sum) -> list[Sum] | None:
    """Linear sums whose squares add up to all of it but its atoms, if there are any.

    With the number 1 as a last column, it is a quadratic form with no other terms.
    """
    columns = Columns()
    found = multiplied(total.products, total.linear_part, columns, lambda: "A product")
    linear, (constant,) = columns.assemble([found.terms], lambda i: "A quadratic")
    one = len(columns)
    of_one = np.append(linear.indices, one), np.full(linear.nnz + 1, one)
    places = np.hstack([found.pairs.T, of_one])
    weights = np.concatenate([found.weights, linear.data, [constant]])
    half = sparse.csr_array((weights / 2, places), (one + 1, one + 1))
    form = sparse.csr_array(half + half.T)
    form.eliminate_zeros()
    # With ones on the diagonal, the variables' units cost no digits.
    sizes = abs(form.diagonal()) ** 0.5
    if not sizes[form.indices].all():
        return None
    shrinking = sparse.diags_array(1 / np.where(sizes > 0, sizes, 1.0))
    if not is_convex(form := sparse.csr_array(shrinking @ form @ shrinking)):
        return None
    root = sparse.csr_array(convex_root(form) @ sparse.diags_array(sizes))
    constants, root = root[:, [one]].toarray().ravel().tolist(), root[:, :one]
    variables = [columns.variables[j] for j in root.indices.tolist()]
    spans = map(slice, root.indptr[:-1], root.indptr[1:])
    return [
        Sum(None, constant, variables[span], root.data[span].tolist())
        for constant, span in zip(constants, spans, strict=True)
    ]
