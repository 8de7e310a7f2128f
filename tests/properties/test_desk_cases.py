"""Models that mislead a guess at the units are solved like their plain twins."""

import pytest
from desk_cases import KINDS, assert_solves_like_its_twin, drawn_case

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:pyomo_cvarcut.*")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_drawn_cases(kind, seed):
    assert_solves_like_its_twin(drawn_case(kind, seed))
