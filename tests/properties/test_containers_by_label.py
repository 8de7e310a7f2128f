"""However labels are ordered, and whatever holds them, the optimum is the oracle's."""

import numpy as np
import oracle
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import close, dot, values
from sources.labelled import FRAMES, SERIES, TABLES

from pyomo_cvarcut import CVaRConstraint, solve

CONTAINERS = FRAMES | TABLES


@pytest.mark.parametrize("draw", range(3))
@pytest.mark.parametrize("name", CONTAINERS)
def test_permuted_labels(name, draw):
    rng = np.random.default_rng([draw, *name.encode()])
    width = int(rng.integers(2, 7))
    count = width if draw == 0 else int(rng.integers(8, 40))
    assets, scenarios = [f"a{j}" for j in range(width)], [f"s{i}" for i in range(count)]
    losses = pd.DataFrame(rng.lognormal(size=(count, width)), scenarios, assets)
    chances = pd.Series(rng.dirichlet(np.ones(count)), scenarios)
    offsets = pd.Series(rng.normal(size=count), scenarios)
    gain, tail = rng.uniform(1, 2, width), rng.uniform(0.1, 0.6)
    risk = oracle.Risk(
        losses.to_numpy(), {tail: 1}, 0, 0, offsets.to_numpy(), chances.to_numpy()
    )
    risk.limit = risk.value(np.full(width, 0.4))

    def hold(vector):
        if name in TABLES:
            return vector[matrix.index].to_numpy()
        kind = SERIES[rng.choice(list(SERIES))]
        return kind(vector.iloc[rng.permutation(count)])

    matrix = losses.iloc[rng.permutation(count), rng.permutation(width)]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(assets, bounds=(0, 1))
    m.gain = pyo.Objective(expr=dot(gain, m.x), sense=pyo.maximize)
    m.risk = CVaRConstraint(
        positions=m.x,
        losses=CONTAINERS[name](matrix),
        probabilities=hold(chances),
        offset=hold(offsets),
        confidence=1 - tail,
        limit=risk.limit,
    )
    assert solve(m).objective == close(oracle.maximise(gain, [risk], 0, 1).objective)
    assert m.risk.cvar() == close(risk.value(values(m.x)), 1e-9)
