"""Random models with a function of the loss agree with CVXPY."""

import pytest
from function_models import (
    CHOICES,
    FUNCTIONS,
    ORDERS,
    FunctionRecipe,
    assert_function_agrees,
)
from hypothesis.errors import UnsatisfiedAssumption
from models import need

# The oracle warns of the solves that it then gives up on.
pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "error::RuntimeWarning:pyomo_cvarcut.*"
)


def check(recipe, **options):
    try:
        return assert_function_agrees(recipe, **options)
    except UnsatisfiedAssumption:
        pytest.skip("CVXPY has no accurate answer")


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("measure, place", [("mean", "objective"), ("cvar", "limit")])
def test_each_function(name, measure, place):
    check(FunctionRecipe(len(name), name, measure, place=place))


@pytest.mark.parametrize("name", ["shortfall", "growth"])
@pytest.mark.parametrize("source", dict.fromkeys(CHOICES["source"].split()))
def test_each_source(source, name):
    check(FunctionRecipe(1, name, source=source, probabilities="zeros", offset="cost"))


@pytest.mark.parametrize("name", ["abs", "semivariance"])
@pytest.mark.parametrize("solver", ["glpk", "scip_direct"])
def test_a_named_solver(solver, name):
    check(FunctionRecipe(2, name, shape=(20, 3)), solver=need(solver))


@pytest.mark.parametrize("name", ORDERS)
@pytest.mark.parametrize("measure", ["mean", "mix"])
def test_each_root(name, measure):
    check(FunctionRecipe(3, name, measure, offset="variable", has_root=True))


@pytest.mark.parametrize("number", range(30))
def test_drawn_models(number):
    check(FunctionRecipe.drawn(number))


FOUND = {
    "a ratio's duals go with the denominator that was claimed": FunctionRecipe(
        2161, "square", "mix", "array", "random", "variable", "ratio", "short",
        size=1e8, shape=(600, 25), has_root=True,
    ),
    "losses of 0 show no steep function": FunctionRecipe(
        2527, "exponential", "cvar", "convex", "random", bounds="short",
        has_cvar=True, size=1e4, shape=(3, 4),
    ),
    "a flat cut among proximal steps": FunctionRecipe(
        2128, "square", "cvar", offset="number", place="slack", bounds="short",
        unit=1e7, forced="finish", shape=(600, 25),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", FOUND)
def test_found_by_search(name):
    check(FOUND[name])
