"""Random models that can be written in other units, and with bounds that never bind.

Every spelling of one has the same optimum, so no oracle is needed.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_cvarcut import CVaRConstraint, SolveError, cvar, solve

#: The terms that each kind of model may have beside its linear ones.
TERMS = {
    "linear": ["none"],
    "integer": ["names"],
    "quadratic": ["variance", "epigraph", "ball"],
    "nonlinear": ["impact", "logarithms", "exponentials", "impact epigraph"],
}
#: The bounds of the positions, and whether they have a budget.
SHAPES = {
    "long": ((0, 1), True),
    "no upper": ((0, None), True),
    "short": ((None, None), True),
    "no budget": ((0, 1), False),
    "neutral": ((-1, 1), False),
    "held back by risk alone": ((0, None), False),
}
SOLVERS = {
    "appsi_highs": ["linear", "integer", "quadratic"],
    "glpk": ["linear", "integer"],
    "cbc": ["linear", "integer"],
    "gurobi_direct": ["linear", "integer", "quadratic"],
    "scip_direct": list(TERMS),
}
SCALINGS = ["objective", "row", "variable", "positions", "losses"]
ADDITIONS = ["idle bounds", "idle row", "idle limit", "idle variable"]
CHANGES = [*SCALINGS, *ADDITIONS, "edit in place"]


@dataclass(frozen=True)
class Spelling:
    """One way to write the model that the seed and the kind stand for."""

    seed: int
    kind: str
    #: For each change its factor, or for an addition how far off it lies.
    changes: tuple = ()

    def size(self, change, otherwise=1.0):
        return dict(self.changes).get(change, otherwise)


def drawn(seed, kind, changes):
    rng = np.random.default_rng([seed, 1])
    sizes = [
        10.0 ** (rng.integers(3, 31) if name in ADDITIONS else rng.integers(-9, 10))
        for name in changes
    ]
    return Spelling(seed, kind, tuple(zip(changes, sizes, strict=True)))


class Written:
    """The model. `x` holds the positions as expressions, in their first units.

    One that `traces` a frontier has a number as its limit.
    """

    def __init__(self, spelling, traces=False):
        self.spelling, self.model = spelling, pyo.ConcreteModel()
        self.model.vars, self.model.rows = pyo.VarList(), pyo.ConstraintList()
        self.rng = rng = np.random.default_rng(spelling.seed)
        # These draws say where a change goes, and so leave the model's own alone.
        self.places = np.random.default_rng([spelling.seed, 2])
        self.term = str(rng.choice(TERMS[spelling.kind]))
        self.shape = str(rng.choice(list(SHAPES)))
        self.n = n = int(rng.integers(3, 7))
        self.returns = rng.normal(rng.uniform(0.01, 0.06, n), 0.1, (60, n))
        self.mean = self.returns.mean(axis=0).clip(0.005)
        self._odd_variable = self.places.integers(n + 2)
        self._odd_row = self.places.integers(2)
        self.gain = 0.0
        self._add_positions()
        if rng.random() < 0.4:
            self._add_trades()
        getattr(self, "_add_" + self.term.replace(" ", "_"))()
        self._add_risk(is_in_objective=rng.random() < 0.3 and not traces)
        self._add_idle_parts()
        self.model.goal = pyo.Objective(
            expr=spelling.size("objective") * self.gain, sense=pyo.maximize
        )

    def variable(self, lower=None, upper=None, factor=1.0):
        """A new variable, as an expression in its first units."""
        m, spelling = self.model, self.spelling
        if len(m.vars) == self._odd_variable:
            factor *= spelling.size("variable")
        far = spelling.size("idle bounds", np.inf) * max(1.0, factor)
        variable = m.vars.add()
        variable.setlb(-far if lower is None else factor * lower)
        variable.setub(far if upper is None else factor * upper)
        return variable / factor

    def row(self, lower, body, upper):
        is_odd = len(self.model.rows) % 2 == self._odd_row
        factor = self.spelling.size("row") if is_odd else 1.0
        lower, upper = (None if s is None else factor * s for s in (lower, upper))
        self.model.rows.add((lower, factor * body, upper))

    def dot(self, numbers):
        return sum(a * x for a, x in zip(numbers.tolist(), self.x, strict=True))

    def _add_positions(self):
        (lower, upper), has_budget = SHAPES[self.shape]
        lower = 0 if self.term in ("logarithms", "names") else lower
        factor = self.spelling.size("positions")
        self.x = [self.variable(lower, upper, factor) for _ in range(self.n)]
        self.gain += self.dot(self.mean)
        if has_budget:
            self.row(1, sum(self.x), 1)
        for x in self.x if lower is None else ():
            self.row(-1, x, None)
        if self.shape == "neutral":  # Its sides are far smaller than its terms.
            self.row(-1e-8, self.x[0] - self.x[1], 1e-8)

    def _add_trades(self):
        traded = 0
        for x in self.x:
            buy, sell = self.variable(0), self.variable(0)
            self.row(1 / self.n, x - buy + sell, 1 / self.n)
            traded += buy + sell
        self.row(None, traded, 0.5)
        self.gain -= 0.002 * traded

    def _add_none(self):
        pass

    def _add_names(self):
        on = self.model.on = pyo.Var(range(self.n), domain=pyo.Binary)
        for x, switch in zip(self.x, on.values(), strict=True):
            self.row(None, x - switch, 0)
            self.row(0, x - 0.1 * switch, None)
        self.gain -= 0.001 * sum(on.values())

    def _squares(self):
        return sum((x - 1 / self.n) ** 2 for x in self.x)

    def _add_variance(self):
        self.gain -= 0.05 * self._squares()

    def _add_epigraph(self):
        self._charge(self._squares(), 0.05)

    def _add_ball(self):
        self.row(None, self._squares(), 0.05)

    def _impact(self):
        sizes = [self.variable(0) for _ in self.x]
        for x, size in zip(self.x, sizes, strict=True):
            self.row(None, x - size, 0)
        return sum(size**1.5 for size in sizes)

    def _add_impact(self):
        self.gain -= 0.02 * self._impact()

    def _add_impact_epigraph(self):
        self._charge(self._impact(), 0.02)

    def _add_logarithms(self):
        self.gain += 0.01 * sum(pyo.log(1 + 5 * x) for x in self.x)

    def _add_exponentials(self):
        most = 1.1 * self.n * np.exp(2 / self.n)
        self.row(None, sum(pyo.exp(2 * x) for x in self.x), most)

    def _charge(self, amount, rate):
        above = self.variable(0)
        self.row(None, amount - above, 0)
        self.gain -= rate * above

    def _add_risk(self, is_in_objective):
        limit = 1.05 * abs(cvar(-self.returns.mean(axis=1), confidence=0.9))
        if is_in_objective:
            limit = self.variable()
            # Only a steep price holds back a book that has no other bounds.
            is_open = self.shape == "held back by risk alone"
            self.gain += 0.1 - (2 if is_open else 0.1) * limit
        self.model.risk = self._block(limit)

    def _block(self, limit):
        """On the variables themselves, so that their units show in the matrix."""
        factor, m = self.spelling.size("losses"), self.model
        positions = [m.vars[j + 1] for j in range(self.n)]
        for variable in positions:
            variable.set_value(1, skip_validation=True)
        self.data = pd.DataFrame(factor * self.returns * list(map(pyo.value, self.x)))
        for variable in positions:
            variable.set_value(None)
        return CVaRConstraint(
            positions=positions, profits=self.data, confidence=0.9, limit=factor * limit
        )

    def _add_idle_parts(self):
        spelling, data = self.spelling, self.data
        if far := spelling.size("idle row", 0):
            bodies = [self.dot(self.places.normal(size=self.n))] * 2
            is_curved = spelling.kind in ("quadratic", "nonlinear")
            bodies += [self._squares()] * is_curved
            choice = self.places.integers(len(bodies))
            self.model.rows.add((-far if choice == 0 else None, bodies[choice], far))
        if far := spelling.size("idle limit", 0):
            self.model.idle = self._block(far)
        if far := spelling.size("idle variable", 0):
            self.model.unused = pyo.Var(bounds=(0, far))
            self.gain -= 0.03 * self.model.unused
        self.data = data


def optimum(spelling, **options):
    """In the first units, after checking that the result bears it out."""
    written = Written(spelling)
    options = {"time_limit": 30, "max_iterations": 2000} | options
    if factor := spelling.size("edit in place", 0):
        written.data *= factor
        solve(written.model, raise_exception_on_nonoptimal_result=False, **options)
        written.data /= factor
    result = solve(written.model, **options)
    assert result.objective == pytest.approx(pyo.value(written.model.goal), rel=1e-9)
    assert result.gap <= 2e-4
    return result.objective / spelling.size("objective")


def assert_same_optimum(spelling, solver):
    try:
        expected = optimum(replace(spelling, changes=()), solver=solver)
    except SolveError as error:
        assert error.result.status == "unbounded" and "alone" in Written(spelling).shape
        return  # Then no bound is idle.
    gap = 2e-4 if spelling.kind == "integer" else 3e-5
    assert optimum(spelling, solver=solver) == pytest.approx(expected, rel=gap)
