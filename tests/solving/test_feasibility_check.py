"""No point is called optimal or feasible unless the user's whole model accepts it."""

import itertools
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
import pytest
from models import (
    assign,
    attempt,
    cardinality,
    close,
    long_only,
    need,
    values,
    worst_breach,
)
from pyomo.contrib import appsi

from pyomo_cvarcut import InputError, frontier, solve
from pyomo_cvarcut._blocks.block_arrays import BlockArrays

BOOK = long_only(100, 4)
BOOK.limit *= 1.15
_, TWO_NAMES = cardinality(BOOK, 2)

LINKS = {
    "direct": lambda m, i, big: m.x[i] <= big * m.on[i],
    "divided": lambda m, i, big: m.x[i] / big <= m.on[i],
    "at least": lambda m, i, big: big * m.on[i] - m.x[i] >= 0,
    "off": lambda m, i, big: m.x[i] <= big * (1 - m.off[i]),
    "unbounded": lambda m, i, big: m.size[i] <= big * m.on[i],
    "unbounded off": lambda m, i, big: m.size[i] <= big * (1 - m.off[i]),
}


def two_names(link, big):
    m, names = BOOK.model(), range(BOOK.width)
    m.on, m.off = (pyo.Var(names, domain=pyo.Binary) for _ in "ab")
    m.size = pyo.Var(names)
    m.sized = pyo.Constraint(names, rule=lambda m, i: m.size[i] >= m.x[i])
    m.link = pyo.Constraint(names, rule=lambda m, i: LINKS[link](m, i, big))
    switches = (1 - m.off[i] if "off" in link else m.on[i] for i in names)
    m.few = pyo.Constraint(expr=sum(switches) <= 2)
    return m


def assert_holds_two_names(m, result):
    assert result.objective == close(TWO_NAMES.objective, 2e-4)
    assert result.objective == close(m.gain(), 1e-12)
    assert (values(m.x) > 1e-6).sum() <= 2
    assert worst_breach(m) <= 1e-6


def test_the_switches_bind():
    assert TWO_NAMES.objective < 0.999 * BOOK.best()


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("big", [1e6, 1e7, 1e9, 1e15])
@pytest.mark.parametrize("link", LINKS)
def test_big_m(link, big, method):
    m = two_names(link, big)
    assert_holds_two_names(m, solve(m, method=method, verify=True))


@pytest.mark.parametrize("solver", ["gurobi_direct", "scip_direct", "glpk", "cbc"])
@pytest.mark.parametrize(
    "link, big", [("direct", 1e9), ("unbounded", 1e6), ("unbounded off", 1e9)]
)
def test_big_m_on_other_solvers(link, big, solver):
    m = two_names(link, big)
    assert_holds_two_names(m, solve(m, solver=need(solver)))


def test_big_m_under_a_loose_integer_tolerance():
    m, options = two_names("unbounded", 1e3), {"mip_feasibility_tolerance": 1e-2}
    assert_holds_two_names(m, solve(m, method="paper", solver_options=options))


def test_big_m_along_a_frontier():
    m = two_names("unbounded", 1e9)
    found = frontier(m, m.risk, limits=[BOOK.limit], progress=False)
    assert found.table["objective"][0] == close(TWO_NAMES.objective, 2e-4)


def test_big_m_in_every_early_end():
    for rounds in range(1, solve(two_names("unbounded", 1e9)).iterations):
        m = two_names("unbounded", 1e9)
        result = attempt(m, max_iterations=rounds)
        assert result.bound >= TWO_NAMES.objective * (1 - 1e-6)
        assert result.variables == "unchanged" or worst_breach(m) <= 1e-6


