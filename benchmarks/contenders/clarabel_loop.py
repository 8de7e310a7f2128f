"""Plain cuts with Clarabel as the master, for `portfolios.market_impact`."""

from typing import Any

import clarabel
import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from benchmarks.answer import TOLERANCE


def solve(model: Any, time_limit: float) -> float | None:
    variables = list(model.component_data_objects(pyo.Var))
    place, width = {id(v): j for j, v in enumerate(variables)}, len(variables)

    def read(expression: Any) -> tuple[Any, Any, float]:
        """Linear terms, the coefficients of squares, and a constant."""
        form, (linear, squares) = (
            generate_standard_repn(expression),
            np.zeros((2, width)),
        )
        linear[[place[id(v)] for v in form.linear_vars]] = form.linear_coefs
        squares[[place[id(v)] for v, _ in form.quadratic_vars]] = form.quadratic_coefs
        return linear, squares, form.constant

    eye = sparse.eye_array(width, format="csr")
    equal, below, cones = [], [], []
    for row in model.component_data_objects(pyo.Constraint, descend_into=False):
        linear, squares, constant = read(row.body)
        room = row.ub - constant
        if squares.any():
            used = np.flatnonzero(squares)
            roots = sparse.diags_array(-2 * squares[used] ** 0.5) @ eye[used]
            matrix = sparse.vstack([sparse.csr_array([linear, linear]), roots])
            cones.append((matrix, [room + 1, room - 1, *0 * used]))
        else:
            (equal if row.equality else below).append((linear, room))
    lower, upper = np.transpose([v.bounds for v in variables])
    parts = [*cones, *(_stacked(rows) for rows in (equal, below) if rows)]
    parts += [(-eye, -lower), (eye, upper)]
    matrix = sparse.vstack([part[0] for part in parts], format="csr")
    right = np.concatenate([part[1] for part in parts])
    kinds = [clarabel.SecondOrderConeT(len(cone[1])) for cone in cones]
    kinds.append(clarabel.ZeroConeT(len(equal)))

    gain, curvature, constant = read(model.gain.expr)
    hessian = sparse.csc_matrix(sparse.diags_array(-2 * curvature))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method = False, "qdldl"
    losses, limit = -model.returns, model.risk.limit
    tail, assets = len(losses) // 20, losses.shape[1]
    for cuts in range(1000):
        slack = clarabel.NonnegativeConeT(len(below) + 2 * width + cuts)
        problem = hessian, -gain, sparse.csc_matrix(matrix), right, [*kinds, slack]
        z = np.array(clarabel.DefaultSolver(*problem, settings).solve().x)
        cut = losses[np.argpartition(losses @ z[:assets], -tail)[-tail:]].mean(axis=0)
        if cut @ z[:assets] <= limit * (1 + TOLERANCE):
            return float(constant + gain @ z + curvature @ z**2)
        row = sparse.csr_array([np.pad(cut, (0, width - assets))])
        matrix, right = (
            sparse.vstack([matrix, row], format="csr"),
            np.append(right, limit),
        )
    return None


def _stacked(rows: list[tuple[Any, float]]) -> tuple[Any, list[float]]:
    return sparse.csr_array([row for row, _ in rows]), [room for _, room in rows]
