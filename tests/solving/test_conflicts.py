"""Why a model is infeasible. SCIP judges each set, on rows written out in full."""

import copy
import gc
import pickle

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from models import attempt, cardinality, close, dot, long_only, need, state

import pyomo_cvarcut as cc
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._solve.conflict.trials import Trials

PATIENT = Tuning(min_conflict_seconds=60)
DOUBT = "may not be a smallest"


def can_hold(model, names):
    """Whether these constraints, bounds and limits can, without all others."""
    m = model.clone()
    for block in list(m.block_data_objects(active=True)):
        if hasattr(block, "cuts") and block.name not in names:
            block.deactivate()
    for row in m.component_data_objects(pyo.Constraint, descend_into=False):
        if row.name not in names:
            row.deactivate()
    for v in m.component_data_objects(pyo.Var, descend_into=False):
        if v.name not in names:
            v.domain = pyo.Integers if v.is_integer() else pyo.Reals
            v.bounds = None, None
    m.del_component(next(m.component_objects(pyo.Objective)))
    m.nothing = pyo.Var(bounds=(0, 0))
    m.goal = pyo.Objective(expr=m.nothing)
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    found = pyo.SolverFactory(need("scip_direct")).solve(m, load_solutions=False)
    assert found.solver.termination_condition in ("optimal", "infeasible")
    return found.solver.termination_condition == "optimal"


def conflict_of(m, **keywords):
    result = attempt(m, **{"_tuning": PATIENT} | keywords)
    assert result.status == "infeasible" and isinstance(result.conflict, tuple)
    assert all(m.find_component(part.name) is part for part in result.conflict)
    return {part.name for part in result.conflict}, result


def smallest_conflict(m, **keywords):
    before = state(m)
    names, result = conflict_of(m, **keywords)
    assert state(m) == before and DOUBT not in result.message
    assert not can_hold(m, names)
    assert all(can_hold(m, names - {name}) for name in names)
    return names, result


def with_floors(book):
    m = book.model()
    floors = {"tech": ([0, 1], 0.6), "energy": ([2, 3], 0.5), "banks": ([4], 0.0)}
    m.floor = pyo.Constraint(
        list(floors),
        rule=lambda m, s: sum(m.x[i] for i in floors[s][0]) >= floors[s][1],
    )
    return m


def out_of_reach(book, share=0.98):
    m = book.model()
    m.cap = share * book.least_risk()
    return m


@pytest.mark.parametrize("solver", ["appsi_highs", "glpk", "scip_direct"])
def test_floors_that_sum_to_more_than_the_budget(solver):
    names, result = conflict_of(with_floors(long_only()), solver=need(solver))
    either = {"floor[banks]", "x[4]"}
    assert names - either == {"budget", "floor[tech]", "floor[energy]", "x[5]"}
    assert "the constraints floor[tech], floor[energy]" in result.message
    assert result.least_risks == {}
    smallest_conflict(with_floors(long_only()), solver=solver)


def test_a_conflict_of_thousands_of_bounds_is_proved_in_the_usual_time():
    names, result = conflict_of(with_floors(long_only(20, 3000)), _tuning=Tuning())
    assert len(names) == 3 + 2996 and DOUBT not in result.message
    assert len(result.message) < 400 and "more" in result.message


def test_constraints_that_clash_by_themselves_come_before_bounds():
    m = with_floors(long_only())
    m.ceiling = pyo.Constraint(expr=m.x[0] + m.x[1] <= 0.5)
    assert smallest_conflict(m)[0] == {"floor[tech]", "ceiling"}


@pytest.mark.parametrize(
    ("domain", "bounds", "text"),
    [
        (pyo.Reals, (0.3, 0.2), "No number is within the bounds of x[2], (0.3, 0.2)."),
        (pyo.Integers, (0.2, 0.8), "No integer is within the bounds of x[2]"),
    ],
)
def test_bounds_that_leave_no_value(domain, bounds, text):
    m = long_only().model()
    m.x[2].domain, m.x[2].bounds = domain, bounds
    names, result = conflict_of(m)
    assert names == {"x[2]"} and text in result.message


def test_a_variable_fixed_outside_its_bounds():
    m = long_only().model()
    m.x[2].fix(2, skip_validation=True)
    assert conflict_of(m)[0] == {"x[2]"}


def test_fixed_variables_are_numbers_that_the_message_names():
    m = long_only().model()
    m.x[2].fix(0.5)
    m.small = pyo.Constraint(expr=m.x[2] <= 0.1)
    names, result = conflict_of(m)
    assert names == {"small"} and "with x[2] fixed" in result.message


