"""Writes a curved program with integers as a linear solver can best take it.

Its Hessian becomes squares, for which tangents can stand. And the terms of positions
that a binary switches off, as in ``x <= on``, become perspectives.

If f(0) = 0, then ``on * f(x / on)`` equals f(x) wherever the binary is integral. In
between it is far larger, so the relaxation pays for spreading itself over many names
(Frangioni and Gentile, 2006).
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._arrays import Indices, Vector, power_of_two
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE, ConvexTerms
from pyomo_cvarcut._problem.convexity import convex_root, separable_part
from pyomo_cvarcut._problem.curves import ENTROPY, POWER, ROOT, SQUARE
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.feasibility import nearest_zero
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._reductions.chain import Reduction
from pyomo_cvarcut._reductions.scaling.terms import normalised
from pyomo_cvarcut._reductions.scaling.units import LARGEST_COEFFICIENT


class Perspectives(Reduction):
    """For a scaled program."""

    def accepts(self, problem: Problem) -> bool:
        return bool(problem.program.terms and problem.program.integer.any())

    def apply(self, problem: Problem) -> Problem:
        program = with_perspectives(problem.program)
        # The coefficient of a square says little of its size, and a solver's gap is
        # partly absolute.
        size = replace(program, denominator=None).objective_size(nearest_zero(program))
        self._factor = float(power_of_two(np.clip(1 / size, 1.0, LARGEST_COEFFICIENT)))
        return replace(problem, program=program.with_objective_over(1 / self._factor))

    def invert(self, answer: Answer) -> Answer:
        """Its duals are those of a tighter relaxation, and say nothing of this one."""
        step = answer.step
        return replace(
            answer,
            objective=answer.objective / self._factor,
            bound=answer.bound / self._factor,
            duals=None,
            refutation=None,
            step=step and step._replace(level=step.level / self._factor),
        )


class HessianAsSquares(Reduction):
    """They follow the program's terms. Those of one column can have perspectives."""

    def accepts(self, problem: Problem) -> bool:
        return problem.program.hessian is not None

    def apply(self, problem: Problem) -> Problem:
        program = problem.program
        assert program.hessian is not None
        half = sparse.csr_array(program.hessian / 2)
        diagonal = separable_part(half) if program.integer.any() else 0 * program.cost
        separable = sparse.csr_array(sparse.diags_array(diagonal))
        roots = [convex_root(half - separable), convex_root(separable)]
        factors = sparse.vstack(roots, "csr")
        count = factors.shape[0]
        squares = ConvexTerms.squares(
            factors, np.zeros(count), np.full(count, OBJECTIVE)
        )
        self._squares = squares = normalised(squares, len(program.row_upper)).terms
        terms = ConvexTerms.stack([program.terms, squares])
        return problem.with_program(hessian=None, terms=terms)

    def invert(self, answer: Answer) -> Answer:
        if (duals := answer.duals) is not None:
            ratios = duals.ratios[: len(duals.ratios) - len(self._squares)]
            duals = replace(duals, ratios=ratios, point=self._tangent_point(duals))
        return replace(answer, duals=duals, refutation=None)

    def _tangent_point(self, duals: Duals) -> Vector:
        """Where the Hessian's tangent has the slopes of the squares' tangents."""
        squares = self._squares
        lacking = duals.ratios[-len(squares) :] - squares.ratios(duals.point)
        return duals.point + lsqr(squares.arguments, lacking, atol=1e-14, btol=1e-14)[0]


def with_perspectives(program: Program) -> Program:
    """The same integral points, with the same objective."""
    terms = program.terms
    assert terms is not None
    count, arguments = len(terms), terms.arguments
    is_simple = (np.diff(arguments.indptr) == 1) & (terms.offsets[:count] == 0)
    is_simple &= terms.has_curve(SQUARE, POWER, ROOT, ENTROPY) & ~terms.is_perspective
    own = np.flatnonzero(is_simple)
    switches = _switches(program)[arguments.indices[arguments.indptr[own]]]
    lines, switches = count + own[switches >= 0], switches[switches >= 0]
    entries = terms.offsets[lines], (lines, switches)
    matrix = sparse.csr_array(
        terms.matrix + sparse.csr_array(entries, terms.matrix.shape)
    )
    offsets = terms.offsets.copy()
    offsets[lines] = 0.0
    return replace(program, terms=replace(terms, matrix=matrix, offsets=offsets))


def _switches(program: Program) -> Indices:
    """For each column, a binary whose 0 holds it at 0, or else -1."""
    matrix, lower, upper = program.matrix, program.lower, program.upper
    is_binary = program.integer & (lower == 0) & (upper == 1)
    rows = np.flatnonzero((np.diff(matrix.indptr) == 2) & ~program.is_row_curved)
    pairs = matrix.indptr[rows] + np.array([[0], [1]])
    own, other = np.hstack([pairs, pairs[::-1]])
    is_switched = is_binary[matrix.indices[other]]
    rows, own, other = (each[is_switched] for each in (np.tile(rows, 2), own, other))
    sides = np.array([program.row_lower[rows], program.row_upper[rows]])
    least, most = np.sort(sides / matrix.data[own], axis=0)
    columns, binaries = matrix.indices[own], matrix.indices[other]
    # The binaries that hold each column from below, and from above.
    below, above = np.full((2, program.width), -1)
    below[columns[least >= 0]] = binaries[least >= 0]
    above[columns[most <= 0]] = binaries[most <= 0]
    return np.select(
        [lower >= 0, upper <= 0, below == above], [above, below, above], -1
    )
