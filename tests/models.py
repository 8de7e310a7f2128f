"""Small models from `benchmarks.models` with the oracle's optima, and their checks."""

import tracemalloc
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest

from benchmarks.models.expressions import dot
from benchmarks.models.positions import held as held
from benchmarks.models.positions import holdings, with_few_names
from benchmarks.models.positions import single as single
from benchmarks.models.scenarios import graded_returns
from benchmarks.timing import attempt as attempt
from pyomo_cvarcut import CVaRConstraint

METHODS = ["auto", "paper"]


def close(expected, rel=1e-5):
    """Equal to within what a solve at the default tolerance allows."""
    return pytest.approx(expected, rel=rel, abs=0)


def values(variables):
    return np.array([variable.value for variable in variables.values()], float)


def assign(variables, numbers):
    numbers = np.broadcast_to(numbers, len(variables))
    for variable, number in zip(variables.values(), numbers, strict=True):
        variable.value = float(number)


def need(solver):
    """The solver's name. Skips the test if it is not installed."""
    if not pyo.SolverFactory(solver).available(exception_flag=False):
        pytest.skip(f"{solver} is not installed")
    return solver


def state(model):
    """All that a solve has to leave as it was."""
    variables = [
        (v.name, v.bounds, v.fixed, str(v.domain))
        for v in model.component_data_objects(pyo.Var)
    ]
    parts = [
        (part.name, part.active)
        for part in model.component_data_objects((pyo.Constraint, pyo.Block))
        if ".cuts[" not in part.name
    ]
    objectives = [
        (o.name, o.active, o.sense, str(o.expr))
        for o in model.component_data_objects(pyo.Objective)
    ]
    params = [(p.name, p.extract_values()) for p in model.component_objects(pyo.Param)]
    return variables, parts, objectives, params


def worst_breach(model):
    """Of the user's own constraints, bounds and domains, by Pyomo's evaluation."""
    breaches = [0.0]
    for row in model.component_data_objects(pyo.Constraint, active=True):
        if row.local_name != "guard" and not row.local_name.startswith("cuts["):
            breaches.append(-row.slack())
    for v in model.component_data_objects(pyo.Var):
        if v.value is not None:
            breaches += [v.lb - v.value] if v.has_lb() else []
            breaches += [v.value - v.ub] if v.has_ub() else []
            breaches += [1.0] if v.is_integer() and v.value != round(v.value) else []
    return max(breaches)


@contextmanager
def allocations():
    """Afterwards, ``.peak`` is the most bytes that the context had allocated."""
    found = SimpleNamespace()
    tracemalloc.start()
    try:
        yield found
        found.peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@dataclass
class Book:
    """Maximise ``gain @ x``, fully invested, within bounds and a CVaR limit."""

    profits: np.ndarray
    gain: np.ndarray
    limit: float
    lower: float = 0.0
    upper: float = 1.0
    #: Its probability, or the weight of each in a mix.
    tail: float | dict = 0.1

    @property
    def width(self):
        return len(self.gain)

    @property
    def even(self):
        return np.full(self.width, 1 / self.width)

    def bare(self, labels=None):
        """The model without its block. ``m.cap`` is the limit."""
        m = holdings(self.gain, self.lower, self.upper, budget=1, labels=labels)
        m.cap = pyo.Param(initialize=self.limit, mutable=True)
        return m

    def block(self, m, **keywords):
        defaults = {"positions": m.x, "limit": m.cap}
        if "losses" not in keywords:
            defaults["profits"] = self.profits
        if isinstance(self.tail, dict):
            defaults["return_period"] = {1 / t: share for t, share in self.tail.items()}
        elif not keywords.keys() & {"return_period", "spectrum"}:
            defaults["confidence"] = 1 - self.tail
        return CVaRConstraint(**defaults | keywords)

    def model(self, labels=None, **keywords):
        m = self.bare(labels)
        m.risk = self.block(m, **keywords)
        return m

    def by_hand(self):
        """The model with the Rockafellar-Uryasev rows in place of the block."""
        m, count = self.bare(), len(self.profits)
        m.v = pyo.Var()
        m.u = pyo.Var(range(count), bounds=(0, None))
        m.hinge = pyo.Constraint(
            range(count), rule=lambda m, j: m.u[j] >= dot(-self.profits[j], m.x) - m.v
        )
        total = m.v + sum(m.u.values()) / (count * self.tail)
        m.limit = pyo.Constraint(expr=total <= m.cap)
        return m

    def risk(self, **keywords):
        defaults = {
            "losses": -self.profits,
            "tails": self.tail if isinstance(self.tail, dict) else {self.tail: 1},
            "limit": self.limit,
        }
        return oracle.Risk(**defaults | keywords)

    def optimum(self, *risks, rows=(), **keywords):
        bounds = {"lower": self.lower, "upper": self.upper} | keywords
        risks = risks or [self.risk()]
        return oracle.maximise(self.gain, risks, rows=[(1, 1, 1), *rows], **bounds)

    def best(self, **keywords):
        """The optimal objective, with these keywords of the risk changed."""
        return self.optimum(self.risk(**keywords)).objective

    def least_risk(self, *others):
        """The other risks are over the positions and one more variable."""
        free = np.eye(self.width + 1)[-1]
        risk = self.risk(losses=padded(-self.profits), limit=0, limit_terms=free)
        lower = np.where(free, -np.inf, self.lower)
        upper = np.where(free, np.inf, self.upper)
        rows = [(1, 1 - free, 1)]
        return oracle.minimise(free, [risk, *others], lower, upper, rows).objective

    def is_feasible(self, m):
        x = values(m.x)
        return (
            abs(x.sum() - 1) < 1e-6
            and self.lower - 1e-7 <= x.min() <= x.max() <= self.upper + 1e-7
            and self.risk().value(x) <= pyo.value(m.cap) * (1 + 2e-6)
        )


def padded(matrix, columns=1):
    """The matrix with columns of zeros for variables that are not positions."""
    return np.pad(matrix, [(0, 0), (0, columns)])


def long_only(scenarios=200, assets=6, seed=0, tail=0.1):
    """Riskier assets gain more, and the limit is the risk of equal weights."""
    profits, gain = graded_returns(scenarios, assets, seed)
    limit = oracle.tail_mean(-profits.mean(axis=1), {tail: 1})
    return Book(profits, gain, float(limit), tail=tail)


def long_short(scenarios=600, assets=30, seed=0):
    """Many positions end between their bounds, which is where cuts are slow."""
    book = long_only(scenarios, assets, seed)
    book.lower, book.upper = -0.5, 0.5
    return book


def cardinality(book, most):
    """The book's model with at most this many names, and its optimum."""
    m, n = with_few_names(book.model(), most), book.width
    is_switch = np.repeat([0, 1], n)
    rows = [(1, 1 - is_switch, 1), (0, is_switch, most)]
    rows += [(-np.inf, row, 0) for row in np.hstack([np.eye(n), -np.eye(n)])]
    risk = book.risk(losses=padded(-book.profits, n))
    gain = np.append(book.gain, np.zeros(n))
    return m, oracle.maximise(gain, [risk], 0, 1, rows, is_switch)
