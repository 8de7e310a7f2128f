"""A guess at the optimum, for the exact finish to start from.

It solves small relaxations by an interior-point method: first on a thinned sample of
the scenarios, then on bands around the value-at-risk of the latest point. Nothing here
affects correctness, because the master and the check on all scenarios come after it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Matrix, Vector, dense, stored_cells
from pyomo_cvarcut._risk import Evaluation, RiskFunction
from pyomo_cvarcut._solving.finish.band import Band, largest
from pyomo_cvarcut._solving.finish.interior import HingeSum, minimise
from pyomo_cvarcut._solving.problem import Limit, Problem, Program
from pyomo_cvarcut._solving.status import Clock

#: The dense system of the interior-point method has at most this many rows.
LARGEST_SYSTEM = 4000
THINNING = 4
MOST_ATTEMPTS = 12
#: The price of exceeding a limit. A sample may be unable to meet it.
PENALTY = 1e4
T = dict(tail=1.0, base=100, w0=10, w1=10, wt=0.5, rough=1e-2, fine=1e-9, w2=3, sq=2.0)


class Guess(NamedTuple):
    """A point, and for each limit its losses and thresholds there."""

    point: Vector
    evaluations: list[Evaluation]
    thresholds: list[Vector]

    @classmethod
    def at(cls, problem: Problem, point: Vector) -> "Guess":
        """Any point, with its values-at-risk as the thresholds."""
        evaluations, thresholds = [], []
        for limit in problem.limits:
            risk = limit.risk
            evaluations.append(risk.evaluate(limit.positions(point)))
            losses = evaluations[-1].losses
            thresholds.append(risk.measure.values_at_risk(losses, risk.probabilities))
        return cls(point, evaluations, thresholds)


def system_size(problem: Problem) -> int:
    program = problem.program
    levels = sum(len(limit.risk.measure.levels) + 2 for limit in problem.limits)
    return program.width + int((program.row_lower == program.row_upper).sum()) + levels


def guess(
    problem: Problem, start: Vector, is_close: bool, clock: Clock
) -> Guess | None:
    """None if the problem is too large for the method, or the method fails."""
    if system_size(problem) > LARGEST_SYSTEM or problem.program.nonlinear is not None:
        return None
    limits = problem.limits
    depths = [0 if is_close else _depth(limit) for limit in limits]
    point = start
    for depth in range(max(depths), -1, -1):
        risks = [
            _thinned(limit.risk, THINNING ** min(depth, deepest))
            for limit, deepest in zip(limits, depths, strict=True)
        ]
        found = _refine(problem, risks, point, is_close, depth == 0, clock)
        if found is None:
            return None
        point, is_close = found.point, True
    return found


def _depth(limit: Limit) -> int:
    """How often the scenarios can be thinned and still pin down the positions."""
    needed = T["tail"] * len(limit.columns) + T["base"]
    return max(0, int(np.log(limit.risk.tail_count / needed) / np.log(THINNING)))


def _thinned(risk: RiskFunction, stride: int) -> RiskFunction:
    if stride == 1:
        return risk
    sample = risk.subset(np.flatnonzero(risk.probabilities)[::stride])
    return replace(
        sample, probabilities=sample.probabilities / sample.probabilities.sum()
    )


def _refine(
    problem: Problem,
    risks: list[RiskFunction],
    point: Vector,
    is_close: bool,
    is_final: bool,
    clock: Clock,
) -> Guess | None:
    """Solve on bands until few scenarios are misplaced."""
    limits = problem.limits
    evaluations = _evaluate(limits, risks, point)
    chosen = [None] * len(limits)
    for attempt in range(MOST_ATTEMPTS):
        bands = [Band(*pair) for pair in zip(risks, evaluations, strict=True)]
        for i, (limit, band) in enumerate(zip(limits, bands, strict=True)):
            n = len(limit.columns)
            tail = band.risk.tail_count
            if attempt:
                width = int(T["w2"] * n) + 20
            elif is_close:
                width = int(T["sq"] * np.sqrt(tail * (n + 10)) * 2) + 20
            else:
                width = int(T["w0"] * max(n, tail)) + 100
            near = band.near(evaluations[i], width)
            chosen[i] = near if chosen[i] is None else near | chosen[i]
        solved = _solve(
            problem,
            bands,
            chosen,
            evaluations,
            point,
            T["fine"] if is_final else T["rough"],
            clock,
        )
        if solved is None:
            return None
        point, thresholds = solved
        evaluations = _evaluate(limits, risks, point)
        settled = True
        for i, (limit, band) in enumerate(zip(limits, bands, strict=True)):
            lost = band.misplaced(evaluations[i], thresholds[i])
            count = int((lost > 0).sum())
            n = len(limit.columns)
            from .interior import STATS

            STATS.append(("misplaced", band.risk.scenario_count, count))
            settled &= count <= (0.0 if is_final else 0.5 * n)
            chosen[i] |= largest(lost, int(band.hinged.sum()))
        if settled:
            break
    return Guess(point, evaluations, thresholds)


def _evaluate(
    limits: tuple[Limit, ...], risks: list[RiskFunction], point: Vector
) -> list[Evaluation]:
    pairs = zip(limits, risks, strict=True)
    return [risk.evaluate(limit.positions(point)) for limit, risk in pairs]


def _solve(problem, bands, chosen, evaluations, point, accuracy, clock):
    program, limits = problem.program, problem.limits
    counts = [len(band.risk.measure.levels) for band in bands]
    firsts = program.width + np.cumsum([0, *counts])
    width = firsts[-1] + len(limits)
    start, cost = np.zeros(width), np.zeros(width)
    start[: program.width], cost[: program.width] = point, program.cost
    cost[firsts[-1] :] = PENALTY
    groups, units = [], []
    for i, (limit, band) in enumerate(zip(limits, bands, strict=True)):
        own = np.arange(firsts[i], firsts[i + 1])
        group, unit = _group(limit, band, chosen[i], own, width)
        group.linear[firsts[-1] + i] = -1.0
        risk = band.risk
        start[own] = (
            risk.measure.values_at_risk(evaluations[i].losses, risk.probabilities)
            / unit
        )
        groups.append(group)
        units.append(unit)
    extended = program.with_cost(cost)
    extended.lower[firsts[-1] :] = 0.0
    if program.hessian is not None:
        hessian = program.hessian.copy()
        hessian.resize((width, width))
        extended = replace(extended, hessian=hessian)
    y = minimise(extended, groups, start, accuracy, clock)
    if y is None:
        return None
    thresholds = [unit * y[firsts[i] : firsts[i + 1]] for i, unit in enumerate(units)]
    return y[: program.width], thresholds


def _group(limit, band, chosen, own, width):
    base, on_thresholds = band.base()
    hinges, excess = band.admit(chosen), limit.excess(base)
    on_z = limit.on_columns(hinges.matrix)
    count = len(hinges.owners)
    unit = abs(excess.coefficients[limit.columns]).max(initial=0.0)
    unit = (
        max(unit, (limit.survey.column_sizes @ abs(limit.mapping)).max(initial=0.0))
        or 1.0
    )
    on_v = sparse.csr_array(
        (-hinges.slopes, (np.arange(count), hinges.levels)), (count, len(own))
    )
    if sparse.issparse(on_z) and on_z.nnz < 0.03 * count * on_z.shape[1]:
        matrix = sparse.hstack([on_z / unit, on_v], format="csr")
    else:
        matrix = np.empty((count, on_z.shape[1] + len(own)))
        np.divide(dense(on_z), unit, out=matrix[:, : on_z.shape[1]])
        matrix[:, on_z.shape[1] :] = on_v.toarray()
    linear = np.zeros(width)
    linear[: len(excess.coefficients)], linear[own] = (
        excess.coefficients / unit,
        on_thresholds,
    )
    group = HingeSum(
        columns=np.append(limit.columns, own),
        matrix=matrix,
        constants=(hinges.matrix @ limit.base + hinges.constants) / unit,
        weights=hinges.weights[hinges.owners],
        linear=linear,
        upper=-excess.constant / unit,
    )
    return group, unit
