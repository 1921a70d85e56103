"""One eigendecomposition in place of a dense factor at every step, for a kinship beside independent errors.

Let D hold each level's total weight, and let D^1/2 K D^1/2 = U S U'. Errors that are independent and equally variable
stay so under any rotation of the rows. Within each level, a reflection gives one row that holds its mean, and others
that hold only contrasts. Turning the rows of means by U' then leaves each with an independent random effect of its own,
multiplied by the root of an eigenvalue (Kang and others 2008). Those equations are sparse.

The search and the tests use the rotated equations. The levels' effects are `loadings` times the rotated ones, and
`RotatedSolution` gives what refers to levels or units.
"""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Codes, Floats, Matrix, dense, indicator, quadratic_forms_of, ratio, sparse
from errorstrata.mixed.covariance.known import Known
from errorstrata.mixed.covariance.term import RandomTerm
from errorstrata.mixed.solver.equations import CHUNK_VALUES, Equations, Rows, Solution, covariances_at
from errorstrata.strata.partition import Partition

# With fewer levels a dense factor is as quick. Other effects become dense, so they may number only this share of the
# levels.
_LEAST_LEVELS, _OTHER_EFFECTS = 200, 1 / 20


class Rotation(NamedTuple):
    """`term` is the kinship's place among the terms, and `loadings` is (all its levels, those with data)."""

    rows: Rows
    equations: Equations
    term: int
    loadings: Floats


def rotation_of(rows: Rows) -> Rotation | None:
    """None if the model is not of this kind."""
    place = max(range(len(rows.terms)), key=lambda at: rows.terms[at].cells if _kinship_of(rows.terms[at]) else -1)
    kinship, (errors, *others) = _kinship_of(rows.terms[place]), rows.errors
    if kinship is None or others or not errors.is_plain or len(rows.terms[place].rows) < rows.units:
        return None
    levels = kinship.with_data
    if levels < _LEAST_LEVELS or rows.order - kinship.size > _OTHER_EFFECTS * levels:
        return None
    sizes = np.sqrt(np.bincount(kinship.codes, rows.root_weights**2))
    values, vectors = kinship.spectrum(sizes)
    rotate = _rotator(kinship.codes, rows.root_weights / sizes[kinship.codes], vectors)
    random = []
    for at, term in enumerate(rows.random):
        own = np.arange(levels)
        random.append(RandomTerm(term.label, rows.units, own, Partition(own, levels)) if at == place else copy(term))
        if at == place:
            random[at].incidence = sparse(np.sqrt(values), own, own, (rows.units, levels))
        else:
            random[at].incidence = rotate(rows.effects_of(at))
    response = dense(rotate(rows.response[:, None]))[:, 0]
    equations = Equations(response, rotate(rows.matrix[:, : rows.fixed_count]), random, rows.errors)
    # Levels with no data are regressed on the others.
    matrix, roots = kinship.matrix(np.empty(0)), np.sqrt(values)
    relatives = (matrix[levels:, :levels] * sizes) @ vectors * np.nan_to_num(ratio(1, roots))
    vectors *= roots
    vectors /= sizes[:, None]
    return Rotation(rows, equations, place, np.vstack([vectors, relatives]) if len(relatives) else vectors)


def _kinship_of(term: RandomTerm) -> Known | None:
    first, is_alone = term.structures[0], len(term.structures) == 2 and term.groups.size == 1 and term.count == 1
    return first if isinstance(first, Known) and is_alone else None


def _rotator(codes: Codes, direction: Floats, vectors: Floats) -> Callable[[Matrix], Matrix]:
    """`direction` has length 1 within each level. Householder's reflection takes it to that level's first row."""
    from scipy.sparse import csr_array, vstack

    firsts = np.unique(codes, return_index=True)[1]
    normal = direction.copy()
    normal[firsts] += 1
    normals = indicator(codes, len(firsts), normal / np.sqrt(np.bincount(codes, normal**2))[codes])

    def rotate(columns: Matrix) -> Matrix:
        reflected = csr_array(2 * (normals @ (normals.T @ columns)) - columns)
        contrasts = reflected[np.delete(np.arange(len(codes)), firsts)]
        return vstack([csr_array(vectors.T @ dense(reflected[firsts])), contrasts], format="csr")

    return rotate


class RotatedSolution:
    """A solution of the rotated equations, in terms of the levels and the units."""

    def __init__(self, rotation: Rotation, rotated: Solution) -> None:
        self.equations, self._rotated, self._loadings = rotation.rows, rotated, rotation.loadings
        self._term, self._cells = rotation.term, rotation.rows.cells[rotation.term]
        self.parameters, self.deviance, self.traces = rotated.parameters, rotated.deviance, rotated.traces
        self.covariances = covariances_at(self.equations, self.parameters)
        self._precision = 1 / float(self.covariances[-1].parts[0][0])
        coefficients = self._times(self._loadings, rotated.coefficients)
        residuals = self.equations.response - self.equations.matrix @ coefficients
        self.effects, self.weighted_residuals = np.concatenate([coefficients, residuals]), self._precision * residuals

    def _times(self, matrix: Floats, columns: Floats) -> Floats:
        """The columns, with the kinship's part multiplied by a matrix."""
        before, own, after = np.split(columns, [self._cells.start, self._cells.start + matrix.shape[1]])
        return np.concatenate([before, matrix @ own, after])

    def solve(self, columns: Floats) -> Floats:
        """Exact for levels that have data."""
        return self._times(self._loadings, self._rotated.solve(self._times(self._loadings.T, columns)))

    def project(self, columns: Floats) -> Floats:
        equations = self.equations
        fitted = equations.matrix @ self.solve(self._precision * (equations.transposed @ columns))
        return np.asarray(self._precision * (columns - fitted))

    def error_variances(self, rows: Matrix) -> Floats:
        """A level with no data also has the part of its variance that its relatives do not explain."""
        cells, step, found = self._cells, max(1, CHUNK_VALUES // self.equations.order), [np.empty(0)]
        covariance = self.covariances[self._term]
        for start in range(0, rows.shape[0], step):
            chunk = rows[start : start + step]
            used = np.unique(chunk[:, cells].indices)  # A product with all the loadings would copy them each time.
            own = chunk[:, cells][:, used] @ self._loadings[used]
            rotated = np.hstack([dense(chunk[:, : cells.start]), own, dense(chunk[:, cells.stop :])]).T
            explained = covariance.parts[-1][0] * np.einsum("ij,ij->i", own, own)
            left = np.maximum(quadratic_forms_of(chunk[:, cells], covariance.between) - explained, 0)
            found.append(np.einsum("ij,ij->j", rotated, self._rotated.solve(rotated)) + left)
        return np.concatenate(found)
