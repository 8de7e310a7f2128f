"""The operations that the cost model prices, each timed beside its estimate."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

import pyomo_cvarcut as cvarcut
from benchmarks import report
from benchmarks.bench import Bench
from benchmarks.models import portfolios, treaties
from pyomo_cvarcut._algorithms.cutting_planes.strategies.risk_cones import (
    ConeProgram,
    cone_at,
)
from pyomo_cvarcut._algorithms.interior.band_block import BandBlock
from pyomo_cvarcut._algorithms.interior.drawdown_sum import DrawdownBlock
from pyomo_cvarcut._algorithms.interior.hinge_sum import Frame
from pyomo_cvarcut._algorithms.interior.position_groups import PositionGroups
from pyomo_cvarcut._algorithms.interior.relaxation import (
    EvaluatedPoint,
    Layout,
    Relaxation,
)
from pyomo_cvarcut._algorithms.interior.screening import FreeColumns
from pyomo_cvarcut._algorithms.master.band import Band
from pyomo_cvarcut._algorithms.master.master import Master
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._backends.clarabel.backend import ConicBackend
from pyomo_cvarcut._backends.cost_model import COSTS, Budget, Size
from pyomo_cvarcut._backends.highs.backend import HighsBackend
from pyomo_cvarcut._parallel import single_threaded_blas
from pyomo_cvarcut._problem.status import Clock
from pyomo_cvarcut._reductions.scaling.reduction import Scaling
from pyomo_cvarcut._solve.reading.translation import Translation

TUNING = Tuning()
#: Does an operation, and gives its estimate.
Operation = Callable[[], float]


def run(bench: Bench) -> None:
    table = report.MarkdownTable(
        "The cost model",
        "The best of five timings. Only the ratios between rows matter.",
        *("Operation", "Rates", "Measured", "Estimated", "Ratio"),
    )
    for label, rates, prepare in _rows(bench.seeds[0], 10 if bench.quick else 1):
        if bench.wants(label):
            with single_threaded_blas():
                operation = prepare()
                seconds, estimate = min(_timed(operation) for _ in range(5))
            times = map(report.seconds, (seconds, estimate))
            table.row(label, rates, *times, f"{seconds / estimate:.2f}")


def _timed(operation: Operation) -> tuple[float, float]:
    start, estimate = perf_counter(), operation()
    return perf_counter() - start, estimate


def _rows(seed: int, shrink: int) -> Iterator[tuple[str, str, Callable[[], Operation]]]:
    plain, tails = portfolios.plain, partial(portfolios.plain, tail=0.2)
    falls = partial(plain, kind=cvarcut.CDaRConstraint)
    for name, rates, prepare, book, rows, columns in (
        ("pass", "per_dense_cell", _pass, plain, 100_000, 500),
        ("pass", "per_ranked_scenario", _pass, plain, 1_000_000, 2),
        ("sparse pass", "per_sparse_entry", _pass, treaties.by_peril, 100_000, 1000),
        ("hinges", "per_copied_cell", _hinges, plain, 20_000, 200),
        ("rounds", "per_round, per_limit", _rounds, plain, 500, 20),
        ("simplex", "per_pivot, per_pivot_row", _simplex, plain, 2000, 10),
        ("simplex", "per_pivot_entry", _simplex, plain, 1000, 200),
        ("Clarabel", "per_conic_row, per_conic_entry", _conic, plain, 2000, 10),
        ("Clarabel", "per_conic_fill", _conic, plain, 1000, 200),
        ("interior point", "per_iteration", _interior, plain, 200, 10),
        ("interior point", "per_multiply_add", _interior, plain, 4000, 800),
        (
            "interior point",
            "per_sparse_unknown",
            _interior,
            portfolios.trading_costs,
            200,
            300,
        ),
        ("drawdowns", "per_period, per_period_cell", _periods, falls, 5000, 50),
        ("cone step", "per_fitted_cell", _cone_step, tails, 20_000, 20),
        ("cone step", "per_hessian_cell", _cone_step, tails, 20_000, 150),
    ):
        rows = max(200, rows // shrink)
        build = partial(book, rows, columns, seed)
        yield f"{name} {rows:,} x {columns:,}", rates, partial(prepare, build)


def _read(build: Any) -> tuple[Any, Any, Any]:
    """The problem, its limit and equal positions."""
    translation = Translation(build(), 1e-6)
    problem = Scaling(translation.guess).apply(translation.problem)
    (limit,), z = problem.limits, np.zeros(problem.program.width)
    z[limit.columns] = 1 / len(limit.columns)
    return problem, limit, z


def _pass(build: Any) -> Operation:
    _, limit, z = _read(build)
    return lambda: limit.check(z) and COSTS.evaluation(limit.risk)


def _hinges(build: Any) -> Operation:
    _, limit, z = _read(build)
    band = Band.around(limit.risk, limit.check(z).evaluation, limit.risk.tail_count)
    cells = band.size * len(limit.columns)
    frame = Frame(1.0, np.array([len(z)]), len(z) + 1, np.float64)
    return lambda: (
        BandBlock(band, 0).hinge_sum(limit, frame) and COSTS.per_copied_cell * cells
    )


def _rounds(build: Any) -> Operation:
    model, only_cuts = build(), replace(TUNING, strategies=())

    def operation() -> float:
        model.risk.cuts.clear()
        rounds = cvarcut.solve(model, _tuning=only_cuts).iterations
        return rounds * (COSTS.per_round + COSTS.per_limit)

    return operation


def _reformulated(make_backend: Callable[[], Any], build: Any) -> Operation:
    problem, limit, _ = _read(build)
    (rows, columns), count = problem.program.matrix.shape, limit.risk.scenario_count
    entries = count * (len(limit.columns) + 3)
    size = Size(rows + count, columns + count, entries, count, limit.risk.tail_count)

    def operation() -> float:
        master = Master(problem, make_backend(), TUNING, Clock())
        master.set_bands({limit: Band.of_all_scenarios(limit.risk)}, None)
        master.solve()
        return master.backend.cost_from_cold(size)

    return operation


_simplex = partial(_reformulated, lambda: HighsBackend({}))
_conic = partial(_reformulated, lambda: ConicBackend({}))


def _by_interior_point(make_block: Callable[[Any], Any], build: Any) -> Operation:
    problem, limit, z = _read(build)
    program, start = problem.program, EvaluatedPoint.at([limit], z)
    groups, is_free = PositionGroups(problem, TUNING), np.ones(len(z), bool)
    columns = FreeColumns(is_free, z, program, groups, TUNING)
    relaxation = Relaxation(
        problem, Layout(columns, [make_block(limit.risk)], np.float64)
    )

    def operation() -> float:
        budget = Budget(np.inf, Clock())
        relaxation.path_from(start).advance(1e-8, 1e9, budget)
        return budget.spent

    return operation


_interior = partial(
    _by_interior_point, lambda risk: BandBlock(Band.of_all_scenarios(risk), 0)
)
_periods = partial(_by_interior_point, DrawdownBlock)


def _cone_step(build: Any) -> Operation:
    problem, limit, z = _read(build)
    program, matrix = (
        ConeProgram(problem.program, 1e-5, Clock()),
        problem.program.matrix,
    )
    estimate = COSTS.conic(Size(*matrix.shape, matrix.nnz)) / 2
    estimate += COSTS.newton_step(limit.risk, len(limit.columns))
    return lambda: (
        program.optimum([cone_at(limit, z, limit.check(z).evaluation)]) and estimate
    )