@pytest.mark.parametrize("share", [0.999, 0.9, 0.1])
@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_limit_out_of_reach(share, method):
    book = long_only(100, 10)
    m = out_of_reach(book, share)
    m.loose = book.block(m, limit=10 * book.limit)
    m.idle = pyo.Constraint(expr=m.x[0] + m.x[1] <= 2)
    names, result = smallest_conflict(m, method=method)
    assert {"risk", "budget"} <= names and not {"loose", "idle"} & names
    assert result.least_risks == {"risk": close(book.least_risk())}
    assert "the limit of risk" in result.message
    m.cap = result.least_risks["risk"]
    solved = cc.solve(m)
    assert solved.conflict == () and solved.least_risks == {}


def test_limits_that_clash_only_with_each_other():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.budget = pyo.Constraint(expr=m.x[0] + m.x[1] == 1)
    losses = {"a": [[1, 0]], "loose": [[0.1, 0.1]], "b": [[0, 1]]}
    m.risk = cc.CVaRConstraint(
        list(losses),
        positions=m.x,
        losses={key: np.array(rows * 2) for key, rows in losses.items()},
        confidence=0.5,
        limit=0.4,
    )
    m.gain = pyo.Objective(expr=m.x[0])
    names, result = smallest_conflict(m)
    assert names == {"risk[a]", "risk[b]", "budget"}
    assert result.least_risks == {"risk[b]": close(0.6)}


def test_a_constraint_on_a_body():
    book = long_only()
    m = book.model(limit=None)
    m.small = pyo.Constraint(expr=m.risk.body <= 0.01 * book.limit)
    names, result = conflict_of(m)
    assert names == {"risk", "small", "budget"} and "body of risk" in result.message
    assert result.least_risks == {"risk": close(book.least_risk())}


@pytest.mark.parametrize("solver", ["appsi_highs", "scip_direct"])
def test_a_quadratic_constraint(solver):
    m = long_only().model()
    m.spread = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 0.2)
    m.wide = pyo.Constraint(expr=(m.x[0] - m.x[1]) ** 2 <= 4)
    m.x[5].setlb(0.4)
    names, _ = smallest_conflict(m, solver=need(solver))
    assert "spread" in names and not {"wide", "risk"} & names


@pytest.mark.parametrize("big_m", [1, 1e7, 1e16])
def test_too_few_names_for_their_largest_weights(big_m):
    m, _ = cardinality(long_only(50, 5), 5)
    m.cap, m.names = 10, m.names.body <= 2
    for i, x in m.x.items():
        x.setub(0.3)
        m.link[i] = x <= big_m * m.on[i]
    names, _ = conflict_of(m) if big_m > 1 else smallest_conflict(m)
    assert {"names", "budget"} <= names
    assert "risk" not in names or big_m > 1e15  # HiGHS refuses that one as written.
    assert sum(name.startswith("x[") for name in names) >= 4


def test_integers_need_fewer_members_than_their_relaxation():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(3, 9))
    m.half = pyo.Constraint(expr=2 * m.n == 1)
    m.size = pyo.Objective(expr=m.n)
    names, result = smallest_conflict(m)
    assert names == {"half"} and "Even by itself" in result.message


def test_a_term_that_two_parts_share():
    m = long_only().model()
    m.traded = pyo.Expression(expr=sum(abs(x - 0.5) for x in m.x.values()))
    m.size = pyo.Expression(expr=pyo.sqrt(sum(x**2 for x in m.x.values())))
    m.loose = pyo.Constraint(expr=m.traded + m.size <= 50)
    m.tight = pyo.Constraint(expr=m.traded + m.size <= 1.5)
    assert conflict_of(m)[0] == {"tight", "budget"}


def test_a_bound_that_makes_a_constraint_convex():
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(bounds=(2, 9)), pyo.Var(bounds=(0, None))
    m.y = pyo.Var(bounds=(-9, 9))
    m.cone = pyo.Constraint(expr=m.x**2 + m.y**2 <= m.t**2)
    m.small = pyo.Constraint(expr=m.t <= 1)
    m.size = pyo.Objective(expr=m.x)
    assert conflict_of(m)[0] == {"cone", "small", "x", "t"}


def test_a_bound_that_keeps_an_offset_positive():
    m = pyo.ConcreteModel()
    m.x, m.fee = pyo.Var(), pyo.Var(bounds=(0, None))
    m.risk = cc.CVaRConstraint(
        losses=[m.x, -m.x], confidence=0.5, limit=-1, offset=m.x**2 + m.fee
    )
    m.size = pyo.Objective(expr=m.x)
    assert conflict_of(m)[0] == {"risk", "fee"}


