"""The public :func:`solve`."""

from collections.abc import Callable, Mapping
from typing import Any

from pyomo_cvarcut._solving.monitor import Progress
from pyomo_cvarcut._solving.options import Options
from pyomo_cvarcut._solving.result import Result, SolveError
from pyomo_cvarcut._solving.session import Session
from pyomo_cvarcut._solving.status import Status


def solve(
    model: Any,
    *,
    solver: Any = "appsi_highs",
    method: str = "auto",
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    callback: Callable[[Progress], Any] | None = None,
    tee: bool = False,
    verify: bool = False,
    solver_options: Mapping[str, Any] | None = None,
    working_memory: float | None = None,
    raise_exception_on_nonoptimal_result: bool = True,
) -> Result:
    """Solve a Pyomo model with any number of :class:`CVaRConstraint` blocks.

    Parameters
    ----------
    model : ConcreteModel
    solver : str or Pyomo solver
        Solves the master problem.
    method : {"auto", "paper"}
        ``"paper"`` is Hofmann's published loop, without any acceleration.
    tolerance : float
        By how much a risk may exceed its limit, relative to the limit.
    time_limit : float, optional
        In seconds.
    max_iterations : int, optional
        The most rounds.
    callback : callable, optional
        Called each round with a :class:`Progress`, while the variables hold the round's
        point. It may change the model, and may stop the solve by returning True.
    tee : bool
        Print a line for each round.
    verify : bool
        Prove a bound from the duals and the data. See :class:`Certificate`.
    solver_options : dict, optional
        Passed to the solver.
    working_memory : float, optional
        The most bytes of scenario rows to keep between passes. Less means more passes.
        The default is 2 GiB, or an eighth of the machine's memory if that is less.
    raise_exception_on_nonoptimal_result : bool
        If False, return the result however the solve ends.

    Raises
    ------
    SolveError
        If the status is not optimal. Its ``result`` says what the variables hold.
    InputError
        If the model or an argument cannot be used.
    """
    options = Options(
        solver=solver,
        method=method,
        tolerance=tolerance,
        time_limit=time_limit,
        max_iterations=max_iterations,
        callback=callback,
        tee=tee,
        verify=verify,
        solver_options=solver_options,
        working_memory=working_memory,
    )
    result = Session(model, options).run()
    if result.status is not Status.optimal and raise_exception_on_nonoptimal_result:
        raise SolveError(result)
    return result
