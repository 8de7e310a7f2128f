"""Recognises a sum of like powers, such as a variance, whose root is a norm."""

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Sparse, Vector
from pyomo_cvarcut._expressions.linear import Columns
from pyomo_cvarcut._expressions.quadratic import are_squares, hessian_of, multiplied_out
from pyomo_cvarcut._expressions.sums import Norm, Risk, RootOfRisk, Smooth, Sum
from pyomo_cvarcut._problem.convexity import convex_root, is_convex
from pyomo_cvarcut._problem.curves import POWER, SQUARE


def as_norm(total: Sum) -> Norm | None:
    """Its root, which has no node yet. None unless it is such a sum, up to rounding."""
    members, orders = [], {2.0} if total.products else set()
    for weight, atom in total.atoms:
        if weight > 0 and isinstance(atom, Risk) and (order := atom.node.order):
            root = RootOfRisk(atom.node ** (1 / order), atom.node)
            members.append((weight, Sum(expression=root.node).add(1, Sum.of(1, root))))
            orders.add(order)
            continue
        if not (isinstance(atom, Smooth) and atom.curve in (SQUARE, POWER)):
            return None
        may_be_negative = atom.needs_positive and atom.argument.sign <= 0
        if weight < 0 or may_be_negative or atom.divisor is not None:
            return None
        members.append((weight, atom.argument))
        orders.add(atom.exponent)
    if len(orders) != 1:
        return None
    if are_squares(total.products) and not total.variables and total.constant >= 0:
        members += [(w, a) for w, a, _ in total.products]
        members += [(total.constant, Sum(constant=1.0))] * (total.constant > 0)
    elif total.products and (found := _semidefinite_form(total)) and found[0].nnz:
        members += [(1.0, root) for root in _roots(*found)]
    else:
        return None
    return Norm(None, members, *orders)


def is_never_negative(quadratic: Sum) -> bool:
    """As a whole, or because neither its products nor its linear terms are."""
    linear = Sum(quadratic.variables, quadratic.coefficients, quadratic.constant)
    products = quadratic.products
    if linear.sign > 0 and (
        are_squares(products) or _semidefinite_form(Sum(products=products))
    ):
        return True
    return _semidefinite_form(quadratic) is not None


def _semidefinite_form(total: Sum) -> tuple[Sparse, Vector, Columns] | None:
    """With the number 1 as a last column, all but its atoms is a quadratic form.

    It comes with ones on its diagonal, so that the variables' units cost no digits, and
    with the sizes that this took out. None if it can be negative.
    """
    columns = Columns()
    found = multiplied_out([total], columns, lambda i: "A quadratic")
    linear, one = found.matrix, len(columns)
    of_one = np.append(linear.indices, one), np.full(linear.nnz + 1, one)
    pairs = np.vstack([found.pairs, np.column_stack(of_one)])
    weights = np.concatenate([found.weights, linear.data, found.constants])
    form = hessian_of(pairs, weights / 2, one + 1)
    form.eliminate_zeros()
    sizes = abs(form.diagonal()) ** 0.5
    if not sizes[form.indices].all():
        return None
    shrinking = sparse.diags_array(1 / np.where(sizes > 0, sizes, 1.0))
    form = sparse.csr_array(shrinking @ form @ shrinking)
    return (form, sizes, columns) if is_convex(form) else None


def _roots(form: Sparse, sizes: Vector, columns: Columns) -> list[Sum]:
    """Linear sums whose squares add up to it."""
    root = sparse.csr_array(convex_root(form) @ sparse.diags_array(sizes))
    constants, root = root[:, [-1]].toarray().ravel().tolist(), root[:, :-1]
    variables = [columns.variables[j] for j in root.indices.tolist()]
    spans = map(slice, root.indptr[:-1], root.indptr[1:])
    return [
        Sum(variables[span], root.data[span].tolist(), constant)
        for constant, span in zip(constants, spans, strict=True)
    ]
