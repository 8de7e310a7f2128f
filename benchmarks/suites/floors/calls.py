"""Each public function and method, on each kind of block and on each solver."""

import io
import pickle
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_cvarcut as cvarcut
from benchmarks.bench import Bench
from benchmarks.comparison import Builder, timer
from benchmarks.models import infeasible, measures, treaties
from benchmarks.models.case import Array
from benchmarks.models.scenarios import market
from benchmarks.suites.floors.table import Floor, Gap, call, one_pass, tabulate
from benchmarks.timing import attempt, ours

Action = Callable[[Any], Any]

SIZES = (1500, 30), (120_000, 250)
KINDS: dict[str, Builder] = {
    "CVaR": partial(measures.capped_cvar, share=0.9),
    "CDaR": measures.least_cdar,
    "EVaR": measures.least_evar,
    "dominance": measures.dominance,
    "expectation": partial(measures.capped_shortfall, share=0.9),
    "VaR": partial(measures.capped_var, share=0.9),
}
#: Of a solved model. Each has to read the matrix about once.
REPORTS: dict[str, Action] = {
    "risk": lambda m: m.risk.risk(),
    "scenario_losses": lambda m: m.risk.scenario_losses(),
    "contributions": lambda m: m.risk.contributions(),
    "marginal_risks": lambda m: m.risk.marginal_risks(),
    "shadow_price": lambda m: m.risk.shadow_price(),
    "summary": cvarcut.summary,
    "clone": lambda m: m.clone(),
}
#: Of a solved model. Each takes several solves.
ANALYSES: dict[str, Action] = {
    "solve again": cvarcut.solve,
    "solve with verify": lambda m: cvarcut.solve(m, verify=True),
    "solve with a callback": lambda m: cvarcut.solve(m, callback=lambda _: None),
    "SolverFactory": lambda m: pyo.SolverFactory("cvarcut").solve(m),
    "hurdle_prices": lambda m: cvarcut.hurdle_prices(m, m.x),
    "frontier": lambda m: cvarcut.frontier(m, m.risk, points=10, progress=False),
    "cross_validate": partial(cvarcut.cross_validate, progress=False),
    "calibrate": partial(cvarcut.calibrate, progress=False),
}
SOLVERS = "scip_direct", "gurobi_direct", "cbc", "glpk"


def on_each_kind(bench: Bench) -> None:
    """Solving, and each report, beside a pass over the matrix."""
    gaps, floor = [], one_pass(_returns)
    for size in SIZES:
        for kind, build in KINDS.items():
            gaps.append(Gap(f"{kind}: solve", size, timer(build), floor))
            solved = partial(_solved, build)
            gaps += [
                Gap(f"{kind}: {name}", size, call(solved, action, 1), floor)
                for name, action in REPORTS.items()
            ]
    tabulate(bench, "Kinds of block", "Reports are on a solved model.", gaps)


def of_each_function(bench: Bench) -> None:
    """Analyses beside a solve, and files and plots beside their libraries."""
    build, gaps = KINDS["CVaR"], []
    solve = Floor("a solve", timer(build))
    for size in SIZES:
        gaps += [
            Gap(name, size, call(partial(_solved_afresh, build), action, 1), solve)
            for name, action in ANALYSES.items()
        ]
        floor = Floor("pickling its matrix", call(_returns, _pickled))
        gaps.append(Gap("pickle", size, call(partial(_solved, build), _pickled), floor))
        out_of_reach = partial(_out_of_reach, build)
        gaps.append(Gap("infeasible", size, call(out_of_reach, attempt), solve))
        gaps += _with_expressions(build, size) + _plots(build, size)
    with TemporaryDirectory() as folder:
        gaps += _files(Path(folder))
        gaps += [_prices(size) for size in ((5000, 100), (100_000, 2000))]
        tabulate(bench, "Functions", "Analyses are on a solved model.", gaps)


def on_each_solver(bench: Bench) -> None:
    """A named solver under our loop, beside the same on the reformulation."""
    build, gaps = KINDS["CVaR"], []
    for name in SOLVERS:
        if pyo.SolverFactory(name).available(exception_flag=False):
            own = timer(build, partial(ours, solver=name))
            floor = Floor(
                "its reformulation", call(build, partial(_reformulated, name))
            )
            sizes = [(900, 30)] + [(5000, 50)] * (name != "gurobi_direct")
            gaps += [Gap(name, size, own, floor) for size in sizes]
    tabulate(bench, "Solvers", "Gurobi's free licence takes no large model.", gaps)


