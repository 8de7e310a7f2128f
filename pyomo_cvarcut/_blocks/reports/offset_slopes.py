"""How fast an offset such as a premium changes with each position."""

from typing import Any

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr import replace_expressions
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pyomo_cvarcut._arrays import Vector, dense_rows, row_of_each_entry, sum_by
from pyomo_cvarcut._expressions.linear import Columns, is_linear
from pyomo_cvarcut._expressions.slopes import tangent
from pyomo_cvarcut._expressions.trees import variables_in


def offset_slopes(offset: Any, positions: list[Any]) -> Vector:
    """The multiples of the positions that best make up the offset's linear terms.

    A position moves by the variables that no other has, if all have some. So neither a
    shared variable nor one outside the positions, such as an amount traded, counts.
    """
    if isinstance(offset, float):
        return np.zeros(len(positions))
    offset = offset if is_linear(offset) else tangent(offset)
    expressions = _with_positions_freed(offset, positions)
    matrix = Columns().compile(expressions, lambda i: "A position or the offset").matrix
    terms, matrix = dense_rows(matrix[-1:], matrix.shape[1])[0], matrix[:-1]
    owners, count = row_of_each_entry(matrix), len(positions)
    is_own = (np.bincount(matrix.indices) == 1)[matrix.indices]
    own = matrix.data * is_own
    if not (lengths := sum_by(owners, own**2, count))[owners].all():
        return np.asarray(lsqr(sparse.csr_array(matrix.T), terms, 0, 1e-14, 1e-14)[0])
    overlaps = sum_by(owners, own * terms[matrix.indices], count)
    return overlaps / np.where(lengths > 0, lengths, 1.0)


def _with_positions_freed(offset: Any, positions: list[Any]) -> list[Any]:
    """The positions and then the offset. A fixed position has a slope too."""
    stand_ins = {}
    for position in positions:
        variables = list(variables_in(position))
        if len(set(map(id, variables))) == 1 and variables[0].fixed:
            stand_ins[id(variables[0])] = VarData()
    expressions = [*positions, offset]
    if not stand_ins:
        return expressions
    freed = [replace_expressions(each, stand_ins) for each in expressions]
    pairs = zip(freed, expressions, strict=True)
    return [new if is_linear(new) else old for new, old in pairs]
