"""Inference on the fixed effects that allows for estimating the variances.

A linear function Lb is a set of weights A on the units. Its variance is A'VA, which changes with each parameter by
A'V_i A; those are the parts that give Satterthwaite's df. Kenward and Roger (1997) add twice the sum of
W_ij A'V_i P V_j A, where W is the parameters' covariance. Second derivatives of V are left out, so the result does
not depend on how a structure is written in parameters.

    variance  v = A'VA        gradient  g_i = A'V_i A        df = 2 v**2 / g'Wg

A function may also hold a spline's random effects, m'u. Its error is then A'y less the truth, and all of the above
holds with Z'A - m in place of Z'A (Harville and Jeske 1992).

`functions` and `rows` are (functions, fixed effects), or as many more unknowns as they need. `weights` are A summed on
the terms' cells: (cells, functions). The parameters' covariance is (parameters, parameters).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from errorstrata import limits, tolerances
from errorstrata.arrays import Codes, Flags, Floats, Matrix, dense, indicator
from errorstrata.inference.estimates import Estimates, without_cancelled
from errorstrata.inference.variances import Errors
from errorstrata.mixed.covariance.term import RandomTerm
from errorstrata.mixed.inference.information import Derivatives, covariance_from, is_definite
from errorstrata.mixed.solver.equations import CHUNK_VALUES, Solution
from errorstrata.mixed.solver.search import Bounds


class SmallSample:
    """`scale` is what the response was divided by. `least_df` is the df that the layout leaves for each term.

    `known_zeros` marks the variances at zero that even Kenward and Roger's method takes as known.
    `added` is (unknowns, any number): further independent errors of the unknowns, as from estimated thresholds.
    """

    added: Floats | None = None

    def __init__(
        self,
        solution: Solution,
        bounds: Bounds,
        scale: float,
        kenward_roger: bool,
        least_df: Floats,
        known_zeros: Flags,
    ) -> None:
        self.solution, self.scale, self.kenward_roger = solution, scale, kenward_roger
        self.known_zeros = known_zeros
        self._bounds, self._least_df = bounds, least_df

    @cached_property
    def derivatives(self) -> Derivatives:
        return Derivatives(self.solution)

    @cached_property
    def covariance_inside(self) -> Floats:
        """Of the parameters, taking those on a bound as known."""
        equations, parameters = self.solution.equations, self.solution.parameters
        inside = (parameters > self._bounds.lower) & (parameters < self._bounds.upper) & ~equations.fixed_at(parameters)
        return self._covariance_of(inside)

    @cached_property
    def covariance(self) -> Floats:
        """A variance at zero is still uncertain for Kenward and Roger, and known for Satterthwaite."""
        if not self.kenward_roger:
            return self.covariance_inside
        equations, parameters = self.solution.equations, self.solution.parameters
        estimated = ~equations.fixed_at(parameters) & (np.abs(parameters) < self._bounds.upper)
        return self._covariance_of(estimated & ~self.known_zeros)

    def _covariance_of(self, estimated: Flags) -> Floats:
        """From the observed information where that is called for and is definite, and otherwise from the expected."""
        equations, information = self.solution.equations, self.derivatives.expected_information
        # The expected information takes gaps to fall anywhere. With a free covariance for each pair of times it then
        # claims more than the data hold, and Kenward and Roger's test rejects far too often.
        has_free_errors = any(term.is_unstructured for term in equations.errors)
        if all(term.is_linear for term in equations.terms) and (has_free_errors or not self.kenward_roger):
            observed = self.solution.average_information - information
            if is_definite(observed[np.ix_(estimated, estimated)]):
                information = observed
        return covariance_from(information, estimated)

    @cached_property
    def uncertain_directions(self) -> Floats:
        """Rows whose outer products add up to the parameters' covariance, less any change of scale."""
        rows = self.derivatives.without_pivot()
        covariance = rows @ self.covariance @ rows.T
        scales = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
        sizes, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
        directions = (axes * scales[:, None] * np.sqrt(np.maximum(sizes, 0))).T[sizes > tolerances.ROUNDING]
        directions[:, self.derivatives.pivot] = 0
        return np.asarray(directions)

    @cached_property
    def _errors(self) -> Errors:
        terms = self.solution.equations.terms
        symbols = [symbol for term in terms for symbol in _symbols(term)]
        if any(term.structures[term.carrier] in term.correlated for term in terms):
            symbols = [""] * len(symbols)
        least_df = np.repeat(self._least_df, [term.count for term in terms])
        square = self.scale**2
        return Errors(symbols, square * self.derivatives.growth, square**2 * self.covariance, least_df=least_df)

    def estimates(self, functions: Matrix, offset: Floats | float = 0.0) -> Estimates:
        """Of linear functions of the fixed effects, a row each."""
        derivatives, count = self.derivatives, functions.shape[1]
        pivot, growth = derivatives.pivot, derivatives.growth
        # The last form is the whole variance, and the pivot's part is what the others leave of it.
        weights = np.vstack(
            [derivatives.without_pivot()[derivatives.others], np.eye(len(growth))[pivot] / growth[pivot]]
        )
        values = offset + self.scale * (functions @ self.solution.coefficients[:count])
        return Estimates(
            values, Functions(self, functions), weights, len(weights), self._errors, inflated=self.kenward_roger
        )

    def solved(self, functions: Matrix) -> Floats:
        """The inverse of the equations times the functions, as columns."""
        columns = np.zeros((self.solution.equations.order, functions.shape[0]))
        columns[: functions.shape[1]] = dense(functions).T
        return self.solution.factor.solve(columns)

    def in_all(self, functions: Matrix, solved: Floats) -> Floats:
        """The covariance of the unknowns with the functions, from what `solved` gave."""
        return solved if self.added is None else solved + self.added @ (functions @ self.added[: functions.shape[1]]).T

    def on_cells(self, functions: Matrix, solved: Floats) -> Floats:
        """The functions' weights on the terms' cells, from what `solved` gave."""
        weights, own = self.derivatives.crossed @ solved, self.of_random_effects(functions)
        if own.shape[1]:
            weights[: own.shape[1]] -= dense(own).T
        return np.asarray(weights)

    def of_random_effects(self, functions: Matrix) -> Matrix:
        count = self.solution.equations.fixed_count
        return functions[:, count:] if functions.shape[1] > count else np.empty((functions.shape[0], 0))

    def chunks(self, count: int) -> list[slice]:
        step = max(8, CHUNK_VALUES // max(self.solution.equations.order, self.derivatives.size))
        return [slice(start, start + step) for start in range(0, max(count, 1), step)]


def _symbols(term: RandomTerm) -> Iterator[str]:
    name = ", ".join(filter(None, [term.label.name, term.label.part]))
    for place, structure in enumerate(term.structures):
        for at in range(len(structure.lower)):
            level = structure.label(at) if place == term.carrier and structure.is_diagonal and structure.name else ""
            yield f"V[{name}]{level}" if place == term.carrier else ""


@dataclass(frozen=True, eq=False)
class Functions:
    """The `Forms` of some rows of multiples of the fixed effects: a part for each parameter but the pivot, the whole
    variance, and Kenward and Roger's addition. They are worked out a few columns at a time."""

    sample: SmallSample
    rows: Matrix

    def combined(self, weights: Floats) -> "Functions":
        return Functions(self.sample, without_cancelled(weights, self.rows))

    def diagonals(self) -> list[Floats]:
        count, width = self.rows.shape
        if count > 2 * width and width**2 * (len(self.sample.derivatives.growth) + 1) <= CHUNK_VALUES:
            # Many predictions: solve once for each effect, and not for each row.
            rows, whole = dense(self.rows), Functions(self.sample, indicator(np.arange(width), width))
            return [np.einsum("ij,ij->i", rows @ matrix, rows) for matrix in whole.matrices()]
        return self._diagonals(self.rows[chunk] for chunk in self.sample.chunks(self.rows.shape[0]))

    def of_differences(self, first: Codes, second: Codes) -> list[Floats]:
        count = self.rows.shape[0]
        if count < len(first) and count**2 * (len(self.sample.derivatives.growth) + 1) <= limits.DENSE_VALUES:
            return [m.diagonal()[first] + m.diagonal()[second] - 2 * m[first, second] for m in self.matrices()]
        return self._diagonals(self.rows[first[at]] - self.rows[second[at]] for at in self.sample.chunks(len(first)))

    def _diagonals(self, chunks: Iterable[Matrix]) -> list[Floats]:
        found = []
        for rows in chunks:
            solved = self.sample.solved(rows)
            weights = self.sample.on_cells(rows, solved)
            parts = [np.einsum("ij,ij->j", weights, changed) for changed in self._changes(weights)]
            whole = np.einsum("ij,ji->i", dense(rows), self.sample.in_all(rows, solved)[: rows.shape[1]])
            parts.insert(len(self.sample.derivatives.others), whole)
            found.append(parts)
        return [np.concatenate(column) for column in zip(*found, strict=True)]

    def matrices(self) -> list[Floats]:
        sample, derivatives, (count, width) = self.sample, self.sample.derivatives, self.rows.shape
        found, chunks, own = [], sample.chunks(count), sample.of_random_effects(self.rows)
        for chunk in chunks:
            solved = sample.solved(self.rows[chunk])
            weights, parts = sample.on_cells(self.rows[chunk], solved), []
            for changed in self._changes(weights):
                if len(chunks) == 1:
                    parts.append(weights.T @ changed)
                else:
                    through_units = sample.solution.solve(derivatives.crossed_transposed @ changed)[:width]
                    parts.append(self.rows @ through_units - own @ changed[: own.shape[1]])
            parts.insert(len(derivatives.others), self.rows @ sample.in_all(self.rows[chunk], solved)[:width])
            found.append(parts)
        return [np.hstack(blocks) for blocks in zip(*found, strict=True)]

    def _changes(self, weights: Floats) -> Iterator[Floats]:
        """What each form but the whole variance does to the weights on the terms' cells."""
        sample, derivatives = self.sample, self.sample.derivatives
        for direction in np.eye(len(derivatives.growth))[derivatives.others]:
            yield derivatives.times(direction, weights)
        if sample.kenward_roger:
            total = np.zeros_like(weights)
            for direction in sample.uncertain_directions:
                total += derivatives.times(direction, derivatives.project(derivatives.times(direction, weights)))
            yield 2 * sample.scale**2 * total