@pytest.mark.parametrize("seed", range(30))
def test_shrinking_m_keeps_every_whole_point(seed):
    """With two integers in a row, of either sign and beyond 0 and 1."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(2, 3)) * [1, 10 ** rng.integers(0, 4), 1e3]
    rows[:, 1:], gain = np.round(rows[:, 1:]), rng.normal(size=3)
    caps = rows @ [0.5, *rng.integers(-1, 3, 2)] + rng.random(2)
    m = pyo.ConcreteModel()
    m.x, m.k = (
        pyo.Var(bounds=(0, 1)),
        pyo.Var([0, 1], bounds=(-1, 2), domain=pyo.Integers),
    )
    z = [m.x, *m.k.values()]
    m.rows = pyo.ConstraintList()
    m.rows.add(rows[0] @ z <= caps[0])
    m.rows.add(-rows[1] @ z >= -caps[1])
    m.gain = pyo.Objective(expr=gain @ z, sense=pyo.maximize)
    best = -np.inf
    for whole in itertools.product(range(-1, 3), repeat=2):
        for x in [0, 1, *((caps - rows[:, 1:] @ whole) / rows[:, 0])]:
            if 0 <= x <= 1 and (rows @ [x, *whole] <= caps + 1e-9).all():
                best = max(best, gain @ [x, *whole])
    assert solve(m).objective == pytest.approx(best, rel=2e-4, abs=1e-6)


def careless(hide):
    """A solver that hides part of the master from HiGHS, and then says optimal."""

    class Careless(appsi.solvers.Highs):
        def solve(self, model, timer=None):
            hide(model)
            return super().solve(model, timer)

    return Careless()


def relax_integers(model):
    for variable in model.component_data_objects(pyo.Var):
        variable.domain = pyo.Reals


def test_a_solver_that_ignores_integrality():
    m, _ = cardinality(BOOK, 2)
    result = attempt(m, solver=careless(relax_integers))
    assert result.status == "error" and "ignores integrality" in result.message
    assert result.variables == "unchanged" or worst_breach(m) <= 1e-6


@pytest.mark.parametrize(
    "hide, culprit",
    [
        (lambda master: master.rows[2].deactivate(), "breaks small"),
        (lambda master: master.columns.setub(None), "breaks the bounds of x[0]"),
    ],
)
def test_a_solver_that_ignores_a_row_or_bound(hide, culprit):
    m = BOOK.model()
    m.small = pyo.Constraint(expr=m.x[3] <= 0.01)
    m.x[0].setub(0.001)
    m.gain.set_value(m.gain.expr + m.x[0] + 2 * m.x[3])
    result = attempt(m, solver=careless(hide))
    assert result.status == "error" and culprit in result.message
    assert result.variables == "unchanged"


@pytest.mark.parametrize("kind", ["nonlinear", "sos1", "sos2"])
def test_a_solver_that_ignores_what_is_not_linear(kind):
    def hide(master):
        for name in ("nonlinear", "sos0"):
            master.del_component(name)

    m = BOOK.model()
    if kind == "nonlinear":
        m.odd = pyo.Constraint(expr=sum(x**4 for x in m.x.values()) == 0.0157)
    else:
        m.odd = pyo.SOSConstraint(var=m.x, sos=int(kind[-1]))
    with patch("pyomo_cvarcut._solve.pyomo_solvers.solvers.Solver.is_highs", False):
        result = attempt(m, solver=careless(hide))
    assert result.status == "error" and "breaks odd" in result.message


@pytest.mark.parametrize("solver", ["scip_direct", "gurobi_direct"])
@pytest.mark.parametrize("against", ["number", "variable"])
@pytest.mark.parametrize("unit", [1e-7, 1.0])
def test_a_small_quadratic_cap_holds_relatively(unit, against, solver):
    m = BOOK.model()
    m.most = pyo.Var(bounds=(0, 0.27 * unit))
    cap = m.most if against == "variable" else 0.27 * unit
    m.spread = pyo.Constraint(expr=unit * sum(x**2 for x in m.x.values()) <= cap)
    solve(m, solver=need(solver))
    assert (values(m.x) ** 2).sum() == close(0.27, 2e-5)


def test_early_end_of_a_nonlinear_model_keeps_to_its_constraints():
    m = BOOK.model()
    m.spread = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 0.3)
    assign(m.x, [1, 0, 0, 0])
    result = attempt(m, solver=need("scip_direct"), max_iterations=1)
    assert result.variables == "unchanged" or worst_breach(m) <= 1e-6


@pytest.mark.parametrize("domain, value", [(pyo.Reals, 2), (pyo.Binary, 0.5)])
def test_a_variable_fixed_outside_its_bounds_or_domain(domain, value):
    m = BOOK.model()
    m.fee, m.unused = (pyo.Var(bounds=(0, 1), domain=domain) for _ in "ab")
    m.unused.fix(value, skip_validation=True)
    assert solve(m).objective == close(BOOK.best())
    m.fee.fix(value, skip_validation=True)
    m.gain.set_value(m.gain.expr - m.fee)
    result = attempt(m)
    assert result.status == "infeasible" and "fee is fixed at" in result.message


def test_a_variable_without_effect_ends_within_its_bounds():
    m = BOOK.model()
    m.idle, m.rate = pyo.Var(bounds=(0, 1)), pyo.Param(initialize=0, mutable=True)
    m.idle.set_value(7, skip_validation=True)
    m.gain.set_value(m.gain.expr + m.rate * m.idle)
    solve(m)
    assert worst_breach(m) <= 1e-9


@pytest.mark.parametrize("verify", [False, True])
def test_a_solver_that_stops_short_is_overruled(verify):
    book = long_only()
    options = {"dual_feasibility_tolerance": 0.5, "presolve": "off"}
    result = solve(m := book.model(), solver_options=options, verify=verify)
    assert result.objective == close(book.best()) == result.bound
    assert book.is_feasible(m)


def chain(size, coupling):
    """Convex if the coupling is at most 2, though never diagonally dominant."""
    m = BOOK.model()
    m.z = pyo.Var(range(size), bounds=(0, 1))
    z = m.z
    bends = sum((z[i - 1] - 2 * z[i] + z[i + 1]) ** 2 for i in range(1, size - 1))
    corner = z[0] ** 2 + z[size - 1] ** 2 + coupling * z[0] * z[size - 1]
    m.gain.set_value(m.gain.expr - bends - corner)
    return m


@pytest.mark.parametrize("size", [5, 4000])
def test_convexity_is_tested_at_any_size(size):
    assert attempt(chain(size, -2), max_iterations=0).status == "iteration_limit"
    with pytest.raises(InputError, match="quadratic that is not convex"):
        solve(chain(size, -2.1))


def test_a_steep_convex_term_does_not_hide_a_shallow_saddle():
    m = BOOK.model()
    m.gain.set_value(m.gain.expr - 1e8 * m.x[0] ** 2 + 0.01 * m.x[1] * m.x[2])
    with pytest.raises(InputError, match="quadratic that is not convex"):
        solve(m)


def test_a_limit_on_the_edge_of_reach_with_a_row_per_scenario():
    """HiGHS calls this master neither feasible nor infeasible."""
    m = BOOK.model(limit=BOOK.least_risk() * (1 - 5e-7))
    limit_of = BlockArrays.limit
    with patch.object(
        BlockArrays, "limit", lambda *given: replace(limit_of(*given), explicit=True)
    ):
        assert solve(m).status == "optimal" and BOOK.is_feasible(m)


def test_frontier_eases_a_limit_as_solve_does():
    limit = BOOK.least_risk() * (1 - 5e-7)
    m = BOOK.model(limit=limit)
    table = frontier(m, m.risk, limits=[limit, 0.9 * limit], progress=False).table
    assert table["status"].tolist() == ["optimal", "infeasible"]
    assert table["objective"][0] == close(solve(m).objective, 1e-3)


@pytest.mark.parametrize(
    "domain, value, is_inside",
    [
        (pyo.RangeSet(0, 10, 2), 3, False),
        (pyo.RangeSet(0, 10, 2), 4 + 1e-9, True),
        (pyo.RangeSet(0, 1, 0.25), 0.3, False),
        (pyo.RangeSet(0, 1, 0.25), 0.75, True),
        (pyo.RangeSet(0, 1e-9, 0), 2e-9, False),
        (pyo.UnitInterval, 3, False),
    ],
)
@pytest.mark.parametrize("place", ["deactivated block", "side of a row", "outer block"])
def test_a_fixed_variable_is_checked_wherever_it_is(domain, value, is_inside, place):
    book, outer = long_only(40, 3), pyo.ConcreteModel()
    m = outer.inner = book.model()
    home = m.data = pyo.Block()
    if place == "outer block":
        home = outer
    home.k = pyo.Var(domain=domain)
    home.k.fix(value, skip_validation=True)
    m.data.deactivate()
    is_side = place == "side of a row"
    m.use = pyo.Constraint(
        expr=(-1, m.x[0], home.k + 1) if is_side else m.x[0] <= home.k + 1
    )
    result = attempt(m)
    assert result.status == ("optimal" if is_inside else "infeasible")
    assert is_inside or "k is fixed at" in result.message
