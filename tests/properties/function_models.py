"""Random models with a function of the loss, each written for Pyomo and for CVXPY."""

from dataclasses import dataclass
from itertools import combinations
from types import SimpleNamespace

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis.errors import UnsatisfiedAssumption
from recipes import FORCED, listed
from scipy import sparse

import pyomo_cvarcut as cc

PYOMO = SimpleNamespace(
    abs=abs,
    log=pyo.log,
    exp=pyo.exp,
    sqrt=pyo.sqrt,
    power=pow,
    max=cc.maximum,
    min=cc.minimum,
    softplus=lambda e: pyo.log(1 + pyo.exp(e)),
    hypot=lambda a, b: pyo.sqrt(a**2 + b**2),
    entropy=lambda e: e * pyo.log(e),
)
CVXPY = SimpleNamespace(
    abs=cp.abs,
    log=cp.log,
    exp=cp.exp,
    sqrt=cp.sqrt,
    power=cp.power,
    max=cp.maximum,
    min=cp.minimum,
    softplus=cp.logistic,
    hypot=lambda a, b: cp.norm(cp.vstack([a, np.full(a.shape, b)]), axis=0),
    entropy=lambda e: -cp.entr(e),
)
#: Convex in a loss e of about the size 1, by the functions f. These never fall.
RISING = {
    "none": lambda f, e: e,
    "shortfall": lambda f, e: f.max(e - 0.3, 0),
    "loss aversion": lambda f, e: -f.min(-0.5 * e, -e, 1 - 3 * e),
    "many lines": lambda f, e: sum(f.max(e - t, 0) for t in np.linspace(-1, 1, 11)) / 5,
    "semivariance": lambda f, e: f.max(e, 0) ** 2,
    "third moment": lambda f, e: f.power(f.max(e + 0.2, 0), 3) / 4,
    "both": lambda f, e: f.max(e, 0) + f.max(e - 0.5, 0) ** 2,
    "growth": lambda f, e: -4 * f.log(1 - e / 4),
    "power utility": lambda f, e: 2 * f.power(1 - e / 5, -2),
    "root utility": lambda f, e: -8 * f.sqrt(1 - e / 3),
    "exponential": lambda f, e: f.exp(0.8 * e),
    "softplus": lambda f, e: f.softplus(3 * e) / 3,
    "kink within a curve": lambda f, e: f.exp(f.max(e, 0) / 2),
}
FUNCTIONS = RISING | {
    "abs": lambda f, e: f.abs(e),
    "free band": lambda f, e: f.max(f.abs(e) - 0.4, 0),
    "square": lambda f, e: (e - 0.1) ** 2,
    "abs and square": lambda f, e: f.abs(e) + e**2 / 2,
    "1.5": lambda f, e: f.power(f.abs(e), 1.5),
    "smooth abs": lambda f, e: f.hypot(e, 0.3),
    "entropy": lambda f, e: 6 * f.entropy(1 + e / 6),
    "ends where it is flat": lambda f, e: f.power(e + 4, 1.5) / 3,
    "falling": lambda f, e: f.exp(-e / 2),
}
#: These are never negative, and rarely 0, as a denominator has to be.
POSITIVE = {"exponential", "softplus", "abs", "square", "smooth abs", "power utility"}
#: These are sums of powers of this order.
ORDERS = {"semivariance": 2, "third moment": 3, "square": 2, "1.5": 1.5}
CHOICES = {
    "function": list(FUNCTIONS),
    "measure": "mean mean mean cvar mix",
    "source": "array array array frame sparse factors dask expressions convex events",
    "probabilities": "equal equal random zeros",
    "offset": "none none number vector variable cost",
    "place": "objective objective limit limit slack ratio",
    "bounds": "long long short free",
    "has_cvar": [False, False, True],
    "has_names": [False] * 5 + [True],
    "size": [1.0, 1.0, 1e-3, 1e4, 1e8],
    "unit": [1.0, 1.0, 1e-9, 1e7],
    "forced": ["as shipped"] * 12 + list(FORCED),
    "shape": [(3, 4), (20, 3), (20, 6), (200, 4), (200, 8), (600, 25)],
    "has_root": [False, True],
}


