"""However wrong the first units are, no status, bound or answer is false."""

import pytest
from hypothesis.errors import UnsatisfiedAssumption
from long_search import in_wrong_units

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:pyomo_cvarcut.*")


# In the last, a rough solve gives a false bound on the denominator of a ratio.
@pytest.mark.parametrize("number", [*range(12), 90794])
def test_drawn_models(number):
    try:
        in_wrong_units(number)
    except UnsatisfiedAssumption:
        pytest.skip("The model has no answer in the usual units either")
