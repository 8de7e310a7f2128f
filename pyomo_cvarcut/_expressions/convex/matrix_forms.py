"""Reads a ``quad_form`` as products of linear sums, with no object for each cell."""

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import SparseRows, dense, row_of_each_entry
from pyomo_cvarcut._expressions.convex.factor_models import squares_of_form
from pyomo_cvarcut._expressions.linear import Columns
from pyomo_cvarcut._expressions.quad_form_node import QuadForm
from pyomo_cvarcut._expressions.sums import Product, Sum, Unknown

#: Up to so many cells for each row, and this share of all, each gets its own product.
CELLS_PER_ROW, SPARSE_SHARE = 8, 0.02


def matrix_form(node: QuadForm, members: list[Sum]) -> Sum:
    """``members`` are its arguments."""
    if not all(member.is_linear for member in members):
        return Sum.of(1, Unknown(node, "has an argument that is not linear"))
    total = Sum()
    for weight, a, b in squares_of_form(node, members, node.matrix) or _products(
        node, members
    ):
        if a.variables and b.variables:
            total.products.append((weight, a, b))
        else:
            number, other = (b, a) if a.variables else (a, b)
            total.add(weight * number.constant, other)
    return total


def _products(node: QuadForm, members: list[Sum]) -> list[Product]:
    matrix, count = node.matrix, len(members)
    filled = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    if filled <= count * max(CELLS_PER_ROW, SPARSE_SHARE * count):
        cells = SparseRows.of(matrix)
        pairs = zip(row_of_each_entry(cells), cells.indices, strict=True)
        return [
            (weight, members[i], members[j])
            for weight, (i, j) in zip(cells.data.tolist(), pairs, strict=True)
        ]
    # Each member times its row. The rows share one list, and keep their arrays.
    columns = Columns()
    linear, constants = columns.assemble(members, lambda i: "A quad_form")
    rows = zip(dense(matrix @ linear), map(float, matrix @ constants), strict=True)
    sums = (Sum(columns.variables, row, c, part_of=node) for row, c in rows)
    return [(1.0, a, b) for a, b in zip(members, sums, strict=True)]