@dataclass(frozen=True)
class FunctionRecipe:
    seed: int = 0
    function: str = "semivariance"
    measure: str = "mean"
    #: "convex" has a convex expression for each scenario, and "events" an occurrence.
    source: str = "array"
    probabilities: str = "equal"
    offset: str = "none"
    place: str = "objective"
    bounds: str = "long"
    #: Whether a plain CVaR is limited too, and whether only two names may be held.
    has_cvar: bool = False
    has_names: bool = False
    #: What the positions add up to, and what the function is multiplied by.
    size: float = 1.0
    unit: float = 1.0
    forced: str = "as shipped"
    shape: tuple = (60, 4)
    #: Whether the objective has the root of the risk, if the function has an order.
    has_root: bool = False

    @classmethod
    def drawn(cls, number):
        rng = np.random.default_rng(number)
        own = {n: listed(e)[rng.integers(len(listed(e)))] for n, e in CHOICES.items()}
        if own["function"] not in RISING:
            own["source"] = {"convex": "expressions", "events": "array"}.get(
                own["source"], own["source"]
            )
            own["offset"] = own["offset"].replace("cost", "variable")
        is_positive = own["function"] in POSITIVE and own["shape"][0] > own["shape"][1]
        if own["place"] == "ratio" and not is_positive:
            own["place"] = "objective"
        if own["has_names"]:
            own["shape"] = min(own["shape"][0], 200), min(own["shape"][1], 4)
        if (
            own["has_names"]
            or (own["has_root"] and own["function"] in ORDERS)
            or own["place"] in ("ratio", "slack")
            or own["source"] == "convex"
            or own["shape"][0] < 99
        ):
            own["bounds"] = own["bounds"].replace("free", "short")
        return cls(number, **own)


