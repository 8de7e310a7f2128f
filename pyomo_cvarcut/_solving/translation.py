"""Between the user's model and the scaled problem, in both directions."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_cvarcut._arrays import Matrix, Vector, power_of_two, widened
from pyomo_cvarcut._component.expressions import outline
from pyomo_cvarcut._risk import RiskFunction, Survey
from pyomo_cvarcut._solving.big_m import Rows, tightened
from pyomo_cvarcut._solving.convexity import is_convex
from pyomo_cvarcut._solving.nonlinear import Nonlinear
from pyomo_cvarcut._solving.problem import Form, Limit, Problem, Program
from pyomo_cvarcut._solving.reader import BlockArrays, ModelArrays
from pyomo_cvarcut._solving.scaling import column_units, objective_unit, row_units


class Translation:
    """A model, and the problem that stands for it. The model is only read."""

    def __init__(
        self,
        model: Any,
        tolerance: float,
        known: dict[RiskFunction, Survey] | None = None,
    ) -> None:
        self.model, self._tolerance = model, tolerance
        self.arrays = arrays = ModelArrays(model)
        self.blocks = [entry.block for entry in arrays.blocks]
        risks = [entry.snapshot.risk for entry in arrays.blocks]
        surveys = [(known or {}).get(risk) or risk.survey() for risk in risks]
        self._surveys = dict(zip(risks, surveys, strict=True))
        rows = tightened(
            Rows(arrays.matrix, arrays.row_lower, arrays.row_upper),
            arrays.lower,
            arrays.upper,
            arrays.integer,
        )
        self._units = _column_units(arrays, rows, surveys)
        limits = zip(arrays.blocks, surveys, strict=True)
        self.problem = Problem(
            self._program(rows),
            tuple(self._limit(*pair, tolerance) for pair in limits),
        )
        #: For each block, a key that changes when what a solve learnt no longer holds.
        self.keys = [
            entry.snapshot.identity + survey.fingerprint
            for entry, survey in zip(arrays.blocks, surveys, strict=True)
        ]
        nonlinear = self.problem.program.nonlinear
        parts = [*arrays.opaque, nonlinear and nonlinear.objective]
        self._outlines = [outline(part) for part in parts if part is not None]

    def objective(self, scaled: float) -> float:
        """An objective value in the user's units and sense."""
        return self.arrays.sense * self.problem.program.objective_unit * scaled + 0.0

    def values(self, z: Vector) -> list[tuple[Any, float]]:
        """The variables and their values at a point. Scaling has rounded nothing."""
        pairs = zip(
            self.arrays.variables, (z * self._units + 0.0).tolist(), strict=True
        )
        return [] if self.arrays.has_placeholder else list(pairs)

    def duals(
        self, program: Program, rows: Vector, nonlinear: Vector
    ) -> list[tuple[Any, float]]:
        """d objective / d right-hand side, for the user's constraints that have one."""
        factors = program.nonlinear.factors if program.nonlinear else 1.0
        scaled = np.append(rows / program.row_units, nonlinear * factors)
        pairs = zip(
            [*self.arrays.constraints, *self.arrays.opaque],
            (self.objective(1.0) * scaled + 0.0).tolist(),
            strict=True,
        )
        return [(constraint, dual) for constraint, dual in pairs if not np.isnan(dual)]

    def reduced_costs(self, scaled: Vector) -> list[tuple[Any, float]]:
        return self.values(self.objective(1.0) * scaled / self._units**2)

    def is_current(self) -> bool:
        """Whether the model still says what it said when it was read."""
        other = Translation(self.model, self._tolerance, self._surveys)
        mine, theirs = self._contents(), other._contents()
        return (
            self._outlines == other._outlines
            and len(mine) == len(theirs)
            and all(map(np.array_equal, mine, theirs))
        )

    def _contents(self) -> list[Any]:
        arrays, program = self.arrays, self.problem.program
        components = [
            *arrays.variables,
            *arrays.constraints,
            *arrays.opaque,
            *self.blocks,
        ]
        matrices = [program.matrix, *(limit.mapping for limit in self.problem.limits)]
        matrices += [] if program.hessian is None else [program.hessian]
        contents = [
            list(map(id, components)),
            self.keys,
            self._units,
            self.objective(1),
            program.row_units,
            program.contradiction,
        ]
        contents += [program.cost, program.constant, program.integer]
        contents += [program.lower, program.upper, program.row_lower, program.row_upper]
        for matrix in matrices:
            contents += [matrix.data, matrix.indices, matrix.indptr]
        for limit in self.problem.limits:
            contents += [limit.base, limit.cap.coefficients, limit.cap.constant]
            contents += [limit.shift.coefficients, limit.shift.constant]
        return contents

    def _scaled(self, matrix: Matrix) -> Matrix:
        matrix = widened(matrix, len(self._units))
        matrix.data = matrix.data * self._units[matrix.indices]
        return matrix

    def _program(self, rows: Rows) -> Program:
        arrays, units = self.arrays, self._units
        matrix = self._scaled(rows.matrix)
        of_rows, floors = row_units(matrix, arrays.integer, rows.has_one_side)
        matrix.data /= np.repeat(of_rows, np.diff(matrix.indptr))
        cost, hessian = arrays.cost * units, arrays.hessian
        if hessian is not None:
            hessian = self._scaled(sparse.csr_array(self._scaled(hessian).T))
        sizes = np.append(cost, [] if hessian is None else hessian.diagonal())
        unit = objective_unit(sizes)
        factor = arrays.sense / unit
        start = [np.nan if v.value is None else v.value for v in arrays.variables]
        program = Program(
            cost=factor * cost,
            constant=factor * arrays.constant,
            hessian=None if hessian is None else factor * hessian,
            matrix=matrix,
            row_lower=rows.lower / of_rows,
            row_upper=rows.upper / of_rows,
            lower=arrays.lower / units,
            upper=arrays.upper / units,
            integer=arrays.integer,
            row_floors=floors,
            row_units=of_rows,
            objective_unit=unit,
            start=np.nan_to_num(start, True, np.nan, np.nan, np.nan) / units,
            row_labels=arrays.constraints,
            column_labels=arrays.variables,
            contradiction=arrays.contradiction,
        )
        objective = None
        is_concave = program.hessian is not None and not is_convex(program.hessian)
        if arrays.is_objective_opaque or is_concave:
            objective = arrays.objective
            program = replace(program.with_cost(0 * cost), objective_unit=1.0)
        elif not arrays.opaque:
            return program
        nonlinear = Nonlinear(
            constraints=arrays.opaque,
            factors=np.array([_factor(part) for part in arrays.opaque]),
            objective=objective,
            variables=arrays.variables,
            units=units,
            integer=arrays.integer,
        )
        return replace(program, nonlinear=nonlinear)

    def _limit(self, entry: BlockArrays, survey: Survey, tolerance: float) -> Limit:
        risk = entry.snapshot.risk
        sides = self._scaled(entry.sides.matrix).toarray()
        cap, shift = map(Form, sides, entry.sides.constants.tolist())
        # With variables of its own in each scenario, a model gains nothing from cuts.
        explicit = entry.block._definition.table is None and (
            2 * risk.source.shape[1] >= risk.scenario_count
        )
        return Limit(
            name=entry.block.name,
            risk=risk,
            survey=survey,
            mapping=self._scaled(entry.positions.matrix),
            base=entry.positions.constants,
            cap=cap,
            shift=shift,
            tolerance=tolerance,
            explicit=explicit,
        )


