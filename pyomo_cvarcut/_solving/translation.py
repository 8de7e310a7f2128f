"""Between the user's model and the scaled problem, in both directions."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.staleflag import StaleFlagManager
from scipy import sparse

from pyomo_cvarcut._arrays import Matrix, Vector, widened
from pyomo_cvarcut._risk import RiskFunction, Survey
from pyomo_cvarcut._solving.nonlinear import Nonlinear
from pyomo_cvarcut._solving.problem import Form, Limit, Problem, Program
from pyomo_cvarcut._solving.reader import BlockArrays, ModelArrays
from pyomo_cvarcut._solving.scaling import column_units, row_units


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
        self._units = _column_units(arrays, surveys)
        matrix = self._scaled(arrays.matrix)
        self._row_units = row_units(matrix)
        limits = zip(arrays.blocks, surveys, strict=True)
        self.problem = Problem(
            self._program(matrix),
            tuple(self._limit(*pair, tolerance) for pair in limits),
        )
        #: For each block, a key that changes when what a solve learnt no longer holds.
        self.keys = [
            entry.snapshot.identity + survey.fingerprint
            for entry, survey in zip(arrays.blocks, surveys, strict=True)
        ]

    def objective(self, scaled: float) -> float:
        """An objective value in the user's units and sense."""
        return self.arrays.sense * self.problem.program.objective_unit * scaled + 0.0

    def point(self, values: dict[int, float | None]) -> Vector | None:
        """The point for these values by variable id, if none is missing."""
        found = [values.get(id(variable)) for variable in self.arrays.variables]
        return None if None in found else np.array(found, float) / self._units

    def load(self, z: Vector, *, final: bool) -> None:
        """Give the variables these values. Those of integers are rounded if final."""
        arrays, values = self.arrays, z * self._units + 0.0
        if final:
            values[arrays.integer] = np.round(values[arrays.integer]) + 0.0
            StaleFlagManager.mark_all_as_stale()
        for variable, value in zip(arrays.variables, values.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        if final:
            StaleFlagManager.mark_all_as_stale(delayed=True)

    def suffix(self, name: str) -> Any:
        """The model's import suffix of this name, or None."""
        suffix = self.model.component(name)
        return (
            suffix
            if isinstance(suffix, pyo.Suffix) and suffix.import_enabled()
            else None
        )

    def duals(self, scaled: Vector, nonlinear: Vector) -> list[tuple[Any, float]]:
        """d objective / d right-hand side, for each of the user's constraints."""
        duals = (
            self.objective(1.0) * np.append(scaled / self._row_units, nonlinear) + 0.0
        )
        constraints = [*self.arrays.constraints, *self.arrays.opaque]
        pairs = zip(constraints, duals.tolist(), strict=True)
        return [pair for pair in pairs if pair[0].ctype is pyo.Constraint]

    def reduced_costs(self, scaled: Vector) -> list[tuple[Any, float]]:
        costs = self.objective(1.0) * scaled / self._units + 0.0
        pairs = zip(self.arrays.variables, costs.tolist(), strict=True)
        return [pair for pair in pairs if pair[0].parent_block() is not None]

    def is_current(self) -> bool:
        """Whether the model still says what it said when it was read."""
        mine = self._contents()
        theirs = Translation(self.model, self._tolerance, self._surveys)._contents()
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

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
        ]
        contents += [program.cost, program.constant, program.integer]
        contents += [program.lower, program.upper, program.row_lower, program.row_upper]
        for matrix in matrices:
            contents += [matrix.data, matrix.indices, matrix.indptr]
        for limit in self.problem.limits:
            contents += [limit.base, limit.room.coefficients, limit.room.constant]
        return contents

    def _scaled(self, matrix: Matrix) -> Matrix:
        matrix = widened(matrix, len(self._units))
        matrix.data = matrix.data * self._units[matrix.indices]
        return matrix

    def _program(self, matrix: Matrix) -> Program:
        arrays, units = self.arrays, self._units
        matrix.data /= np.repeat(self._row_units, np.diff(matrix.indptr))
        cost, hessian = arrays.cost * units, arrays.hessian
        if hessian is not None:
            hessian = self._scaled(sparse.csr_array(self._scaled(hessian).T))
        sizes = np.append(cost, [] if hessian is None else hessian.diagonal())
        (unit,) = row_units(sparse.csr_array(sizes[None]))
        factor = arrays.sense / unit
        program = Program(
            cost=factor * cost,
            constant=factor * arrays.constant,
            hessian=None if hessian is None else factor * hessian,
            matrix=matrix,
            row_lower=arrays.row_lower / self._row_units,
            row_upper=arrays.row_upper / self._row_units,
            lower=arrays.lower / units,
            upper=arrays.upper / units,
            integer=arrays.integer,
            objective_unit=float(unit),
        )
        objective = None
        if arrays.is_objective_opaque:
            objective = arrays.objective
            program = replace(program.with_cost(0 * cost), objective_unit=1.0)
        elif not arrays.opaque:
            return program
        nonlinear = Nonlinear(arrays.opaque, objective, arrays.variables, units)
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


def _column_units(arrays: ModelArrays, surveys: list[Survey]) -> Vector:
    """Scale by the user's rows and, for each block, one row of typical sizes."""
    width = len(arrays.variables)
    bounds = abs(np.array([arrays.row_lower, arrays.row_upper]))
    constants = [np.where(np.isfinite(bounds), bounds, 0.0).max(axis=0)]
    rows, positions = [arrays.matrix], np.zeros(width, bool)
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
