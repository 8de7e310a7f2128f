"""The public :func:`solve`."""

from typing import TYPE_CHECKING, Any

from pyomo_cvarcut._solve.options import Options, SolveKeywords, takes_options
from pyomo_cvarcut._solve.result import Result
from pyomo_cvarcut._solve.session import Session

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes_options(SolveKeywords)
def solve(model: Any, **options: "Unpack[SolveKeywords]") -> Result:
    """Solve a Pyomo model with any number of :class:`CVaRConstraint` blocks.

    Parameters
    ----------
    model : ConcreteModel
        A callback may change it during the solve.
    **options

    Returns
    -------
    Result
        The model's variables hold the optimum.

    Raises
    ------
    SolveError
        Unless the status is optimal or locally optimal. Its ``result`` says what the
        variables hold.
    InputError
        If the model or an argument cannot be used.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.risk = CVaRConstraint(losses=[-m.x, 2 * m.x], confidence=0.5, limit=6)
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> result = solve(m, time_limit=60)
    >>> print(result.status, m.x.value)
    optimal 3.0
    """
    return Session(model, Options(**options)).solve()
