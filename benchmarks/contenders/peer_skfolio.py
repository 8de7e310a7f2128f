"""skfolio's MeanRisk, on its default solver."""

from skfolio import RiskMeasure
from skfolio.optimization import MeanRisk, ObjectiveFunction

from benchmarks.answer import Answer
from benchmarks.case import Case


def solve(case: Case) -> Answer:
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
    )
    return Answer(model.fit(-case.net_losses()).weights_)
