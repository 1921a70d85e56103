"""A random term, or the errors: effects whose covariance is a Kronecker product of structures.

Plain factors and diagonal structures divide the units into independent *groups*. Within each group there is an
effect, or *cell*, for every combination of the other structures' levels, whether or not it has data. So a field
with gaps keeps the sparse inverse of a complete one.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np

from errorstrata import limits, tolerances
from errorstrata.arrays import Codes, Flags, Floats, Matrix, sparse
from errorstrata.errors import DesignError
from errorstrata.formula.terms import Term
from errorstrata.mixed.covariance.diagonal import Diagonal
from errorstrata.mixed.covariance.structure import CovarianceStructure
from errorstrata.strata.partition import Partition

# For many blocks of no more numbers than this, one product with a Kronecker matrix is quicker than a product for each.
_TINY_BLOCK = 48


class Label(NamedTuple):
    """What a term is called. `part` says which level of an at() it is, and `words` describes its covariance.

    `factors` are those that tell its effects apart; errors that are simply the units have none.
    """

    name: str
    factors: Term
    part: str = ""
    words: str = ""

    @property
    def in_full(self) -> str:
        return f"{self.name} at {self.part}" if self.part else self.name


class RandomTerm:
    """Acts on the units `rows` out of `units`; `groups` is a partition of those. If `is_known`, its variance is 1."""

    def __init__(
        self,
        label: Label,
        units: int,
        rows: Codes,
        groups: Partition,
        structures: Sequence[CovarianceStructure] = (),
        is_known: bool = False,
    ) -> None:
        self.label, self.rows, self.groups, self.is_known = label, rows, groups, is_known
        if not any(structure.has_scale for structure in structures):
            structures = [*structures, Diagonal.single(len(rows))]
        self.structures = sorted(structures, key=lambda structure: (structure.is_diagonal, not structure.has_scale))
        self.correlated = [structure for structure in self.structures if not structure.is_diagonal]
        # The first structure that has a scale carries the term's.
        self.carrier = [structure.has_scale for structure in self.structures].index(True)
        self.shape = (groups.size, *(structure.size for structure in self.correlated))
        self.cells = prod(self.shape)
        self.edges = np.cumsum([0, *(len(structure.lower) for structure in self.structures)])
        self.count = int(self.edges[-1])
        if not any(structure.takes_matrix for structure in structures):  # Such a matrix may never be inverted.
            self._require_room()
        columns, values = groups.codes[:, None], np.ones((len(rows), 1))
        for structure in self.correlated:
            places, multiples = structure.incidence()
            columns = (columns[:, :, None] * structure.size + places[:, None, :]).reshape(len(rows), -1)
            values = (values[:, :, None] * multiples[:, None, :]).reshape(len(rows), -1)
        self.incidence = sparse(values.ravel(), np.repeat(rows, columns.shape[1]), columns.ravel(), (units, self.cells))
        # Each group's level in each diagonal structure, and how often each structure's determinant is a factor.
        self.group_levels = [s.codes[groups.members] for s in self.structures[len(self.correlated) :]]
        self.copies: list[Any] = [self.cells / structure.size for structure in self.correlated]
        for structure, levels in zip(self.structures[len(self.correlated) :], self.group_levels, strict=True):
            self.copies.append(np.bincount(levels, minlength=structure.size) * self.cells / groups.size)

    def _require_room(self) -> None:
        if self.groups.size * prod(len(s.pattern[0]) for s in self.correlated) > limits.COVARIANCE_ENTRIES:
            raise DesignError(
                f"{self.label.name} has {self.cells:,} effects, and the inverse of their covariance would pass "
                "the limit of "
                f"{limits.COVARIANCE_ENTRIES:,} entries. Use a simpler structure, fewer levels, or at() for "
                "separate fields."
            )

    @property
    def is_plain(self) -> bool:
        return len(self.structures) == 1 and not self.structures[0].name

    @property
    def is_unstructured(self) -> bool:
        return len(self.structures) == 1 and self.structures[0].is_unstructured

    @property
    def smooth(self) -> CovarianceStructure | None:
        return next((structure for structure in self.correlated if structure.is_smooth), None)

    @property
    def is_linear(self) -> bool:
        """Whether its covariance is linear in some choice of parameters. At a maximum, the choice does not matter."""
        return self.is_unstructured or all(structure.is_linear for structure in self.structures)

    def split(self, parameters: Any) -> list[Any]:
        """Views of an array that has an entry for each parameter, one for each structure."""
        return [parameters[start:end] for start, end in pairwise(self.edges)]

    @cached_property
    def held(self) -> Flags:
        """The parameters that are not estimated: a scale that is known, or that another structure carries."""
        held = np.full(self.count, self.is_known)
        for place, structure in enumerate(self.structures):
            if structure.has_scale and place != self.carrier:
                held[self.edges[place]] = True
        return held

    def entries(self) -> tuple[Codes, Codes, Codes]:
        """The row and column of each entry of the inverse covariance, and its place in `TermCovariance.inverse`."""
        self._require_room()
        rows = columns = np.arange(self.groups.size)[:, None]
        for structure in self.correlated:
            first, second = structure.pattern
            rows = (rows[:, :, None] * structure.size + first).reshape(len(rows), -1)
            columns = (columns[:, :, None] * structure.size + second).reshape(len(rows), -1)
        kinds = np.broadcast_to(np.arange(rows.shape[1]), rows.shape)
        for structure, levels in zip(self.structures[len(self.correlated) :], self.group_levels, strict=True):
            kinds = kinds * structure.size + levels[:, None]
        return rows.ravel(), columns.ravel(), kinds.ravel()

    def start(self, residuals: Floats, share: float) -> Floats:
        """Parameters that give this term about `share` of the residuals' variance."""
        if self.is_known:
            return np.ones(1)
        squares, starts, table = residuals[self.rows] ** 2, [], np.empty(0)
        typical = max(squares.mean(), tolerances.COARSE * (residuals**2).mean())
        if self.correlated:
            counts = np.abs(self.incidence).sum(axis=0)
            table = (self.incidence.T @ residuals / np.where(counts > 0, counts, 1)).reshape(self.shape)
        for place, structure in enumerate(self.structures):
            variances = np.ones(len(structure.levels))
            if place == self.carrier:
                # A little of the overall variance is mixed in, for levels that the fixed terms fit exactly.
                totals, counts = (np.bincount(structure.codes, weights, len(variances)) for weights in (squares, None))
                variances = (
                    share
                    * (totals + typical * np.where(totals > tolerances.ACCUMULATED * typical, 0, 1))
                    / np.maximum(counts, 1)
                )
            by_level = table if structure.is_diagonal else np.moveaxis(table, place + 1, -1).reshape(-1, structure.size)
            starts.append(structure.start(variances, by_level))
        return np.concatenate(starts)


