"""skfolio's MeanRisk, on Clarabel with `qdldl`."""

import numpy as np
from skfolio import RiskMeasure
from skfolio.optimization import MeanRisk, ObjectiveFunction

from benchmarks.answer import ContenderAnswer
from benchmarks.models.case import PortfolioCase

prepare = PortfolioCase.scaled


def solve(case: PortfolioCase) -> ContenderAnswer:
    model = MeanRisk(
        objective_function=ObjectiveFunction.MINIMIZE_RISK
        if case.limit is None
        else ObjectiveFunction.MAXIMIZE_RETURN,
        risk_measure=RiskMeasure.CVAR,
        cvar_beta=case.confidence,
        max_cvar=case.limit,
        min_weights=case.lower,
        max_weights=case.upper,
        budget=case.budget,
        solver_params={"direct_solve_method": "qdldl"},
    )
    # It refuses columns without variance, as of treaties that no year has hit.
    varies, positions = np.ptp(case.losses, axis=0) > 0, np.zeros(case.instruments)
    positions[varies] = model.fit(-case.net_losses()[:, varies]).weights_
    return ContenderAnswer(positions)
