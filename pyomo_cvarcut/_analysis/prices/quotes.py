"""How the positions' columns change with their prices."""

from collections.abc import Iterator
from itertools import compress, permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyomo.core.expr import DivisionExpression, ProductExpression
from scipy import sparse

from pyomo_cvarcut._analysis.prices.priced_model import PricedModel
from pyomo_cvarcut._arrays import Mask, Sparse, Vector, scaled_columns
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.components import is_users
from pyomo_cvarcut._expressions.trees import nodes, variables_in
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._solve.reading.model_arrays import ModelArrays
from pyomo_cvarcut._solve.reading.translation import Translation

#: What a unit of each position costs, and what it uses of each active row.
CostsAndUses = tuple[Vector, Sparse]
#: Columns are linear in their prices if they are so up to this share.
LINEAR = 1e-9
#: A price that is not linear changes by at most about this factor in a step.
LONGEST_STEP = 4.0
#: A price below this share of the largest may be a placeholder, and shows no size.
NEGLIGIBLE = 1e-3


class Factors(NamedTuple):
    """Where a model's expressions multiply a variable by a price."""

    #: The place of a price, with a variable that it multiplies.
    products: list[tuple[int, Any]]
    #: The ids of the parts that hold a price, and no integer that could be a switch.
    rules: set[int]


class Quotes:
    """The prices of the positions. Each reading puts them back."""

    def __init__(self, priced: PricedModel, params: list[Any]) -> None:
        self._priced, self._params = priced, params
        factors = factors_in(priced.translation.arrays, params)
        self.costs = priced.costs(factors.rules)
        self._check(factors)
        #: Which of the prices multiply anything.
        self.is_used = np.isin(range(len(params)), [j for j, _ in factors.products])
        pairs = zip(params, self.is_used, strict=True)
        self.given = np.array(
            [p.value if is_used else 0 for p, is_used in pairs], float
        )
        usual = abs(self.given).max(initial=0.0) or 1.0
        sizes = np.where(abs(self.given) > NEGLIGIBLE * usual, abs(self.given), usual)
        #: Other prices to read the model at.
        self.probe = self.given + np.copysign(sizes, self.given) / 4
        self._as_given = self._columns(priced.translation)

    def groups(self, is_wanted: Mask) -> Iterator[Mask]:
        """Of prices that can change together, and leave each other's columns alone.

        The price of a position that is held may move the slope of a curved term.
        """
        priced, program = self._priced, self._priced.translation.problem.program
        is_held = is_wanted & (self.costs.active.point[priced.columns] != 0)
        if is_held.any() and not program.is_linear:
            other = self._read(np.where(is_held, self.probe, self.given))
            curves = _curves(program), _curves(other.problem.program)
            if program.nonlinear or not np.array_equal(*curves):
                is_wanted = is_wanted & ~is_held
                yield from (
                    np.arange(len(is_held)) == j for j in np.flatnonzero(is_held)
                )
        if is_wanted.any():
            yield is_wanted

    def change_at(self, prices: Vector) -> CostsAndUses:
        (costs, uses), given = self._columns(self._read(prices)), self._as_given
        return costs - given[0], sparse.csr_array(uses - given[1])

    def _read(self, prices: Vector) -> Translation:
        # Not through set_value, since a price may break even outside its domain.
        params = list(compress(self._params, self.is_used))
        given = [param._value for param in params]
        try:
            for param, price in zip(params, prices[self.is_used].tolist(), strict=True):
                param._value = price
            return self._priced.read().translation
        finally:
            for param, value in zip(params, given, strict=True):
                param._value = value

    def _columns(self, reading: Translation) -> CostsAndUses:
        """A coefficient of 0 may change the order in which variables are numbered."""
        costs, problem = self.costs, reading.problem
        (rows, columns), given = _keys(reading), _keys(self._priced.translation)
        order = given[1].get_indexer(columns)
        if not rows.equals(given[0]) or (order < 0).any():
            raise InputError(
                "A price of 0 takes a term out of the model, so its effect is unknown. "
                "Give the positions on offer another placeholder, and solve again."
            )
        z, moves = costs.active.point[order], costs.own_moves[order]
        gradient = costs.active.gradient(problem.program, z)
        return gradient @ moves, costs.active.slopes(problem, z) @ moves

    def _check(self, factors: Factors) -> None:
        """Refuse a price on what may move otherwise than with its position."""
        arrays, moves = self._priced.translation.arrays, self.costs.own_moves.tocoo()
        is_own = moves.data != 0
        owners = dict(zip(moves.row[is_own], moves.col[is_own], strict=True))
        for place, variable in factors.products:
            column = arrays.columns.numbers.get(id(variable))
            if column is None or owners.get(column) == place:
                continue
            if column in owners or not variable.is_integer():
                position = arrays.variables[self._priced.columns[place]]
                raise InputError(
                    f"{self._params[place].name} multiplies {variable.name}, which "
                    f"does not follow from {position.name} alone. Give the variables "
                    "that the prices multiply as the positions, or give other terms a "
                    "Param of their own."
                )


