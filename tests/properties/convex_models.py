"""Random models with convex terms, each written once for both Pyomo and CVXPY."""

from dataclasses import dataclass
from itertools import combinations, product
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis.errors import UnsatisfiedAssumption
from recipes import FORCED

from pyomo_cvarcut import CVaRConstraint, maximum, minimum, solve

PYOMO = SimpleNamespace(
    abs=abs,
    maximum=maximum,
    minimum=minimum,
    larger=lambda a, b: pyo.Expr_if(a >= b, a, b),
    log_sum_exp=lambda v: pyo.log(sum(map(pyo.exp, v))),
    cost_by_rate=lambda t: abs(t) * (0.2 + pyo.sqrt(abs(t))),
    power=pow,
    sqrt=pyo.sqrt,
    log=pyo.log,
    exp=pyo.exp,
    positive=lambda e: (e + abs(e)) / 2,
    entropy=lambda w: w * pyo.log(w),
    divergence=lambda w, prior: w * pyo.log(w / prior),
    impact=lambda t, volume: t * pyo.sqrt(t / volume),
    square_over=lambda a, b: a**2 / b,
    inverse=lambda w: 1 / w,
    mean=lambda a, b: pyo.sqrt(a * b),
    norm=lambda v, p: sum(abs(e) ** p if p != 2 else e**2 for e in v) ** (1 / p),
    form=lambda root, v: v @ (root.T @ root) @ v,
    volatility=lambda root, v: pyo.sqrt(v @ (root.T @ root) @ v),
)
CVXPY = SimpleNamespace(
    abs=cp.abs,
    maximum=cp.maximum,
    minimum=cp.minimum,
    larger=cp.maximum,
    log_sum_exp=lambda v: cp.log_sum_exp(cp.hstack(list(v))),
    cost_by_rate=lambda t: 0.2 * cp.abs(t) + cp.abs(t) ** 1.5,
    power=cp.power,
    sqrt=cp.sqrt,
    log=cp.log,
    exp=cp.exp,
    positive=cp.pos,
    entropy=lambda w: -cp.entr(w),
    divergence=cp.rel_entr,
    impact=lambda t, volume: t**1.5 / volume**0.5,
    square_over=cp.quad_over_lin,
    inverse=cp.inv_pos,
    mean=lambda a, b: cp.geo_mean(cp.hstack([a, b])),
    norm=lambda v, p: cp.norm(cp.hstack(list(v)), p),
    form=lambda root, v: cp.sum_squares(root @ cp.hstack(list(v))),
    volatility=lambda root, v: cp.norm(root @ cp.hstack(list(v))),
)
#: Convex in the weights w, by the functions f and with the numbers d. Each is of about
#: the size 1, and is finite where a weight is 0 unless its name is in ``BARRIERS``.
TERMS = {
    "abs": lambda f, w, d: sum(map(f.abs, w - d.held)),
    "purchases": lambda f, w, d: sum(map(f.positive, w - d.held)),
    "squared purchases": lambda f, w, d: sum(f.positive(e) ** 2 for e in w - d.held),
    "impact": lambda f, w, d: sum(f.power(f.abs(e), 1.5) for e in w - d.held),
    "impact by volume": lambda f, w, d: sum(
        f.impact(f.abs(e), 0.4) for e in w - d.held
    ),
    "power": lambda f, w, d: sum(f.power(e, 1.75) for e in w),
    "cube": lambda f, w, d: sum(f.power(2 * e, 3) for e in w),
    "fourth": lambda f, w, d: sum(f.power(2 * e, 4) for e in w - d.held),
    "squares": lambda f, w, d: sum(e**2 for e in w - d.held),
    "variance": lambda f, w, d: f.form(d.root, w),
    "volatility": lambda f, w, d: f.volatility(d.root, w),
    "tracking": lambda f, w, d: f.volatility(d.root, w - d.held),
    "2-norm": lambda f, w, d: f.norm(w - d.held, 2),
    "3-norm": lambda f, w, d: f.norm(w - d.held, 3),
    "root": lambda f, w, d: -sum(map(f.sqrt, w)) / len(w),
    "geometric mean": lambda f, w, d: -f.mean(w[0] + 0.1, w[1] + w[2] + 0.1),
    "log": lambda f, w, d: -sum(map(f.log, w)) / len(w),
    "growth": lambda f, w, d: -sum(f.log(1 + r @ w) for r in d.outcomes) / 2,
    "log of a concave": lambda f, w, d: -f.log(2.2 - sum(map(f.abs, w - d.held))),
    "exp": lambda f, w, d: sum(f.exp(-3 * r @ w) for r in d.outcomes) / 5,
    "exp of a convex": lambda f, w, d: f.exp(sum(e**2 for e in w)),
    "entropy": lambda f, w, d: sum(map(f.entropy, w)),
    "relative entropy": lambda f, w, d: f.divergence(2 * w[0], w[1] + 0.1),
    "reciprocal": lambda f, w, d: sum(map(f.inverse, w)) / len(w) ** 2,
    "square over": lambda f, w, d: f.square_over(w[0] - w[1], w[2] + 0.2),
    "squared turnover": lambda f, w, d: f.power(sum(map(f.abs, w - d.held)), 2),
    "free band": lambda f, w, d: sum(f.maximum(f.abs(e) - 0.05, 0) for e in w - d.held),
    "largest": lambda f, w, d: f.maximum(*(w - d.held)),
    "least": lambda f, w, d: -f.minimum(*(d.outcomes @ w)),
    "largest curve": lambda f, w, d: f.maximum(w[0] ** 2, f.exp(-w[1]) - 0.7, w[2] / 3),
    "log of the least": lambda f, w, d: -f.log(1 + f.minimum(*w)),
    "condition": lambda f, w, d: sum(f.larger(e, -e / 2) for e in w - d.held),
    "rate times size": lambda f, w, d: sum(map(f.cost_by_rate, w - d.held)),
    "log-sum-exp": lambda f, w, d: f.log_sum_exp(-3 * d.outcomes @ w),
    "log-sum-exp of a convex": lambda f, w, d: f.log_sum_exp(map(f.abs, w - d.held)),
}
BARRIERS = {"log", "reciprocal"}
PIECEWISE_LINEAR = ["abs", "purchases", "largest", "condition"]
PLACES = ["objective", "objective", "constraint", "floor", "budget", "offset", "limit"]
CHOICES = {
    "risk": ["limit", "limit", "objective", "both", "constraint", "ratio", "inverse"],
    "integers": ["none"] * 4 + ["names", "lots"],
    "size": [1.0, 1.0, 1e-3, 1e4, 1e8],
    "unit": [1.0, 1.0, 1e-6, 1e7],
    "forced": ["as shipped"] * 6 + list(FORCED),
}


