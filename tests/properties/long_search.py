"""Checks numbered random cases against the oracle, for longer than a test may take.

python tests/properties/long_search.py 0 100000   # prints each failure, then a tally
python tests/properties/long_search.py 4711 4712  # one case, with its recipe
"""

import gc
import inspect
import os
import sys
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from time import process_time

if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.path += map(str, Path(__file__).resolve().parents[1:3])

import numpy as np
from agreement import assert_agrees, assert_claims_hold
from convex_models import ConvexInstance, ConvexRecipe, assert_agrees_with_cvxpy
from desk_cases import KINDS, assert_solves_like_its_twin, drawn_case
from function_models import FunctionRecipe, assert_function_agrees
from hypothesis.errors import UnsatisfiedAssumption
from recipes import (
    BLOCK_CHOICES,
    CHOICES,
    VARIABLES,
    BlockRecipe,
    Instance,
    Recipe,
    listed,
)
from sizes import CHANGES, TERMS, Written, assert_same_optimum, drawn
from spellings import Spelling, assert_agrees_with_appsi_highs
from test_edits_between_solves import AMOUNTS, EditedModel
from test_quantile_claims import with_quantile
from wrong_units import assert_never_false

#: In every hundred cases.
SORTS = {"large": 10, "value-at-risk": 1, "edits": 1, "gurobi_direct": 1}
SORTS |= {"scip_direct": 1, "cbc": 1, "small": 25, "functions": 10, "spelling": 8}
SORTS |= {"convex": 10, "scaling": 8, "desk": 12, "wrong units": 12}
#: The same choices as in the tests, with the quick ones more often.
SMALL_BLOCKS = BLOCK_CHOICES | {"scenarios": [1, 2, 2, 7, 7, 7, 7, 20, 20, 20, 60, 150]}
SMALL = CHOICES | {
    "forced": CHOICES["forced"] + ["as shipped"] * 12,
    "switch": CHOICES["switch"] + " none" * 12,
}
LARGE_BLOCKS = BLOCK_CHOICES | {
    "source": "array " * 9 + "frame columns float32 sparse sparse factors dask "
    "aggregate occurrence",
    "data": "normal normal heavy two-valued capped rare collinear",
    "probabilities": "equal equal random zeros",
    "limit": "number number param var var expression",
    "kind": "cvar " * 15 + "cdar cdar evar dominance",
}
EDITS = {
    "place": range(7),
    "amount": AMOUNTS,
    "side": AMOUNTS,
    "lower": [-2, -1, 0],
    "upper": [1, 3, np.inf],
    "value": [0, 1],
    "rounds": [0, 1, 2],
    "tolerance": [1e-6, 1e-2],
}


def pick(rng, choices):
    choices = listed(choices)
    return choices[rng.integers(len(choices))]


def pick_each(rng, table):
    return {name: pick(rng, choices) for name, choices in table.items()}


def small_block(rng):
    return BlockRecipe(**pick_each(rng, SMALL_BLOCKS)).fitted()


def small(rng):
    return Recipe(
        seed=int(rng.integers(10**6)),
        variables=tuple(
            pick(rng, VARIABLES) for _ in range(pick(rng, [1, 2, 2, 3, 3, 4, 5, 7]))
        ),
        blocks=tuple(small_block(rng) for _ in range(pick(rng, [1] * 7 + [2, 2, 3]))),
        **pick_each(rng, SMALL),
    ).fitted()


def large(rng):
    """Large enough for the working set, the finish or Newton steps to start unasked."""
    blocks = [pick_each(rng, LARGE_BLOCKS) for _ in range(pick(rng, [1] * 7 + [2]))]
    kinds = {each["kind"] for each in blocks}
    count = rng.integers(*(8, 20) if kinds & {"evar", "dominance"} else (25, 70))
    for each in blocks:
        is_tall = each["kind"] == "cvar" and each["source"] not in (
            "aggregate",
            "occurrence",
        )
        is_tall = is_tall and count > 30 and rng.random() < 0.8
        each["scenarios"] = int(
            rng.uniform(1, 1.3) * (2**18 / count if is_tall else 1000)
        )
    usual = pick(rng, ["bounded", "short", "short"])
    others = pick(rng, [""] * 8 + ["fixed", "binary binary integer"]).split()
    choices = pick_each(rng, CHOICES)
    choices |= {"method": "auto", "forced": "as shipped", "switch": "none"}
    return Recipe(
        seed=int(rng.integers(10**6)),
        variables=(usual,) * count + tuple(others),
        blocks=tuple(BlockRecipe(**each).fitted() for each in blocks),
        **choices,
    ).fitted()


