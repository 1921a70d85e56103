"""Henderson's mixed-model equations, and the residual likelihood with its derivatives.

With W = [X Z], the equations' matrix is C = W' inverse(R) W + inverse(G). It is linear in the distinct entries of
the two inverses, so one sparse matrix, built once, assembles C from them. Its transpose takes the inverse of C
back to the gradient. A cell of the errors that has no unit gets a row and a fixed effect of its own, which leaves
the likelihood as it was.

The deviance is log |R| + log |G| + log |C| + y'Py, where P is the matrix that takes y to inverse(R) times residuals.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property, partial
from itertools import pairwise
from math import prod
from typing import Protocol, Self

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes, Flags, Floats, Matrix, dense, indicator, quadratic_forms_of, ratio, sparse
from errorstrata.mixed.covariance.term import RandomTerm, TermCovariance
from errorstrata.mixed.solver.cholesky import Cholesky, Pattern
from errorstrata.mixed.solver.ordering import is_small

# A variance of zero is evaluated at this share of the errors', where the equations still have an inverse.
_NEARLY_ZERO = 1e-9
# Columns are solved for in groups that hold about so many values, which is 32 MB.
CHUNK_VALUES = 4_000_000


class Rows:
    """The data as W and y. `terms` are the random ones and then the errors, which have a row each.

    Units are multiplied by root weights.
    """

    def __init__(
        self,
        response: Floats,
        fixed: Matrix,
        random: Sequence[RandomTerm],
        errors: Sequence[RandomTerm],
        weights: Floats | None = None,
    ) -> None:
        from scipy.sparse import hstack

        self.random, self.errors, self.terms = list(random), list(errors), [*random, *errors]
        self.units, self.fixed_count = fixed.shape
        self.parameters = [slice(*ends) for ends in pairwise(np.cumsum([0, *(term.count for term in self.terms)]))]
        self.of_errors = slice(self.parameters[len(random)].start, None)
        self.is_variance = np.concatenate([s.is_variance for term in self.terms for s in term.structures])
        self.held = np.concatenate([term.held for term in self.terms])
        rows = sum(term.cells for term in errors)
        self.unit_rows = np.empty(self.units, np.intp)
        for term, first in zip(errors, np.cumsum([0, *(term.cells for term in errors)]), strict=False):
            self.unit_rows[term.rows] = first + term.incidence.indices
        self.root_weights = np.ones(self.units) if weights is None else np.sqrt(weights)
        self.placing = sparse(self.root_weights, self.unit_rows, np.arange(self.units), (rows, self.units))
        self.on_units = hstack([fixed, *(term.incidence for term in random)], format="csr")
        self.matrix, self.response = self.placing @ self.on_units, self.placing @ response
        if len(gaps := np.flatnonzero(np.diff(self.placing.indptr) == 0)):
            self.matrix = hstack([self.matrix, indicator(gaps, rows).T], format="csr")
        self.transposed, self.order = self.matrix.T.tocsr(), self.matrix.shape[1]
        # Effects and residuals stand in one vector: the equations' unknowns, then the errors' cells.
        firsts = np.cumsum([self.fixed_count, *(term.cells for term in self.terms)]) + len(gaps) * (
            np.arange(len(self.terms) + 1) >= len(random)
        )
        self.cells = [slice(first, first + term.cells) for first, term in zip(firsts, self.terms, strict=False)]

    def with_response(self, response: Floats) -> Self:
        rows = copy(self)
        rows.response = self.placing @ response
        return rows

    def effects_of(self, term: int) -> Matrix:
        """The matrix that takes a term's cells to the rows."""
        cells = self.cells[term]
        if term < len(self.random):
            return self.matrix[:, cells]
        return indicator(np.arange(cells.start, cells.stop) - self.order, self.matrix.shape[0]).T.tocsr()

    def unidentified_directions(self, parameters: Floats) -> Floats:
        """Rows along which the likelihood is flat whatever the data."""
        found = [np.empty((0, len(parameters)))]
        for term, place in zip(self.terms, self.parameters, strict=True):
            for structure, part, first in zip(term.structures, term.split(parameters[place]), term.edges, strict=False):
                if len(rows := structure.unidentified_directions(part)):
                    before = place.start + first
                    found.append(np.pad(rows, ((0, 0), (before, len(parameters) - before - len(part)))))
        return np.vstack(found)

    def fixed_at(self, parameters: Floats) -> Flags:
        """The parameters that are held, and those that shape a term whose variance is zero."""
        fixed = self.held.copy()
        for term, place in zip(self.terms, self.parameters, strict=True):
            if term.correlated and not term.split(parameters[place])[term.carrier].any():
                fixed[place] |= ~self.is_variance[place]
        return fixed


