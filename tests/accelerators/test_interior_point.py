"""The interior-point method alone, against its equations and a plain solver."""

from dataclasses import replace

import numpy as np
import pytest
from books import book_on, scaled_problem
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.models.scenarios import one_factor_losses
from pyomo_cvarcut._algorithms.interior.drawdown_sum import DrawdownSum
from pyomo_cvarcut._algorithms.interior.hinge_sum import HingeSum, gram
from pyomo_cvarcut._algorithms.interior.method import Path
from pyomo_cvarcut._algorithms.interior.newton import NewtonSystem
from pyomo_cvarcut._algorithms.interior.schur import SchurComplement
from pyomo_cvarcut._algorithms.interior.starts import cold_start, warm_start
from pyomo_cvarcut._algorithms.interior.system import System
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._backends.cost_model import Budget
from pyomo_cvarcut._problem.convex_terms import ConvexTerms
from pyomo_cvarcut._problem.status import Clock

#: Six positions, six columns that only rows hold, and a threshold for each of two sums.
WIDTH, COUNT = 14, 30
TUNINGS = {
    "dense": Tuning(),
    "eliminated": Tuning(min_eliminated_unknowns=1),
    "by Cholesky, with correctors": Tuning(min_cholesky_unknowns=1, corrector_share=10),
}


def draw(seed, kind="dense", is_quadratic=False):
    """A program with rows of every kind, and two sums that leave it an interior."""
    rng = np.random.default_rng(seed)
    matrix = np.zeros((9, WIDTH))
    matrix[:3, :6] = rng.normal(size=(3, 6))
    matrix[3:, :12] = np.hstack([np.eye(6), rng.uniform(0.5, 2, 6) * np.eye(6)])
    root = rng.normal(size=(WIDTH, 12)).T * (np.arange(WIDTH) < 12)
    program = replace(
        scaled_problem(book_on(one_factor_losses(20, WIDTH)).model()).program,
        cost=np.append(rng.normal(size=12), [0, 0]),
        hessian=sparse.csr_array(root.T @ root / 10) if is_quadratic else None,
        matrix=sparse.csr_array(matrix),
        row_lower=np.array([0, -np.inf, -1, 0, 0, 0, -0.5, -0.5, -np.inf]),
        row_upper=np.array([0, 1, 1, 0, 0, 0, 0.5, np.inf, 0.5]),
        lower=np.append(np.full(12, -2.0), [-np.inf] * 2),
        upper=np.append(np.full(12, 2.0), [np.inf] * 2),
    )
    sums = []
    for threshold in 12, 13:
        losses = rng.normal(size=(COUNT, 6)) * (rng.random((COUNT, 6)) < 0.7)
        each = HingeSum(
            columns=np.arange(6),
            matrix=sparse.csr_array(losses) if kind == "sparse" else losses,
            thresholds=np.full(COUNT, threshold),
            slopes=np.ones(COUNT),
            constants=rng.normal(0, 0.1, COUNT),
            weights=np.full(COUNT, 5 / COUNT),
            linear=np.eye(WIDTH)[threshold],
            upper=1.5,
            names=np.arange(COUNT),
        )
        if kind == "drawdown" and threshold == 13:
            changes = {
                "thresholds": np.array([13]),
                "constants": np.append(each.constants, np.zeros(COUNT)),
                "weights": np.append(np.zeros(COUNT), each.weights),
                "names": np.arange(2 * COUNT),
                "is_linked": np.arange(COUNT) % 10 > 0,
            }
            each = DrawdownSum(**vars(each) | changes)
        sums.append(each)
    return program, sums


def follow(system, point, tuning, accuracy):
    path = Path(system, SchurComplement(system, tuning), point, tuning)
    path.advance(accuracy, np.inf, Budget(np.inf, Clock()))
    return path


def solve(program, sums, tuning=TUNINGS["dense"]):
    system = System(program, sums, tuning.elastic_price)
    path = follow(system, cold_start(system, np.zeros(WIDTH)), tuning, 1e-10)
    return system.solution(path.point) if path.error < 1e-8 else None


def by_simplex(program, sums, cost):
    """With a variable for every hinge. Gives the optimum, and the duals of the sums."""
    counts = [len(each.weights) for each in sums]
    own = np.pad(program.matrix.toarray(), [(0, 0), (0, sum(counts))])
    rows, sides, first = [], [], WIDTH
    for each, count in zip(sums, counts, strict=True):
        block = np.zeros((1 + count, own.shape[1]))
        block[:, :WIDTH] = np.vstack(
            [each.linear, np.transpose([*map(each.pieces, np.eye(WIDTH))])]
        )
        block[0, first : first + count] = each.weights
        block[1:, first : first + count] = -np.transpose(
            [*map(each.covers, np.eye(count))]
        )
        rows, sides = [*rows, block], [*sides, [each.upper], -each.constants]
        first += count
    sides = np.concatenate([*sides, program.row_upper, -program.row_lower]).clip(
        None, 1e6
    )
    bounds = [*zip(program.lower, program.upper, strict=True)] + [(0, None)] * sum(
        counts
    )
    found = linprog(
        np.pad(cost, (0, sum(counts))),
        np.vstack([*rows, own, -own]),
        sides,
        bounds=bounds,
    )
    duals, height = found.ineqlin.marginals, len(own)
    return (
        found.fun,
        -duals[[0, 1 + counts[0]]],
        duals[-2 * height : -height] - duals[-height:],
    )


