"""References, matrix constraints and the kernel library."""

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from models import close, long_only
from pyomo.core.base.matrix_constraint import MatrixConstraint

from pyomo_cvarcut import CVaRConstraint, InputError, solve

BOOK = long_only(60, 4)


def with_duals():
    m = BOOK.model()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("part", ["budget", "gain", "risk", "risk.cuts", "risk.guard"])
def test_a_reference_changes_nothing(part):
    m, plain = with_duals(), with_duals()
    solve(plain)
    solve(m)
    m.alias = pyo.Reference(m.find_component(part))
    assert solve(m).objective == close(BOOK.best())
    assert m.dual[m.budget] == close(plain.dual[plain.budget])
    assert m.risk.shadow_price() == close(plain.risk.shadow_price())


def test_matrix_constraint():
    m, x = with_duals(), range(4)
    m.rows = MatrixConstraint(
        [1.0, 1.0, 2.0],
        [2, 3, 0],
        [0, 2, 3],
        [None, 0.2],
        [0.3, None],
        [m.x[i] for i in x],
    )
    rows = [(-1, [0, 0, 1, 1], 0.3), (0.2, [2, 0, 0, 0], 9)]
    assert solve(m).objective == close(BOOK.optimum(rows=rows).objective)
    assert m.dual[m.rows[0]] > 0


def test_kernel_is_refused():
    block = pmo.block()
    block.x = pmo.variable_list(pmo.variable(lb=0, ub=1) for _ in range(4))
    block.gain = pmo.objective(sum(block.x), sense=pmo.maximize)
    for attempt in (solve, pyo.SolverFactory("cvarcut").solve):
        with pytest.raises(InputError, match=r"pyomo\.kernel"):
            attempt(block)
    for positions in (block.x, list(block.x), [2 * x for x in block.x]):
        with pytest.raises(InputError, match=r"pyomo\.kernel"):
            CVaRConstraint(
                positions=positions, profits=BOOK.profits, confidence=0.9, limit=1
            )
