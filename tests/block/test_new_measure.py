"""A new measure takes a few lines, and changes nothing in the package."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from models import METHODS, attempt, close, long_only, values
from scipy.optimize import linprog

from pyomo_cvarcut import InputError, frontier, solve
from pyomo_cvarcut._blocks.base import RiskConstraint, block_kind
from pyomo_cvarcut._risk.measure import Measure, Support


class MeanAbsoluteDeviation(Measure):
    """``E|loss - E[loss]|``, plus a ``fee`` that gives its cuts a constant."""

    shift_rate = 0.0

    def __init__(self, fee):
        self.fee = fee

    def support(self, losses, probabilities):
        signs = np.sign(losses - probabilities @ losses)
        weights = probabilities * (signs - probabilities @ signs)
        risk = weights @ losses + self.fee
        return Support(np.arange(len(losses)), weights, risk, self.fee)

    def asymptote(self):
        return MeanAbsoluteDeviation(0.0)


@block_kind
class DeviationConstraint(RiskConstraint):
    def _measure(self, fee=0.0):
        return MeanAbsoluteDeviation(fee)


BOOK = long_only(200, 5)
CHANCES = np.random.default_rng(0).dirichlet(np.ones(200))
LIMIT = 0.009


def best(limit):
    """The usual linear program, with a variable for each absolute deviation."""
    centred, eye = BOOK.profits - CHANCES @ BOOK.profits, np.eye(200)
    rows = np.block([[centred, -eye], [-centred, -eye], [np.zeros(5), CHANCES]])
    is_position = np.arange(205) < 5
    found = linprog(
        -np.pad(BOOK.gain, (0, 200)),
        rows,
        np.append(np.zeros(400), limit),
        [is_position],
        [1],
    )
    return -found.fun


def model(limit=LIMIT, **keywords):
    m = BOOK.bare()
    keywords = {"positions": m.x, "profits": BOOK.profits} | keywords
    if keywords["positions"] is None:
        keywords["profits"] = list(BOOK.profits @ list(m.x.values()))
    m.spread = DeviationConstraint(probabilities=CHANCES, limit=limit, **keywords)
    return m


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("keywords", [{}, {"positions": None}, {"offset": 5}])
@pytest.mark.parametrize("fee", [0, 0.01])
def test_it_solves_with_a_certificate_and_reports(fee, keywords, method):
    m = model(LIMIT + fee, fee=fee, **keywords)
    result = solve(m, method=method, verify=True)
    assert result.objective == close(best(LIMIT)) and result.certificate.gap < 1e-5
    assert m.spread.risk() == close(LIMIT + fee) == m.spread.contributions().sum()
    slope = (best(1.0001 * LIMIT) - best(LIMIT)) / (0.0001 * LIMIT)
    assert m.spread.shadow_price() == close(slope, 2e-2)
    with m.spread.relaxed():
        pyo.SolverFactory("appsi_highs").solve(m)
    assert m.gain() == close(result.objective)


def test_it_works_with_the_rest_of_the_package():
    m = pickle.loads(pickle.dumps(model().clone()))
    found = frontier(m, m.spread, limits=[LIMIT, 0.01], progress=False)
    assert found.table["objective"].tolist() == close([best(LIMIT), best(0.01)])
    m.risk = BOOK.block(m, limit=0.95 * BOOK.limit)
    m.lots = pyo.Var(domain=pyo.Integers)
    m.whole = pyo.Constraint(expr=m.x[0] == m.lots / 20)
    solve(m)
    assert BOOK.is_feasible(m) and m.spread.risk() <= LIMIT * (1 + 1e-6)
    assert values(m.x)[0] == close(m.lots.value / 20)
    assert "DeviationConstraint spread is out of reach" in attempt(model(0)).message
    with pytest.raises(InputError, match="spread has no linear form"):
        pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
