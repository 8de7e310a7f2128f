"""The public :func:`cross_validate` and :func:`calibrate`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Integral
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._analysis.bar import Bar
from pyomo_cvarcut._analysis.validation.caps import least_by_block, margins_of
from pyomo_cvarcut._analysis.validation.preconditions import refuse_rigid_caps
from pyomo_cvarcut._analysis.validation.validator import Trial, Validator
from pyomo_cvarcut._analysis.validation.working_limits import Calibration
from pyomo_cvarcut._data.storage.meter import Meter, metering
from pyomo_cvarcut._errors import InputError, is_real, show, some, warn
from pyomo_cvarcut._parallel import single_threaded_blas
from pyomo_cvarcut._problem.status import INTERRUPTED, SOLVED, Status
from pyomo_cvarcut._solve.callback import EarlierValues
from pyomo_cvarcut._solve.compiled import SolveSeries, restarts_on_default_solver
from pyomo_cvarcut._solve.margins import Margins
from pyomo_cvarcut._solve.options import Options, SolveKeywords, takes_options
from pyomo_cvarcut._solve.progress import Log
from pyomo_cvarcut._solve.reports.verdict import verdict, worded
from pyomo_cvarcut._solve.result import Result, SolveError
from pyomo_cvarcut._solve.writeback import publish

if TYPE_CHECKING:
    from typing_extensions import Unpack

COLUMNS = ["limit", "risk", "new_risk", "standard_error"]


@takes_options(SolveKeywords)
@restarts_on_default_solver
def cross_validate(
    model: Any,
    *,
    folds: int = 10,
    shuffle: bool | None = None,
    seed: int | None = 0,
    progress: bool = True,
    **options: "Unpack[SolveKeywords]",
) -> pd.DataFrame:
    """Estimate the risk that the model's optimum will have on new scenarios.

    An optimiser fits the scenarios that it is given, so their risk is too low. This
    deals them into folds, solves once without each, and pools the losses that each
    fold has under the optimum that did not see it. Copies of a scenario stay in one
    fold, and coefficients that are a multiple of a block's column means are refitted on
    each. The model is left as it was, after Ctrl-C too. The options of :func:`solve`
    apply to each solve, but the callback may not change the model.

    Parameters
    ----------
    model : ConcreteModel
        It need not have been solved.
    folds : int
    shuffle : bool or None
        If False, each fold is a run of consecutive scenarios, as a time series needs.
        By default that is so if the rows are dated, or are the periods of one path.
    seed : int or None
        For the shuffle.
    progress : bool
        Show a progress bar on standard error, unless ``tee`` prints the rounds.
    **options

    Returns
    -------
    DataFrame
        A row for each active block, by name: its ``limit``, the optimum's ``risk`` on
        its own scenarios, the estimate ``new_risk``, and that one's
        ``standard_error``. A plain cap on a block's ``body`` counts as its limit, and
        a block without any has NaN.

    Raises
    ------
    InputError
        If the scenarios cannot be split, as with recourse variables, or an argument
        cannot be used.
    SolveError
        If there is no point on all scenarios, or none on most folds. With
        ``raise_exception_on_nonoptimal_result=False``, it warns and gives NaN.

    Warns
    -----
    UserWarning
        If a tail has too few scenarios, or a fold has no optimum.

    Examples
    --------
    >>> import numpy as np
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, cross_validate
    >>> losses = np.random.default_rng(0).lognormal(size=(1000, 50))
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(range(50), bounds=(0, 10))
    >>> m.risk = CVaRConstraint(positions=m.x, losses=losses, confidence=0.95, limit=99)
    >>> m.size = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    >>> row = cross_validate(m, progress=False).loc["risk"]
    >>> print(round(row["risk"]), row["new_risk"] > 105)
    99 True
    """
    checked, random = Options(**options), _generator(folds, shuffle, seed)
    with _solving(progress and not checked.tee) as bar:
        series = SolveSeries(model, checked, "cross_validate")
        validator = Validator(series, folds, shuffle, random)
        margins = np.zeros(len(validator.caps))
        try:
            trial = validator.trial(margins, partial(bar.show, "cross_validate"))
        except SolveError as error:
            if checked.raise_exception_on_nonoptimal_result:
                raise
            cautions = [str(error)]
            table = pd.DataFrame(
                np.nan, pd.Index(validator.names, name="name"), COLUMNS
            )
        else:
            cautions, table = list(trial.cautions()), _table(trial)
    for caution in cautions:
        warn(caution)
    return table


@takes_options(SolveKeywords)
@restarts_on_default_solver
def calibrate(
    model: Any,
    *,
    assurance: float = 0.5,
    folds: int = 10,
    shuffle: bool | None = None,
    seed: int | None = 0,
    progress: bool = True,
    **options: "Unpack[SolveKeywords]",
) -> Result:
    """Solve so that the model's limits hold on new scenarios, and not only on its own.

    It solves under working limits, which it lowers until :func:`cross_validate` says
    that the stated limits hold. Those stay as written, and no working limit is above
    its stated one. Constraints on a block's ``body`` are tightened in the same way. A
    risk in the objective is estimated, but has no limit to lower. Ctrl-C leaves the
    model as it was.

    Parameters
    ----------
    model : ConcreteModel
    assurance : float
        About the probability with which each limit is to hold on new scenarios. At 0.5
        the estimate meets the limit. At 0.9 it stays 1.28 standard errors below.
    folds, shuffle, seed, progress
        As for :func:`cross_validate`.
    **options

    Returns
    -------
    Result
        That of the solve under the working limits, whose optimum the variables hold.
        Its ``validation`` is the table of :func:`cross_validate` for that optimum, with
        a column ``working_limit``. Its ``seconds`` count all solves.

    Raises
    ------
    SolveError
        As :func:`solve` does. The status is also infeasible if no working limits were
        found that give the assurance. ``validation`` then has the nearest attempt.
    InputError
        As :func:`cross_validate` does, and if a constraint on a ``body`` cannot be
        tightened.

    Warns
    -----
    UserWarning
        As :func:`cross_validate` does.

    Examples
    --------
    >>> import numpy as np
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, calibrate
    >>> losses = np.random.default_rng(0).lognormal(size=(1000, 50))
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(range(50), bounds=(0, 10))
    >>> m.risk = CVaRConstraint(positions=m.x, losses=losses, confidence=0.95, limit=99)
    >>> m.size = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    >>> row = calibrate(m, progress=False).validation.loc["risk"]
    >>> print(row["working_limit"] < 95, round(row["new_risk"]))
    True 99
    """
    checked, random = Options(**options), _generator(folds, shuffle, seed)
    if not (is_real(assurance) and 0 < assurance < 1):
        raise InputError(
            f"assurance is {show(assurance)}; expected a probability between 0 and 1, "
            "such as 0.9."
        )
    overall, cause = Log(None, False), None
    try:
        with _solving(progress and not checked.tee) as bar:
            series = SolveSeries(model, checked, "calibrate")
            refuse_rigid_caps(series.translation)
            validator = Validator(series, folds, shuffle, random)
            calibration = Calibration(validator, NormalDist().inv_cdf(assurance), bar)
            trial = calibration.search()
            bar.close()
            for caution in trial.cautions():
                warn(caution)
            result = _concluded(calibration, trial, assurance, checked)
    except KeyboardInterrupt:
        result = worded(Status.interrupted, [INTERRUPTED], overall)
    except SolveError as error:
        result, cause = error.result, error.__cause__
    result = replace(result, seconds=overall.clock.elapsed)
    if checked.raise_exception_on_nonoptimal_result and result.status not in SOLVED:
        raise SolveError(result) from cause
    return result


def _generator(folds: Any, shuffle: Any, seed: Any) -> np.random.Generator:
    """The one that shuffles, once the three arguments have been checked."""
    if not isinstance(folds, Integral) or folds < 2:
        raise InputError(f"folds is {show(folds)}; expected a whole number from 2 up.")
    if not isinstance(shuffle, Integral | np.bool_ | None):
        raise InputError(f"shuffle is {show(shuffle)}; expected True, False or None.")
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed is {show(seed)}; expected a whole number from 0 up, or None."
        ) from None


@contextmanager
def _solving(shows_progress: bool) -> Iterator[Bar]:
    # All solves must see a lazy matrix's rows in one order.
    with metering(Meter()), single_threaded_blas(), Bar(shows_progress) as bar:
        yield bar


def _table(trial: Trial) -> pd.DataFrame:
    blocks = trial.translation.arrays.each_block
    names = pd.Index([block.state.name for block in blocks], name="name")
    return pd.DataFrame(trial.of_blocks._asdict(), names)[COLUMNS]


def _concluded(
    calibration: Calibration, trial: Trial, assurance: float, options: Options
) -> Result:
    caps, table = calibration.caps, _table(trial)
    names = [cap.name for cap in caps]
    limits = pd.Series(trial.of_caps.limit, names)
    table["working_limit"] = least_by_block(caps, trial.of_caps.limit - trial.margins)
    if (is_broken := calibration.broken(trial)).any():
        too_high = pd.Series(calibration.assured_risks(trial), names)[is_broken]
        message = (
            f"At an assurance of {assurance:g}, a limit is out of reach on new "
            f"scenarios. The least risk that a working limit assured is "
            f"{_listed(too_high)}, and the limit is {_listed(limits[is_broken])}. "
            "Raise the limit, lower the assurance, or use more scenarios."
        )
        result = worded(Status.infeasible, [message], trial.log)
        return replace(result, least_risks=too_high.to_dict(), validation=table)
    remarks, working = [], table["working_limit"]
    if len(lowered := working[working < table["limit"]]):
        remarks.append(f"the working limit is {_listed(lowered)}")
    is_tightened = (trial.margins > 0) & np.array([cap.block is None for cap in caps])
    if len(margins := pd.Series(trial.margins, names)[is_tightened]):
        remarks.append(f"the margin is {_listed(margins)}")
    remark = ", and ".join(remarks) or "no limit had to be lowered"
    message = f"{trial.full.message} At an assurance of {assurance:g}, {remark}."
    full = replace(trial.full, message=message)
    result = verdict(trial.translation, full, trial.log, options.verify)
    _load(trial, options, margins_of(caps, trial.margins))
    return replace(result, validation=table)


def _listed(by_name: pd.Series) -> str:
    return some((f"{each:.6g} for {name}" for name, each in by_name.items()), show=str)


def _load(trial: Trial, options: Options, margins: Margins) -> None:
    """The one step that writes to the model."""
    translation, earlier = trial.translation, EarlierValues()
    earlier.note(translation.arrays.variables)
    try:
        if (values := publish(translation, trial.full, options, margins)) is not None:
            values.load(translation.model)
    except BaseException:
        earlier.restore()
        raise