class ColumnChanges:
    """Those of a group, by its prices. If they are linear, two readings show all."""

    def __init__(self, quotes: Quotes, group: Mask) -> None:
        self._quotes, self._group = quotes, group
        self._steps = quotes.probe - quotes.given
        self._near = self._read(quotes.probe)
        far = self._read(quotes.probe + self._steps)
        self.is_linear = all(map(_is_twice, far, self._near))

    def __call__(self, prices: Vector) -> CostsAndUses:
        if not self.is_linear:
            return self._read(prices)
        multiples = (prices - self._quotes.given) / self._steps
        return self._near[0] * multiples, scaled_columns(self._near[1], multiples)

    def towards(self, prices: Vector, steps: Vector) -> Vector:
        """A price in a root or a divisor has to keep its sign."""
        if self.is_linear:
            return prices + steps
        nearest = prices / LONGEST_STEP
        furthest = LONGEST_STEP * (prices + self._steps)
        return np.clip(prices + steps, *np.sort([nearest, furthest], axis=0))

    def _read(self, prices: Vector) -> CostsAndUses:
        return self._quotes.change_at(np.where(self._group, prices, self._quotes.given))


def _keys(reading: Translation) -> tuple[pd.Index, pd.Index]:
    """For rows and columns. Those that the reading has made count down from -1."""

    def keys(labels: Any) -> pd.Index:
        own = np.array([id(each) if is_users(each) else 0 for each in labels], np.intp)
        return pd.Index(np.where(own == 0, -np.cumsum(own == 0), own))

    program = reading.problem.program
    return keys(program.row_labels), keys(program.column_labels)


def _is_twice(far: Any, near: Any) -> bool:
    return bool(abs(far - 2 * near).sum() <= LINEAR * abs(far).sum())


def _curves(program: Program) -> Vector:
    """Numbers that change with the arguments of its curved parts."""
    z = 2 + np.cos(np.arange(program.width, dtype=np.float64))
    squared = [] if program.hessian is None else program.hessian @ z
    return np.append(program.ratios(z), squared)


def factors_in(arrays: ModelArrays, params: list[Any]) -> Factors:
    places = {id(param): j for j, param in enumerate(params) if param is not None}
    found = Factors([], set())
    for part in arrays.parts_in_use():
        if products := list(_products(getattr(part, "expr", part), places)):
            found.products.extend(products)
            if all(variable.is_continuous() for variable in variables_in(part)):
                found.rules.add(id(part))
    return found


def _products(expression: Any, places: dict[int, int]) -> Iterator[tuple[int, Any]]:
    for node in nodes(expression):
        if isinstance(node, ProductExpression | DivisionExpression):
            for factor, rest in permutations(node.args):
                if all(variable.fixed for variable in variables_in(factor)):
                    for key in places.keys() & map(id, nodes(factor)):
                        yield from ((places[key], v) for v in variables_in(rest))
