"""Small books for testing each accelerator apart from the loop."""

import logging
import re
from contextlib import contextmanager

import numpy as np
import oracle
import pyomo.environ as pyo

from pyomo_cvarcut import CVaRConstraint
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._reductions.scaling.reduction import Scaling
from pyomo_cvarcut._solve.reading.translation import Translation

TAIL = 0.05


def only(*strategies, **settings):
    """Cuts give way to these at once, whatever they cost."""
    return Tuning(strategies=strategies, trial_share=0, **settings)


@contextmanager
def turns():
    """Gives a list of the strategies that take over within the context, in order."""
    names, logger = [], logging.getLogger("pyomo_cvarcut")

    class Listener(logging.Handler):
        def emit(self, record):
            names.extend(re.findall("^(.*) takes .* over", record.getMessage()))

    logger.addHandler(listener := Listener())
    logger.setLevel(logging.DEBUG)
    try:
        yield names
    finally:
        logger.setLevel(logging.NOTSET)
        logger.removeHandler(listener)


def market(scenarios, n, seed=0):
    """Heavy-tailed losses with one common factor."""
    rng = np.random.default_rng(seed)
    common = rng.standard_t(4, (scenarios, 1)) * rng.uniform(0.5, 1.5, n)
    return common + rng.standard_t(4, (scenarios, n)) - rng.uniform(0, 0.1, n)


class Book:
    """The most expected profit, fully invested, at a share of the equal-weight risk."""

    def __init__(self, losses, bounds=(-0.5, 0.5), share=0.9, tails=None, gain=None):
        n, tails = losses.shape[1], tails or {TAIL: 1.0}
        self.losses, self.bounds = losses, bounds
        self.gain = -losses.mean(axis=0) if gain is None else gain
        self.even = np.full(n, 1 / n)
        self.risk = oracle.Risk(losses, tails)
        self.risk.limit = share * self.risk.value(self.even)

        self.model = m = pyo.ConcreteModel()
        m.x = pyo.Var(range(n), bounds=bounds)
        m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
        m.risk = CVaRConstraint(
            positions=m.x,
            losses=losses,
            return_period={1 / tail: weight for tail, weight in tails.items()},
            limit=self.risk.limit,
        )
        profit = sum(self.gain[j] * m.x[j] for j in range(n))
        m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)

    def problem(self):
        translation = Translation(self.model, 1e-6)
        return Scaling(translation.guess).apply(translation.problem)

    def function(self):
        return self.problem().limits[0].risk

    def optimum(self):
        budget = (1, np.ones(len(self.even)), 1)
        return oracle.maximise(self.gain, [self.risk], *self.bounds, [budget])

    def positions(self):
        return np.array([variable.value for variable in self.model.x.values()])
