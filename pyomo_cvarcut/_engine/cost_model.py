"""Rough costs in seconds, from sizes alone, for choosing between methods.

A clock would do better at times, but the same model could then get different answers.
Only the ratios matter, and only to within a small factor.
"""

from pyomo_cvarcut._risk.function import RiskFunction

#: The bookkeeping of one round.
ROUND = 5e-4
READ_CELL = 2.5e-10
LAZY_CELL = 3e-9
RANK_SCENARIO = 1e-8
#: One solve of the master, per coefficient of its cuts.
MASTER_CELL = 1e-7
MULTIPLY_ADD = 1e-11
#: Interior-point steps that a guess takes, over all its stages.
GUESS_STEPS = 45
#: What its passes, and its sorting of scenarios into bands, cost in evaluations.
GUESS_EVALUATIONS = 10
FETCH_CELL = 2e-8


def evaluation(risk: RiskFunction) -> float:
    """Computing all losses once and finding their tail."""
    per_cell = LAZY_CELL if risk.source.lazy else READ_CELL
    return per_cell * risk.source.cells + RANK_SCENARIO * risk.scenario_count


def guess(risk: RiskFunction, positions: int, system_size: int) -> float:
    """Guessing the optimum and finishing there, for one limit."""
    levels = len(risk.hinge_form.levels)
    band = 4 * (risk.tail_count * (positions + 10)) ** 0.5 * levels**0.5
    band = min(band, risk.scenario_count * levels)
    products = MULTIPLY_ADD * (band * positions**2 + system_size**3 / 2)
    step = ROUND + products + band * (10 * READ_CELL * positions + 10 * RANK_SCENARIO)
    fetching = FETCH_CELL * band * risk.source.row_cells
    return GUESS_STEPS * step + fetching + GUESS_EVALUATIONS * evaluation(risk)
