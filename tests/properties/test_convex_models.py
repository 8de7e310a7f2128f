"""Random models with convex terms, ratios and integers agree with CVXPY."""

from dataclasses import replace

import pytest
from convex_models import (
    PIECEWISE_LINEAR,
    PLACES,
    TERMS,
    ConvexInstance,
    ConvexRecipe,
    assert_agrees_with_cvxpy,
)
from hypothesis.errors import UnsatisfiedAssumption
from models import need

from pyomo_cvarcut import solve

# The oracle warns of the solves that it then gives up on.
pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "error::RuntimeWarning:pyomo_cvarcut.*"
)


def check(recipe, **options):
    try:
        return assert_agrees_with_cvxpy(recipe, **options)
    except UnsatisfiedAssumption:
        pytest.skip("CVXPY has no accurate answer")


@pytest.mark.parametrize("forced", ["as shipped", "finish"])
@pytest.mark.parametrize("name", TERMS)
def test_each_term(name, forced):
    number = list(TERMS).index(name)
    terms = ((name, PLACES[(number + (forced == "finish")) % len(PLACES)]),)
    check(ConvexRecipe(number, terms, forced=forced))


@pytest.mark.parametrize("number", range(18))
def test_drawn_models(number):
    check(ConvexRecipe.drawn(number))


@pytest.mark.parametrize("solver", ["glpk", "cbc", "scip_direct", "gurobi_direct"])
@pytest.mark.parametrize("risk", ["limit", "both", "ratio"])
def test_piecewise_linear_models_on_any_solver(risk, solver):
    terms = tuple(zip(PIECEWISE_LINEAR * 2, PLACES[1::2], strict=False))
    recipe = ConvexRecipe(1, terms, risk, integers="names")
    check(recipe, solver=need(solver))


@pytest.mark.parametrize("place", ["objective", "offset", "limit"])
def test_a_named_solver_gets_smooth_terms_as_they_are_written(place):
    recipe = ConvexRecipe(2, (("exp", place),), "both", integers="names")
    check(replace(recipe, shape=(20, 3)), solver=need("scip_direct"))


FOUND = {
    "units misled by a geometric mean": ConvexRecipe(
        181, (("root", "budget"), ("geometric mean", "limit")), "constraint", "names",
        1e8, 1e-6, "improver alone", (200, 3),
    ),
    "roots at 0 in a row with integers": ConvexRecipe(
        925, (("purchases", "objective"), ("root", "floor")), "objective", "lots",
        forced="solver on cuts", shape=(200, 4),
    ),
    "an unbounded master with cones": ConvexRecipe(
        526, (("squares", "limit"),), "both", shape=(20, 8)
    ),
    "a variance whose centre lies far off": ConvexRecipe(
        202684, (("geometric mean", "budget"), ("variance", "budget")), "limit", "none",
        1e8, 1e7, "newton steps", (200, 6),
    ),
    "a square in large units that a binary switches off": ConvexRecipe(
        200082, (("2-norm", "floor"), ("squares", "constraint")), "objective", "names",
        1e8, 1e-6, "finish", (20, 3),
    ),
    "a first ratio that is a million times the best": ConvexRecipe(
        716980, (("power", "objective"), ("reciprocal", "offset")), "inverse", "none",
        1e4, 1.0, "finish by cones", (20, 7),
    ),
    "a ratio with roots of which half are at 0": ConvexRecipe(
        306181, (("cube", "offset"), ("root", "objective"), ("squares", "offset")),
        "ratio", "lots", 1e4, 1.0, "short tree", (200, 4),
    ),
    "a steep tangent with huge duals": ConvexRecipe(
        405780, (("squared turnover", "objective"), ("root", "constraint")), "inverse",
        "lots", 1e-3, shape=(20, 3),
    ),
}  # fmt: skip


@pytest.mark.parametrize("recipe", FOUND.values(), ids=FOUND)
def test_models_that_once_failed(recipe):
    check(recipe)


def test_large_powers_do_not_hide_a_shortfall():
    """CVXPY fails on this one, so the bound from the duals is the oracle."""
    terms = (("log", "budget"), ("power", "constraint"), ("cube", "floor"))
    recipe = ConvexRecipe(322789, terms, size=1e8, unit=1e7, shape=(200, 4))
    assert solve(ConvexInstance(recipe).model, verify=True).certificate.gap < 1e-4
