"""Fast, checked CVaR constraints for Pyomo models.

Importing this package registers ``SolverFactory("cvarcut")``, in both of Pyomo's
factories, and ``TransformationFactory("cvarcut.reformulate")``.
"""

from pyomo_cvarcut import _pickles  # noqa: F401
from pyomo_cvarcut._analysis.frontier.api import Frontier, frontier
from pyomo_cvarcut._analysis.plots.api import (
    plot_contributions,
    plot_convergence,
    plot_exceedance,
)
from pyomo_cvarcut._analysis.plots.block_plots import plot_dominance, plot_drawdown
from pyomo_cvarcut._analysis.prices.break_even import break_even
from pyomo_cvarcut._analysis.prices.hurdles import hurdle_prices
from pyomo_cvarcut._analysis.summary import summary
from pyomo_cvarcut._analysis.validation.api import calibrate, cross_validate
from pyomo_cvarcut._blocks.arguments.quad_form import quad_form
from pyomo_cvarcut._blocks.kinds.cdar import CDaRConstraint
from pyomo_cvarcut._blocks.kinds.cvar import CVaRConstraint
from pyomo_cvarcut._blocks.kinds.dominance import DominanceConstraint
from pyomo_cvarcut._blocks.kinds.evar import EVaRConstraint
from pyomo_cvarcut._blocks.kinds.expectation import ExpectationConstraint
from pyomo_cvarcut._blocks.kinds.var import VaRConstraint
from pyomo_cvarcut._blocks.reformulate import transformation as _form  # noqa: F401
from pyomo_cvarcut._data.containers.factor_model import FactorScenarios
from pyomo_cvarcut._data.files.read_scenarios import read_scenarios
from pyomo_cvarcut._data.loss_tables.loss_table import LossTable
from pyomo_cvarcut._data.loss_tables.read_loss_table import read_loss_table
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.extrema import maximum, minimum
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._risk.levels import cvar
from pyomo_cvarcut._solve.api import solve
from pyomo_cvarcut._solve.plugins import solver_v1 as _solver  # noqa: F401
from pyomo_cvarcut._solve.progress import Progress
from pyomo_cvarcut._solve.result import Certificate, Result, SolveError

__all__ = [
    "CDaRConstraint",
    "CVaRConstraint",
    "Certificate",
    "DominanceConstraint",
    "EVaRConstraint",
    "ExpectationConstraint",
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
    "maximum",
    "minimum",
    "plot_contributions",
    "plot_convergence",
    "plot_dominance",
    "plot_drawdown",
    "plot_exceedance",
    "quad_form",
    "read_loss_table",
    "read_scenarios",
    "solve",
    "summary",
]
