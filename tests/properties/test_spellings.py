"""Hand-written forms are found, and have the answers that appsi_highs gives."""

import pytest
from hypothesis.errors import UnsatisfiedAssumption
from models import need
from spellings import CHOICES, NEAR_MISSES, Spelling, assert_agrees_with_appsi_highs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:pyomo_cvarcut.*")

#: The rest of such a model may still hold a form.
PARTLY_FORMS = "threshold left out of one hinge", "random edits"


def check(spelling, **options):
    try:
        result = assert_agrees_with_appsi_highs(spelling, **options)
    except UnsatisfiedAssumption:
        pytest.skip("appsi_highs has no answer")
    if result.status == "optimal" and spelling.miss not in PARTLY_FORMS:
        count = 0 if spelling.miss else spelling.forms
        assert result.message.count("solved as a limit") == count


@pytest.mark.parametrize(
    ("name", "choice"), [(name, each) for name in CHOICES for each in CHOICES[name][1:]]
)
def test_each_departure_from_the_textbook(name, choice):
    check(Spelling(len(str(choice)), **{name: choice}))


@pytest.mark.parametrize("miss", NEAR_MISSES)
@pytest.mark.parametrize("seed", [0, 1])
def test_near_misses_are_solved_as_written(miss, seed):
    check(Spelling(seed, miss=miss))


@pytest.mark.parametrize("number", range(20))
def test_drawn_spellings(number):
    check(Spelling.drawn(number))


def test_a_far_bound_does_not_loosen_a_near_one():
    choices = {"total": "positive", "place": "constraint", "rules": "short sales"}
    check(Spelling(20108, losses="far", forms=3, size=0.01, **choices))


def test_a_far_cap_does_not_loosen_a_variables_floor():
    parts = "losses", "far", "inside the hinge", "far cap", "reported", "above"
    rest = {"rules": "names", "shape": (150, 8), "miss": "two hinges"}
    check(Spelling(30306, *parts, forms=3, **rest))


@pytest.mark.parametrize("solver", ["glpk", "cbc", "gurobi_direct"])
def test_other_solvers(solver):
    spelling = Spelling(
        3, "profits", "bounded", "random", total="defined", place="both"
    )
    check(spelling, accuracy=1e-5, solver=need(solver))