@dataclass(frozen=True)
class ConvexRecipe:
    seed: int = 0
    #: Pairs of a term's name and its place.
    terms: tuple = ()
    #: Where the CVaR stands. An "inverse" ratio has it on top, and is minimised.
    risk: str = "limit"
    integers: str = "none"
    #: What the positions add up to, and what the objective is multiplied by.
    size: float = 1.0
    unit: float = 1.0
    forced: str = "as shipped"
    shape: tuple = (60, 4)

    @classmethod
    def drawn(cls, number, shape=None):
        rng = np.random.default_rng(number)
        choices = {
            name: each[rng.integers(len(each))] for name, each in CHOICES.items()
        }
        names = list(TERMS)
        if shape is not None:
            choices |= {"integers": "none", "forced": "as shipped"}
        if choices["integers"] != "none":
            names = [name for name in names if name not in BARRIERS]
        count = rng.integers(1, 4)
        terms = tuple(
            (str(rng.choice(names)), str(rng.choice(PLACES))) for _ in range(count)
        )
        width = rng.integers(3, 9 if choices["integers"] == "none" else 5)
        return cls(
            number,
            terms,
            **choices,
            shape=shape or (int(rng.choice([20, 200])), int(width)),
        )


class ConvexInstance:
    """The oracle's weights add up to 1. Its objective is about 1, and is a gain."""

    def __init__(self, recipe):
        self.recipe, rng, (count, n) = (
            recipe,
            np.random.default_rng(recipe.seed),
            recipe.shape,
        )
        shocks = rng.standard_t(5, (count, n)) + rng.normal(size=(count, 1))
        self.returns = (shocks - shocks.mean(axis=0)) * rng.uniform(0.3, 1, n)
        self.means, held = (
            rng.uniform(0.5, 1.5, n),
            0.95 * rng.dirichlet(np.full(n, 5.0)),
        )
        self.returns -= 0.5
        root = rng.normal(size=(rng.integers(2, n + 2), n)) / 2
        outcomes = rng.uniform(-0.5, 0.8, (5, n))
        self.data = SimpleNamespace(held=held, root=root, outcomes=outcomes)
        self.weights = rng.choice([0.1, 0.5, 2.0], len(recipe.terms))
        inside = (
            np.full(n, 1 / n) if recipe.integers == "none" else np.eye(n)[:2].mean(0)
        )
        constants = np.array([cp.Constant(each) for each in inside])
        #: Each term counts from its value at a point that is then feasible.
        self._origins = [
            TERMS[t](CVXPY, constants, self.data).value for t, _ in recipe.terms
        ]
        self.limit = 1.05 * self.cvar(inside)
        self.model = self._as_pyomo()

    def cvar(self, weights):
        losses = np.sort(-self.returns @ weights)
        return losses[-len(losses) // 10 :].mean()

    def parts(self, f, w):
        """The sum of the terms in each place."""
        found = dict.fromkeys(PLACES, 0.0)
        each = zip(self.recipe.terms, self.weights, self._origins, strict=True)
        for (name, place), weight, origin in each:
            found[place] += weight * (TERMS[name](f, w, self.data) - float(origin))
        return SimpleNamespace(**found)

    def _as_pyomo(self):
        recipe, m, n = self.recipe, pyo.ConcreteModel(), self.recipe.shape[1]
        size, places = recipe.size, {place for _, place in recipe.terms}
        m.x = pyo.Var(range(n), bounds=(0, 2 * size))
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        w = np.array([x / size for x in m.x.values()])
        parts = self.parts(PYOMO, w)
        m.invested = pyo.Constraint(expr=sum(m.x.values()) >= 0.9 * size)
        m.budget = pyo.Constraint(
            expr=sum(m.x.values()) + size * parts.budget / 20 <= size
        )
        if "constraint" in places:
            m.cap = pyo.Constraint(expr=size * parts.constraint <= size * 0.01)
        if "floor" in places:
            m.floor = pyo.Constraint(expr=-parts.floor >= -0.01)
        if recipe.integers == "names":
            m.on = pyo.Var(range(n), domain=pyo.Binary)
            m.link = pyo.Constraint(
                range(n), rule=lambda m, i: m.x[i] <= 2 * size * m.on[i]
            )
            m.few = pyo.Constraint(expr=sum(m.on.values()) <= 2)
        if recipe.integers == "lots":
            m.lots = pyo.Var(range(2), domain=pyo.Integers, bounds=(0, 2))
            m.round = pyo.Constraint(
                range(2), rule=lambda m, i: m.x[i] == size * m.lots[i] / 2
            )
        limit = size * (self.limit - parts.limit)
        m.risk = CVaRConstraint(
            positions=m.x,
            profits=self.returns,
            confidence=0.9,
            offset=-size * parts.offset / 10,
            limit=limit if recipe.risk in ("limit", "both") else None,
        )
        if recipe.risk == "constraint":
            m.own = pyo.Constraint(expr=m.risk.body <= limit)
        gain = self.means @ w - parts.objective
        if recipe.risk in ("objective", "both"):
            gain -= 0.3 * m.risk.body / size
        if recipe.risk == "inverse":
            m.goal = pyo.Objective(expr=recipe.unit * m.risk.body / (size * gain))
            return m
        gain = gain / (m.risk.body / size) if recipe.risk == "ratio" else gain
        m.goal = pyo.Objective(expr=recipe.unit * gain, sense=pyo.maximize)
        return m

    def _assignments(self):
        """The weights that each choice of the integers fixes."""
        n = self.recipe.shape[1]
        if self.recipe.integers == "names":
            return [dict.fromkeys(out, 0.0) for out in combinations(range(n), n - 2)]
        if self.recipe.integers == "lots":
            pairs = product([0.0, 0.5, 1.0], repeat=2)
            return [dict(enumerate(pair)) for pair in pairs if sum(pair) < 1.5]
        return [{}]

    def best(self, price_of_risk):
        """The most gain less the risk at this price, and the constraints by name."""
        found = [self._best(price_of_risk, fixed) for fixed in self._assignments()]
        return max(found, key=lambda pair: pair[0])

    def _best(self, price_of_risk, fixed):
        x, threshold = cp.Variable(self.recipe.shape[1], nonneg=True), cp.Variable()
        w = np.array(
            [cp.Constant(fixed[i]) if i in fixed else x[i] for i in range(x.size)]
        )
        parts, all_weights = self.parts(CVXPY, w), cp.hstack(list(w))
        excesses = cp.pos(-self.returns @ all_weights - threshold)
        risk = threshold + 10 * cp.mean(excesses) + parts.offset / 10
        rows = {
            "invested": cp.sum(all_weights) >= 0.9,
            "budget": cp.sum(all_weights) + parts.budget / 20 <= 1,
            "cap": cp.Constant(0) + parts.constraint <= 0.01,
            "floor": cp.Constant(0) + parts.floor <= 0.01,
            "bounds": x <= 2,
        }
        if self.recipe.risk in ("limit", "both", "constraint"):
            rows["risk"] = risk + parts.limit <= self.limit
        gain = self.means @ all_weights - parts.objective - price_of_risk * risk
        problem = cp.Problem(cp.Maximize(gain), list(rows.values()))
        try:
            problem.solve(solver="CLARABEL")
        except cp.SolverError as error:
            raise UnsatisfiedAssumption from error
        if problem.status not in ("optimal", "infeasible"):
            raise UnsatisfiedAssumption
        return problem.value, rows


def assert_agrees_with_cvxpy(recipe, **options):
    instance = ConvexInstance(recipe)
    m, is_continuous = instance.model, recipe.integers == "none"
    result = solve(m, verify=True, _tuning=FORCED[recipe.forced], **options)
    found = result.objective / recipe.unit
    accuracy = 1e-5 if is_continuous else 2e-4
    _assert_holds_as_written(instance, result)

    # A ratio is the best exactly if no gain exceeds the risk at that price.
    prices = {"objective": 0.3, "both": 0.3, "ratio": found, "inverse": 1 / found}
    best, rows = instance.best(prices.get(recipe.risk, 0.0))
    is_ratio = recipe.risk in ("ratio", "inverse")
    assert best == pytest.approx(
        0 if is_ratio else found, abs=2 * accuracy, rel=accuracy
    )
    assert result.bound / recipe.unit == pytest.approx(
        found, rel=accuracy, abs=accuracy
    )
    proved = int(m.goal.sense) * (result.certificate.bound / recipe.unit - found)
    assert proved <= accuracy
    if is_continuous:
        # Clarabel's duals are now and then too inexact to prove anything.
        assert proved >= -10 * accuracy or proved == -np.inf
        _assert_duals_agree(instance, rows, found)
    return result


def _assert_holds_as_written(instance, result):
    m, recipe = instance.model, instance.recipe
    weights = np.array([x.value for x in m.x.values()]) / recipe.size
    constants = np.array([cp.Constant(each) for each in weights])
    parts = instance.parts(CVXPY, constants)
    at = {place: (cp.Constant(0) + each).value for place, each in vars(parts).items()}
    assert 0.9 - 1e-6 <= weights.sum() <= 1 - at["budget"] / 20 + 2e-6
    assert max(at["constraint"], at["floor"]) <= 0.01 + 5e-6
    risk = instance.cvar(weights) + at["offset"] / 10
    if recipe.risk in ("limit", "both", "constraint"):
        assert risk + at["limit"] <= instance.limit + 5e-6
    if recipe.risk != "limit":
        assert m.risk.body.value / recipe.size == pytest.approx(risk, rel=1e-7)
    gain = instance.means @ weights - at["objective"]
    expected = {"ratio": gain / risk, "inverse": risk / gain}.get(recipe.risk, gain)
    expected -= 0.3 * risk * (recipe.risk in ("objective", "both"))
    assert result.objective / recipe.unit == pytest.approx(expected, abs=1e-7)


def _assert_duals_agree(instance, rows, found):
    m, recipe = instance.model, instance.recipe
    rate = recipe.unit
    if recipe.risk in ("ratio", "inverse"):
        rate *= recipe.size / m.risk.body.value
        rate *= -(found**2) if recipe.risk == "inverse" else 1
    ours = {"cap": recipe.size, "floor": -1.0, "budget": recipe.size}
    ours = {
        n: f * m.dual[m.component(n)]
        for n, f in ours.items()
        if m.component(n) is not None
    }
    if "risk" in rows:
        is_own = recipe.risk == "constraint"
        ours["risk"] = recipe.size * (
            m.dual[m.own] if is_own else m.risk.shadow_price()
        )
    for name, dual in ours.items():
        expected = np.sum(rows[name].dual_value)
        assert dual / rate == pytest.approx(expected, rel=2e-2, abs=5e-3), name