@lru_cache(maxsize=3)
def _returns(scenarios: int, assets: int, seed: int) -> Array:
    return market(scenarios, assets, np.random.default_rng(seed))


def _solved_afresh(build: Builder, *size: int) -> Any:
    cvarcut.solve(m := build(*size))
    return m


_solved = lru_cache(maxsize=3)(_solved_afresh)


def _pickled(stored: Any) -> None:
    pickle.loads(pickle.dumps(stored))


def _out_of_reach(build: Builder, *size: int) -> Any:
    infeasible.return_floor(m := build(*size))
    return m


def _reformulated(solver: str, m: Any) -> None:
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    pyo.SolverFactory(solver).solve(m)


def _with_expressions(build: Builder, size: tuple[int, int]) -> list[Gap]:
    """With an expression for each scenario, beside Pyomo's time to build those."""

    def losses(m: Any) -> Any:
        return np.array(m.x) @ -m.returns.T

    def with_returns(*size: int) -> Any:
        m = build(*size)
        m.returns = _returns(*size)
        return m

    def solve(both: Any) -> None:
        m, expressions = both
        limit = m.risk.limit
        m.del_component(m.risk)
        m.risk = cvarcut.CVaRConstraint(
            losses=expressions, confidence=0.95, limit=limit
        )
        cvarcut.solve(m)

    size = min(size[0], 10_000), min(size[1], 50)
    floor = Floor("building them", call(with_returns, losses))
    ready = call(lambda *size: (m := with_returns(*size), losses(m)), solve)
    reformulate = pyo.TransformationFactory("cvarcut.reformulate").apply_to
    return [
        Gap("a block of expressions, solved", size, ready, floor),
        Gap("reformulate", size, call(build, reformulate), floor),
    ]


def _plots(build: Builder, size: tuple[int, int]) -> list[Gap]:
    from matplotlib.figure import Figure

    def drawn(plot: Callable[[Any, Any], Any]) -> Action:
        def draw(m: Any) -> None:
            plot(m.risk, (figure := Figure()).subplots())
            figure.savefig(io.BytesIO())

        return draw

    solved = partial(_solved, build)
    floor = Floor("a line", call(solved, drawn(lambda _, ax: ax.plot([0, 1]))))
    plots = cvarcut.plot_exceedance, cvarcut.plot_contributions
    return [Gap(e.__name__, size, call(solved, drawn(e)), floor) for e in plots]


def _prices(size: tuple[int, int]) -> Gap:
    solved = partial(_solved_afresh, treaties.renewal)
    own = call(solved, lambda m: cvarcut.break_even(m, m.x, m.price), 1)
    return Gap("break_even", size, own, Floor("a solve", timer(treaties.renewal)))


def _files(folder: Path) -> list[Gap]:
    @lru_cache
    def written(make: Builder, suffix: str, *size: int) -> Path:
        path = folder / f"{make.__name__}{size}.{suffix}"
        getattr(make(*size), f"to_{suffix}")(path, index=False)
        return path

    def read_losses(path: Path) -> None:
        cvarcut.read_loss_table(path, years=YEARS).aggregate()

    gaps = []
    for suffix in "csv", "parquet":
        for name, make, read, sizes in (
            (
                "read_scenarios",
                _frame,
                cvarcut.read_scenarios,
                [SIZES[0], (50_000, 100)],
            ),
            ("read_loss_table", _events, read_losses, [(5000, 30), (2_000_000, 500)]),
        ):
            path = partial(written, make, suffix)
            floor = Floor("pandas", call(path, getattr(pd, f"read_{suffix}")))
            gaps += [
                Gap(f"{name}, {suffix}", e, call(path, read), floor) for e in sizes
            ]
    return gaps


def _frame(*size: int) -> pd.DataFrame:
    return pd.DataFrame(_returns(*size)).add_prefix("asset ")


YEARS = 50_000


def _events(rows: int, contracts: int, seed: int) -> pd.DataFrame:
    """A year-event loss table, in which an event strikes ten contracts."""
    rng, event = np.random.default_rng(seed), np.arange(rows) // 10
    year = rng.integers(1, YEARS + 1, event[-1] + 1)[event]
    contract = (
        rng.integers(contracts, size=event[-1] + 1)[event] + np.arange(rows)
    ) % contracts
    loss = rng.lognormal(12, 1, rows)
    return pd.DataFrame(
        {"year": year, "event": event, "contract": contract, "loss": loss}
    )
