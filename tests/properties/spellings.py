"""Random spellings of a hand-written CVaR, and near misses, checked by appsi_highs."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis.errors import UnsatisfiedAssumption
from pyomo.repn import generate_standard_repn
from recipes import FORCED

from pyomo_cvarcut import CVaRConstraint, solve

#: The first of each is the textbook's.
CHOICES = {
    "side": ["losses", "profits", "negative excesses"],
    "losses": ["direct", "defined", "layers", "factors", "bounded", "far", "floored"],
    "chances": ["equal", "random", "zeros", "inside the hinge"],
    "hinge": ["plain", "scaled", "slack", "floor as a row", "shifted", "far cap"],
    "threshold": ["free", "wide", "positive", "negative", "row", "high", "reported"],
    "total": ["direct", "defined", "positive", "in two steps", "above"],
    "place": ["objective", "constraint", "both", "slack", "out of reach"],
    "forms": [1, 2, 3],
    "rules": ["none", "mean", "trades", "names", "block", "short sales"],
    "size": [1.0, 1e4, 1e-2],
    "shape": [(40, 4), (25, 3), (150, 8), (20, 30)],
    "forced": ["as shipped", "finish"],
}
#: Each only looks like a form.
NEAR_MISSES = [
    "threshold added",
    "threshold's sign in the total",
    "excesses subtracted",
    "one excess subtracted",
    "free excess",
    "excess used again",
    "threshold used again",
    "threshold left out of one hinge",
    "two hinges",
    "ranged hinge",
    "capped excess",
    "integer threshold",
    "weights below one",
    "recourse",
    "random edits",
]


@dataclass(frozen=True)
class Spelling:
    seed: int = 0
    side: str = "losses"
    losses: str = "direct"
    chances: str = "equal"
    hinge: str = "plain"
    threshold: str = "free"
    total: str = "direct"
    place: str = "objective"
    forms: int = 1
    rules: str = "none"
    size: float = 1.0
    shape: tuple = (40, 4)
    forced: str = "as shipped"
    miss: str = ""

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)
        picks = {
            name: options[rng.integers(len(options)) * (rng.random() < 0.75)]
            for name, options in CHOICES.items()
        }
        miss = NEAR_MISSES[rng.integers(len(NEAR_MISSES))]
        return cls(seed, **picks, miss=("", "", miss, "random edits")[seed % 4])

    @property
    def has_unique_duals(self):
        """Not where scenarios tie in several tails, or a floor says nothing new."""
        has_ties = self.forms > 1 or self.losses not in ("direct", "defined", "layers")
        return not (has_ties or self.total in ("in two steps", "above") or self.miss)

    def model(self):
        return _Builder(self).model


class _Builder:
    """Money is in units of ``size``, and a usual loss is about one of those."""

    def __init__(self, spelling):
        self.spelling, self.rng = spelling, np.random.default_rng(spelling.seed)
        (count, width), size, rng = spelling.shape, spelling.size, self.rng
        self.scenarios = range(count)
        self.factors = rng.standard_t(5, (count, 3))
        self.loadings = rng.normal(0.4, 0.5, (3, width))
        self.returns = self.factors @ self.loadings
        if spelling.losses != "factors":
            self.returns += rng.normal(0.2, 1, (count, width))
        self.chances = np.ones(count)
        if spelling.chances != "equal":
            self.chances = rng.uniform(0.2, 1, count)
            self.chances[::7] *= spelling.chances != "zeros"
        self.chances /= self.chances.sum()

        self.model = m = pyo.ConcreteModel()
        m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in "ab")
        m.rows, m.own = pyo.ConstraintList(), pyo.VarList()
        m.x = pyo.Var(range(width), bounds=(0, 0.57 * size))
        m.budget = pyo.Constraint(expr=sum(m.x.values()) == size)
        self.losses = self._losses()
        self.gain = -self._mean(self.losses) + self._dot(rng.normal(0, 0.3, width))
        self._add_rules()
        for tail in (0.113, 0.31, 0.053)[: spelling.forms]:
            self._place(self._total(*self._hinges(), tail), tail)
        for _ in range(rng.integers(1, 4) * (spelling.miss == "random edits")):
            self._edit_at_random()
        sense = pyo.maximize if rng.random() < 0.5 else pyo.minimize
        m.goal = pyo.Objective(expr=-int(sense) * self.gain, sense=sense)

    def _variable(self, lower=None, upper=None, equal_to=None):
        variable = self.model.own.add()
        variable.bounds = lower, upper
        if equal_to is not None:
            is_turned = self.rng.random() < 0.5
            self.model.rows.add(
                2 * equal_to == 2 * variable if is_turned else variable == equal_to
            )
        return variable

    def _dot(self, numbers):
        return sum(
            float(a) * x for a, x in zip(numbers, self.model.x.values(), strict=True)
        )

    def _mean(self, terms):
        return sum(float(p) * term for p, term in zip(self.chances, terms, strict=True))

    def _losses(self):
        kind, size = self.spelling.losses, self.spelling.size
        returns = list(map(self._dot, self.returns))
        floor = 0.9 * size * self.returns.mean(axis=1).min()
        if kind == "factors":
            exposures = [self._variable(equal_to=self._dot(b)) for b in self.loadings]
            returns = [f @ np.array(exposures) for f in self.factors]
        bounds = {"bounded": (floor, 9 * size), "far": (floor, 1e9 * size)}.get(
            kind, ()
        )
        if kind != "direct":
            returns = [self._variable(*bounds, equal_to=each) for each in returns]
        for each in returns * (kind == "floored"):
            self.model.rows.add(each >= floor)
        losses = [-each for each in returns]
        if kind == "layers":
            wealth = [self._variable(0, equal_to=20 * size + each) for each in returns]
            losses = [self._variable(equal_to=20 * size - each) for each in wealth]
        if self.spelling.miss == "recourse":
            covers = [self._variable(0, size) for _ in losses]
            prices = self.rng.uniform(0.5, 3, len(losses)).tolist()
            self.model.rows.add(np.dot(prices, covers) <= 3 * size)
            losses = [loss - cover for loss, cover in zip(losses, covers, strict=True)]
        return losses

    def _add_rules(self):
        m, rules, size = self.model, self.spelling.rules, self.spelling.size
        if rules == "mean":
            usual = size * self.chances @ self.returns.mean(axis=1)
            self._variable(usual, equal_to=-self._mean(self.losses))
        for x in m.x.values() if rules == "trades" else ():
            buy, sell = self._variable(0), self._variable(0)
            m.rows.add(x == size / len(m.x) + buy - sell)
            self.gain -= 0.1 * (buy + sell)
        if rules == "short sales":
            m.x[0].bounds = m.x[1].bounds = None, None
            m.rows.add((-size, m.x[0] - m.x[1], size))
        if rules == "names":
            m.is_held = pyo.Var(m.x.index_set(), domain=pyo.Binary)
            for i in m.x:
                m.rows.add(m.x[i] <= size * m.is_held[i])
            m.rows.add(sum(m.is_held.values()) <= 2)
        if rules == "block":
            limit = self._usual_risk(0.21)
            m.risk = CVaRConstraint(
                losses=self.losses,
                probabilities=self.chances,
                confidence=0.79,
                limit=limit,
            )

    def _threshold(self):
        """As a loss."""
        spelling, size = self.spelling, self.spelling.size
        bounds = {"wide": (-1e3 * size, 1e3 * size), "positive": (0, None)}
        bounds |= {"negative": (None, 0), "high": (2.5 * size, 9 * size)}
        lower, upper = bounds.get(spelling.threshold, (None, None))
        if spelling.miss and lower is None and upper is None and spelling.seed % 3:
            lower, upper = -3 * size, 4 * size  # Most would be unbounded.
        if spelling.side != "losses":
            lower, upper = upper and -upper, lower and -lower
        variable = self._variable(lower, upper)
        if spelling.miss == "integer threshold":
            variable.domain = pyo.Integers
        threshold = variable if spelling.side == "losses" else -variable
        if spelling.threshold == "row":
            self.model.rows.add(2 * threshold <= 1.3 * size)
        if spelling.threshold == "reported":
            self._variable(equal_to=threshold + size)
        if spelling.miss == "threshold used again":
            self.model.rows.add(threshold <= self.model.x[0] + self.model.x[1])
        return threshold

    def _excess(self, is_first):
        spelling, size = self.spelling, self.spelling.size
        floor, cap = 0.3 * size * (spelling.hinge == "shifted"), None
        if spelling.hinge == "far cap":
            cap = 1e3 * size
        if spelling.miss == "capped excess":
            cap = floor + 0.01 * size
        is_free = is_first and spelling.miss == "free excess"
        lower = None if is_free or spelling.hinge == "floor as a row" else floor
        if spelling.side == "negative excesses":
            excess = -self._variable(cap and -cap, lower and -lower)
        else:
            excess = self._variable(lower, cap)
        if spelling.hinge == "floor as a row" and not is_free:
            self.model.rows.add(excess >= 0)
        return excess - floor if floor else excess

    def _hinges(self):
        spelling, rows, miss = self.spelling, self.model.rows, self.spelling.miss
        threshold, excesses = self._threshold(), []
        for j, loss in enumerate(self.losses):
            excess, above = self._excess(j == 0), loss - threshold
            if miss == "threshold added":
                above = loss + threshold
            if miss == "threshold left out of one hinge" and j == 1:
                above = loss
            if spelling.chances == "inside the hinge":
                above = float(self.chances[j]) * above
            if miss == "ranged hinge":
                rows.add((0, excess - above, 2 * spelling.size))
            elif spelling.hinge == "slack":
                rows.add(excess - self._variable(0) == above)
            elif spelling.hinge == "scaled":
                factor = self.rng.uniform(0.1, 10)
                rows.add(factor * (above - excess) <= 0)
            else:
                rows.add(excess >= above)
            if miss == "two hinges":
                rows.add(excess >= -loss - 2 * threshold)
            excesses.append(excess)
        if miss == "excess used again":
            rows.add(sum(excesses[::2]) <= 0.05 * spelling.size)
        return threshold, excesses

    def _total(self, threshold, excesses, tail):
        kind, miss = self.spelling.total, self.spelling.miss
        if miss == "one excess subtracted":
            excesses[1] = -excesses[1]
        is_weighted = self.spelling.chances == "inside the hinge"
        mean = sum(excesses) if is_weighted else self._mean(excesses)
        if kind == "in two steps":
            mean = self._variable(0, equal_to=mean)
        rate = {"excesses subtracted": -1 / tail, "weights below one": 0.9}
        sign = -1 if miss == "threshold's sign in the total" else 1
        total = sign * threshold + rate.get(miss, 1 / tail) * mean
        if kind == "above":
            self.model.rows.add((above := self._variable(0)) >= total)
            return above
        if kind == "direct":
            return total
        # This floor binds now and then, and holds the total above the CVaR.
        floor = 0.8 * self._usual_risk(tail) if kind == "positive" else None
        return self._variable(floor, equal_to=total)

    def _place(self, total, tail):
        place, usual = self.spelling.place, self._usual_risk(tail)
        if place in ("objective", "both"):
            self.gain -= 0.4 * total
        extra = {"slack": 50, "out of reach": -50}.get(place, 0.05)
        if place != "objective":
            self.model.rows.add(total <= usual + extra * self.spelling.size)

    def _edit_at_random(self):
        m, rng, size = self.model, self.rng, self.spelling.size

        def pick(parts):
            """Thresholds and totals are few, and stand at the ends."""
            parts = list(parts.values())
            return parts[rng.choice([0, -1, -2, rng.integers(len(parts))])]

        variable, row, number = pick(m.own), pick(m.rows), float(rng.normal())
        match rng.integers(7):
            case 0:
                row.set_value((row.lb, row.body + number * variable, row.ub))
            case 1:
                row.set_value(row.body == (row.lb if row.ub is None else row.ub))
            case 2:
                self.gain += number * variable
            case 3:
                variable.setlb(number * size)
            case 4:
                variable.setub(abs(number) * size)
            case 5:
                m.rows.add(variable + number * pick(m.own) <= size)
            case 6:
                m.rows.add(variable == abs(number) * size)

    def _usual_risk(self, tail):
        """The CVaR of equal weights."""
        losses = -self.spelling.size * self.returns.mean(axis=1)
        excesses = np.maximum(losses - losses[:, None], 0)
        return float((losses + excesses @ self.chances / tail).min())


def by_appsi_highs(spelling):
    """The model, solved, and how that ended."""
    m = spelling.model()
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    if has_integers(m):
        del m.dual, m.rc
    solver = pyo.SolverFactory("appsi_highs")
    # HiGHS's presolve cannot tell an infeasible program from an unbounded one.
    options = {"mip_rel_gap": 0, "presolve": "on" if has_integers(m) else "off"}
    options |= {f"{e}_feasibility_tolerance": 1e-9 for e in ("primal", "dual", "mip")}
    results = solver.solve(m, load_solutions=False, options=options)
    if (end := str(results.solver.termination_condition)) == "optimal":
        m.solutions.load_from(results)
    elif end not in ("infeasible", "unbounded"):
        raise UnsatisfiedAssumption
    return m, end


def has_integers(m):
    return any(v.is_integer() for v in m.component_data_objects(pyo.Var))


def assert_agrees_with_appsi_highs(spelling, accuracy=1e-6, **options):
    (expected, end), m = by_appsi_highs(spelling), spelling.model()
    result = solve(
        m,
        raise_exception_on_nonoptimal_result=False,
        rel_gap=0,
        _tuning=FORCED[spelling.forced],
        **options,
    )
    assert result.status == end
    if end != "optimal":
        return result
    near = {"rel": accuracy, "abs": accuracy * spelling.size}
    assert result.objective == pytest.approx(expected.goal(), **near)
    assert m.goal() == pytest.approx(result.objective, **near)
    rows = [m.budget, *m.rows.values()]
    for part, value in [(v, v.value) for v in _variables(m)] + [(r, r()) for r in rows]:
        assert min(_slacks(part, value)) >= -2e-6 * max(spelling.size, 1), part.name
    if has_integers(m):
        return result
    for i, x in m.x.items():
        assert x.value == pytest.approx(expected.x[i].value, abs=1e-4 * spelling.size)
    if spelling.rules != "block":
        _assert_duals_prove_the_optimum(m, rows, 10 * accuracy, spelling.size)
    if spelling.has_unique_duals:
        for row in rows:
            dual = expected.dual[expected.find_component(row.name)]
            assert m.dual[row] == pytest.approx(dual, rel=1e-3, abs=1e-4), row.name
    return result


def _variables(m):
    return [*m.x.values(), *m.own.values()]


def _slacks(part, value):
    lower, upper = part.lb, part.ub
    return (
        np.inf if lower is None else value - lower,
        np.inf if upper is None else upper - value,
    )


def _assert_duals_prove_the_optimum(m, rows, accuracy, size):
    """By the conditions of Karush, Kuhn and Tucker, which hold for any right duals."""
    costs = pyo.ComponentMap((variable, 0.0) for variable in _variables(m))
    for factor, body in [(1, m.goal.expr), *((-m.dual[r], r.body) for r in rows)]:
        form = generate_standard_repn(body)
        for variable, coefficient in zip(
            form.linear_vars, form.linear_coefs, strict=True
        ):
            costs[variable] += factor * coefficient
    priced = [(row, row(), m.dual[row]) for row in rows]
    for variable, cost in costs.items():
        assert m.rc.get(variable, 0) == pytest.approx(cost, abs=accuracy), variable.name
        priced.append((variable, variable.value, cost))
    for part, value, price in priced:
        slack = _slacks(part, value)[int(m.goal.sense * price < 0)]
        assert abs(price) * min(slack / size, 1) <= accuracy, part.name
