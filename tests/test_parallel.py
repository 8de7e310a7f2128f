"""Array work that is shared out over the cores."""

import time

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from pyomo_cvarcut._parallel import in_parallel


@pytest.fixture(autouse=True, params=[1, 2, 4])
def blas_threads(request):
    with threadpool_limits(request.param, "blas"):
        yield


def test_each_item_is_worked_once_and_comes_in_order():
    seen = []

    def work(item):
        time.sleep(1e-3 * (item % 3))
        seen.append(item)
        return -item

    assert list(in_parallel(work, range(20))) == [-item for item in range(20)]
    assert sorted(seen) == list(range(20))


def test_the_callers_handling_of_invalid_numbers_holds_in_every_thread():
    def work(_):
        time.sleep(1e-3)
        return np.geterr()["invalid"]

    with np.errstate(invalid="ignore"):
        assert set(in_parallel(work, range(10))) == {"ignore"}


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(in_parallel(lambda item: 1 / (item - 5), range(10)))
