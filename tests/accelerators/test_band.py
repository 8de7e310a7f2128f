from dataclasses import replace

import numpy as np
import pytest
from books import book_on, risk_function

from benchmarks.models.scenarios import one_factor_losses
from pyomo_cvarcut._algorithms.master.band import Band, largest
from pyomo_cvarcut._risk.loss_maps import LargestEvent
from pyomo_cvarcut._risk.probabilities import uniform

BOOK = book_on(one_factor_losses(600, 5), tails={0.03: 0.4, 0.2: 0.6})
PLAIN = risk_function(BOOK)
#: Three events to a year.
LARGEST_EVENT = replace(
    PLAIN,
    loss_map=LargestEvent(np.arange(0, 601, 3)),
    probabilities=uniform(1 / 200, 200),
)


@pytest.mark.parametrize("risk", [PLAIN, LARGEST_EVENT], ids=["plain", "occurrence"])
@pytest.mark.parametrize("width", [0, 5, 600])
def test_base_and_hinges_fall_short_of_the_risk_by_what_is_misplaced(risk, width):
    reference = risk.evaluate(BOOK.even)
    band = Band.around(risk, reference, width)
    (base, on_thresholds), hinges = band.base, band.hinges(band.hinged)
    matrix, constants = risk.fetch(hinges.rows)
    matrix, constants = hinges.pieces.of_matrix(matrix), hinges.pieces.of(constants)
    for x in np.random.default_rng(0).normal(0.2, 0.2, (5, 5)):
        evaluation = risk.evaluate(x)
        v = risk.measure.thresholds(evaluation.losses, risk.probabilities)
        pieces = matrix @ x + constants - hinges.slopes * v[hinges.levels]
        values = np.zeros(len(hinges.weights))
        np.maximum.at(values, hinges.owners, pieces)
        relaxed = base.at(x) + on_thresholds @ v + hinges.weights @ values
        lost = band.misplaced(evaluation, v).sum()
        assert relaxed + lost == pytest.approx(evaluation.support.risk, rel=1e-10)
        assert (lost == 0) == (width == 600)


def test_ties_do_not_widen_the_band():
    risk = risk_function(book_on(np.where(one_factor_losses(5_000, 3) > 3, 1.0, 0.0)))
    evaluation = risk.evaluate(np.ones(3))
    assert Band.around(risk, evaluation, 10).size == 21


def test_largest_picks_only_positive_amounts():
    amounts = np.array([[0.0, 3.0, 1.0], [2.0, 0.0, 0.0]])
    assert amounts[largest(amounts, 2)].tolist() == [3, 2]
    assert amounts[largest(amounts, 9)].tolist() == [3, 1, 2]