class FunctionInstance:
    """The oracle's weights add up to 1. Its objective is about 1, and is a gain."""

    def __init__(self, recipe):
        self.recipe, rng = recipe, np.random.default_rng(recipe.seed)
        count, n = recipe.shape
        self.events = 3 if recipe.source == "events" else 1
        shape = self.events * count, n
        shocks = rng.standard_t(6, shape).clip(-4, 4) + rng.normal(size=(shape[0], 1))
        self.losses = (shocks - shocks.mean(axis=0)) * rng.uniform(0.2, 0.5, n)
        if recipe.source == "sparse":
            self.losses *= rng.random((count, 1)) * rng.random(shape) < 0.2
        self.losses = abs(self.losses) / 2 if self.events > 1 else self.losses
        self.means, self.held = rng.uniform(0.5, 0.8, n), rng.dirichlet(np.ones(n))
        self.numbers = rng.normal(0, 0.2, count)
        chances = rng.uniform(0.2, 1, count) ** (recipe.probabilities != "equal")
        chances[1::3] *= recipe.probabilities != "zeros"
        self.chances = chances / chances.sum()
        self.levels = {"mean": {0: 1}, "cvar": {0.8: 1}, "mix": {0: 0.5, 0.9: 0.5}}[
            recipe.measure
        ]
        inside = np.eye(n)[:2].mean(0) if recipe.has_names else np.full(n, 1 / n)
        self.limit = self.risk_at(inside) + (30 if recipe.place == "slack" else 0.02)
        self.cvar_limit = cc.cvar(self.losses @ inside, confidence=0.9) + 0.02
        self.bounds = {"long": (0, 1), "short": (-2, 3), "free": (None, None)}[
            recipe.bounds
        ]
        if not np.isfinite(self.limit):
            raise UnsatisfiedAssumption
        has_root = recipe.has_root and recipe.place in ("objective", "ratio")
        self.order = ORDERS.get(recipe.function, 1) if has_root else 1
        self.model = self._as_pyomo()

    def _offset(self, f, w):
        """Its numbers by scenario, and what all share."""
        kind = self.recipe.offset
        shared = {
            "number": lambda: 0.1,
            "variable": lambda: 0.2 * w[0] - 0.1 * w[1],
            "cost": lambda: sum(f.abs(w[i] - e) for i, e in enumerate(self.held)) / 9,
        }.get(kind, float)()
        has_numbers = kind in ("vector", "variable", "cost")
        return self.numbers * has_numbers, shared

    def _values(self, w):
        """The function in each possible scenario, for CVXPY."""
        losses = self.losses @ w
        if self.recipe.source == "convex":
            losses = losses + cp.pos(self.losses[:, 0] * w[0] - 0.1)
        if self.events > 1:  # A year's largest event is no gain.
            losses = cp.reshape(cp.pos(losses), (-1, self.events), order="C")
            losses = cp.max(losses, axis=1)
        losses = (losses + sum(self._offset(CVXPY, w)))[self.chances > 0]
        return FUNCTIONS[self.recipe.function](CVXPY, losses)

    def risk_at(self, weights):
        """Infinite outside the domain, by more than rounding."""
        with np.errstate(all="ignore"):
            values = self._values(cp.Constant(weights)).value
        if not np.isfinite(values).all():
            return np.inf
        chances = self.chances[self.chances > 0]
        return cc.cvar(values, confidence=self.levels, probabilities=chances)

    def _scenarios(self, m, w):
        """The keywords that give them."""
        source, losses, size = self.recipe.source, self.losses, self.recipe.size
        if source in ("expressions", "convex"):
            own = [size * cc.maximum(row[0] * w[0] - 0.1, 0) for row in losses]
            own = np.array(own) * 1.0 if source == "convex" else 0
            return {"losses": list(losses @ np.array(list(m.x.values())) + own)}
        if source == "events":
            rows, columns = np.indices(losses.shape).reshape(2, -1)
            frame = {"year": 1 + rows // 3, "event": rows, "contract": columns}
            table = cc.read_loss_table(
                pd.DataFrame(frame | {"loss": losses.ravel()}), years=len(losses) // 3
            )
            return {"positions": m.x, "losses": table.occurrence()}
        make = {
            "frame": pd.DataFrame,
            "sparse": sparse.csr_array,
            "factors": lambda e: cc.FactorScenarios(e, np.eye(e.shape[1])),
            "dask": lambda e: da.from_array(e, (70, -1)),
        }.get(source, np.array)
        return {"positions": m.x, "profits": make(-losses)}

    def _as_pyomo(self):
        recipe, m, n = self.recipe, pyo.ConcreteModel(), self.recipe.shape[1]
        size, unit, function = recipe.size, recipe.unit, FUNCTIONS[recipe.function]
        m.x = pyo.Var(range(n), bounds=[e and e * size for e in self.bounds])
        w = np.array([x / size for x in m.x.values()])
        m.budget = pyo.Constraint(expr=sum(m.x.values()) == size)
        if recipe.has_names:
            m.on, (low, high) = pyo.Var(range(n), domain=pyo.Binary), self.bounds
            m.up = pyo.Constraint(range(n), rule=lambda m, i: w[i] <= high * m.on[i])
            m.down = pyo.Constraint(range(n), rule=lambda m, i: w[i] >= low * m.on[i])
            m.few = pyo.Constraint(expr=sum(m.on.values()) <= 2)
        keywords, (numbers, shared) = self._scenarios(m, w), self._offset(PYOMO, w)
        scale = -size if "profits" in keywords else size
        if recipe.offset != "none":
            keywords["offset"] = scale * ((numbers if numbers.any() else 0) + shared)
        if recipe.probabilities != "equal":
            keywords["probabilities"] = self.chances
        if recipe.place in ("limit", "slack"):
            keywords["limit"] = unit * self.limit
        keywords["function"] = lambda loss: unit * function(PYOMO, loss / size)
        if recipe.measure == "mean":
            m.risk = cc.ExpectationConstraint(**keywords)
        else:
            m.risk = cc.CVaRConstraint(**keywords, confidence=self.levels)
        if recipe.has_cvar:
            m.tail = cc.CVaRConstraint(
                positions=m.x,
                losses=self.losses,
                confidence=0.9,
                limit=size * self.cvar_limit,
            )
        gain = self.means @ w
        if recipe.place in ("objective", "ratio"):
            risk = (m.risk.body / unit) ** (1 / self.order)
            gain = gain / risk if recipe.place == "ratio" else gain - risk
        m.goal = pyo.Objective(expr=gain, sense=pyo.maximize)
        return m

    def best(self, price_of_risk):
        """The most gain less the risk at this price, and the dual of any limit."""
        n = self.recipe.shape[1]
        left_out = combinations(range(n), n - 2) if self.recipe.has_names else [()]
        return max(self._best(price_of_risk, list(each)) for each in left_out)

    def _best(self, price_of_risk, left_out):
        w, chances = cp.Variable(self.recipe.shape[1]), self.chances[self.chances > 0]
        values, risk = self._values(w), 0
        for confidence, weight in self.levels.items():
            v = cp.Variable()
            tail = v + chances @ cp.pos(values - v) / (1 - confidence)
            risk += weight * (tail if confidence else chances @ values)
        limit = self.limit if self.recipe.place in ("limit", "slack") else 1e3
        rows = [risk <= limit, cp.sum(w) == 1, *(w[i] == 0 for i in left_out)]
        rows += [row for row in values.domain if row.is_dcp()]
        if self.recipe.bounds != "free":
            rows += [w >= self.bounds[0], w <= self.bounds[1]]
        if self.recipe.has_cvar:
            rows.append(cp.cvar(self.losses @ w, 0.9) <= self.cvar_limit)
        problem = cp.Problem(cp.Maximize(self.means @ w - price_of_risk * risk), rows)
        try:
            problem.solve(solver="CLARABEL")
        except cp.SolverError as error:
            raise UnsatisfiedAssumption from error
        if problem.status not in ("optimal", "infeasible"):
            raise UnsatisfiedAssumption
        return problem.value, float(rows[0].dual_value or 0.0)


def assert_root_is_stationary(instance, objective, accuracy):
    """A root lies below its tangent, so no point gains more at that tangent's slope."""
    m, order, recipe = instance.model, instance.order, instance.recipe
    if (risk := m.risk.risk() / recipe.unit) < 1e-4:
        raise UnsatisfiedAssumption
    price = risk ** (1 / order - 1) / order
    price *= objective if recipe.place == "ratio" else 1
    gain = instance.means @ [x.value / recipe.size for x in m.x.values()]
    best = instance.best(price)[0]
    assert best == pytest.approx(gain - price * risk, rel=accuracy, abs=3 * accuracy)


def assert_function_agrees(recipe, **options):
    instance = FunctionInstance(recipe)
    m, place = instance.model, recipe.place
    if place != "ratio" and instance.order == 1:
        best, dual = instance.best(float(place == "objective"))
        if place == "objective" and dual > 1e-6:  # Only the oracle's cap holds it.
            raise UnsatisfiedAssumption
    result = cc.solve(m, verify=True, _tuning=FORCED[recipe.forced], **options)
    accuracy = 2e-4 if recipe.has_names else 2e-5
    if instance.order > 1:
        assert_root_is_stationary(instance, result.objective, accuracy)
    elif (
        place == "ratio"
    ):  # It is the best exactly if no gain exceeds the risk's price.
        gain = instance.best(result.objective)[0]
        assert gain == pytest.approx(0, abs=3 * accuracy)
    else:
        assert result.objective == pytest.approx(best, rel=accuracy, abs=accuracy)

    weights = np.array([x.value for x in m.x.values()]) / recipe.size
    risk, gain = m.risk.risk() / recipe.unit, instance.means @ weights
    root = risk if instance.order == 1 else risk ** (1 / instance.order)
    expected = {"objective": gain - root, "ratio": gain / (root or 1)}.get(place, gain)
    assert result.objective == pytest.approx(expected, rel=1e-7, abs=1e-9)
    has_closed_end = recipe.function in (
        "root utility",
        "entropy",
        "ends where it is flat",
    )
    if (theirs := instance.risk_at(weights)) < np.inf or not has_closed_end:
        assert risk == pytest.approx(theirs, rel=1e-6, abs=1e-7)
    if place in ("limit", "slack"):
        assert risk <= instance.limit + 3e-6 * max(1, abs(instance.limit))
        are_duals_shared = recipe.has_cvar and recipe.shape[0] < 10  # Tails coincide.
        if not (recipe.has_names or are_duals_shared):
            price = recipe.unit * m.risk.shadow_price()
            assert price == pytest.approx(dual, rel=2e-2, abs=5e-3)
    return result