class Equations(Rows):
    """With the means to assemble C. `pattern` may be that of equations that differ only in their weights and
    response."""

    def __init__(
        self,
        response: Floats,
        fixed: Matrix,
        random: Sequence[RandomTerm],
        errors: Sequence[RandomTerm],
        weights: Floats | None = None,
        pattern: Pattern | None = None,
    ) -> None:
        super().__init__(response, fixed, random, errors, weights)
        self._list_entries()
        self.pattern = pattern or Pattern(self._graph(), self._dense_blocks())
        self._map_entries()

    def _list_entries(self) -> None:
        """Every entry of the inverses, by its place in that vector and among the distinct values."""
        rows, columns, kinds, self.kinds = [], [], [], []
        count = 0
        for term, cells in zip(self.terms, self.cells, strict=True):
            first, second, kind = term.entries()
            distinct = prod(s.size if s.is_diagonal else len(s.pattern[0]) for s in term.structures)
            rows.append(first + cells.start)
            columns.append(second + cells.start)
            kinds.append(kind + count)
            self.kinds.append(slice(count, count + distinct))
            count += distinct
        self.entries = np.concatenate(rows), np.concatenate(columns), np.concatenate(kinds)
        self._in_random = sum(map(len, rows[: len(self.random)]))
        first, second, kind = (array[self._in_random :] for array in self.entries)
        size = self.matrix.shape[0]
        # The inverse of R, holding for now the place of each entry's value, counted from 1.
        self._precision = sparse(kind + 1, first - self.order, second - self.order, (size, size))
        self._precision_kinds = self._precision.data.astype(np.intp) - 1

    def _graph(self) -> Matrix:
        if is_small(self.order):
            return np.ones((self.order, self.order), bool)
        rows, columns, _ = (array[: self._in_random] for array in self.entries)
        linked = abs(self.transposed) @ (self._precision @ abs(self.matrix))
        return (linked + sparse(1.0, rows, columns, linked.shape)).astype(bool)

    def _dense_blocks(self) -> Codes:
        """A number for each equation, shared within each group of a term whose inverse has no zeros there."""
        numbers = np.arange(self.order)
        for term, cells in zip(self.random, self.cells, strict=False):
            if term.groups.size > 1 and all(len(s.pattern[0]) == s.size**2 for s in term.correlated):
                numbers[cells] -= np.arange(term.cells) % (term.cells // term.groups.size)
        return np.asarray(np.cumsum(np.diff(numbers, prepend=numbers[:1]) > 0))

    def _map_entries(self) -> None:
        """`assembly` takes the distinct entries to those of C, and `adjoint` takes a symmetric matrix back."""
        from scipy.sparse import coo_array, csr_array

        rows, columns, kinds = (array[self._in_random :] for array in self.entries)
        left, right = self.matrix[rows - self.order], self.matrix[columns - self.order]
        codes, keys = pd.factorize(left.indices + self.order * np.repeat(kinds, np.diff(left.indptr)))
        products = (csr_array((left.data, codes, left.indptr), shape=(len(rows), len(keys))).T @ right).tocoo()
        kinds, rows = np.divmod(keys[products.row], self.order)
        of_random = (*(array[: self._in_random] for array in self.entries), np.ones(self._in_random))
        rows, columns, kinds, values = map(
            np.concatenate, zip(of_random, (rows, products.col, kinds, products.data), strict=True)
        )
        upper = rows <= columns
        rows, columns, kinds, values = rows[upper], columns[upper], kinds[upper], values[upper]
        places, shape = self.pattern.locate(rows, columns), (self.pattern.size, self.kinds[-1].stop)
        self.assembly = coo_array((values, (places, kinds)), shape=shape)
        # An entry off the diagonal stands for its mirror image too.
        self.adjoint = coo_array((np.where(rows == columns, values, 2 * values), (kinds, places)), shape=shape[::-1])

    def precision(self, inverses: Floats) -> Matrix:
        matrix = copy(self._precision)
        matrix.data = inverses[self._precision_kinds]
        return matrix


def covariances_at(rows: Rows, parameters: Floats) -> list[TermCovariance]:
    errors = np.abs(parameters[rows.of_errors][rows.is_variance[rows.of_errors]])
    floor = _NEARLY_ZERO * min(errors[errors > 0].min(initial=1), 1)
    evaluated = np.where(rows.is_variance, np.maximum(parameters, floor), parameters)
    return [TermCovariance(term, evaluated[at]) for term, at in zip(rows.terms, rows.parameters, strict=True)]


class Solved(Protocol):
    """What is asked of a fit's solution, whether it was found directly or in rotated coordinates."""

    parameters: Floats
    covariances: list[TermCovariance]
    effects: Floats
    weighted_residuals: Floats
    deviance: float

    @property
    def equations(self) -> Rows: ...

    @property
    def traces(self) -> Floats: ...

    def solve(self, columns: Floats) -> Floats: ...

    def project(self, columns: Floats) -> Floats: ...

    def error_variances(self, rows: Matrix) -> Floats: ...


class Solution:
    """The equations solved at some variance parameters. Raises `LinAlgError` if they are singular there."""

    def __init__(self, equations: Equations, parameters: Floats) -> None:
        self.equations, self.parameters = equations, parameters
        self.covariances = covariances_at(equations, parameters)
        entries, log_determinants = zip(*(covariance.inverse() for covariance in self.covariances), strict=True)
        inverses = np.concatenate(entries)
        self.factor = Cholesky(equations.pattern, np.atleast_1d(equations.assembly @ inverses))
        self.precision = equations.precision(inverses)
        self.coefficients = self.factor.solve(equations.transposed @ (self.precision @ equations.response))
        residuals = equations.response - equations.matrix @ self.coefficients
        self.effects = np.concatenate([self.coefficients, residuals])
        self.weighted_residuals = self.precision @ residuals
        rows, columns, kinds = equations.entries
        self._quadratic_forms = np.bincount(kinds, self.effects[rows] * self.effects[columns], len(inverses))
        self.sum_of_squares = float(inverses @ self._quadratic_forms)
        self.deviance = float(self.factor.log_determinant + sum(log_determinants) + self.sum_of_squares)
        if not np.isfinite(self.deviance):
            raise np.linalg.LinAlgError

    def solve(self, columns: Floats) -> Floats:
        """The inverse of C times columns that have an entry for each equation."""
        return self.factor.solve(columns)

    def with_coefficients(self, first: Floats) -> "Solution":
        """With other values for the first unknowns. All that describes their errors stays as it is."""
        other = copy(self)
        other.coefficients = np.append(first, self.coefficients[len(first) :])
        other.effects = np.append(
            other.coefficients, self.equations.response - self.equations.matrix @ other.coefficients
        )
        return other

    @cached_property
    def _inverse(self) -> Floats:
        return self.factor.inverse()

    def error_variances(self, rows: Matrix) -> Floats:
        """The diagonal of rows @ inverse(C) @ rows.T, for sparse rows. Most need only entries in C's pattern."""
        found = quadratic_forms_of(rows, partial(self.equations.pattern.look_up, self._inverse))
        beyond = np.flatnonzero(np.isnan(found))
        for chunk in (
            np.array_split(beyond, 1 + len(beyond) * self.equations.order // CHUNK_VALUES) if len(beyond) else ()
        ):
            columns = dense(rows[chunk]).T
            found[chunk] = np.einsum("ij,ij->j", columns, self.solve(columns))
        return found

    def project(self, columns: Floats) -> Floats:
        """P times columns that have an entry for each row."""
        equations = self.equations
        fitted = equations.matrix @ self.factor.solve(equations.transposed @ (self.precision @ columns))
        return np.asarray(self.precision @ (columns - fitted))

    @cached_property
    def _gradient_and_curvature(self) -> tuple[Floats, Floats]:
        equations = self.equations
        quadratic_forms = self._quadratic_forms + equations.adjoint @ self.factor.inverse()
        gradient, curvature = np.empty(len(self.parameters)), np.zeros((len(self.parameters),) * 2)
        for covariance, kinds, place in zip(self.covariances, equations.kinds, equations.parameters, strict=True):
            gradient[place], curvature[place, place] = covariance.gradient(quadratic_forms[kinds])
        return gradient, curvature

    @property
    def gradient(self) -> Floats:
        """Of the deviance: tr(P V_i) - y'P V_i Py, where V_i is a derivative of the data's covariance."""
        return self._gradient_and_curvature[0]

    @property
    def curvature(self) -> Floats:
        """What second derivatives of the covariance add to the deviance's Hessian."""
        return self._gradient_and_curvature[1]

    def variates(self, weighted: Floats) -> Floats:
        """A column V_i x for each parameter, where x is P times a response."""
        equations = self.equations
        totals = np.concatenate([equations.transposed @ weighted, weighted])
        changes = np.zeros((len(totals), len(self.parameters)))
        for covariance, cells, place in zip(self.covariances, equations.cells, equations.parameters, strict=True):
            for at, direction in enumerate(np.eye(covariance.term.count), place.start):
                changes[cells, at] = covariance.derivative_times(direction, totals[cells])
        return np.asarray(equations.matrix @ changes[: equations.order] + changes[equations.order :])

    @cached_property
    def _average_information(self) -> tuple[Floats, Floats]:
        variates = self.variates(self.weighted_residuals)
        products = variates.T @ self.project(variates)
        return (products + products.T) / 2, self.weighted_residuals @ variates

    @property
    def average_information(self) -> Floats:
        """y'P V_i P V_j Py: the mean of the deviance's observed and expected Hessians (Gilmour et al. 1995)."""
        return self._average_information[0]

    @property
    def traces(self) -> Floats:
        """tr(P V_i)."""
        return np.asarray(self.gradient + self._average_information[1])

    @property
    def likely_information(self) -> Floats:
        """The same, with each variance's y'P V_i Py brought to its expectation.

        That is close to the expected Hessian, which reaches the maximum of a balanced design in one step.
        """
        shares = np.nan_to_num(ratio(self.traces, self._average_information[1]), nan=1)
        multiples = np.sqrt(np.where(self.equations.is_variance & (shares > 0), np.minimum(shares, 1e8), 1))
        return np.asarray(self.average_information * np.outer(multiples, multiples))
