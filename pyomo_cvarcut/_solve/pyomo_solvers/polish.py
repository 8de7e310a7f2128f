"""Gives a vertex back the digits that a solver's file has rounded away.

A limit of zero allows less than that rounding, so no cut could make it hold.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse
from scipy.sparse.linalg import lsqr

#: Eight digits are off by less than this share.
ROUNDING = 1e-7


def polish(rows: list[Any], columns: list[Any]) -> None:
    """Move the columns that are off their bounds onto the rows that nearly bind."""
    loose = [c for c in columns if c.is_continuous() and c.value not in c.bounds]
    places = {id(column): j for j, column in enumerate(loose)}
    entries: list[tuple[int, int, float]] = []
    gaps: list[float] = []
    for row in rows:
        form = generate_standard_repn(row.body, quadratic=False)
        terms = list(zip(form.linear_vars, form.linear_coefs, strict=True))
        size = sum(abs(weight * column.value) for column, weight in terms)
        sides = (side for side in (row.lb, row.ub) if side is not None)
        gap = min((side - pyo.value(row.body) for side in sides), key=abs, default=size)
        if abs(gap) < ROUNDING * size:
            entries += [
                (len(gaps), places[id(column)], weight * abs(column.value) / size)
                for column, weight in terms
                if id(column) in places
            ]
            gaps.append(gap / size)
    if not entries:
        return
    at_rows, at_columns, weights = zip(*entries, strict=True)
    matrix = sparse.csr_array((weights, (at_rows, at_columns)), (len(gaps), len(loose)))
    shares = lsqr(matrix, np.array(gaps), atol=1e-10, btol=1e-10)[0]
    if abs(shares).max() < 10 * ROUNDING:
        for column, share in zip(loose, shares.tolist(), strict=True):
            column.set_value(column.value + share * abs(column.value), True)
