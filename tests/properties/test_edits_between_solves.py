"""A model that is edited and solved again gives what a fresh one would."""

import pickle
from contextlib import suppress

import numpy as np
import pyomo.environ as pyo
from agreement import assert_agrees, seeded
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule
from recipes import Instance, block_recipes, recipes

from pyomo_cvarcut import InputError, frontier, solve

places = st.integers(0, 6)
AMOUNTS = [-1.0, -0.3, 0.0, 0.4, 1.0, 2.0]
amounts = st.sampled_from(AMOUNTS)


class EditedModel(RuleBasedStateMachine):
    """Each edit goes to the model and to the oracle's arrays, which keep no state."""

    @initialize(recipe=recipes)
    def build(self, recipe):
        self.instance, self.row = Instance(recipe), None
        self.solve()

    @rule()
    def solve(self):
        assert_agrees(self.instance)

    @rule(place=places, amount=amounts)
    def move_a_limit(self, place, amount):
        instance = self.instance
        place %= len(instance.risks)
        if (limit := instance.model.component(f"limit{place}")) is not None:
            instance.risks[place].limit += amount
            limit.value = instance.recipe.unit * instance.risks[place].limit
        self.solve()

    @rule(place=places, lower=st.integers(-2, 0), upper=st.sampled_from([1, 3, np.inf]))
    def free_and_bound_a_variable(self, place, lower, upper):
        instance, j = self.instance, place % self.instance.n
        instance.model.x[j].unfix()
        instance.model.x[j].bounds = instance.lower[j], instance.upper[j] = lower, upper

    @rule(place=places, value=st.integers(0, 1))
    def fix_a_variable(self, place, value):
        instance, j = self.instance, place % self.instance.n
        instance.model.x[j].fix(value)
        instance.lower[j] = instance.upper[j] = value

    @rule(place=places, amount=amounts)
    def change_the_objective(self, place, amount):
        self.instance.cost[place % self.instance.n] = amount + 0.01
        self.instance.write_objective()
        self.solve()

    @rule(place=places)
    def switch_a_block(self, place):
        block = self.instance.model.component(f"risk{place % len(self.instance.risks)}")
        block.deactivate() if block.active else block.activate()
        self.solve()

    @rule(place=places, recipe=block_recipes)
    def replace_scenarios(self, place, recipe):
        self.instance.replace_scenarios(place % len(self.instance.risks), recipe)
        self.solve()

    @rule(place=places, amount=amounts, side=amounts)
    def add_or_change_a_row(self, place, amount, side):
        instance, m = self.instance, self.instance.model
        if m.component("weights") is None:
            m.weights = pyo.Param(range(instance.n), initialize=1.0, mutable=True)
            m.side = pyo.Param(initialize=0.0, mutable=True)
            m.row = pyo.Constraint(expr=pyo.sum_product(m.weights, m.x) <= m.side)
        m.weights[place % instance.n], m.side = amount, side + 2
        m.row.activate()
        self._forget_row()
        weights = instance.padded(list(m.weights.extract_values().values()))
        self.row = -np.inf, weights, side + 2
        instance.rows.append(self.row)
        self.solve()

    @rule()
    def deactivate_the_row(self):
        if self.row is not None:
            self.instance.model.row.deactivate()
            self._forget_row()

    def _forget_row(self):
        self.instance.rows = [row for row in self.instance.rows if row is not self.row]

    @rule(place=places)
    def switch_integrality(self, place):
        instance, j = self.instance, place % self.instance.n
        if instance.recipe.variables[j] in ("bounded", "integer"):
            instance.integer[j] = (
                np.isfinite(instance.upper[j]) and not instance.integer[j]
            )
            instance.model.x[j].domain = (
                pyo.Integers if instance.integer[j] else pyo.Reals
            )

    @rule(rounds=st.integers(0, 2), tolerance=st.sampled_from([1e-6, 1e-2]))
    def solve_roughly(self, rounds, tolerance):
        solve(
            self.instance.model,
            _tuning=self.instance.recipe.tuning,
            max_iterations=rounds or 200,
            tolerance=tolerance,
            raise_exception_on_nonoptimal_result=False,
        )

    @rule()
    def trace_a_frontier(self):
        m = self.instance.model
        options = {"max_iterations": 200, "_tuning": self.instance.recipe.tuning}
        with suppress(InputError):
            frontier(m, m.risk0, points=3, progress=False, **options)

    @rule()
    def clear_the_cuts(self):
        self.instance.model.risk0.cuts.clear()

    @rule()
    def clone(self):
        self.instance.model = self.instance.model.clone()

    @rule()
    def store_and_load(self):
        self.instance.model = pickle.loads(pickle.dumps(self.instance.model))


TestEditedModel = EditedModel.TestCase
TestEditedModel.settings = settings(seeded(10), stateful_step_count=12)
