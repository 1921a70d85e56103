"""Predictions of combinations of one term's effects, with their variances.

For a combination l'u of effects with covariance G, the prediction has the error variance l'inverse(C)l, where C is the
matrix of the mixed-model equations. The prediction itself varies by the rest of l'Gl (Henderson 1975). An error is the
response less W times the coefficients, so its row of W takes the place of l.
"""

from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Floats, Matrix, indicator, quadratic_forms_of
from errorstrata.mixed.solver.equations import Rows, Solved


class Moments(NamedTuple):
    """For each combination, on the fitted scale: its prediction, that prediction's error variance, and its variance."""

    values: Floats
    errors: Floats
    variances: Floats


def moments(solution: Solved, term: int, combinations: Matrix) -> Moments:
    """`combinations` is sparse, (combinations, cells of the term)."""
    equations, covariance = solution.equations, solution.covariances[term]
    errors = solution.error_variances(as_unknowns(equations, term, combinations))
    values = combinations @ solution.effects[equations.cells[term]]
    # A variance of zero is evaluated a little above it.
    varies = abs(combinations) @ cells_that_vary(solution, term) > 0
    return Moments(values * varies, errors * varies, quadratic_forms_of(combinations, covariance.between) * varies)


def as_unknowns(equations: Rows, term: int, combinations: Matrix) -> Matrix:
    """The combinations of the equations' unknowns that have the same errors of prediction."""
    cells = equations.cells[term]
    if term < len(equations.random):
        return combinations @ indicator(np.arange(cells.start, cells.stop), equations.order)
    return combinations @ equations.matrix[cells.start - equations.order : cells.stop - equations.order]


def cells_that_vary(solution: Solved, place: int) -> Floats:
    term = solution.equations.terms[place]
    if not term.structures[term.carrier].is_diagonal:
        return np.ones(term.cells)
    variances = term.split(solution.parameters[solution.equations.parameters[place]])[term.carrier]
    return np.repeat(variances[term.group_levels[0]] > 0, term.cells // term.groups.size).astype(float)
