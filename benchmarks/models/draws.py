"""Mid-sized models of every kind, each drawn from its number."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.models import portfolios, recourse, treaties
from benchmarks.models.mixed import mixed

SHAPES = (
    "tall", "square", "wide", "sparse", "zones", "desks", "gross", "costs", "tree",
    "periods", "tight", "long tail", "skewed", "scaled", "limits", "free", "quadratic",
    "any", "edits", "edits of any",
)  # fmt: skip


class Draw(NamedTuple):
    shape: str
    #: Takes a seed for the data.
    build: "partial[Any]"
    #: The kind of edits that follow its first solve, if any do.
    edits: str = ""


def draw(number: int, shrink: int = 1) -> Draw:
    rng, shape = np.random.default_rng(number), SHAPES[number % len(SHAPES)]

    def between(low: float, high: float) -> int:
        return round(np.exp(rng.uniform(np.log(low), np.log(high))))

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    def model(
        build: Any, rows: tuple[int, int], columns: tuple[int, int], **more: Any
    ) -> Any:
        sizes = max(2, between(*rows) // shrink), between(*columns)
        return Draw(shape, partial(build, *sizes, **more))

    def of_traits(*varied: str, **given: Any) -> Draw:
        traits = {
            "room": pick(0.003, 0.03, 0.3, 3.0),
            "tail": pick(0.005, 0.05, 0.2, 0.5),
            "bounds": pick("long", "long-short", "free"),
            "columns": pick("returns", "skewed", "binary"),
            "decades": pick(0, 3, 8),
            "limits": pick(1, 2, between(3, 10)),
            "others": pick("levels", "desks", "benchmarks", "matrices"),
            "quadratic": pick("none", "diagonal", "covariance", "tracking", "variance"),
        }
        chosen = {name: traits[name] for name in varied or traits} | given
        assets = between(10, 250)
        cells = between(5e4, 4e6) / chosen.get("limits", 1) ** 0.5
        # With too few scenarios, free positions could gain without risk.
        scenarios = int(np.clip(cells / assets / shrink, 10 * assets, 100_000))
        return Draw(shape, partial(mixed, scenarios, assets, **chosen))

    plain = {
        "short": pick(True, False),
        "share": pick(None, 0.9),
        "tail": pick(0.01, 0.05, 0.2),
    }
    match shape:
        case "tall":
            return model(portfolios.plain, (1000, 8000), (5, 40), **plain)
        case "square":
            return model(portfolios.plain, (150, 800), (60, 300), **plain)
        case "wide":
            return model(portfolios.plain, (20, 150), (300, 2500), **plain)
        case "sparse":
            return model(treaties.by_peril, (1000, 15_000), (30, 600))
        case "zones":
            return model(
                treaties.by_peril, (500, 2500), (40, 300), zones=between(2, 20)
            )
        case "desks":
            count, room = between(2, 20), pick(0.4, 1.0, 10.0)
            return model(
                portfolios.desks, (100, 800), (40, 120), count=count, room=room
            )
        case "gross":
            return model(
                portfolios.gross_exposure, (100, 1500), (20, 250), share=pick(None, 0.8)
            )
        case "costs":
            more = {"share": pick(None, 0.8), "tiers": pick(1, 3, 8)}
            return model(portfolios.trading_costs, (100, 1000), (20, 250), **more)
        case "tree":
            stages = pick(1, 2, 3)
            branches = between(*{1: (10, 100), 2: (4, 12), 3: (3, 6)}[stages])
            return model(
                recourse.liabilities, (2, 40), (3, 12), branches=branches, stages=stages
            )
        case "periods":
            return model(portfolios.periods, (60, 500), (10, 80), count=between(2, 10))
        case "tight":
            return of_traits("bounds", room=pick(0.001, 0.01, 0.05))
        case "long tail":
            return of_traits("bounds", "room", tail=pick(0.2, 0.5, 0.8))
        case "skewed":
            return of_traits("bounds", "tail", columns=pick("skewed", "binary"))
        case "scaled":
            return of_traits("bounds", "room", decades=pick(3, 8))
        case "limits":
            return of_traits("others", "room", "bounds", limits=between(2, 12))
        case "free":
            return of_traits("room", "tail", "columns", bounds="free")
        case "quadratic":
            kind = pick("diagonal", "covariance", "tracking", "variance")
            return of_traits("room", "bounds", quadratic=kind)
        case "any":
            return of_traits()
    varied = ("bounds", "limits", "others") if shape == "edits" else ()
    return of_traits(*varied)._replace(edits=pick("means", "views", "limits"))