@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_the_domain_of_a_term_belongs_to_where_it_stands(place):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-2, -1))
    m.objective = pyo.Objective(expr=m.x**1.5 if place == "objective" else m.x)
    m.constraint = pyo.Constraint(expr=m.x**1.5 <= 9)
    if place == "objective":
        m.constraint.deactivate()
    assert conflict_of(m)[0] == {place, "x"}


def test_value_at_risk():
    book = long_only(30, 3)
    m = book.bare()
    keywords = {"positions": m.x, "profits": book.profits, "confidence": 0.9}
    m.risk = cc.VaRConstraint(**keywords, limit=m.cap)
    m.cap = -0.01
    names, result = conflict_of(m)
    assert "risk" in names
    m.cap = result.least_risks["risk"] + 1e-7
    assert attempt(m).status == "optimal"
    m.cap = result.least_risks["risk"] - 1e-4
    assert attempt(m).status == "infeasible"


def test_a_convex_limit_beside_value_at_risk():
    book = long_only(30, 3)
    m = out_of_reach(book)
    m.pml = cc.VaRConstraint(
        positions=m.x, profits=book.profits, confidence=0.9, limit=1
    )
    names, result = conflict_of(m)
    assert "pml" not in names
    assert result.least_risks == {"risk": close(book.least_risk())}


@pytest.mark.parametrize("is_ratio", [False, True])
def test_the_least_risk_is_one_that_integers_reach(is_ratio):
    book = long_only(50, 4)
    m, _ = cardinality(book, 4)
    m.cap, m.names = 1e-4, m.names.body <= 1
    if is_ratio:
        m.gain.expr = dot(book.gain, m.x) / (1 + m.x[0])
    least = min(oracle.tail_mean(-alone, {0.1: 1}) for alone in book.profits.T)
    assert attempt(m).least_risks == {"risk": close(least, 1e-4)}


def test_rows_written_by_hand():
    book = long_only(40, 4)
    m = book.by_hand()
    m.cap = 0.5 * book.least_risk()
    names, result = smallest_conflict(m)
    assert {"limit", "budget"} <= names and result.least_risks == {}


@pytest.mark.parametrize("seed", range(6))
def test_random_rules(seed):
    rng, book = np.random.default_rng(seed), long_only(40, 5, seed)
    m = cardinality(book, 5)[0] if seed % 3 == 1 else book.model()
    if seed % 3 == 1:
        m.names = m.names.body <= 2
    m.rules = pyo.ConstraintList()
    while attempt(m).status == "optimal":
        side = dot(rng.integers(0, 3, 5) + np.eye(5)[seed % 5], m.x)
        if seed % 3 == 2 and rng.random() < 0.5:
            m.rules.add(side**2 + m.x[0] ** 2 <= 0.8 * (side() ** 2 + m.x[0]() ** 2))
        else:
            m.rules.add(side <= 0.9 * side())
    smallest_conflict(m)


def test_without_time_the_set_is_larger_and_the_message_says_so():
    m = out_of_reach(long_only(100, 10), 0.9)
    hasty = Tuning(
        conflict_time_in_solves=0, min_conflict_seconds=0, max_conflict_seconds=0
    )
    names, result = conflict_of(m, _tuning=hasty)
    assert DOUBT in result.message and not can_hold(m, names)
    assert list(result.least_risks) == ["risk"]


def test_ctrl_c_leaves_the_verdict_and_the_set_so_far(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Trials, "_solved", interrupt)
    m = out_of_reach(long_only())
    names, result = conflict_of(m)
    assert DOUBT in result.message and not can_hold(m, names)


def test_a_result_outlives_its_model_and_pickles_without_it():
    result = attempt(with_floors(long_only()))  # Its rule cannot be pickled.
    gc.collect()
    names = tuple(part.name for part in result.conflict)
    assert "budget" in names
    error = pickle.loads(pickle.dumps(cc.SolveError(result)))
    assert error.result.conflict == copy.deepcopy(result).conflict == names


def test_through_the_solver_factory():
    m = out_of_reach(long_only(), 0.1)
    result = pyo.SolverFactory("cvarcut").solve(m).cvarcut
    assert [part.name for part in result.conflict] == ["risk", "budget"]


def test_a_bound_that_only_shows_the_sign_within_an_abs_is_no_member():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.moved = pyo.Constraint(expr=abs(m.x[0] - 3) + abs(m.x[1]) + abs(m.x[2] + 1) <= 1)
    result = attempt(m)
    assert {part.name for part in result.conflict} == {"moved", "x[0]"}
    assert "any fewer of them can" in result.message
