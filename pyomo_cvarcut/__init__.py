"""Fast, checked CVaR constraints for Pyomo models.

Importing this package registers ``SolverFactory("cvarcut")``, in both of Pyomo's
factories, and ``TransformationFactory("cvarcut.reformulate")``.
"""

from pyomo_cvarcut import _pickles  # noqa: F401
from pyomo_cvarcut._analysis.block_plots import plot_dominance, plot_drawdown
from pyomo_cvarcut._analysis.frontier import Frontier, frontier
from pyomo_cvarcut._analysis.plots import (
    plot_contributions,
    plot_convergence,
    plot_exceedance,
)
from pyomo_cvarcut._analysis.prices.break_even import break_even
from pyomo_cvarcut._analysis.prices.hurdles import hurdle_prices
from pyomo_cvarcut._analysis.summary import summary
from pyomo_cvarcut._analysis.validation.api import calibrate, cross_validate
from pyomo_cvarcut._component.cdar import CDaRConstraint
from pyomo_cvarcut._component.cvar import CVaRConstraint
from pyomo_cvarcut._component.dominance import DominanceConstraint
from pyomo_cvarcut._component.evar import EVaRConstraint
from pyomo_cvarcut._component.var import VaRConstraint
from pyomo_cvarcut._engine.status import Status
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._readers import LossTable, read_loss_table, read_scenarios
from pyomo_cvarcut._risk.levels import cvar
from pyomo_cvarcut._scenarios.factors import FactorScenarios
from pyomo_cvarcut._solving import plugin as _plugin  # noqa: F401
from pyomo_cvarcut._solving import reformulation as _reformulation  # noqa: F401
from pyomo_cvarcut._solving.api import solve
from pyomo_cvarcut._solving.progress import Progress
from pyomo_cvarcut._solving.result import Certificate, Result, SolveError

__all__ = [
    "CDaRConstraint",
    "CVaRConstraint",
    "Certificate",
    "DominanceConstraint",
    "EVaRConstraint",
    "FactorScenarios",
    "Frontier",
    "InputError",
    "LossTable",
    "Progress",
    "Result",
    "SolveError",
    "Status",
    "VaRConstraint",
    "break_even",
    "calibrate",
    "cross_validate",
    "cvar",
    "frontier",
    "hurdle_prices",
    "plot_contributions",
    "plot_convergence",
    "plot_dominance",
    "plot_drawdown",
    "plot_exceedance",
    "read_loss_table",
    "read_scenarios",
    "solve",
    "summary",
]
