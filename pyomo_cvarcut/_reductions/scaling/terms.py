"""Rewrites convex terms so that their arguments, divisors and values are near 1."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import (
    Sparse,
    Vector,
    largest_entries,
    power_of_two,
    scaled_rows,
)
from pyomo_cvarcut._problem.convex_terms import ConvexTerms
from pyomo_cvarcut._problem.curves import EXP, LOG, POWER, RECIPROCAL, SQUARE
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._proof.sizes import row_sizes

#: An input's size is within this factor of its largest number, whatever a point shows.
WIDEST = 1e6
#: The exponential of this is a float with room to spare.
LARGEST_EXPONENT = 600.0


class TermSizes(NamedTuple):
    """What a point shows of each term. A size of 0 says nothing."""

    #: Those of the arguments, and then those of the divisors.
    inputs: Vector
    #: What is taken out of the argument of an exponential.
    shifts: Vector

    @classmethod
    def at(cls, program: Program, z: Vector) -> "TermSizes":
        """A power or an exponential gets the size at which it has its share of its row.

        Its own value may be next to nothing, as the cost of a name that is not traded.
        """
        terms, height = program.terms, len(program.row_upper)
        assert terms is not None
        ratios, divisors = terms.inputs(z)
        totals = row_sizes(program, z)
        is_power, is_exponential = terms.has_curve(SQUARE, POWER), terms.has_curve(EXP)
        caps = np.append(program.row_upper, 0.0)[terms.owners]
        counts = terms.by_owner(np.ones(len(terms)), height)[terms.owners]
        with np.errstate(all="ignore"):
            totals = np.maximum(totals[terms.owners], np.where(is_power, caps, 0.0))
            shares = totals / counts / (terms.weights * divisors)
            sizes = np.where(is_power, shares ** (1 / terms.exponents), 0.0)
            shifts = np.where(is_exponential & (shares > 0), np.log(shares), 0.0)
        sizes = np.where(terms.has_curve(LOG, RECIPROCAL), ratios, sizes)
        inputs = np.append(sizes * divisors, divisors)
        return cls(inputs, shifts.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT))


class Normalised(NamedTuple):
    """A term's ratio was ``sizes * ratio + shifts``, by the ratio that it has now."""

    terms: ConvexTerms
    sizes: Vector
    shifts: Vector
    #: What the rows, and last the objective, need added to stay the same.
    slopes: Sparse
    constants: Vector


def normalised(
    terms: ConvexTerms, row_count: int, shown: TermSizes | None = None
) -> Normalised:
    """Where nothing is ``shown``, the size of an input is its largest number."""
    largest = np.maximum(abs(terms.offsets), largest_entries(terms.matrix))
    count = len(terms)
    largest += largest == 0
    shifts = np.zeros(count)
    if shown is not None:
        may_grow = np.append(terms.is_barrier, terms.is_perspective)
        wanted = np.clip(shown.inputs, largest / WIDEST, largest * WIDEST**may_grow)
        largest, shifts = np.where(shown.inputs > 1e-200, wanted, largest), shown.shifts
    of_arguments, of_divisors = np.split(power_of_two(largest), 2)
    factors, added = np.exp(shifts), np.zeros((2, count))
    for curve, own in terms.by_curve:
        if curve.rescaled is None:
            of_arguments[own] = of_divisors[own]
            continue
        sizes = of_arguments[own] / of_divisors[own]
        factors[own], *linear = curve.rescaled(sizes, terms.exponents[own])
        added[:, own] = linear
    shrinking = 1 / np.append(of_arguments, of_divisors)
    terms = replace(
        terms,
        weights=terms.weights * of_divisors * factors,
        matrix=scaled_rows(terms.matrix, shrinking),
        offsets=shrinking * terms.offsets - np.append(shifts, np.zeros(count)),
        is_exact=False,
    )
    rates = np.divide(added, factors, out=added, where=added != 0).ravel()
    slopes = sparse.csr_array((row_count + 1, terms.matrix.shape[1]))
    constants = np.zeros(row_count + 1)
    if rates.any():
        slopes, constants = terms.combined(rates, row_count)
    return Normalised(terms, of_arguments / of_divisors, shifts, slopes, constants)
