"""Reads quadratics in a few long sums without multiplying them out.

The variance of k factors' exposures to n positions is k squares, of n terms each. But
``exposures @ F @ exposures`` holds each exposure k times, and it multiplies out to n**2
terms. Here each long sum is read once, and the squares are found on 2k x n numbers.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Matrix, absolute, dense
from pyomo_cvarcut._expressions.body import has_body
from pyomo_cvarcut._expressions.linear import Columns
from pyomo_cvarcut._expressions.quadratic import are_convex
from pyomo_cvarcut._expressions.summands import is_long_sum, summands
from pyomo_cvarcut._expressions.sums import Product, Smooth, Sum
from pyomo_cvarcut._problem.convexity import low_rank_squares
from pyomo_cvarcut._problem.curves import SQUARE

#: Squares are *few and long* if they have so many terms, and so many for each square.
LONG_SQUARE, TERMS_PER_SQUARE = 100, 4
#: Long sums that lie deeper within each other are read as part of the one around them.
DEEPEST_NESTING = 8

#: Linear sums, each with its weight.
Combination = dict[Sum, float]


def are_few_and_long(count: int, sums: Sequence[Sum]) -> bool:
    longest = max((len(each.variables) for each in sums), default=0)
    return longest >= max(LONG_SQUARE, TERMS_PER_SQUARE * count)


class LongSums:
    """Reads linear factors as combinations of the long sums in them, and their rest."""

    def __init__(self) -> None:
        #: By the id of the node, which is kept so that its id stays its own.
        self._known: dict[int, tuple[Any, Combination | None]] = {}
        #: Those that hold no other, by the id of their expression.
        self.plain: dict[int, Sum] = {}

    def combination(self, node: Any, depth: int = 0) -> Combination | None:
        """None unless it is linear."""
        if id(node) not in self._known:
            self._known[id(node)] = node, self._read(node, depth)
        return self._known[id(node)][1]

    def _read(self, node: Any, depth: int) -> Combination | None:
        found = summands(node, keeps=lambda _: depth <= DEEPEST_NESTING)
        own = Sum(found.variables, found.coefficients, found.constant)
        if has_body(own.variables) or not np.isfinite(sum(own.numbers)):
            return None
        if not found.others:
            own.expression, self.plain[id(node)] = node, own
        total: Combination = defaultdict(float)
        if own.variables or own.constant:
            total[own] = 1.0
        for weight, inner in found.others:
            parts = self.combination(inner, depth + 1) if is_long_sum(inner) else None
            if parts is None:
                return None
            for part, share in parts.items():
                total[part] += weight * share
        return total


def squares_of_products(
    node: Any, products: Sequence[tuple[float, Combination, Combination]]
) -> list[Product] | None:
    """As :func:`squares_of_form`, for the sum of each weight times its two factors."""
    members = Columns()
    factors: list[list[Combination]] = [[], []]
    for _, *pair in products:
        longer_first = sorted(pair, key=_length, reverse=True)
        for own, each in zip(factors, longer_first, strict=True):
            own.append(each)
    firsts = {member for each in factors[0] for member in each}
    if not are_few_and_long(len(firsts), list(firsts)):
        return None
    rows = [Sum([*e], [*e.values()]) for each in factors for e in each]
    matrix = members.assemble(rows, lambda i: "A quadratic").matrix
    weights = sparse.diags_array([weight for weight, _, _ in products])
    form = matrix[: len(products)].T @ weights @ matrix[len(products) :]
    return squares_of_form(node, members.variables, sparse.csr_array(form))


def _length(combination: Combination) -> int:
    return sum(len(member.variables) for member in combination)


def squares_of_form(
    node: Any, members: Sequence[Sum], matrix: Matrix
) -> list[Product] | None:
    """``members @ matrix @ members`` as few and long squares, all of one sign."""
    if not are_few_and_long(0, members):
        return None
    used = np.flatnonzero(absolute(matrix) @ np.ones(len(members)))
    if not (len(used) and are_few_and_long(len(used), members)):
        return None
    columns = Columns()
    linear, constants = columns.assemble(members, lambda i: "A quadratic")
    rows = sparse.hstack([linear, sparse.csr_array(constants[:, None])], "csr")
    found = low_rank_squares(dense(rows[used]), dense(matrix[used] @ rows))
    if found is None:
        return None
    weights, roots = (each.tolist() for each in found)
    sums = [Sum(columns.variables, root[:-1], root[-1], part_of=node) for root in roots]
    return list(zip(weights, sums, sums, strict=True))


def with_long_squares_apart(total: Sum) -> Sum | None:
    """With its few and long squares as atoms, if it has such and the rest is convex.

    These atoms alone have no node.
    """
    long = [
        (weight, a)
        for weight, a, b in total.products
        if a is b and weight > 0 and len(a.variables) >= LONG_SQUARE
    ]
    if not are_few_and_long(len(long), [a for _, a in long]):
        return None
    taken = set(long)
    rest = [(w, a, b) for w, a, b in total.products if not (a is b and (w, a) in taken)]
    if not are_convex(rest):
        return None
    atoms = [(w, Smooth(None, SQUARE, a, 0, 2.0, False)) for w, a in long]
    return replace(total, products=rest, atoms=[*total.atoms, *atoms])


def with_squares_as_products(total: Sum) -> Sum:
    """The way back, for a solver that takes a Hessian but no convex terms."""
    squares = [
        (weight, atom.argument, atom.argument)
        for weight, atom in total.atoms
        if isinstance(atom, Smooth) and atom.node is None
    ]
    if len(squares) < len(total.atoms):
        return total
    return replace(total, products=total.products + squares, atoms=[])