def assign(values: list[tuple[Any, float]]) -> None:
    """Give the variables their values."""
    for variable, value in values:
        variable.set_value(value, skip_validation=True)


def _factor(part: Any) -> float:
    """Solvers' tolerances are absolute, so enlarge a small cap, as on a variance."""
    sides = [part.lb, part.ub] if part.ctype is pyo.Constraint else []
    size = max((abs(side) for side in sides if side), default=1.0)
    return float(power_of_two(2 / max(size, 1e-8))) if size < 1 else 1.0


def _column_units(arrays: ModelArrays, given: Rows, surveys: list[Survey]) -> Vector:
    """Scale by the user's rows and, for each block, one row of typical sizes."""
    width = len(arrays.variables)
    bounds = abs(np.array([given.lower, given.upper]))
    constants = [np.where(np.isfinite(bounds), bounds, 0.0).max(axis=0)]
    rows, positions = [given.matrix], np.zeros(width, bool)
    for entry, survey in zip(arrays.blocks, surveys, strict=True):
        mapping = abs(widened(entry.positions.matrix, width))
        sides = abs(widened(entry.sides.matrix, width).toarray()).sum(axis=0)
        rows.append(sparse.csr_array((survey.column_sizes @ mapping + sides)[None]))
        held = survey.column_sizes @ abs(entry.positions.constants)
        constants.append([max(held, survey.offset_size, *abs(entry.sides.constants))])
        positions[mapping.indices] = True
    return column_units(
        sparse.vstack(rows, format="csr"),
        np.concatenate(constants),
        arrays.lower,
        arrays.upper,
        positions,
        arrays.integer,
    )
