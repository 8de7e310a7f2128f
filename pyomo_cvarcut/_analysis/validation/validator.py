"""Solves a model on all its scenarios, and again without each fold of them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._analysis.validation import cautions
from pyomo_cvarcut._analysis.validation.cap_estimates import CapEstimator, RiskEstimates
from pyomo_cvarcut._analysis.validation.caps import caps_of, margins_of
from pyomo_cvarcut._analysis.validation.estimate import (
    Estimate,
    OutsideDomain,
    estimate,
    without,
)
from pyomo_cvarcut._analysis.validation.folds import Split, split
from pyomo_cvarcut._analysis.validation.means import refits
from pyomo_cvarcut._analysis.validation.preconditions import refuse_dishonest_splits
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import INTERRUPTED, Status
from pyomo_cvarcut._solve.compiled import SolveSeries
from pyomo_cvarcut._solve.margins import lowered
from pyomo_cvarcut._solve.pipeline.verifier import Verified
from pyomo_cvarcut._solve.progress import Log
from pyomo_cvarcut._solve.reading.translation import Translation
from pyomo_cvarcut._solve.reports.verdict import infeasible, verdict, worded
from pyomo_cvarcut._solve.result import SolveError

#: A fold gets this share of the usual search under value-at-risk. The rest would gain
#: a little objective, and hardly change the bias.
QUANTILE_EFFORT = 0.5

#: Is told how many solves of how many are done.
Report = Callable[[int, int], None]


@dataclass(frozen=True, eq=False)
class Trial:
    """A cross-validation with some caps tightened. Its lists go by block."""

    translation: Translation
    #: The solve on all scenarios.
    full: Verified
    log: Log
    #: By how much each cap was tightened.
    margins: Vector
    #: Against the limits as the user stated them.
    of_blocks: RiskEstimates
    of_caps: RiskEstimates
    splits: list[Split]
    estimates: list[Estimate]
    #: By fold. Only some may have a point.
    statuses: dict[int, Status]
    points: dict[int, Vector]

    def cautions(self) -> Iterator[str]:
        blocks = self.translation.arrays.each_block
        yield from cautions.about_solves(self.full, self.statuses, self.points)
        yield from cautions.about_samples(blocks, self.splits, self.estimates)


class Validator:
    """All its trials have the same folds. None of them changes the model."""

    def __init__(
        self,
        series: SolveSeries,
        folds: int,
        shuffle: bool | None,
        random: np.random.Generator,
    ) -> None:
        self._series, self._folds = series, folds
        translation, tolerance = series.translation, series.options.tolerance
        refuse_dishonest_splits(translation, shuffle=bool(shuffle))
        blocks, width = translation.arrays.each_block, translation.problem.program.width
        self.names = [block.state.name for block in blocks]
        self._limits = [block.limit(width, tolerance) for block in blocks]
        self.caps = caps_of(translation, self._limits)
        self._cap_estimator = CapEstimator(translation, self._limits, self.caps)
        self._latest: Verified | None = None
        keeps_time = shuffle is None
        shuffler = random if shuffle or keeps_time else None
        self._splits = split(blocks, folds, shuffler, keeps_time)
        self._refits = refits(translation, self._splits)

    def trial(self, margins: Vector, report: Report) -> Trial:
        """Raises ``SolveError`` without a point on all scenarios and on most folds."""
        translation = self._series.translation
        report(0, self._folds + 1)
        problem = lowered(translation, margins_of(self.caps, margins))
        full, log = self._solve_on_all_scenarios(problem), self._series.log
        if full.point is None:
            self._fail_like(full, explains=not margins.any())
        statuses, points = {}, {}
        report(1, self._folds + 1)
        for fold, found in enumerate(self._solve_folds(problem, full)):
            statuses[fold] = found.status
            if found.point is not None:
                points[fold] = found.point
            report(fold + 2, self._folds + 1)
        if 2 * len(points) < self._folds:
            ends = [status for fold, status in statuses.items() if fold not in points]
            reason = cautions.why_no_point(ends, self._folds)
            self._fail(ends[0], f"{reason} That leaves too few for an estimate.")
        estimates = list(self._estimates(full.point, points))
        readings, splits = self._cap_estimator.read(full.point, estimates), self._splits
        return Trial(
            translation,
            full,
            log,
            margins,
            *readings,
            splits,
            estimates,
            statuses,
            points,
        )

    def _estimates(self, z: Vector, points: Mapping[int, Vector]) -> Iterator[Estimate]:
        blocks = self._series.translation.arrays.each_block
        for block, limit, own in zip(blocks, self._limits, self._splits, strict=True):
            shifts = {
                fold: self._refits[fold].shift(limit, block).at(point)
                for fold, point in points.items()
            }
            try:
                yield estimate(limit, block.snapshot.risk, own, z, points, shifts)
            except OutsideDomain:
                self._fail(
                    Status.error,
                    f"A held-out scenario lies outside the domain of the function of "
                    f"{block.state.name}, so the risk on new scenarios is infinite. "
                    "Give the positions tighter bounds.",
                )

    def _solve_on_all_scenarios(self, problem: Problem) -> Verified:
        start = WarmStart.cold(problem, problem.program.known_start)
        if (latest := self._latest) and not problem.is_combinatorial:
            start = WarmStart(latest.starts, latest.point)
        found = self._unless_interrupted(self._series.solve(problem, start))
        self._latest = self._latest if found.point is None else found
        return found

    def _solve_folds(self, problem: Problem, full: Verified) -> Iterator[Verified]:
        series = self._series
        options = replace(series.options, verify=False)
        settings = replace(series.settings, var_effort=QUANTILE_EFFORT, diagnoses=False)
        start, latest = WarmStart.cold(problem), full
        if problem.is_combinatorial:
            # Its search may keep the point that it starts from. So a fold gets none
            # that has seen all scenarios, not even from the variables' values.
            unknown = np.full(problem.program.width, np.nan)
            problem = problem.with_program(start=unknown)
        for fold in range(self._folds):
            if not problem.is_combinatorial:
                known = [each and each.for_new_scenarios() for each in latest.starts]
                start = WarmStart(known, full.point)
            found = series.solve(self._without(problem, fold), start, options, settings)
            if self._unless_interrupted(found).point is not None:
                latest = found
            if found.status is Status.unbounded:
                self._fail(
                    found.status,
                    f"Without fold {fold + 1} the model is unbounded: only that fold's "
                    "scenarios hold some position back. So the risk on new scenarios "
                    "has no bound either. Give the positions bounds.",
                )
            yield found

    def _without(self, problem: Problem, fold: int) -> Problem:
        limits, blocks = [], self._series.translation.arrays.blocks
        splits = dict(zip(self.names, self._splits, strict=True))
        for limit, block in zip(problem.limits, blocks, strict=True):
            risk = without(block.snapshot.risk, splits[block.state.name].left_out(fold))
            limits.append(replace(limit, risk=block.state.definition.for_solving(risk)))
        return self._refits[fold].applied(
            replace(problem, limits=tuple(limits)), blocks
        )

    def _unless_interrupted(self, found: Verified) -> Verified:
        if found.status is not Status.interrupted:
            return found
        if found.message.startswith(INTERRUPTED):
            raise KeyboardInterrupt
        self._fail(found.status, found.message)

    def _fail(self, status: Status, message: str) -> NoReturn:
        raise SolveError(worded(status, [message], self._series.log))

    def _fail_like(self, found: Verified, *, explains: bool) -> NoReturn:
        """As a solve would. Nobody reads what conflicts under a working limit."""
        series = self._series
        if found.status is Status.infeasible and explains:
            raise SolveError(infeasible(series, found))
        result = verdict(series.translation, found, series.log, series.options.verify)
        raise SolveError(result) from found.cause
