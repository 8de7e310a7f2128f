"""A model that is edited and solved again gives what a fresh one would."""

import pickle

import numpy as np
from agreement import assert_agrees, seeded
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule
from recipes import Instance, recipes

places = st.integers(0, 6)
amounts = st.sampled_from([-1.0, -0.3, 0.0, 0.4, 1.0, 2.0])


class EditedModel(RuleBasedStateMachine):
    """Each edit goes to the model and to the oracle's arrays, which keep no state."""

    @initialize(recipe=recipes)
    def build(self, recipe):
        self.instance = Instance(recipe)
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

    @rule()
    def clone(self):
        self.instance.model = self.instance.model.clone()

    @rule()
    def store_and_load(self):
        self.instance.model = pickle.loads(pickle.dumps(self.instance.model))


TestEditedModel = EditedModel.TestCase
TestEditedModel.settings = settings(seeded(40), stateful_step_count=10)
