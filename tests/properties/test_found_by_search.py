"""Cases of the long search that once failed, each written out as its recipe."""

from typing import NamedTuple

import pytest
from agreement import assert_agrees
from long_search import SORTS, sort_of
from models import need
from recipes import BlockRecipe, Instance, Recipe

from pyomo_cvarcut import SolveError, solve


class Case(NamedTuple):
    recipe: Recipe
    #: Of the numbers that the recipe's seed gives. It shows if they are others.
    checksum: float
    solver: str | None = None


def kinds(text):
    """From words, of which `2*short` stands for two."""
    words = (word.rpartition("*") for word in text.split())
    return tuple(kind for count, _, kind in words for _ in range(int(count or 1)))


FOUND = {
    "a broken limit on scenarios without losses": Case(
        Recipe(seed=16734, variables=kinds("2*positive"),
            blocks=(BlockRecipe(source="expressions", data="rare",
            probabilities="zeros", limit="zero", as_profits=True, scenarios=2,
            kind="dominance"),), unit=1e12, big_m=1e12,
            references=True),
        2.866287,
    ),
    "inexact duals for a limit's own variable": Case(
        Recipe(seed=260183, variables=kinds("29*short"),
            blocks=(BlockRecipe(source="sparse", data="capped", measure="return_period",
            offset="number", limit="var", as_profits=True, scenarios=1092),),
            maximise=True, unit=1e6, big_m=1e12, rule="tracking"),
        16351.95,
    ),
    "one cost far above the others": Case(
        Recipe(seed=607154, variables=kinds("bounded free"),
            blocks=(BlockRecipe(source="columns", data="collinear",
            probabilities="random", offset="number", limit="slack", as_profits=True,
            kind="cdar"),), unit=1e-08, big_m=1e6, references=True, rule="tracking"),
        1484.206,
    ),
    "an optimum that Gurobi loses without its dual reductions": Case(
        Recipe(seed=184157, variables=kinds("bounded free 4*bounded integer"),
            blocks=(BlockRecipe(source="occurrence", data="collinear",
            measure="return_period", probabilities="concentrated", offset="expression",
            limit="param", as_profits=True, scenarios=7),), budget=True, maximise=True,
            unit=1e6, big_m=1e12, rule="turnover"),
        72.99003, "gurobi_direct",
    ),
    "Newton steps that circle within rounding of the bound": Case(
        Recipe(seed=592073, variables=kinds("binary bounded integer"),
            blocks=(BlockRecipe(source="aggregate", data="rare", measure="spectrum",
            probabilities="random", offset="number", limit="expression"),
            BlockRecipe(source="occurrence", data="two-valued", probabilities="random",
            limit="zero", as_profits=True, kind="evar"),), unit=1e6, forced="finish",
            references=True),
        93.92007,
    ),
    "eight digits against a limit of zero": Case(
        Recipe(seed=778368, variables=kinds("2*bounded"),
            blocks=(BlockRecipe(source="float32", data="heavy",
            probabilities="concentrated", offset="number", limit="zero", scenarios=7),
            BlockRecipe(source="columns", data="rare", measure="spectrum",
            probabilities="random", limit="zero", as_profits=True, scenarios=7),),
            budget=True, forced="solver on bands", big_m=1e6, rule="turnover"),
        17.42752, "cbc",
    ),
    "eight digits against a benchmark": Case(
        Recipe(seed=355343, variables=kinds("free 2*bounded"),
            blocks=(BlockRecipe(source="dask", data="heavy", probabilities="random",
            offset="number", limit="zero", as_profits=True, kind="dominance"),),
            budget=True, unit=1e12, method="paper"),
        237.0622, "cbc",
    ),
    "a mean with probabilities that the solver drops": Case(
        Recipe(seed=287493,
            variables=kinds("bounded binary positive integer 2*fixed integer"),
            blocks=(BlockRecipe(source="factors", data="heavy", measure="mix",
            probabilities="concentrated", limit="var", scenarios=150),
            BlockRecipe(source="frame", data="capped", offset="vector", limit="var",
            scenarios=7),), budget=True, maximise=True, unit=1e6, big_m=1e6,
            references=True, rule="turnover"),
        2529.569,
    ),
    "Newton steps that creep": Case(
        Recipe(seed=622267, variables=kinds("30*short 2*binary integer"),
            blocks=(BlockRecipe(source="factors", data="rare", measure="mix",
            limit="expression", as_profits=True, scenarios=1161),
            BlockRecipe(source="float32", data="collinear", measure="return_period",
            probabilities="random", offset="vector", limit="var", as_profits=True,
            scenarios=1259, kind="cdar"),), unit=1e-08, references=True,
            rule="turnover"),
        36507.7,
    ),
    "a cut whose slope is nothing beside its constant": Case(
        Recipe(seed=276427, variables=kinds("short integer short"),
            blocks=(BlockRecipe(source="float32", data="rare", probabilities="zeros",
            offset="vector", limit="zero", kind="evar"),), maximise=True, unit=1e12,
            forced="short tree", big_m=1e12),
        4.437272,
    ),
    "a master that Clarabel solves only with other regularisation": Case(
        Recipe(seed=9921, variables=kinds("free 2*short fixed positive 2*bounded"),
            blocks=(BlockRecipe(source="occurrence", measure="return_period",
            probabilities="concentrated", limit="var", as_profits=True, scenarios=60),
            BlockRecipe(source="columns", data="heavy", measure="spectrum",
            offset="number", limit="param", scenarios=2),), unit=1e-08,
            rule="tracking"),
        709.8633,
    ),
    "a high price on a cut with a tiny coefficient": Case(
        Recipe(seed=660584, variables=kinds("positive free 2*bounded binary"),
            blocks=(BlockRecipe(source="float32", data="collinear", measure="mix",
            limit="slack", as_profits=True),), maximise=True, unit=0.0001,
            switch="reversed", big_m=1e4),
        1089.946, "cbc",
    ),
    "an interior point's duals that only nearly make a cut": Case(
        Recipe(seed=851061, variables=kinds("42*short"),
            blocks=(BlockRecipe(data="collinear", measure="spectrum", limit="var",
            scenarios=7260),), maximise=True, unit=0.0001, big_m=1e9, rule="tracking"),
        244454.9,
    ),
    "the rounding of a large cost on a free position": Case(
        Recipe(seed=175320, variables=kinds("positive free short"),
            blocks=(BlockRecipe(source="sparse", data="rare", measure="mix",
            probabilities="concentrated", limit="slack", as_profits=True),),
            maximise=True, unit=1e6, forced="short tree", big_m=1e7),
        1014.155,
    ),
    "prices below SCIP's own tolerance": Case(
        Recipe(seed=824763, variables=kinds("bounded free 2*bounded"),
            blocks=(BlockRecipe(source="columns", data="heavy", measure="spectrum",
            probabilities="random", offset="expression", limit="zero", scenarios=7),),
            budget=True, maximise=True, unit=1e-08, forced="solver on bands", big_m=1e4,
            references=True, rule="turnover"),
        58.0538, "scip_direct",
    ),
    "an inexact dual beside far larger costs": Case(
        Recipe(seed=970140, variables=kinds("2*short"), blocks=(BlockRecipe(data="rare",
            measure="mix", probabilities="zeros", limit="var", as_profits=True,
            scenarios=2), BlockRecipe(source="dask", data="collinear",
            probabilities="random", offset="number", limit="zero", as_profits=True,
            scenarios=7, kind="dominance"), BlockRecipe(source="dask", measure="mix",
            probabilities="random", offset="number", limit="expression", scenarios=7,
            kind="cdar"),), maximise=True, unit=1e6, forced="working set", big_m=1e7,
            references=True, rule="tracking"),
        42.26036,
    ),
    "a master that seems unbounded within its box": Case(
        Recipe(seed=644327, variables=kinds("positive free short 2*free bounded fixed"),
            blocks=(BlockRecipe(source="factors", data="collinear", measure="spectrum",
            probabilities="random", offset="number", limit="slack", scenarios=7,
            kind="cdar"),), budget=True, maximise=True, unit=1e-08, forced="short tree",
            big_m=1e4),
        1150.794,
    ),
    "eight digits of a dual beside a large cost": Case(
        Recipe(seed=105708, variables=kinds("bounded free 2*bounded binary"),
            blocks=(BlockRecipe(source="float32", data="collinear", measure="mix",
            probabilities="random", offset="vector", limit="slack", as_profits=True,
            scenarios=1, kind="cdar"),), unit=1e12, method="paper", switch="reversed",
            big_m=1e4),
        1002.595, "cbc",
    ),
    "a quadratic in units on which SCIP never ends": Case(
        Recipe(seed=499482, variables=kinds("free positive short bounded"),
            blocks=(BlockRecipe(source="dask", data="rare", offset="vector",
            limit="slack"),), unit=1e-08, big_m=1e9, rule="tracking"),
        1005.523, "scip_direct",
    ),
    "a limit's own variable at the solver's noise": Case(
        Recipe(seed=24234, variables=kinds("15*bounded"),
            blocks=(BlockRecipe(data="two-valued", limit="var", as_profits=True,
            scenarios=1199, kind="evar"),), maximise=True, unit=1e-08, big_m=1e12,
            rule="tracking"),
        11231.2,
    ),
    "an infeasible master on which CBC crashes": Case(
        Recipe(seed=921055, variables=kinds("integer bounded"),
            blocks=(BlockRecipe(source="aggregate", data="two-valued", offset="vector",
            as_profits=True, scenarios=60), BlockRecipe(source="dask", data="rare",
            probabilities="random", offset="vector", limit="slack", scenarios=7,
            kind="dominance"),), budget=True, unit=1e12, method="paper",
            forced="newton steps", references=True),
        1152.325, "cbc",
    ),
    "units that only a quadratic constraint shows": Case(
        Recipe(seed=900730, variables=kinds("free positive"),
            blocks=(BlockRecipe(source="columns", data="rare", measure="mix",
            probabilities="concentrated", offset="number", limit="slack"),),
            maximise=True, method="paper", big_m=1e9, references=True, rule="tracking"),
        1001.828, "gurobi_direct",
    ),
    "prices below CBC's own tolerance": Case(
        Recipe(seed=335659, variables=kinds("positive 3*bounded binary"),
            blocks=(BlockRecipe(source="factors", measure="spectrum",
            probabilities="concentrated", offset="number", limit="expression",
            as_profits=True),), unit=0.0001, switch="reversed", big_m=1e6),
        84.67052, "cbc",
    ),
    "a limit's own variable within rounding, on the temporary box": Case(
        Recipe(seed=480839, variables=kinds("positive short free"),
            blocks=(BlockRecipe(source="expressions", data="rare",
            probabilities="zeros", offset="expression", limit="var", scenarios=7,
            kind="cdar"),), maximise=True, unit=1e12, method="paper", big_m=1e7,
            references=True),
        56.89199,
    ),
    "the trades of a position that its bounds fix": Case(
        Recipe(seed=852029, variables=kinds("positive"),
            blocks=(BlockRecipe(source="expressions", data="heavy",
            probabilities="random", offset="number", limit="var", as_profits=True,
            scenarios=60),), budget=True, unit=0.0001, forced="finish", big_m=1e12,
            references=True, rule="turnover"),
        137.7816,
    ),
    "a small cost that an integer presolve overlooks": Case(
        Recipe(seed=945088, variables=kinds("integer 2*bounded integer"),
            blocks=(BlockRecipe(source="expressions", data="rare", measure="spectrum",
            probabilities="concentrated", limit="var", as_profits=True, scenarios=7),),
            unit=0.0001, big_m=1e7, references=True, rule="turnover"),
        4.153562,
    ),
    "an empty book whose limit has a large unit": Case(
        Recipe(seed=588851, variables=kinds("binary short 3*positive"),
            blocks=(BlockRecipe(source="dask", data="heavy", limit="var",
            kind="evar"),),
            unit=1e12, method="paper", big_m=1e9),
        168.1064,
    ),
    "a free column that has drifted to its big M": Case(
        Recipe(seed=885961, variables=kinds("4*bounded binary"),
            blocks=(BlockRecipe(source="aggregate", data="rare",
            measure="return_period", probabilities="random", offset="number",
            limit="var", kind="cdar"), BlockRecipe(source="aggregate", data="rare",
            measure="mix", probabilities="random", limit="var", kind="cdar")),
            budget=True, maximise=True, unit=0.0001, forced="moving bands",
            switch="indirect", big_m=1e9, references=True, rule="tracking"),
        370.1686,
    ),
    "an empty book beside a limit with an offset": Case(
        Recipe(seed=365995, variables=kinds("44*short 2*binary integer"),
            blocks=(BlockRecipe(data="heavy", limit="var", as_profits=True,
            scenarios=6044), BlockRecipe(data="rare", measure="return_period",
            offset="vector", as_profits=True, scenarios=1017)),
            maximise=True, unit=1e12, big_m=1e6, references=True),
        565989.7,
    ),
    "a ray that is only rounding": Case(
        Recipe(seed=623113, variables=kinds("binary free 2*bounded 3*free"),
            blocks=(BlockRecipe(source="dask", data="collinear", probabilities="zeros",
            offset="number", limit="param", kind="dominance"),),
            budget=True, unit=1e6, big_m=1e6, references=True),
        127.0659,
        "cbc",
    ),
    "restarts of an integer solve that teach nothing": Case(
        Recipe(seed=446798,
            variables=kinds("bounded free binary 2*integer fixed integer bounded "
            "binary"),
            blocks=(BlockRecipe(source="expressions", data="two-valued",
            probabilities="random", offset="expression", scenarios=7, kind="cdar"),
            BlockRecipe(source="float32", data="heavy", measure="return_period",
            probabilities="zeros", offset="number", limit="expression", scenarios=1,
            kind="cdar"), BlockRecipe(source="float32", data="two-valued",
            measure="spectrum", offset="vector", limit="param", scenarios=1)),
            switch="indirect", references=True, rule="turnover"),
        131.3524,
    ),
    "variables for the losses of all but impossible scenarios": Case(
        Recipe(seed=146427, variables=kinds("2*bounded short 3*bounded positive"),
            blocks=(BlockRecipe(source="expressions", data="rare",
            probabilities="concentrated", offset="number", limit="var",
            scenarios=150),), budget=True, maximise=True, unit=1e12, method="paper",
            rule="tracking"),
        148.9748,
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", FOUND.values(), ids=FOUND)
def test_the_case_agrees_with_the_oracle(case):
    instance, options = Instance(case.recipe), {}
    assert instance.checksum() == pytest.approx(case.checksum, rel=1e-6)
    if case.solver:
        need(case.solver)
        options["solver"] = case.solver
    assert_agrees(instance, **options)


def test_tangents_converge_on_a_row_without_a_price():
    """The proof takes long, but the first rounds of the dive show the fault."""
    block = BlockRecipe("factors", probabilities="random", offset="number",
        limit="expression", scenarios=1252, kind="cdar")  # fmt: skip
    recipe = Recipe(seed=246812, variables=kinds("51*bounded 2*binary integer"),
        blocks=(block,), budget=True, maximise=True, unit=0.0001, rule="tracking"
    )  # fmt: skip
    instance = Instance(recipe)
    assert instance.checksum() == pytest.approx(54226.39)
    with pytest.raises(SolveError, match="iteration_limit"):
        solve(instance.model, max_iterations=12)


def test_every_sort_of_case_is_drawn():
    assert {sort_of(number) for number in range(100)} == set(SORTS)
