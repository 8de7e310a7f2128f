import pytest
from agreement import assert_agrees, seeded
from hypothesis import given
from recipes import BlockRecipe, Instance, Recipe, recipes


@seeded(80)
@given(recipes)
def test_status_and_optimum_match_the_reformulation(recipe):
    assert_agrees(Instance(recipe))


HARD = {
    "no free variable": Recipe(
        variables=("fixed",), blocks=(BlockRecipe(scenarios=1),)
    ),
    "rounding noise against a limit of zero": Recipe(
        seed=151,
        variables=("short", "integer", "free", "binary", "fixed", "fixed", "positive"),
        blocks=(
            BlockRecipe(
                data="rare",
                measure="mix",
                probabilities="zeros",
                offset="number",
                limit="param",
                as_profits=True,
                scenarios=1,
            ),
            BlockRecipe(
                source="float32",
                data="rare",
                measure="mix",
                offset="expression",
                limit="zero",
                as_profits=True,
                scenarios=1,
            ),
            BlockRecipe(
                data="rare",
                probabilities="concentrated",
                offset="number",
                limit="param",
                as_profits=True,
                scenarios=2,
            ),
        ),
        unit=0.0001,
        method="paper",
    ),
    "hinges that move only a threshold": Recipe(
        seed=137343,
        variables=("short", "fixed", "short"),
        blocks=(
            BlockRecipe(source="columns", measure="mix", scenarios=150),
            BlockRecipe(
                source="float32",
                data="capped",
                measure="return_period",
                probabilities="concentrated",
                offset="expression",
                limit="zero",
                scenarios=2,
            ),
        ),
        budget=True,
        maximise=True,
        unit=1000000.0,
        forced="finish",
    ),
    "tiny weights in an integer solve": Recipe(
        seed=20922,
        variables=(
            "positive",
            "bounded",
            "positive",
            "positive",
            "bounded",
            "integer",
            "integer",
        ),
        blocks=(
            BlockRecipe(
                source="sparse",
                data="heavy",
                measure="return_period",
                probabilities="zeros",
                offset="expression",
                as_profits=True,
                scenarios=1,
            ),
            BlockRecipe(
                source="float32",
                measure="return_period",
                probabilities="concentrated",
                offset="number",
                limit="zero",
                scenarios=150,
            ),
            BlockRecipe(
                source="factors",
                data="capped",
                measure="spectrum",
                probabilities="concentrated",
                offset="number",
                as_profits=True,
                scenarios=150,
            ),
        ),
        budget=True,
        maximise=True,
        unit=1000000.0,
        forced="solver on cuts",
    ),
    "one cost far above the others": Recipe(
        seed=270808,
        variables=("bounded", "positive", "positive", "positive", "binary"),
        blocks=(
            BlockRecipe(
                "expressions",
                "rare",
                "confidence",
                "zeros",
                "none",
                "var",
                True,
                20,
                "evar",
            ),
        ),
        unit=1e-08,
        rule="turnover",
    ),
    "a first cut without a slope": Recipe(
        seed=863048,
        variables=("bounded", "bounded"),
        blocks=(
            BlockRecipe(
                "factors",
                "rare",
                "spectrum",
                "random",
                "vector",
                "number",
                False,
                7,
                "cdar",
            ),
        ),
        unit=1e12,
        rule="tracking",
    ),
}


@pytest.mark.parametrize("recipe", HARD.values(), ids=HARD)
def test_hard_cases(recipe):
    assert_agrees(Instance(recipe))
