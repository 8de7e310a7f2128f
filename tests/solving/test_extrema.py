"""``maximum`` and ``minimum``, and the other ways in which Pyomo spells them."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from models import close, need
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_cvarcut import CVaRConstraint, InputError, cvar, maximum, minimum, solve

#: Each is ``max(a, b)``.
SPELLINGS = {
    "maximum": maximum,
    "minimum": lambda a, b: -minimum(-a, -b),
    "nested": lambda a, b: maximum(a, maximum(b, a - 1)),
    "if": lambda a, b: pyo.Expr_if(a >= b, a, b),
    "if less": lambda a, b: pyo.Expr_if(2 * a < 2 * b, b, a),
    "if positive": lambda a, b: b + pyo.Expr_if(a - b > 0, a - b, 0),
    "MaxExpression": lambda a, b: MaxExpression((a, b)),
    "MinExpression": lambda a, b: -MinExpression((-a, -b)),
}


def valley(larger):
    """Its least value is 2, at 1."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-5, 5))
    m.goal = pyo.Objective(expr=larger(2 * m.x, 3 - m.x))
    return m


@pytest.mark.parametrize("solver", [None, "glpk", "scip_direct"])
@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling(name, solver):
    m = valley(SPELLINGS[name])
    options = {"solver": need(solver)} if solver else {}
    assert solve(m, **options).objective == close(2) == m.goal()
    assert m.x.value == close(1)


def test_values_of_numbers_terms_and_arrays():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=lambda m, i: i - 1)
    m.floor = pyo.Param(initialize=0.5, mutable=True)
    assert maximum(1, 3, 2) == 3 and minimum(1, 3) == 1
    assert pyo.value(maximum(m.x[0], m.floor, -2)) == 0.5
    assert [e() for e in maximum(np.array(m.x), 0)] == [0, 0, 1]
    assert [e() for e in minimum(np.array(m.x), np.array([0, -3, 0]))] == [-1, -3, 0]


def test_a_copy_has_its_own_variables():
    m = valley(maximum)
    for other in (m.clone(), pickle.loads(pickle.dumps(m))):
        assert solve(other).objective == close(2)
    assert m.x.value is None


def test_a_maximum_cannot_be_maximised():
    m = valley(maximum)
    m.goal.sense = pyo.maximize
    with pytest.raises(InputError, match=r"max\(2\*x, 3 - x\) is on the wrong side"):
        solve(m)


def test_a_choice_with_a_jump_is_refused():
    m = valley(lambda a, b: pyo.Expr_if(a >= b, a + 1, b))
    with pytest.raises(InputError, match=r"Expr_if.*Piecewise"):
        solve(m)


def test_a_cvar_by_its_definition():
    losses = np.random.default_rng(0).normal(size=(50, 2))
    m = pyo.ConcreteModel()
    m.x, m.v = pyo.Var(range(2), bounds=(0, 1)), pyo.Var()
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.goal = pyo.Objective(expr=m.v + sum(maximum(losses @ np.array(m.x) - m.v, 0)) / 5)
    least = solve(m).objective
    assert least == close(cvar(losses @ [m.x[0](), m.x[1]()], confidence=0.9))
    m.risk = CVaRConstraint(positions=m.x, losses=losses, confidence=0.9)
    m.goal.set_value(m.risk.body)
    assert solve(m).objective == close(least)


def test_the_larger_of_two_risks():
    losses = np.array([[1.0, 0.0], [0.0, 3.0]])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.risk = CVaRConstraint(
        range(2), positions=m.x, losses=lambda m, i: losses[[i, i]], confidence=0.5
    )
    m.goal = pyo.Objective(expr=maximum(m.risk[0].body, m.risk[1].body))
    assert solve(m, verify=True).objective == close(0.75)


def test_a_ratio_plus_a_constant():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.goal = pyo.Objective(expr=5 + m.x / maximum(2, m.x**2 / 2), sense=pyo.maximize)
    found = solve(m, verify=True)
    assert found.objective == close(6) == found.bound
