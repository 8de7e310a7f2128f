"""Cases of the long search that once failed, by their numbers."""

import pytest
from long_search import SORTS, check, sort_of
from models import need

FOUND = {
    661: "a broken limit on scenarios without losses",
    909: "inexact duals for a limit's own variable",
    1177: "one cost far above the others",
    3612: "an optimum that Gurobi loses without its dual reductions",
    7573: "Newton steps that circle within rounding of the bound",
    8214: "eight digits against a limit of zero",
    8614: "eight digits against a benchmark",
    9785: "a mean with probabilities that the solver drops",
    10404: "Newton steps that creep",
    24375: "a cut whose slope is nothing beside its constant",
    24537: "a master that Clarabel solves only with other regularisation",
    27814: "a high price on a cut with a tiny coefficient",
    28503: "an interior point's duals that only nearly make a cut",
    35288: "the rounding of a large cost on a free position",
    40513: "prices below SCIP's own tolerance",
    47681: "an inexact dual beside far larger costs",
    49058: "a master that seems unbounded within its box",
    59214: "eight digits of a dual beside a large cost",
    62213: "a quadratic in units on which SCIP never ends",
    63405: "a limit's own variable at the solver's noise",
    65214: "an infeasible master on which CBC crashes",
    77412: "units that only a quadratic constraint shows",
    79214: "prices below CBC's own tolerance",
    83490: "a limit's own variable within rounding, on the temporary box",
}


@pytest.mark.parametrize("number", FOUND, ids=FOUND.values())
def test_the_case_agrees_with_the_oracle(number):
    if sort_of(number) in ("cbc", "scip_direct", "gurobi_direct"):
        need(sort_of(number))
    check(number)


def test_every_sort_of_case_is_drawn():
    assert {sort_of(number) for number in range(100)} == set(SORTS)
