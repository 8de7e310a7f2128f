"""Work that must grow no faster than the model, counted and not timed."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import close, long_only

from benchmarks.models import spellings
from benchmarks.models.convex import FactorMarket, power_law_impact
from pyomo_cvarcut import CVaRConstraint, solve
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._backends.clarabel import backend
from pyomo_cvarcut._blocks.arguments import universe
from pyomo_cvarcut._expressions.convex.refusals import shortened
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._solve.reading import translation


@pytest.fixture
def calls(monkeypatch):
    """Gives a list that grows with each call of an owner's function."""

    def counted(owner, name):
        made, original = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *e: made.append(e) or original(*e))
        return made

    return counted


def test_each_risk_in_the_objective_is_judged_a_few_times(calls):
    m, judged = spellings.many_risks(40, 60, 0, as_terms=True), calls(Limit, "judge")
    result = solve(m)
    assert len(judged) < 60 * 25
    assert result.objective == close(-sum(part.risk() for part in m.parts.values()))


def test_positions_that_share_a_sum_are_not_walked_for_each_variable(calls):
    m, walked = pyo.ConcreteModel(), calls(universe, "variables_by_id")
    m.x = pyo.Var(range(30))
    active = np.array(m.x) - sum(m.x.values()) / 30
    m.risk = CVaRConstraint(positions=active, losses=np.eye(30), confidence=0.5)
    assert len(walked) < 5


def test_a_vast_term_is_named_by_its_start():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(20))
    term = sum(m.x.values())
    for _ in range(8):  # Written out, it has 20**9 terms.
        term = sum(weight * term for weight in range(2, 22))
    assert shortened(term).startswith("2*(2*(2*(") and "x[0] + x[1]" in shortened(term)


def test_units_are_guessed_again_only_for_other_numbers(calls):
    book, guesses = long_only(), calls(translation, "infer_units")
    m = book.model()
    for profits, count in (book.profits, 1), (1.1 * book.profits[::-1], 1):
        m.risk.set_scenarios(profits=profits)
        m.cap = 1.1 * book.limit
        solve(m)
        assert len(guesses) == count
    m.risk.set_scenarios(profits=1e9 * book.profits)
    m.cap = 1e9 * book.limit
    assert solve(m).objective == close(book.best()) and len(guesses) == 2


def test_a_stalled_cone_program_is_handed_over(monkeypatch, caplog):
    market = FactorMarket.drawn(400, 30, 0, factors=3)
    expected = solve(power_law_impact(market)).objective
    stalling = {"min_terminate_step_length": 0.95, "min_switch_step_length": 0.95}
    monkeypatch.setattr(backend, "DEFAULTS", backend.DEFAULTS | stalling)
    caplog.set_level("DEBUG", "pyomo_cvarcut")
    tuning = Tuning(strategies=("interior point",), min_cut_rounds=0)
    assert solve(power_law_impact(market), _tuning=tuning).objective == close(expected)
    assert "takes risk over from cuts (promised 0, cost 0 in 0 rounds)" in caplog.text
