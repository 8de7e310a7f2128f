"""Aggregate and occurrence limits on a year-event loss table."""

import pickle

import numpy as np
import oracle
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import METHODS, close, dot, held, padded, values

from benchmarks.models.positions import holdings
from pyomo_cvarcut import CVaRConstraint, InputError, frontier, read_loss_table, solve


class Treaties:
    """A table, the same losses for the oracle, and a model with both limits."""

    def __init__(self, years=120, contracts=6, unit=1.0):
        rng = np.random.default_rng(0)
        year = np.repeat(np.arange(years), rng.poisson(1.5, years))
        shape = (len(year), contracts)
        events = unit * rng.pareto(3, shape) * (rng.random(shape) < 0.5)
        event, contract = np.nonzero(events)
        self.names = [f"c{i:02}" for i in range(contracts)]
        rows = {
            "year": year[event] + 1,
            "event": event,
            "contract": np.array(self.names)[contract],
            "loss": events[event, contract],
        }
        frame = pd.DataFrame(rows).sample(frac=1, random_state=0)
        self.table = read_loss_table(frame, years=years)
        annual = np.zeros((years, contracts))
        np.add.at(annual, year, events)
        self.premium = annual.mean(axis=0) * rng.uniform(1.2, 2, contracts)
        self.gain = self.premium - annual.mean(axis=0)
        self.aggregate = oracle.Risk(annual - self.premium, {0.1: 1})
        self.occurrence = oracle.Risk(
            np.vstack([events, 0 * annual]) - self.premium,
            {0.04: 1},
            owners=np.append(year, np.arange(years)),
        )
        for risk in (self.aggregate, self.occurrence):
            risk.limit = risk.value(np.ones(contracts))

    def model(self):
        m = holdings(self.gain, 0, 2, labels=self.names)
        for name, period in (("aggregate", 10), ("occurrence", 25)):
            block = CVaRConstraint(
                positions=m.x,
                losses=getattr(self.table, name)(),
                return_period=period,
                offset=-dot(self.premium, m.x),
                limit=getattr(self, name).limit,
            )
            m.add_component(name, block)
        return m

    def best(self, *risks):
        return oracle.maximise(self.gain, risks, 0, 2).objective


BOOK = Treaties()
BOTH = BOOK.best(BOOK.aggregate, BOOK.occurrence)


def test_occurrence_is_the_largest_event_of_the_whole_portfolio():
    rows = [(1, 1, "A", 6), (1, 2, "B", 5), (1, 2, "A", 2), (3, 1, "B", 4)]
    frame = pd.DataFrame(rows, columns=["year", "event", "contract", "loss"])
    table = read_loss_table(frame, years=4)
    m = held({"B": 1, "A": 1}, losses=table.occurrence(), return_period=2)
    assert m.risk.scenario_losses().to_dict() == {1: 7, 2: 0, 3: 4, 4: 0}
    assert m.risk.contributions().to_dict() == {"A": 1, "B": 4.5}
    assert m.risk.tail().index.tolist() == [1, 3]
    assert m.risk.cvar(losses=table.aggregate()) == 8.5


@pytest.mark.parametrize("years", [4, 8])
@pytest.mark.parametrize("view", ["aggregate", "occurrence"])
def test_period_weights_are_frequencies_as_in_oasis(view, years):
    rows = {"Period": [1, 2, 3], "PeriodWeight": [0, 0.05, 0.25], "Loss": [900, 40, 8]}
    rows = pd.DataFrame(rows).assign(EventId=1, SummaryId=1)
    table = read_loss_table(rows, years=years)
    assert table.expected_losses()[1] == close(0.05 * 40 + 0.25 * 8)
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1], bounds=(0, 9))
    m.size = pyo.Objective(expr=m.x[1], sense=pyo.maximize)
    m.risk = CVaRConstraint(
        positions=m.x, losses=getattr(table, view)(), return_period=10, limit=12
    )
    assert solve(m).objective == close(12 / 24)  # The tail is half 40, half 8.


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "names",
    [["aggregate"], ["occurrence"], ["aggregate", "occurrence"]],
    ids=" and ".join,
)
def test_limits_net_of_premium(names, method):
    m = BOOK.model()
    for name in {"aggregate", "occurrence"} - set(names):
        m.component(name).deactivate()
    result = solve(m, method=method, verify=True)
    best = BOOK.best(*(getattr(BOOK, name) for name in names))
    assert result.objective == close(best) == result.certificate.bound
    for name in ("aggregate", "occurrence"):
        risk = close(getattr(BOOK, name).value(values(m.x)), 1e-9)
        assert m.component(name).cvar() == risk
        assert m.component(name).contributions().sum() == risk


def test_many_contracts_in_money():
    plain = Treaties(300, 30)
    result = solve(Treaties(300, 30, unit=1e7).model())
    assert result.objective == close(
        1e7 * plain.best(plain.aggregate, plain.occurrence)
    )


def test_least_occurrence_risk_with_offsets_and_probabilities_by_year():
    rng, m = np.random.default_rng(1), BOOK.model()
    chances, other = rng.dirichlet(np.full(120, 3)), rng.random(120)
    m.occurrence.deactivate()
    m.aggregate.deactivate()
    m.worst = pyo.Var()
    m.size = pyo.Constraint(expr=sum(m.x.values()) == 6)
    m.gain.set_value(-m.worst)
    m.risk = CVaRConstraint(
        positions=m.x,
        losses=BOOK.table.occurrence(),
        return_period={10: 0.5, 40: 0.5},
        probabilities=pd.Series(chances, range(1, 121))[::-1],
        offset=other,
        limit=m.worst,
    )
    free, owners = np.eye(7)[6], BOOK.occurrence.owners
    losses, tails = (
        padded(BOOK.occurrence.losses + BOOK.premium),
        {0.1: 0.5, 0.025: 0.5},
    )
    risk = oracle.Risk(losses, tails, 0, free, other[owners], chances, owners)
    best = oracle.minimise(free, [risk], 0, [2] * 6 + [np.inf], [(6, 1 - free, 6)])
    assert solve(m).objective == close(-best.objective)


def test_take_or_leave():
    m = BOOK.model()
    m.x.domain = pyo.Integers
    risks = [BOOK.aggregate, BOOK.occurrence]
    best = oracle.maximise(BOOK.gain, risks, 0, 2, integer=True)
    assert solve(m).objective == close(best.objective, 1e-4)


def test_reformulation_pickle_and_frontier():
    m = pickle.loads(pickle.dumps(BOOK.model()))
    found = frontier(m, m.occurrence, limits=[BOOK.occurrence.limit], progress=False)
    assert found.table["objective"][0] == close(BOTH)
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    assert m.gain() == close(BOTH)


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"losses": BOOK.table}, r"\.aggregate\(\) or \.occurrence\(\)"),
        ({"profits": BOOK.table.aggregate()}, "give it as losses"),
    ],
)
def test_misuse(keywords, message):
    with pytest.raises(InputError, match=message):
        held(dict.fromkeys(BOOK.names, 1), return_period=10, **keywords)