@pytest.mark.parametrize("tuning", TUNINGS.values(), ids=TUNINGS)
@pytest.mark.parametrize("is_quadratic", [False, True])
@pytest.mark.parametrize("kind", ["dense", "sparse", "drawdown"])
def test_a_full_step_solves_the_newton_equations(kind, is_quadratic, tuning):
    """The residuals are linear, so it makes them zero."""
    rng = np.random.default_rng(1)
    system = System(*draw(0, kind, is_quadratic), elastic_price=10.0)
    point = cold_start(system, rng.normal(size=WIDTH))
    point = point._replace(duals=point.duals * rng.lognormal(size=len(point.duals)))
    residuals, r_comp = system.residuals(point), rng.normal(size=len(point.duals))
    newton = NewtonSystem(system, SchurComplement(system, tuning), point, residuals)
    step = newton.step(r_comp)
    assert min(abs(each).max() for each in residuals) > 1e-3
    for each in system.residuals(point._make(map(np.add, point, step))):
        np.testing.assert_allclose(each, 0, atol=1e-7)
    change = point.duals * step.slacks + point.slacks * step.duals
    np.testing.assert_allclose(change, r_comp, atol=1e-8)


@pytest.mark.parametrize("tuning", TUNINGS.values(), ids=TUNINGS)
@pytest.mark.parametrize("kind", ["dense", "sparse", "drawdown"])
@pytest.mark.parametrize("seed", range(4))
def test_optimum_and_duals_are_those_of_the_simplex_method(seed, kind, tuning):
    program, sums = draw(seed, kind)
    found = solve(program, sums, tuning)
    best, prices, row_duals = by_simplex(program, sums, program.cost)
    assert program.objective(found.y) == pytest.approx(best, rel=1e-7)
    assert found.prices == pytest.approx(prices, abs=1e-5) and prices.max() > 0
    assert found.row_duals == pytest.approx(row_duals, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_quadratic_ends_where_its_tangent_is_least(seed):
    program, sums = draw(seed, is_quadratic=True)
    y = solve(program, sums).y
    slope = program.gradient(y)
    assert slope @ y == pytest.approx(by_simplex(program, sums, slope)[0], abs=1e-6)


@pytest.mark.parametrize("tuning", TUNINGS.values(), ids=TUNINGS)
@pytest.mark.parametrize("seed", range(4))
def test_squares_in_rows_end_where_their_tangents_are_least(seed, tuning):
    """One row has squares of dense and of sparse columns, and one has a single one."""
    program, sums = draw(seed)
    factors = np.vstack(
        [np.eye(WIDTH)[[0, 7, 9]], np.arange(WIDTH) < 6, np.eye(WIDTH)[8]]
    )
    squares = ConvexTerms.squares(
        sparse.csr_array(factors), np.full(5, 0.1), np.array([1] * 4 + [8])
    )
    program = replace(program, terms=squares)
    found = solve(program, sums, tuning)
    curved = squares.by_owner(squares.values(found.y), 9)[:9]
    assert (program.matrix @ found.y + curved <= program.row_upper + 1e-8).all()
    assert found.row_duals[[1, 8]].min() < -1e-3
    tangents = program.linearised(squares.ratios(found.y))
    best = by_simplex(tangents, sums, program.cost)[0]
    assert program.objective(found.y) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_an_iterate_goes_on_with_hinges_that_it_did_not_have(seed):
    (program, sums), tuning = draw(seed), TUNINGS["dense"]
    by_hinge = "matrix", "thresholds", "slopes", "constants", "weights", "names"
    fewer = [replace(s, **{n: getattr(s, n)[2:] for n in by_hinge}) for s in sums]
    system = System(program, fewer, tuning.elastic_price)
    rough = follow(system, cold_start(system, np.zeros(WIDTH)), tuning, 1e-2).point
    full = system.with_sums(sums)
    carried = warm_start(full, np.zeros(WIDTH), system, rough)
    assert carried.y.tolist() == rough.y.tolist()
    assert set(rough.duals) < set(carried.duals) and carried.duals.min() > 0
    found = full.solution(follow(full, carried, tuning, 1e-10).point)
    best = by_simplex(program, sums, program.cost)[0]
    assert program.objective(found.y) == pytest.approx(best, rel=1e-7)


def test_a_sum_that_is_out_of_reach_is_exceeded_at_the_elastic_price():
    program, (first, second) = draw(0)
    found = solve(
        program, [replace(first, upper=-5.0), second], Tuning(elastic_price=50)
    )
    assert found.prices[0] == pytest.approx(50)


def test_an_unbounded_program_has_no_answer():
    program, sums = draw(0)
    program.cost[10], program.upper[10] = -1, np.inf
    assert solve(program, sums) is None


@pytest.mark.parametrize("shape", [(5, 3), (3000, 200)], ids=["one block", "several"])
def test_the_gram_matrix(shape):
    rng = np.random.default_rng(0)
    matrix, weights = rng.normal(size=shape), rng.random(shape[0])
    for stored in matrix, sparse.csr_array(matrix):
        np.testing.assert_allclose(
            gram(stored, weights), matrix.T * weights @ matrix, atol=1e-9
        )
