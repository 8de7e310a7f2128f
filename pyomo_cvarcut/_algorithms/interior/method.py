"""Mehrotra's predictor-corrector method (1992) for the problem in ``system.py``.

Where forming the Newton system costs many solves with it, centrality correctors
(Gondzio, 1996) make each step longer.

Among thousands of hinges, a few always block a step early, though each weighs next to
nothing. So while the gap is large, a step goes past those, and they are *held back*
from the boundary. That adds a little to the residuals, which later steps remove.
"""

from contextlib import suppress

import numpy as np

from pyomo_cvarcut._algorithms.interior.newton import NewtonSystem
from pyomo_cvarcut._algorithms.interior.schur import SchurComplement
from pyomo_cvarcut._algorithms.interior.system import Iterate, System
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._backends.cost_model import Budget

#: The rest of an iteration with no centrality corrector costs about so many solves.
SOLVES_PER_ITERATION = 4
#: The least and the most of the way to the boundary that a step goes.
MIN_STEP_SHARE = 0.9
MAX_STEP_SHARE = 0.9995
#: While the gap is large, a step may go past so many slacks and duals for each hinge.
HELD_BACK_SLACKS = 0.002
HELD_BACK_DUALS = 0.01
#: Below this error, steps are refined.
REFINED_ERROR = 1e-5


class Path:
    """The iterates from one point on, which so many ``iterations`` have led to.

    Its ``error`` is its relative duality ``gap``, plus what the residuals could add.
    """

    def __init__(
        self,
        system: System,
        schur: SchurComplement,
        point: Iterate,
        tuning: Tuning,
        iterations: int = 0,
    ) -> None:
        self._system, self._schur, self._tuning = system, schur, tuning
        sums = system.hinge_sums
        grams = sum(each.iteration_cost() for each in sums)
        products = sum(each.step_cost() for each in sums)
        factorising, solving = schur.factorisation_cost(), schur.solve_cost()
        forming, stepping = factorising + grams, solving + products
        affordable = int(tuning.corrector_share * forming / stepping)
        self._correctors = min(affordable, tuning.max_correctors)
        solves = SOLVES_PER_ITERATION + self._correctors
        self.iteration_cost = forming + solves * stepping
        #: Of that cost, what grows with the hinges.
        self.hinge_share = (grams + solves * products) / self.iteration_cost
        self.iterations, self.has_ended = iterations, False
        self._gaps: list[float] = []
        self._least_gap: float = np.inf
        self.gap: float = np.inf
        self.error: float = np.inf
        self._best, self._least_error, self._setbacks = point, np.inf, 0
        self._arrive(point)

    def advance(
        self, accuracy: float, work: float, budget: Budget, until_gap: float = 0.0
    ) -> None:
        """Iterate until the error or the gap is so small, or for about so much work.

        If the method gets no further, the path ends at its most accurate iterate.
        """
        spent = 0.0
        while self.error > accuracy and self.gap > until_gap and not self.has_ended:
            budget.spend(self.iteration_cost)
            self.iterations, self.has_ended = self.iterations + 1, True
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                self._arrive(self._next_point())
            if (spent := spent + self.iteration_cost) + self.iteration_cost > work:
                break
        if self.has_ended:
            self.point, self.error = self._best, self._least_error

    def _arrive(self, point: Iterate) -> None:
        system, gaps = self._system, self._gaps
        self.point, self._residuals = point, system.residuals(point)
        gap, added = system.errors(point, self._residuals)
        error = gap + added
        self.gap, self.error, self._least_gap = gap, error, min(gap, self._least_gap)
        if error < self._least_error:
            self._best, self._least_error, self._setbacks = point, error, 0
        else:
            self._setbacks += 1
        gaps.append(float(point.slacks @ point.duals))
        window = max(each.iterations_to_halve_gap for each in system.hinge_sums)
        is_slow = len(gaps) > window and gaps[-1] > gaps[-window - 1] / 2
        # Far from the optimum, a price can climb for long while the gap stays put.
        has_stalled = is_slow and gap < 1e-2
        # Near it, rounding sooner or later makes the residuals grow again.
        # Further off, a setback may only be the recovery from single precision.
        patience = 1 if self._least_error < REFINED_ERROR else 10
        is_lost = gap < 1e-3 and added > 100 * gap and self._setbacks > patience
        is_too_long = self.iterations >= self._tuning.max_interior_iterations
        self.has_ended = has_stalled or is_lost or is_too_long or not np.isfinite(error)

    def _next_point(self) -> Iterate:
        point = self.point
        newton = NewtonSystem(self._system, self._schur, point, self._residuals)
        products = point.slacks * point.duals
        predictor = newton.step(-products)
        lengths = self._lengths(predictor)
        predicted = _moved(point, predictor, *lengths)
        expected = lengths[0] * predictor.y
        predicted_mu = np.maximum(predicted.slacks * predicted.duals, 0.0).mean()
        mu = predicted_mu**3 / products.mean() ** 2
        r_comp = mu - products - predictor.slacks * predictor.duals
        lengths = self._lengths(step := newton.step(r_comp, expected))
        for _ in range(self._correctors):
            if min(lengths) >= MIN_STEP_SHARE:
                break
            # Pull the products that a longer step would leave far from mu towards it.
            further = _moved(point, step, *(min(1.0, 1.5 * n + 0.1) for n in lengths))
            products = further.slacks * further.duals
            r_comp += np.maximum(products.clip(mu / 10, 10 * mu) - products, -10 * mu)
            longer = self._lengths(corrected := newton.step(r_comp, expected))
            if sum(longer) < 1.01 * sum(lengths):
                break
            step, lengths = corrected, longer
        if self.error < REFINED_ERROR:
            lengths = self._lengths(step := newton.refined(step))
        # After a short step, stay further from the boundary, so the next can be long.
        share = min(max(min(lengths), MIN_STEP_SHARE), MAX_STEP_SHARE)
        moved = _moved(point, step, *(share * length for length in lengths))
        # What the step took to the boundary or beyond is held back at half its value.
        for new, old in (moved.slacks, point.slacks), (moved.duals, point.duals):
            np.copyto(new, old / 2, where=new < (1 - share) / 2 * old)
        return moved

    def _lengths(self, step: Iterate) -> tuple[float, float]:
        """Of the primal step and of the dual one."""
        point = self.point
        primal = self._length(step.slacks / point.slacks, HELD_BACK_SLACKS)
        dual = self._length(step.duals / point.duals, HELD_BACK_DUALS)
        # With a Hessian, r_dual depends on y, so y and the duals must step alike.
        if not self._system.program.is_curved:
            return primal, dual
        return (min(primal, dual, self._system.longest_step(point.y, step.y)),) * 2

    def _length(self, changes: Vector, held_back: float) -> float:
        """The longest step, up to 1, that turns no slack or dual negative.

        While the gap is large, ``held_back`` times the number of hinges are exempt.
        The ``changes`` are relative to the values, and are overwritten.
        """
        system = self._system
        if self._least_gap > self._tuning.min_held_back_gap:
            count = int(held_back * len(system.w))
            of_hinges = changes[system.rows.start : system.hinges.stop]
            of_hinges[:] = np.partition(of_hinges, count)[count]
        return 1 / max(1.0, -float(changes.min()))


def _moved(point: Iterate, step: Iterate, primal: float, dual: float) -> Iterate:
    return Iterate(
        point.y + primal * step.y,
        point.equality_duals + dual * step.equality_duals,
        point.slacks + primal * step.slacks,
        point.duals + dual * step.duals,
    )
