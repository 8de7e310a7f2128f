"""Brings a model's curved rows and convex terms into the engine's units."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Mask, Vector, power_of_two, scaled_columns
from pyomo_cvarcut._engine.convex_terms import OBJECTIVE, ConvexTerms
from pyomo_cvarcut._engine.gate import nearest_zero
from pyomo_cvarcut._engine.integers.perspective import with_perspectives
from pyomo_cvarcut._engine.problem import Program
from pyomo_cvarcut._solving.translate.convexity import convex_root, separable_part
from pyomo_cvarcut._solving.translate.curved_rows import (
    QuadraticRows,
    as_squares,
    completed,
)
from pyomo_cvarcut._solving.translate.model_arrays import ModelArrays
from pyomo_cvarcut._solving.translate.scaling import LARGEST_COEFFICIENT, row_units


class ScaledCurves:
    """Over columns in these units. What it adds to the objective is to be minimised."""

    def __init__(self, arrays: ModelArrays, units: Vector) -> None:
        self._rows, self._units = arrays.curved_rows, units
        self._terms, self.cost, self.constant = None, 0 * units, 0.0
        #: Those of the objective's terms.
        self.weights = np.zeros(0)
        self._matrix, self._upper = None, np.zeros(0)
        if arrays.curved_linear is not None:
            linear, constants = arrays.curved_linear
            self._matrix = scaled_columns(linear, units)
            self._upper = np.array([row.upper for row in self._rows]) - constants
        if (terms := arrays.terms) is None:
            return
        terms = replace(terms, matrix=scaled_columns(terms.matrix, units))
        self._terms, slopes, constants = terms.normalised(len(self._rows))
        if self._matrix is not None:
            self._matrix = sparse.csr_array(self._matrix + slopes[:OBJECTIVE])
            self._upper -= constants[:OBJECTIVE]
        self.cost = slopes[[OBJECTIVE]].toarray()[0]
        self.constant = constants[OBJECTIVE]
        self.weights = self._terms.weights[terms.owners == OBJECTIVE]

    def added_to(self, program: Program, objective_unit: float) -> Program:
        """With the rows at its end, and with the terms of the objective."""
        terms, first = self._terms, len(program.row_upper)
        terms = terms and terms.scaled(np.ones(len(self._rows)), 1 / objective_unit)
        if self._matrix is None:
            return replace(program, terms=terms)
        rows = as_squares(self._rows, self._matrix, self._upper, self._units)
        if not program.integer.any():  # A shifted square has no perspective.
            rows = completed(rows)
        units, floors = self._row_units(rows, program.integer)
        if (terms := ConvexTerms.stack([rows.squares, terms])) is not None:
            owners = terms.owners + first * (terms.owners != OBJECTIVE)
            terms = replace(terms.scaled(1 / units), owners=owners)
        matrix = sparse.diags_array(1 / units) @ rows.matrix
        rates = [row.rate for row in self._rows]
        return replace(
            program.with_rows(matrix, np.full(len(units), -np.inf), rows.upper / units),
            terms=terms,
            row_floors=np.append(program.row_floors, floors),
            row_units=np.append(program.row_units, units / rates),
            row_labels=[*program.row_labels, *(row.label for row in self._rows)],
        )

    def _row_units(self, rows: QuadraticRows, integer: Mask) -> tuple[Vector, Vector]:
        """As ``row_units``. A row without linear terms has the size of its cap."""
        steepest, least_cap = rows.steepest.copy(), np.zeros(len(rows.upper))
        if (terms := self._terms) is not None:
            own = terms.owners != OBJECTIVE
            np.maximum.at(steepest, terms.owners[own], terms.weights[own])
            # Terms such as logarithms may cancel, so a tiny cap says nothing of them.
            least_cap[terms.owners[own]] = 1e-4 * steepest[terms.owners[own]]
        steepest[steepest == 0] = 1.0
        units, floors = row_units(rows.matrix, integer, np.ones(len(steepest), bool))
        caps = np.where(rows.upper > least_cap, rows.upper, steepest)
        is_pure = np.diff(rows.matrix.indptr) == 0
        units = np.where(is_pure, power_of_two(caps), units)
        return units, np.where(is_pure, 1.0, np.minimum(floors, steepest / units))


def for_outer_approximation(program: Program) -> Program:
    """A curved program with integers, as a linear solver can best take it."""
    program = _with_hessian_as_squares(program)
    assert program.terms is not None
    # Tangents start at ratios near 1. Only squares are not yet in that scale.
    terms = program.terms.normalised(len(program.row_upper))[0]
    program = with_perspectives(replace(program, terms=terms))
    assert program.terms is not None
    # The coefficient of a square says little of its size, and a solver's gap is partly
    # absolute.
    size = replace(program, denominator=None).objective_size(nearest_zero(program))
    factor = float(power_of_two(np.clip(1 / size, 1.0, LARGEST_COEFFICIENT)))
    return replace(
        program,
        cost=factor * program.cost,
        constant=factor * program.constant,
        terms=program.terms.scaled(np.ones(len(program.row_upper)), factor),
        objective_unit=program.objective_unit / factor,
    )


def _with_hessian_as_squares(program: Program) -> Program:
    """Tangents can stand for these. Those of one column each can have perspectives."""
    if program.hessian is None:
        return program
    half = sparse.csr_array(program.hessian / 2)
    separable = sparse.csr_array(sparse.diags_array(separable_part(half)))
    factors = sparse.vstack(
        [convex_root(half - separable), convex_root(separable)], "csr"
    )
    count = factors.shape[0]
    squares = ConvexTerms.squares(factors, np.zeros(count), np.full(count, OBJECTIVE))
    terms = ConvexTerms.stack([program.terms, squares])
    return replace(program, hessian=None, terms=terms)