def edit_and_solve(rng):
    machine = EditedModel()
    machine.build(small(rng))
    rules = sorted(rule.function.__name__ for rule in machine.rules)
    for _ in range(6):
        edit = getattr(machine, pick(rng, rules))
        edit(
            **{
                name: small_block(rng) if name == "recipe" else pick(rng, EDITS[name])
                for name in inspect.signature(edit).parameters
            }
        )
    machine.solve()


def in_wrong_units(number):
    """A model of any of the other sorts."""
    rng = np.random.default_rng([number, 3])
    sort, kind = pick(rng, "small small convex scaling desk"), pick(rng, KINDS)
    if sort == "small":
        recipe = replace(small(rng), forced="as shipped", switch="none")
        noise = 1e-5 * recipe.unit
        return assert_never_false(lambda: Instance(recipe).model, number, noise)
    if sort == "convex":
        recipe = ConvexRecipe.drawn(number)
        noise = 1e-5 * recipe.unit
        return assert_never_false(lambda: ConvexInstance(recipe).model, number, noise)
    if sort == "scaling":
        spelling = drawn(number, pick(rng, list(TERMS)), [])
        return assert_never_false(lambda: Written(spelling).model, number, 1e-9)
    noise = drawn_case(kind, number).noise
    return assert_never_false(lambda: drawn_case(kind, number).model, number, noise)


def sort_of(number):
    return [sort for sort, share in SORTS.items() for _ in range(share)][number % 100]


def check(number, show=lambda recipe: None):
    """Gives the result of a case that is a single solve."""
    rng, sort = np.random.default_rng(number), sort_of(number)
    if sort == "edits":
        return edit_and_solve(rng)
    if sort == "wrong units":
        return in_wrong_units(number)
    if sort == "desk":
        show(kind := pick(rng, KINDS))
        return assert_solves_like_its_twin(drawn_case(kind, number))
    if sort == "convex":
        show(recipe := ConvexRecipe.drawn(number))
        return assert_agrees_with_cvxpy(recipe)
    if sort == "functions":
        show(recipe := FunctionRecipe.drawn(number))
        return assert_function_agrees(recipe)
    if sort == "spelling":
        show(spelling := Spelling.drawn(number))
        return assert_agrees_with_appsi_highs(spelling)
    if sort == "scaling":
        changes = [change for change in CHANGES if rng.random() < 0.4]
        show(spelling := drawn(number, pick(rng, list(TERMS)), changes))
        return assert_same_optimum(spelling, "appsi_highs")
    if sort == "value-at-risk":
        with_binaries = rng.random() < 0.5
        return assert_claims_hold(Instance(with_quantile(small(rng))), with_binaries)
    recipe = large(rng) if sort == "large" else small(rng)
    if sort == "cbc" and recipe.rule == "tracking":
        recipe = replace(recipe, rule="none")
    instance = Instance(recipe)
    show((recipe, instance.checksum(), sort))
    options = {} if sort in ("small", "large") else {"solver": sort}
    return assert_agrees(instance, **options)


def search(numbers):
    tally = Counter()
    with suppress(KeyboardInterrupt):
        for number in numbers:
            sort, start = sort_of(number), process_time()
            try:
                result, outcome = check(number), "agreed"
            except UnsatisfiedAssumption:
                result, outcome = None, "the oracle gave up"
            except Exception as error:
                result, outcome = None, "FAILED"
                print(number, sort, f"{error!r:.300}".replace("\n", " "), flush=True)
            tally[sort, outcome] += 1
            tally[sort, "seconds"] += process_time() - start
            if result and sort == "large":
                tally.update(
                    (sort, f"phase {each}") for each in {*result.history["phase"]}
                )
                tally[sort, "working set"] += result.passes < result.iterations
    for (sort, what), count in sorted(tally.items()):
        print(f"{sort}, {what}: {count:.0f}")
    return any(what == "FAILED" for _, what in tally)


if __name__ == "__main__":
    numbers = range(*map(int, sys.argv[1:]))
    warnings.simplefilter("ignore")
    gc.freeze()
    sys.exit(search(numbers) if len(numbers) > 1 else print(check(numbers[0], print)))