class TermCovariance:
    """A term's covariance matrix G at some parameters. G itself is never formed."""

    def __init__(self, term: RandomTerm, parameters: Floats) -> None:
        self.term, self.parts = term, term.split(parameters)
        self._factored: list[tuple[Floats, Any]] = []

    @property
    def _inverses(self) -> list[Floats]:
        if not self._factored:
            self._factored = [
                structure.inverse(part) for structure, part in zip(self.term.structures, self.parts, strict=True)
            ]
        return [entries for entries, _ in self._factored]

    def inverse(self) -> tuple[Floats, float]:
        """The distinct entries of the inverse of G, and log |G|."""
        entries = reduce(np.multiply.outer, self._inverses).ravel()
        logs = (float(np.dot(copies, logs)) for copies, (_, logs) in zip(self.term.copies, self._factored, strict=True))
        return entries, sum(logs)

    @cached_property
    def matrices(self) -> list[Matrix]:
        return [structure.matrix(part) for structure, part in zip(self.term.structures, self.parts, strict=True)]

    @property
    def growth(self) -> Floats:
        """The direction in which the derivative of G is G."""
        term, direction = self.term, np.zeros(self.term.count)
        term.split(direction)[term.carrier][:] = term.structures[term.carrier].growth(self.parts[term.carrier])
        return direction

    def gradient(self, quadratic_forms: Floats) -> tuple[Floats, Floats]:
        """The gradient of log |G| + inverse . quadratic_forms, and the part of the Hessian that second derivatives
        give."""
        term = self.term
        gradient, curvature = np.empty(term.count), np.zeros((term.count, term.count))
        for place, (structure, (start, end)) in enumerate(zip(term.structures, pairwise(term.edges), strict=True)):
            if end > start:
                left = np.moveaxis(quadratic_forms.reshape([len(entries) for entries in self._inverses]), place, 0)
                for other in reversed(self._inverses[:place] + self._inverses[place + 1 :]):
                    left = left @ other
                found = structure.gradient(self.parts[place], term.copies[place], left)
                gradient[start:end], curvature[start:end, start:end] = found
        return gradient, curvature

    def times(self, columns: Floats) -> Floats:
        return self._product(self.matrices, columns)

    def derivative_times(self, direction: Floats, columns: Floats) -> Floats:
        """The change in G as the parameters move in a direction, times columns that have a row for each cell."""
        products = []
        for place, (structure, step) in enumerate(zip(self.term.structures, self.term.split(direction), strict=True)):
            if step.any():
                changed = structure.derivative(self.parts[place], step)
                products.append(self._product([*self.matrices[:place], changed, *self.matrices[place + 1 :]], columns))
        return reduce(np.add, products) if products else np.zeros_like(columns)

    def _product(self, matrices: list[Matrix], columns: Floats) -> Floats:
        term, values = self.term, columns
        for place, matrix in enumerate(matrices[: len(term.correlated)]):
            stacked = values.reshape(prod(term.shape[: place + 1]), matrix.shape[0], -1)
            if not isinstance(matrix, np.ndarray):
                values = np.array([matrix @ block for block in stacked])
            elif stacked.shape[2] == 1:
                values = stacked[:, :, 0] @ matrix
            elif stacked[0].size <= _TINY_BLOCK < len(stacked):
                width = stacked.shape[2]
                widened = matrix[:, None, :, None] * np.eye(width)[:, None]
                values = stacked.reshape(len(stacked), -1) @ widened.reshape(stacked[0].size, -1)
            else:
                values = matrix @ stacked
        for variances, levels in zip(matrices[len(term.correlated) :], term.group_levels, strict=True):
            values = values.reshape(len(levels), -1) * variances[levels, None]
        return values.reshape(columns.shape)

    def between(self, first: Codes, second: Codes) -> Floats:
        """The entries of G for pairs of cells."""
        term = self.term
        (groups, *rows), (other_groups, *columns) = (np.unravel_index(cells, term.shape) for cells in (first, second))
        entries = (groups == other_groups).astype(float)
        for matrix, row, column in zip(self.matrices, rows, columns, strict=False):
            entries *= matrix[row, column]
        for variances, levels in zip(self.matrices[len(term.correlated) :], term.group_levels, strict=True):
            entries *= variances[levels[groups]]
        return np.asarray(entries)

    def variances(self) -> Floats:
        """The diagonal of G."""
        return self.between(*[np.arange(self.term.cells)] * 2)
