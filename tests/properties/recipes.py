"""Random models across all features, each as Pyomo and as the oracle's arrays."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import oracle
import pandas as pd
import pyomo.environ as pyo
from hypothesis import reject
from hypothesis import strategies as st
from oracle import FEW_SCENARIOS
from pyomo.common.modeling import unique_component_name
from scipy import sparse

from pyomo_cvarcut import (
    CDaRConstraint,
    CVaRConstraint,
    DominanceConstraint,
    EVaRConstraint,
    FactorScenarios,
    VaRConstraint,
    read_loss_table,
)
from pyomo_cvarcut._algorithms.tuning import Tuning

SMALL_SETS = {
    "min_working_set_cells": 0,
    "min_incremental_cut_cells": 0,
    "min_incremental_product_cells": 0,
    "working_set_extra_scenarios": 1,
}
#: Cuts give way after one round, to bands and systems that are as small as can be.
AT_ONCE = {
    "min_strategy_cost": 0,
    "trial_share": 0,
    "band_margin": 0,
    "extra_free_columns": 0,
    "min_admitted_hinges": 1,
    "min_eliminated_unknowns": 1,
    "min_tail_per_position": 0,
}
NO_TREE = {"dives": False, "branches": False, "improver_share": 0}


def by(*strategies, **more):
    return Tuning(**AT_ONCE, strategies=strategies, **more)


#: The bands start narrow and move after each iteration.
EVERY_ITERATION = {
    "work_per_checkpoint": 0,
    "spare_ranks": 0,
    "min_saved_share": 0,
    "min_cholesky_unknowns": 1,
    "corrector_share": 10,
}
#: Each makes an accelerator run on a model of any size.
FORCED = {
    "as shipped": Tuning(),
    "working set": Tuning(**SMALL_SETS),
    "finish": by("interior point", "proximal steps", **SMALL_SETS),
    "finish by cones": by("cone steps", "proximal steps", **SMALL_SETS),
    "newton steps": by("Newton steps", "wide band", "proximal steps"),
    "moving bands": by("interior point", **EVERY_ITERATION),
    # Every strategy falls behind in its first round.
    "restless": by(*Tuning().strategies, overrun_factor=0, retry_factor=1.5),
    "solver on cuts": Tuning(**NO_TREE, adds_broad_bands=False),
    "solver on bands": Tuning(**NO_TREE, broad_band_margin=0, broad_band_tails=0),
    "improver alone": Tuning(dives=False, improver_share=30),
    "subproblems": Tuning(
        min_conic_terms=0, min_narrowed_cost=0, max_narrowed_share=1, improver_share=10
    ),
    "improver beside the solver": Tuning(branches=False, improver_share=10),
    "short tree": by(
        "interior point",
        "proximal steps",
        min_narrowed_cost=0,
        max_narrowed_share=1,
        tree_budget_in_solves=1,
        min_tree_slice=1e-3,
    ),
}


@dataclass(frozen=True)
class BlockRecipe:
    source: str = "array"
    data: str = "normal"
    measure: str = "confidence"
    probabilities: str = "equal"
    offset: str = "none"
    limit: str = "number"
    as_profits: bool = False
    scenarios: int = 20
    kind: str = "cvar"

    @property
    def is_large(self):
        return self.scenarios > FEW_SCENARIOS

    def fitted(self):
        """Without what its kind does not take, and small enough for the oracle."""
        if self.kind == "cvar":
            return self
        is_refused = self.kind == "cdar" and self.source == "occurrence"
        most = np.inf if self.is_large else 7 if self.kind == "var" else 20
        return replace(
            self,
            scenarios=min(self.scenarios, most),
            source="aggregate" if is_refused else self.source,
            measure=self.measure if self.kind == "cdar" else "confidence",
            probabilities=self.probabilities.replace("concentrated", "random"),
        )


@dataclass(frozen=True)
class Recipe:
    seed: int = 0
    variables: tuple = ("bounded",)
    blocks: tuple = (BlockRecipe(),)
    budget: bool = False
    maximise: bool = False
    unit: float = 1.0
    method: str = "auto"
    forced: str = "as shipped"
    #: How a big-M row lets the last variable switch off the one before it.
    switch: str = "none"
    big_m: float = 1e8
    references: bool = False
    #: A rule of the user's own: "turnover", with costs, or the quadratic "tracking".
    rule: str = "none"

    @property
    def tuning(self):
        return FORCED[self.forced]

    def fitted(self):
        """With the variables of its switch."""
        pair = () if self.switch == "none" else ("bounded", "binary")
        return replace(self, variables=self.variables + pair)


BLOCK_CHOICES = {
    "source": "array frame columns float32 sparse factors dask expressions "
    "aggregate occurrence",
    "data": "normal heavy two-valued capped rare collinear",
    "measure": "confidence return_period mix spectrum",
    "probabilities": "equal random zeros concentrated",
    "offset": "none number vector expression",
    "limit": "number param var expression zero slack",
    "as_profits": [False, True],
    "scenarios": [1, 2, 7, 20, 60, FEW_SCENARIOS],
    "kind": "cvar cvar cvar cvar cvar cdar cdar evar dominance",
}
VARIABLES = "bounded bounded bounded short positive free fixed integer binary"
CHOICES = {
    "budget": [False, True],
    "maximise": [False, True],
    "unit": [1.0, 1e-8, 1e-4, 1e6, 1e12],
    "method": "auto auto auto paper",
    "forced": list(FORCED),
    "switch": "none none none none direct divided reversed indirect",
    "big_m": [1e4, 1e6, 1e7, 1e8, 1e9, 1e12],
    "references": [False, True],
    "rule": "none none none none none turnover turnover tracking",
}


def listed(choices):
    return choices.split() if isinstance(choices, str) else choices


def _strategies(table):
    return {name: st.sampled_from(listed(each)) for name, each in table.items()}


block_recipes = st.builds(BlockRecipe, **_strategies(BLOCK_CHOICES)).map(
    BlockRecipe.fitted
)
recipes = st.builds(
    Recipe,
    seed=st.integers(0, 10**6),
    variables=st.lists(st.sampled_from(listed(VARIABLES)), min_size=1, max_size=7).map(
        tuple
    ),
    blocks=st.lists(block_recipes, min_size=1, max_size=3).map(tuple),
    **_strategies(CHOICES),
).map(Recipe.fitted)

KINDS = {
    "cvar": CVaRConstraint,
    "cdar": CDaRConstraint,
    "evar": EVaRConstraint,
    "var": VaRConstraint,
    "dominance": DominanceConstraint,
}
BOUNDS = {
    "bounded": (0, 2),
    "short": (-1, 1),
    "positive": (0, np.inf),
    "free": (-np.inf, np.inf),
    "fixed": (0.5, 0.5),
    "integer": (-2, 4),
    "binary": (0, 1),
}


class Instance:
    """`model` is in the recipe's unit, and the oracle's arrays are in a unit of 1.

    The oracle's variables are the positions, then a level for each block, which is
    fixed at 0 unless that block's limit is a variable, and then any amounts traded.
    """

    def __init__(self, recipe):
        self.recipe, self.rng = recipe, np.random.default_rng(recipe.seed)
        self.n = n = len(recipe.variables)
        self.first_trade = n + len(recipe.blocks)
        self.width = self.first_trade + n * (recipe.rule == "turnover")
        self.lower, self.upper = np.zeros((2, self.width))
        self.lower[:n], self.upper[:n] = np.array(
            [BOUNDS[v] for v in recipe.variables]
        ).T
        self.integer = np.zeros(self.width, bool)
        self.integer[:n] = np.isin(recipe.variables, ["integer", "binary"])
        self.cost = self.padded(self.rng.normal(-0.3, 0.5, n))
        self.constant = self.rng.normal()
        self.inside = np.clip(0.5, self.lower, self.upper)

        self.model = m = pyo.ConcreteModel()
        m.x = pyo.Var(range(n))
        m.level = pyo.Var(range(len(recipe.blocks)))
        for j, kind in enumerate(recipe.variables):
            m.x[j].bounds = BOUNDS[kind] if kind != "fixed" else (0, 1)
            m.x[j].domain = pyo.Integers if self.integer[j] else pyo.Reals
            if kind == "fixed":
                m.x[j].fix(0.5)
        self.rows, self.balls = [], []
        if recipe.rule != "none":
            getattr(self, f"_add_{recipe.rule}")()
        if recipe.budget:
            self.rows.append((1.0, self.padded(np.ones(n)), max(1.0, n / 2)))
            m.budget = pyo.Constraint(expr=(1, sum(m.x.values()), max(1.0, n / 2)))
        self.risks = [self._add_block(*pair) for pair in enumerate(recipe.blocks)]
        m.goal = pyo.Objective(expr=0)
        self.write_objective()
        if recipe.switch != "none":
            self._add_switch(recipe.switch, recipe.big_m)
        if recipe.references:
            for name, part in list(m.component_map().items()):
                if part.ctype is not pyo.Param:
                    m.add_component(f"alias_of_{name}", pyo.Reference(part))

    @property
    def sense(self):
        return -1 if self.recipe.maximise else 1

    @property
    def is_large(self):
        return any(block.is_large for block in self.recipe.blocks)

    def as_cost(self, objective):
        """The model's objective, as the oracle's."""
        return self.sense * objective / self.recipe.unit - self.constant

    def padded(self, values):
        return np.append(values, np.zeros(self.width - len(values)))

    def write_objective(self):
        m, unit = self.model, self.recipe.unit
        on_levels, on_trades = np.split(self.cost, [self.n, self.first_trade])[1:]
        levels = sum(c * m.level[i] for i, c in enumerate(on_levels) if c)
        trades = sum(c * m.traded[j] for j, c in enumerate(on_trades))
        total = unit * (self._dot(self.cost) + trades + self.constant) + levels
        m.goal.set_value(self.sense * total)
        m.goal.sense = pyo.maximize if self.recipe.maximise else pyo.minimize

    def point(self):
        """The model's values, as the oracle's variables."""
        levels = [
            (v.value or 0.0) / self.recipe.unit for v in self.model.level.values()
        ]
        x = [v.value for v in self.model.x.values()]
        traded = [
            self.model.traded[j].value for j in range(self.width - self.first_trade)
        ]
        return np.array(x + levels + traded, float)

    def optimum(self, slack=0.0):
        """The oracle's answer, with every limit raised by `slack`."""
        risks = [
            replace(risk, limit=risk.limit + slack) for risk in self.active_risks()
        ]
        rest = self.lower, self.upper, self.rows, self.integer
        try:
            is_curved = any(isinstance(risk, oracle.Entropic) for risk in risks)
            if not (is_curved or self.balls or self.is_large):
                return oracle.minimise(self.cost, risks, *rest)
            hint, enough = self.point(), np.inf
            if np.isnan(hint).any():
                hint = self.inside
            elif all(r.value(hint) <= r.cap(hint) + 1e-4 for r in risks + self.balls):
                cost = self.cost @ hint
                gap = 5e-5 * abs(cost + self.constant) * self.integer.any()
                enough = cost - gap - 5e-6 * max(1.0, abs(cost))
            return oracle.minimise_near(
                hint, enough, self.cost, risks + self.balls, *rest
            )
        except oracle.OracleFailed:
            reject()

    def checksum(self):
        sizes = (abs(risk.losses).sum() + abs(risk.limit) for risk in self.risks)
        return abs(self.cost).sum() + sum(sizes)

    def strict_optimum(self):
        """For limits that the oracle meets only by overlooking tiny probabilities."""
        rows, risks = list(self.rows), self.active_risks()
        while True:
            found = oracle.minimise(
                self.cost, risks, self.lower, self.upper, rows, self.integer
            )
            tangents = [] if found.z is None else [r.tangent(found.z) for r in risks]
            broken = [row for row in tangents if row[1] @ found.z > row[2] + 2e-6]
            if not broken:
                return found
            rows += broken

    def replace_scenarios(self, i, recipe):
        """Give a block other data. Its limit stays, and so does its measure."""
        old, block = self.risks[i], self.model.component(f"risk{i}")
        was = self.recipe.blocks[i]
        recipe = replace(recipe, kind=was.kind).fitted()
        if was.measure == "spectrum":  # Its weights are by rank.
            recipe = replace(recipe, scenarios=was.scenarios)
        if "expressions" in (was.source, recipe.source):
            recipe = replace(recipe, source=was.source)
        risk, keywords = self._scenarios(recipe, old.tails)
        keywords.pop("positions", None)
        keywords.setdefault("offset", 0)
        keywords.setdefault("probabilities", risk.probabilities)
        block.set_scenarios(**keywords)
        risk.limit, risk.limit_terms = old.limit, old.limit_terms
        self.risks[i] = risk

    def active_risks(self):
        blocks = (self.model.component(f"risk{i}") for i in range(len(self.risks)))
        return [r for r, block in zip(self.risks, blocks, strict=True) if block.active]

    def _dot(self, coefficients):
        return sum(
            c * x for c, x in zip(coefficients, self.model.x.values(), strict=False)
        )

    def _defined(self, terms):
        """A variable for each, with an equality."""
        own = pyo.Block()
        self.model.add_component(unique_component_name(self.model, "defined"), own)
        own.outcome = pyo.Var(range(len(terms)))
        own.rows = pyo.ConstraintList()
        for outcome, term in zip(own.outcome.values(), terms, strict=True):
            own.rows.add((outcome - term) / self.recipe.unit == 0)
        return list(own.outcome.values())

    def _add_turnover(self):
        m, n, eye = self.model, self.n, np.eye(self.width)
        self.upper[self.first_trade :], self.cost[self.first_trade :] = np.inf, 0.05
        m.traded = pyo.Var(range(n), bounds=(0, None))
        m.moves = pyo.ConstraintList()
        m.turnover = pyo.Constraint(expr=sum(m.traded.values()) <= 0.6 * n)
        for j, side in product(range(n), [-1, 1]):
            m.moves.add(side * (m.x[j] - 0.5) <= m.traded[j])
            row = side * eye[j] - eye[self.first_trade + j]
            self.rows.append((-np.inf, row, side * 0.5))
        self.rows.append((-np.inf, eye[self.first_trade :].sum(axis=0), 0.6 * n))

    def _add_tracking(self):
        m, most = self.model, 0.5 * self.n
        m.tracking = pyo.Constraint(
            expr=sum((x - 0.5) ** 2 for x in m.x.values()) <= most
        )
        self.balls.append(oracle.Ball(np.full(self.n, 0.5), most))
        for row in np.eye(self.width)[: self.n]:
            self.rows.append((0.5 - most**0.5, row, 0.5 + most**0.5))

    def _add_switch(self, kind, big):
        """The oracle gets an M of 10, which a second row makes just as good."""
        m, j, k = self.model, self.n - 2, self.n - 1
        x, on = m.x[j], 1 - m.x[k] if kind == "reversed" else m.x[k]
        m.most = pyo.Constraint(expr=x <= 2)
        if kind == "indirect":  # No row says how large this can be.
            m.size = pyo.Var()
            m.sized = pyo.Constraint(expr=m.size >= x)
            x = m.size
        m.link = pyo.Constraint(
            expr=x / big <= on if kind == "divided" else x <= big * on
        )
        on_x, on_switch = np.eye(self.width)[[j, k]]
        self.rows.append((-np.inf, on_x, 2))
        if kind == "reversed":
            self.rows.append((-np.inf, on_x + 10 * on_switch, 10))
        else:
            self.rows.append((-np.inf, on_x - 10 * on_switch, 0))

    def _add_block(self, i, recipe):
        measure = {}
        tails = _draw_measure(self.rng, recipe.measure, recipe.scenarios, measure)
        risk, keywords = self._scenarios(recipe, tails)
        self._add_limit(i, recipe.limit, risk, keywords)
        measure = {} if recipe.kind == "dominance" else measure
        self.model.add_component(f"risk{i}", KINDS[recipe.kind](**keywords, **measure))
        return risk

    def _scenarios(self, recipe, tails):
        rng, unit, count = self.rng, self.recipe.unit, recipe.scenarios
        is_table = recipe.source in ("aggregate", "occurrence")
        sign = -1 if recipe.as_profits and not is_table else 1
        owners = np.repeat(np.arange(count), 2 if is_table else 1)
        losses = _draw_losses(rng, recipe.data, len(owners), self.n)
        losses = abs(losses) if is_table else losses
        if recipe.source == "float32":
            losses = (losses * unit).astype(np.float32).astype(float) / unit
        keywords = self._source(recipe.source, sign * unit * losses, sign)
        if recipe.source == "aggregate":
            losses, owners = losses[::2] + losses[1::2], np.arange(count)
        if recipe.source == "occurrence":  # A year's largest loss is at least 0.
            losses = np.vstack([losses, np.zeros((count, self.n))])
            owners = np.append(owners, np.arange(count))
        risk = oracle.Risk(
            np.hstack([losses, np.zeros((len(losses), self.width - self.n))]),
            tails=tails,
            probabilities=_draw_probabilities(
                rng, recipe.probabilities, count, keywords
            ),
            owners=owners,
        )
        self._add_offset(recipe.offset, risk, sign * unit, keywords)
        return self._as_kind(recipe, risk, sign * unit, keywords), keywords

    def _as_kind(self, recipe, risk, factor, keywords):
        rng, count = self.rng, recipe.scenarios
        if recipe.kind == "cdar":
            keywords["paths"] = rng.integers(0, rng.integers(1, 4), count)
            names = np.unique(keywords["paths"])
            chances = _draw_probabilities(
                rng, recipe.probabilities, len(names), keywords
            )
            chances = (
                np.full(len(names), 1 / len(names)) if chances is None else chances
            )
            keywords["probabilities"] = dict(zip(names.tolist(), chances, strict=True))
            if not recipe.is_large:
                return oracle.drawdown(risk, keywords["paths"], chances)
            paths = np.unique(keywords["paths"], return_inverse=True)[1]
            risk.probabilities = (chances / np.bincount(paths))[paths]
            return oracle.LongDrawdown(**vars(risk), paths=paths)
        if recipe.kind == "dominance":
            benchmark = rng.normal(1, 2, count)
            keywords["benchmark"] = factor * benchmark
            return oracle.Dominance(**vars(risk), benchmark=benchmark)
        kinds = {"evar": oracle.Entropic, "var": oracle.Quantile, "cvar": oracle.Risk}
        return kinds[recipe.kind](**vars(risk))

    def _source(self, kind, matrix, sign):
        name, order = "losses" if sign > 0 else "profits", self.rng.permutation(self.n)
        if kind == "expressions":
            terms = [self._dot(row) for row in matrix]
            return {name: self._defined(terms) if self.recipe.seed % 2 else terms}
        if kind == "frame":
            matrix = pd.DataFrame(matrix[:, order], columns=order)
        elif kind == "columns":
            matrix = pd.concat([pd.Series(matrix[:, j], name=j) for j in order], axis=1)
        elif kind == "float32":
            matrix = np.asfortranarray(matrix, np.float32)
        elif kind == "sparse":
            matrix = sparse.coo_array(matrix)
        elif kind == "factors":
            matrix = FactorScenarios(matrix[:, order], np.eye(self.n)[order])
        elif kind == "dask":
            import dask.array

            matrix = dask.array.from_array(
                matrix, chunks=(70, 4) if len(matrix) < 200 else (1500, 40)
            )
        elif kind in ("aggregate", "occurrence"):
            events, contracts = np.indices(matrix.shape).reshape(2, -1)
            columns = {"year": events // 2 + 1, "event": events, "contract": contracts}
            frame = pd.DataFrame(columns | {"loss": matrix.ravel()})
            matrix = getattr(read_loss_table(frame, years=len(matrix) // 2), kind)()
        return {"positions": self.model.x, name: matrix}

    def _add_offset(self, kind, risk, factor, keywords):
        if kind == "number":
            risk.offsets = self.rng.normal()
            keywords["offset"] = factor * risk.offsets
        elif kind == "vector":
            offsets = self.rng.normal(size=len(risk.probabilities))
            risk.offsets, keywords["offset"] = offsets[risk.owners], factor * offsets
        elif kind == "expression":
            premium = self.padded(-self.rng.uniform(0, 0.5, self.n))
            risk.losses, risk.offsets = risk.losses + premium, 0.25
            keywords["offset"] = factor * (self._dot(premium) + 0.25)

    def _add_limit(self, i, kind, risk, keywords):
        m, unit = self.model, self.recipe.unit
        risk.limit = risk.value(self.inside) + self.rng.normal(0.3, 0.5)
        risk.limit = {"zero": 0.0, "var": 0.0, "slack": 1e3}.get(kind, risk.limit)
        keywords["limit"] = unit * risk.limit
        if kind == "param":
            keywords["limit"] = pyo.Param(initialize=unit * risk.limit, mutable=True)
            m.add_component(f"limit{i}", keywords["limit"])
        elif kind == "var":
            j = self.n + i
            self.lower[j], self.upper[j], self.cost[j] = -np.inf, np.inf, 0.7
            risk.limit_terms, keywords["limit"] = np.eye(self.width)[j], m.level[i]
        elif kind == "expression":
            risk.limit_terms = self.padded(self.rng.uniform(0, 0.2, self.n))
            keywords["limit"] += unit * self._dot(risk.limit_terms)


def _draw_losses(rng, kind, rows, n):
    normal = rng.normal(size=(rows, n))
    return {
        "normal": normal,
        "heavy": rng.standard_t(1.5, (rows, n)).clip(-300, 300),
        "two-valued": np.where(normal > 0.8, 2.0, -0.25),
        "capped": normal.clip(-1, 0.5),
        "rare": normal * (rng.random((rows, 1)) < 0.15),
        "collinear": normal[:, :1] + 1e-3 * normal,
    }[kind]


def _draw_measure(rng, kind, count, keywords):
    """Fills in the keyword, and returns each tail's probability with its weight."""
    periods = [1, 1.5, 2, 4, 7.3, 10, 20, 100]
    periods = periods if count <= FEW_SCENARIOS else [20, 33.3, 50, 100, 250]
    periods = rng.choice(periods, 2, replace=False).tolist()
    if kind == "confidence":
        keywords["confidence"] = 1 - 1 / periods[0]
    elif kind == "return_period":
        keywords["return_period"] = periods[0]
    elif kind == "mix":
        keywords["return_period"] = {periods[0]: 0.3, periods[1]: 0.9}
        return {1 / periods[0]: 0.3, 1 / periods[1]: 0.9}
    else:
        weights = np.sort(rng.random(min(count, 6)))[::-1] / 3
        keywords["spectrum"] = weights
        steps = weights - np.append(weights[1:], 0)
        return {(k + 1) / count: (k + 1) * step for k, step in enumerate(steps)}
    return {1 / periods[0]: 1.0}


def _draw_probabilities(rng, kind, count, keywords):
    if kind == "equal":
        return None
    weights = rng.random(count) + 0.05
    if kind == "zeros":
        weights[1:] *= rng.random(count - 1) < 0.6
    elif kind == "concentrated":
        weights = 10 ** rng.uniform(-12, 0, count)
    keywords["probabilities"] = weights / weights.sum()
    return keywords["probabilities"]
