"""Mid-sized models of every shape, each drawn from its number."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks import books

SHAPES = (
    "tall", "square", "wide", "sparse", "zones", "desks",
    "gross", "costs", "tree", "periods",
)  # fmt: skip


def draw(number: int, shrink: int = 1) -> tuple[str, "partial[Any]"]:
    """The shape, and a function that builds the model."""
    rng, shape = np.random.default_rng(number), SHAPES[number % len(SHAPES)]

    def between(low: float, high: float) -> int:
        return round(np.exp(rng.uniform(np.log(low), np.log(high))))

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    def model(
        build: Any, rows: tuple[int, int], columns: tuple[int, int], **more: Any
    ) -> Any:
        sizes = max(2, between(*rows) // shrink), between(*columns)
        return shape, partial(build, *sizes, number, **more)

    plain = {
        "short": pick(True, False),
        "share": pick(None, 0.9),
        "tail": pick(0.01, 0.05, 0.2),
    }
    match shape:
        case "tall":
            return model(books.plain, (1000, 8000), (5, 40), **plain)
        case "square":
            return model(books.plain, (150, 800), (60, 300), **plain)
        case "wide":
            return model(books.plain, (20, 150), (300, 2500), **plain)
        case "sparse":
            return model(books.treaties, (1000, 15_000), (30, 600))
        case "zones":
            return model(books.treaties, (500, 2500), (40, 300), zones=between(2, 20))
        case "desks":
            count, room = between(2, 20), pick(0.4, 1.0, 10.0)
            return model(books.desks, (100, 800), (40, 120), count=count, room=room)
        case "gross":
            return model(
                books.gross_exposure, (100, 1500), (20, 250), share=pick(None, 0.8)
            )
        case "costs":
            more = {"share": pick(None, 0.8), "tiers": pick(1, 3, 8)}
            return model(books.trading_costs, (100, 1000), (20, 250), **more)
        case "tree":
            stages = pick(1, 2, 3)
            branches = between(*{1: (10, 100), 2: (4, 12), 3: (3, 6)}[stages])
            return model(
                books.liabilities, (2, 40), (3, 12), branches=branches, stages=stages
            )
    return model(books.periods, (60, 500), (10, 80), count=between(2, 10))
