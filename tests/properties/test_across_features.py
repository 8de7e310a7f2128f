from agreement import assert_agrees, seeded
from hypothesis import given
from recipes import Instance, recipes


@seeded(400)
@given(recipes)
def test_status_and_optimum_match_the_reformulation(recipe):
    assert_agrees(Instance(recipe))
