"""Convex terms by outer approximation: as columns that tangents hold up.

Each term gets a column u, which takes its place in its row. A column for each term
needs far fewer tangents than one for each row would (Tawarmalani and Sahinidis, 2005).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, SparseRows, Vector, widened
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE
from pyomo_cvarcut._problem.problem import Program

#: The solver would not notice a row that cuts off less.
LEAST_DEPTH = 2e-9
#: A solver's tolerance holds for each of many small terms. So a tangent's row is
#: multiplied by this, and by a weight above 1, as far as its entries stay in bounds.
EMPHASIS = 64.0
LARGEST_ENTRY = 1e6
#: The ratios of the first tangents. Those up to 0 serve where a curve is defined there.
FIRST_RATIOS = (-1.0, 0.0, 0.1, 1.0)
#: A new tangent's ratio is at most this factor beyond all before it, so that none is
#: steeper than it has to be. Nor has any a slope beyond the second number.
REACH = 10.0
STEEPEST = 1e7


class TangentRows(NamedTuple):
    """``matrix @ z <= upper``. Each is a tangent, less its u, times its size."""

    matrix: SparseRows
    upper: Vector
    terms: Indices
    slopes: Vector
    sizes: Vector


class Tangents:
    """``program`` is the given one, with columns in place of its terms.

    The columns u follow its own. Then come those of arguments and divisors that had
    several, since each tangent would repeat them all.
    """

    def __init__(self, program: Program) -> None:
        assert program.terms is not None
        self._given, self._terms, count = program, program.terms, len(program.terms)
        self._u = program.width + np.arange(count)
        self.program = self._with_inputs(self._with_u())
        #: The least and the greatest size of a ratio so far.
        self._least, self._most = np.ones((2, count))
        least, most = (
            self._terms.apply("place_of_slope", np.full(count, slope))
            for slope in (-STEEPEST, STEEPEST)
        )
        least = np.fmax(least, np.where(self._terms.is_barrier, STEEPEST**-2, -np.inf))
        self._usable = least, np.where(most > 0, most, np.inf)

    def first_rows(self) -> list[TangentRows]:
        """With these, no u is unbounded."""
        count, is_barrier = len(self._terms), self._terms.is_barrier
        return [
            self.rows(np.full(count, ratio), (ratio > 0) | ~is_barrier)
            for ratio in FIRST_RATIOS
        ]

    def ratios(self, z: Vector) -> Vector:
        """Those at z, or the nearest at which the solver can take a tangent."""
        return np.clip(self._terms.ratios(z), *self._usable)

    def rows(self, ratios: Vector, is_wanted: Mask) -> TangentRows:
        """At these ratios, or as near as is within reach."""
        most, own = REACH * self._most, np.flatnonzero(is_wanted)
        least = np.where(self._terms.is_barrier, self._least / REACH, -most)
        ratios = np.clip(ratios, least, most)
        self._least[own] = np.minimum(self._least, abs(ratios))[own]
        self._most[own] = np.maximum(self._most, abs(ratios))[own]
        rates, sizes = (each[..., own] for each in self._rates_and_sizes(ratios))
        entries = np.vstack([rates * self._factors[:, own], -np.ones(len(own))])
        columns = np.vstack([self._columns[:, own], self._u[own]])
        is_kept = entries.T != 0
        pointers = np.append(0, np.cumsum(is_kept.sum(axis=1)))
        matrix = SparseRows((sizes * entries).T[is_kept], columns.T[is_kept], pointers)
        constants = (rates * self._terms.offsets.reshape(2, -1)[:, own]).sum(axis=0)
        return TangentRows(matrix, -sizes * constants, own, rates[0], sizes)

    def lacking(
        self, ratios: Vector, values: Vector, accuracy: float, any_point: bool
    ) -> Mask:
        """The terms that need a tangent, at these values of the program's columns.

        An owner may be too low by the room that it has, plus this share of its terms.
        """
        program, terms = self._given, self._terms
        z, u, height = values[: program.width], values[self._u], len(program.row_upper)
        rates, sizes = self._rates_and_sizes(ratios)
        inputs = (terms.matrix @ z + terms.offsets).reshape(2, -1)
        depths = (rates * inputs).sum(axis=0) - u
        shortfalls = terms.weights * depths * (sizes * depths > LEAST_DEPTH)
        totals, counts, held, scales = (
            terms.by_owner(each, height)
            for each in (
                shortfalls,
                np.sign(shortfalls),
                terms.weights * u,
                abs(terms.weights * u),
            )
        )
        room = (program.row_upper - program.matrix @ z - held[:OBJECTIVE]).clip(0)
        room = np.append(room, np.inf if any_point else 0.0)
        is_short = totals > room + accuracy * scales
        means = totals / np.maximum(counts, 1)
        return is_short[terms.owners] & (shortfalls >= means[terms.owners] / 10)

    def _rates_and_sizes(self, ratios: Vector) -> tuple[Vector, Vector]:
        """A row of rates for the arguments and one for the divisors, and the sizes."""
        rates = self._terms.tangent_rates(ratios).reshape(2, -1)
        largest = np.maximum(1.0, abs(rates * self._factors).max(axis=0))
        wanted = EMPHASIS * np.maximum(1.0, self._terms.weights)
        return rates, np.minimum(wanted, LARGEST_ENTRY / largest)

    def _with_u(self) -> Program:
        terms, height = self._terms, len(self._given.row_upper)
        program = replace(self._given, terms=None).with_free_columns(len(terms))
        places = terms.owners % (height + 1), self._u
        weights = sparse.csr_array((terms.weights, places), (height + 1, program.width))
        return program.plus(weights, np.zeros(height + 1))

    def _with_inputs(self, program: Program) -> Program:
        """Makes each argument and divisor a multiple of one column, plus its offset."""
        matrix, count = self._terms.matrix, len(self._terms)
        lengths, firsts = np.diff(matrix.indptr), matrix.indptr[:-1]
        columns = np.append(matrix.indices, 0)[firsts].astype(np.intp)
        factors = np.append(matrix.data, 0.0)[firsts] * (lengths > 0)
        is_long = lengths > 1
        # A row may name a column only once.
        is_long[count:] |= (columns[count:] == columns[:count]) & (lengths[count:] > 0)
        added, first = int(is_long.sum()), program.width
        columns[is_long], factors[is_long] = first + np.arange(added), 1.0
        self._columns, self._factors = columns.reshape(2, -1), factors.reshape(2, -1)
        program = program.with_free_columns(added)
        own = sparse.eye_array(added, program.width, k=first)
        definitions = sparse.csr_array(widened(matrix[is_long], program.width) - own)
        return program.with_rows(definitions, *np.zeros((2, added)))
