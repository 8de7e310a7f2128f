import numpy as np
import pytest
from books import book_on, risk_function

from benchmarks.models.scenarios import one_factor_losses
from pyomo_cvarcut._algorithms.separation.separator import Stabiliser
from pyomo_cvarcut._algorithms.separation.working_set import WorkingSet
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._data.storage.dense import DenseScenarios
from pyomo_cvarcut._data.storage.nearby import NearbyScenarios

LOSSES = one_factor_losses(20_000, 150)
BOOK = book_on(LOSSES)
RISK = BOOK.risk()
POINTS = BOOK.even + np.random.default_rng(1).normal(0, 0.01, (6, 150))


def absorb(working_set, x):
    return working_set.absorb(*risk_function(BOOK).scan(x, working_set.intake))


def filled(budget=np.inf):
    working_set = WorkingSet(risk_function(BOOK), budget, Tuning())
    return working_set, absorb(working_set, POINTS[0])[0]


def test_it_holds_the_tail_of_the_scanned_point_and_little_more():
    working_set, evaluation = filled()
    assert evaluation.support.risk == pytest.approx(RISK.value(POINTS[0]), rel=1e-12)
    assert 1_000 < working_set.risk.scenario_count < 2_500


def test_its_cuts_touch_its_own_risk_and_stay_below_the_whole():
    working_set, _ = filled()
    for x in POINTS:
        evaluation = working_set.risk.evaluate(x)
        cut = working_set.cut(evaluation, working_set.risk)
        assert cut.at(x) == pytest.approx(evaluation.support.risk, rel=1e-10)
        assert cut.gradient == pytest.approx(cut.weights @ LOSSES[cut.rows])
        assert all(cut.at(y) <= RISK.value(y) + 1e-10 for y in [*POINTS, -x])


def test_it_grows_to_cover_a_new_tail_and_keeps_the_old():
    working_set, _ = filled()
    absorb(working_set, -POINTS[0])
    for x in POINTS[0], -POINTS[0]:
        risk = working_set.risk.evaluate(x).support.risk
        assert risk == pytest.approx(RISK.value(x), rel=1e-12)


@pytest.mark.parametrize("rows", [0, 900, 1_500, 3_000])
def test_it_stays_within_its_budget(rows):
    working_set, _ = filled(8 * 150 * rows)
    evaluation, risk = absorb(working_set, -POINTS[0])
    assert (risk.scenario_count if working_set.held else 0) <= rows
    cut = working_set.cut(evaluation, risk)
    assert cut.at(-POINTS[0]) == pytest.approx(RISK.value(-POINTS[0]), rel=1e-10)


def test_products_at_nearby_points_equal_plain_ones():
    rng, x = np.random.default_rng(2), BOOK.even.copy()
    source = NearbyScenarios(DenseScenarios(LOSSES[:500]))
    for moves in rng.choice([0, 1, 3, 8, 100], 40):
        x[rng.choice(150, moves)] = rng.normal(size=moves)
        assert source.product(x) == pytest.approx(LOSSES[:500] @ x, abs=1e-11)


def test_corrected_sums_equal_plain_ones():
    rng, source = np.random.default_rng(3), NearbyScenarios(DenseScenarios(LOSSES))
    rows, weights = rng.choice(20_000, 8000, replace=False), rng.random(8000)
    for count in rng.choice([0, 1, 50, 8000], 12):
        places = rng.choice(8000, count, replace=False)
        rows[places], weights[places] = rng.choice(20_000, count), rng.random(count)
        expected = weights @ LOSSES[rows]
        assert source.weighted_sum(rows, weights) == pytest.approx(expected, abs=1e-9)


def test_the_stabiliser_follows_the_running_average_across_a_change_of_set():
    whole, stabiliser, average = risk_function(BOOK), Stabiliser(), POINTS[0]
    subset = filled()[0].risk
    for x, risk in zip(POINTS, [whole] * 3 + [subset] * 3, strict=True):
        average = 0.75 * average + 0.25 * x
        evaluation = stabiliser.advance(risk, x, risk.evaluate(x))
        assert evaluation.losses == pytest.approx(risk.evaluate(average).losses)
