"""Structures of the form LL': unstructured, and random slopes.

L has no bounds, so a singular estimate is an ordinary maximum. A millionth of each variance is added to the
diagonal, which keeps the inverse within reach of double precision.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats, ratio
from errorstrata.data.factor import Factor
from errorstrata.errors import DesignError
from errorstrata.mixed.covariance.structure import CovarianceStructure, Setting, values_of

KEPT_APART = 1e-6
# Its square is a hundredth of that share, and so changes no estimate.
_LEAST_ROOT = 1e-4


def with_floor(matrix: Floats, constant: float = 0.0, share: float = KEPT_APART) -> Floats:
    return matrix + np.diag(share * matrix.diagonal() + constant)


def likely_matrix(variances: Floats, table: Floats) -> Floats:
    """The table's correlations, drawn towards a modest common one, with these variances."""
    products = table.T @ table
    sizes = np.sqrt(products.diagonal())
    correlations = 0.7 * np.nan_to_num(ratio(products, np.outer(sizes, sizes))) + 0.1
    np.fill_diagonal(correlations, 1)
    return np.asarray(correlations * np.sqrt(np.outer(variances, variances)))


class Unstructured(CovarianceStructure):
    """Any covariance matrix. The parameters are the lower triangle of its Cholesky factor."""

    keyword, over_time = "us", "any pattern"
    takes_in_margin = is_unstructured = True

    def __init__(self, factor: Factor, size: int | None = None) -> None:
        size = size or len(factor.levels)
        super().__init__(factor, size * (size + 1) // 2)
        self.size, self._triangle = size, np.tril_indices(size)
        self.words = f"an unstructured covariance over {self.name}"

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "Unstructured":
        return cls(factor)

    @classmethod
    def holds(cls, other: type[CovarianceStructure]) -> bool:
        return not other.takes_matrix and not other.splits_term and other.factor_counts[0] == 1

    def _root(self, parameters: Floats) -> Floats:
        root = np.zeros((self.size, self.size))
        root[self._triangle] = parameters
        return root

    def _floored(self, matrix: Floats) -> Floats:
        return with_floor(matrix)

    def start(self, variances: Floats, table: Floats) -> Floats:
        return np.asarray(np.linalg.cholesky(likely_matrix(variances, table))[self._triangle], float)

    def matrix(self, parameters: Floats) -> Floats:
        root = self._root(parameters)
        return self._floored(root @ root.T) + tolerances.ROUNDING * np.eye(self.size)

    def derivative(self, parameters: Floats, direction: Floats) -> Floats:
        half = self._root(direction) @ self._root(parameters).T
        return self._floored(half + half.T)

    def off_the_edge(self, parameters: Floats) -> Floats:
        """A singular estimate has a zero on the diagonal of L, and the derivative by that is zero too."""
        root = self._root(parameters)
        least = _LEAST_ROOT * np.sqrt(self.matrix(parameters).diagonal())
        np.fill_diagonal(root, np.where(np.abs(root.diagonal()) < least, least, root.diagonal()))
        return np.asarray(root[self._triangle])

    def curvature(self, by_entry: Floats) -> Floats:
        rows, columns = self._triangle
        return np.asarray(2 * self._floored(by_entry)[np.ix_(rows, rows)] * (columns[:, None] == columns))

    def reported(self, parameters: Floats, scale: float) -> dict[str, float]:
        matrix = scale * self.matrix(parameters)
        found = {f"variance{self.label(at)}": matrix[at, at] for at in range(self.size)}
        return found | {f"covariance{self.label(*pair)}": matrix[pair] for pair in combinations(range(self.size), 2)}

    def doubts(self, parameters: Floats) -> list[str]:
        matrix = self.matrix(parameters)
        sizes = np.sqrt(matrix.diagonal())
        least = np.linalg.eigvalsh(matrix / np.outer(sizes, sizes))[0]
        if min(least, sizes.min() ** 2) > 100 * KEPT_APART:
            return []
        return [f"the covariance over {self.name} is estimated as singular, so a simpler structure fits as well"]


class Slopes(Unstructured):
    """A random intercept and a random slope on a numeric factor, correlated. Inside, x is standardized."""

    keyword, over_time = "linear", "a slope for each"
    takes_in_margin, is_grouping, vanishing = False, False, 1

    def __init__(self, factor: Factor, complete: Factor, scores: Floats) -> None:
        """`scores` are those of the `complete` factor's levels."""
        super().__init__(factor, 2)
        self._all_levels, self._all_scores, values = complete.levels, scores, scores[factor.places_in(complete)]
        self.centre, self.spread = float(values.mean()), float(values.std())
        if not self.spread:
            raise DesignError(
                f"{self.name} is constant, so there can be no slope on it. Leave out linear({self.name})."
            )
        self._basis = np.column_stack([np.ones(len(values)), (values - self.centre) / self.spread])
        self.words = f"a random intercept and slope on {self.name}"

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "Slopes":
        return cls(factor, setting.complete, values_of(cls.keyword, setting.complete, setting.complete))

    @classmethod
    def holds(cls, other: type[CovarianceStructure]) -> bool:
        return issubclass(other, Slopes | SlopeAlone)

    def _floored(self, matrix: Floats) -> Floats:
        """The two variances are on one scale. A floor in proportion to a tiny one would leave the inverse no digits."""
        return np.asarray(matrix + KEPT_APART * matrix.trace() * np.eye(2))

    def start(self, variances: Floats, table: Floats) -> Floats:
        return np.asarray(np.sqrt(variances.mean()) * np.array([1, 0, 0.5]))

    def incidence(self) -> tuple[Codes, Floats]:
        return np.tile([0, 1], (len(self.codes), 1)), self._basis[self.codes]

    def predictors(self, average: Callable[[Any, Floats], float]) -> dict[str, Floats]:
        at = average(self._all_levels, (self._all_scores - self.centre) / self.spread)
        return {"effect": np.array([1, at]), "slope": np.array([0, 1 / self.spread])}

    def at_levels(self, parameters: Floats) -> Floats:
        return np.asarray(self._basis @ self.matrix(parameters) @ self._basis.T)

    def mean_variance(self, parameters: Floats) -> float:
        return float(self.matrix(parameters).trace())

    def reported(self, parameters: Floats, scale: float) -> dict[str, float]:
        to_raw = np.array([[1, -self.centre / self.spread], [0, 1 / self.spread]])
        matrix = scale * to_raw @ self.matrix(parameters) @ to_raw.T
        names = (
            f"variance[intercept at {self.name}=0]",
            f"variance[slope on {self.name}]",
            "covariance[intercept, slope]",
        )
        return dict(zip(names, (matrix[0, 0], matrix[1, 1], matrix[0, 1]), strict=True))


class SlopeAlone(Unstructured):
    """A random slope through the origin of x, which stands beside any random intercept. Inside, x is scaled."""

    keyword = "slope"
    takes_in_margin, is_grouping, stands_beside = False, False, True

    def __init__(self, factor: Factor, complete: Factor, scores: Floats) -> None:
        """`scores` are those of the `complete` factor's levels."""
        super().__init__(factor, 1)
        values = scores[factor.places_in(complete)]
        self._size = float(np.sqrt(np.mean(values[factor.codes] ** 2)))
        if not np.ptp(values):
            raise DesignError(f"{self.name} is constant, so there can be no slope on it. Leave out slope({self.name}).")
        self._all_levels, self._all_values, self._values = complete.levels, scores / self._size, values / self._size
        self.words = f"a random slope on {self.name}"

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "SlopeAlone":
        return cls(factor, setting.complete, values_of(cls.keyword, setting.complete, setting.complete))

    @classmethod
    def holds(cls, other: type[CovarianceStructure]) -> bool:
        return other is cls

    def start(self, variances: Floats, table: Floats) -> Floats:
        return np.full(1, np.sqrt(variances.mean()))

    def incidence(self) -> tuple[Codes, Floats]:
        return np.zeros((len(self.codes), 1), np.intp), self._values[self.codes, None]

    def predictors(self, average: Callable[[Any, Floats], float]) -> dict[str, Floats]:
        return {"effect": np.array([average(self._all_levels, self._all_values)]), "slope": np.array([1 / self._size])}

    def at_levels(self, parameters: Floats) -> Floats:
        return np.asarray(np.outer(self._values, self._values) * self.matrix(parameters))

    def reported(self, parameters: Floats, scale: float) -> dict[str, float]:
        return {f"variance[slope on {self.name}]": scale * self.matrix(parameters)[0, 0] / self._size**2}
