"""Predictions of combinations of one term's effects, with their variances.

For a combination l'u of effects with covariance G, the prediction has the error variance l'inverse(C)l, where C is the
matrix of the mixed-model equations. The prediction itself varies by the rest of l'Gl (Henderson 1975). An error is the
response less W times the coefficients, so its row of W takes the place of l.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Codes, Floats, Matrix, indicator
from errorstrata.mixed.solver.equations import Equations, Solution

# The most pairs of entries to hold at a time.
_CHUNK_PAIRS = 2_000_000


class Moments(NamedTuple):
    """For each combination, on the fitted scale: its prediction, that prediction's error variance, and its variance."""

    values: Floats
    errors: Floats
    variances: Floats


def moments(solution: Solution, inverse: Floats, term: int, combinations: Matrix) -> Moments:
    """`combinations` is sparse, (combinations, cells of the term). `inverse` is that of C, on its own pattern."""
    equations, covariance = solution.equations, solution.covariances[term]
    of_unknowns = as_unknowns(equations, term, combinations)
    errors = _quadratic_forms(of_unknowns, lambda first, second: inverse[equations.pattern.locate(first, second)])
    values = combinations @ solution.effects[equations.cells[term]]
    # A variance of zero is evaluated a little above it.
    varies = abs(combinations) @ _cells_that_vary(solution, term) > 0
    return Moments(values * varies, errors * varies, _quadratic_forms(combinations, covariance.between) * varies)


def as_unknowns(equations: Equations, term: int, combinations: Matrix) -> Matrix:
    """The combinations of the equations' unknowns that have the same errors of prediction."""
    cells = equations.cells[term]
    if term < len(equations.random):
        return combinations @ indicator(np.arange(cells.start, cells.stop), equations.order)
    return combinations @ equations.matrix[cells.start - equations.order : cells.stop - equations.order]


def _cells_that_vary(solution: Solution, place: int) -> Floats:
    term = solution.equations.terms[place]
    if not term.structures[term.carrier].is_diagonal:
        return np.ones(term.cells)
    variances = term.split(solution.parameters[solution.equations.parameters[place]])[term.carrier]
    return np.repeat(variances[term.group_levels[0]] > 0, term.cells // term.groups.size).astype(float)


def _quadratic_forms(rows: Matrix, entries: Callable[[Codes, Codes], Floats]) -> Floats:
    """The diagonal of rows @ M @ rows.T, from only those `entries` of M that it needs."""
    rows, found = rows.tocsr(), []
    step = max(1, _CHUNK_PAIRS // max(int(np.diff(rows.indptr).max(initial=0)), 1) ** 2)
    for start in range(0, rows.shape[0], step):
        chunk = rows[start : start + step]
        owners = np.repeat(np.arange(chunk.shape[0]), np.diff(chunk.indptr))
        in_row = indicator(owners, chunk.shape[0])
        first, second = (in_row @ in_row.T).nonzero()
        columns = chunk.indices.astype(np.intp)
        products = chunk.data[first] * chunk.data[second] * entries(columns[first], columns[second])
        found.append(np.bincount(owners[first], products, chunk.shape[0]))
    return np.concatenate(found)
