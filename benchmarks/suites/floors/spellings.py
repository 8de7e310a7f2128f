"""One model typed in several ways, each beside the way that is easiest to solve."""

from functools import partial
from typing import Any

from benchmarks.bench import Bench
from benchmarks.comparison import timer
from benchmarks.models import measures, portfolios, spellings
from benchmarks.models.case import Array
from benchmarks.suites.floors.table import Floor, Gap, tabulate
from benchmarks.timing import ours
from benchmarks.workloads import trace_frontier


def run(bench: Bench) -> None:
    tabulate(bench, "Spellings", "Building is off the clock.", _gaps())
    note = "Building the model and its covariance is on the clock."
    on_returns = partial(timer, spellings.stressed_returns)
    rival = Floor("CVQP at tight tolerances", on_returns(_by_cvqp))
    own = on_returns(lambda e, time_limit: ours(spellings.mean_variance(e), time_limit))
    sizes = (1000, 2000), (10_000, 500)
    gaps = [Gap("quad_form", size, own, rival, 1) for size in sizes]
    tabulate(bench, "A dense covariance", note, gaps)


def _gaps() -> list[Gap]:
    def tracking(typed: str, place: str) -> Any:
        return timer(partial(spellings.tracking, typed=typed, place=place))

    ways = [("on paper", place) for place in spellings.PLACES]
    ways += [(typed, "cap") for typed in list(spellings.VARIANCES)[2:]]
    gaps = [
        Gap(
            f"factor variance {typed}, {place}",
            (1000, 1000),
            tracking(typed, place),
            Floor("with variables", tracking("with variables", place)),
            2 if typed == "on paper" else None,
        )
        for typed, place in ways
    ]
    for name, wealth in ("weights", 1.0), ("money", 1e8):
        build = partial(spellings.rebalancing, wealth=wealth)
        plain = Floor(
            "no offset", timer(partial(spellings.rebalancing, in_offset=False))
        )
        gaps.append(
            Gap(f"costs in the offset, {name}", (1000, 1500), timer(build), plain)
        )
    terms, caps = (
        timer(partial(spellings.many_risks, as_terms=e)) for e in (True, False)
    )
    of_variable, of_sum = (
        timer(partial(spellings.capped_shares, has_variable=e)) for e in (True, False)
    )
    long_only = partial(portfolios.plain, short=False, share=0.8)
    under_var = partial(measures.capped_var, share=0.9)
    return [
        *gaps,
        Gap(
            "shares of a sum", (2000, 1000), of_sum, Floor("of a variable", of_variable)
        ),
        Gap("risks as terms", (100, 640), terms, Floor("as limits", caps), 3),
        Gap(
            "frontier of 20 points",
            (200_000, 500),
            timer(long_only, partial(trace_frontier, points=20)),
            Floor("one solve", timer(long_only)),
            8,
        ),
        Gap(
            "value-at-risk",
            (500, 20),
            timer(under_var),
            Floor("CVaR", timer(partial(measures.capped_cvar, share=0.9))),
        ),
    ]


def _by_cvqp(returns: Array, time_limit: float) -> float:
    from benchmarks.contenders.peer_cvqp import mean_variance

    return mean_variance(returns, spellings.STRESSED_LIMIT)
