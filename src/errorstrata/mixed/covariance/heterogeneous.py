"""A variance for each level, with correlations between the levels: csh, ar1h and ante.

With s the standard deviations and R the correlations, the matrix is s_i R_ij s_j. The parameters are the variances, and
then those of R (Wolfinger 1996).
"""

from abc import abstractmethod
from itertools import pairwise

import numpy as np

from errorstrata.arrays import Floats, dense, ratio
from errorstrata.data.factor import Factor
from errorstrata.errors import DesignError
from errorstrata.mixed.covariance.serial import LARGEST_RHO, Autoregressive, steps_of
from errorstrata.mixed.covariance.structure import CovarianceStructure, Setting
from errorstrata.strata.partition import cross

# The search starts at the residuals' own correlations, kept within these.
_START_RANGE = (0.05, 0.8)


class Heterogeneous(CovarianceStructure):
    """A subclass gives the correlations, whose parameters lie between `lower` and `upper`."""

    def __init__(self, factor: Factor, lower: Floats, upper: Floats, correlations: str) -> None:
        size = len(factor.levels)
        if size < 2:
            raise DesignError(f"{factor.name} has only one level, so {self.keyword} has nothing to correlate.")
        super().__init__(factor, size + len(lower))
        self.lower[:], self.upper[size:] = np.append(np.zeros(size), lower), upper
        self.words = f"a variance for each {self.name}, with {correlations}"

    @classmethod
    def holds(cls, other: type[CovarianceStructure]) -> bool:
        return other is cls or (other.is_diagonal and not other.splits_term)

    @abstractmethod
    def first_correlations(self, table: Floats) -> Floats:
        """The correlations' parameters at the start of the search."""

    @abstractmethod
    def correlations(self, parameters: Floats) -> Floats:
        """R, from its own parameters."""

    @abstractmethod
    def change_in_correlations(self, parameters: Floats, direction: Floats) -> Floats: ...

    @abstractmethod
    def reported_correlations(self, parameters: Floats) -> dict[str, float]: ...

    def start(self, variances: Floats, table: Floats) -> Floats:
        return np.append(variances, self.first_correlations(table))

    def growth(self, parameters: Floats) -> Floats:
        return np.where(self.is_variance, parameters, 0)

    def _products(self, parameters: Floats) -> Floats:
        sizes = np.sqrt(np.maximum(parameters[: self.size], 0))
        return np.outer(sizes, sizes)

    def matrix(self, parameters: Floats) -> Floats:
        return self._products(parameters) * self.correlations(parameters[self.size :])

    def derivative(self, parameters: Floats, direction: Floats) -> Floats:
        shares = direction[: self.size] / (2 * parameters[: self.size])
        change = self.matrix(parameters) * (shares[:, None] + shares)
        if (own := direction[self.size :]).any():
            change += self._products(parameters) * self.change_in_correlations(parameters[self.size :], own)
        return change

    def reported(self, parameters: Floats, scale: float) -> dict[str, float]:
        variances = {f"variance{self.label(at)}": scale * parameters[at] for at in range(self.size)}
        return variances | self.reported_correlations(parameters[self.size :])

    def doubts(self, parameters: Floats) -> list[str]:
        at_bound = ~self.is_variance & ((parameters <= self.lower) | (parameters >= self.upper))
        return [f"a correlation over {self.name} is at its bound"] if at_bound.any() else []


def sample_correlations(table: Floats) -> Floats:
    """Between the columns of a table of residuals, within the range in which a search may start."""
    products = table.T @ table
    sizes = np.sqrt(products.diagonal())
    return np.asarray(np.clip(np.nan_to_num(ratio(products, np.outer(sizes, sizes))), *_START_RANGE))


class CompoundSymmetry(Heterogeneous):
    """One correlation for all pairs. It cannot be below -1 / (levels - 1)."""

    keyword, over_time = "csh", "the same at any distance, with a variance for each time"
    takes_in_margin, holds_sums = True, False

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "CompoundSymmetry":
        least = -LARGEST_RHO / max(len(factor.levels) - 1, 1)
        return cls(factor, np.array([least]), np.array([LARGEST_RHO]), "one correlation between any two")

    def first_correlations(self, table: Floats) -> Floats:
        return np.array([sample_correlations(table)[np.triu_indices(self.size, 1)].mean()])

    def correlations(self, parameters: Floats) -> Floats:
        return np.eye(self.size) + self.change_in_correlations(parameters, parameters)

    def change_in_correlations(self, parameters: Floats, direction: Floats) -> Floats:
        return np.asarray(direction[0] * (1 - np.eye(self.size)))

    def reported_correlations(self, parameters: Floats) -> dict[str, float]:
        return {f"rho[{self.name}]": parameters[0]}


class HeterogeneousAutoregressive(Heterogeneous):
    """The correlations of ar1, with one matrix for all the series."""

    keyword, over_time = "ar1h", "fades with time, with a variance for each time"
    is_serial = True

    def __init__(self, factor: Factor, setting: Setting) -> None:
        self._ar1 = Autoregressive.build(factor, setting._replace(series=cross([], len(factor.codes))))
        super().__init__(factor, self._ar1.lower, self._ar1.upper, "a first-order autoregression")

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "HeterogeneousAutoregressive":
        return cls(factor, setting)

    @classmethod
    def holds(cls, other: type[CovarianceStructure]) -> bool:
        return super().holds(other) or issubclass(other, Autoregressive)

    def first_correlations(self, table: Floats) -> Floats:
        return self._ar1.start(np.ones(self.size), table)

    def correlations(self, parameters: Floats) -> Floats:
        return dense(self._ar1.matrix(parameters))

    def change_in_correlations(self, parameters: Floats, direction: Floats) -> Floats:
        return dense(self._ar1.derivative(parameters, direction))

    def reported_correlations(self, parameters: Floats) -> dict[str, float]:
        return self._ar1.reported(parameters, 1)

    def doubts(self, parameters: Floats) -> list[str]:
        return self._ar1.doubts(parameters[self.size :])

    def remarks(self, parameters: Floats) -> list[str]:
        return self._ar1.remarks(parameters[self.size :])


class Antedependent(Heterogeneous):
    """Of the first order: each step has its own correlation, and that across several steps is their product.

    The parameters are atanh of those correlations (Kenward 1987).
    """

    keyword, over_time = "ante", "each time depends on the one before"
    is_serial = True

    def __init__(self, factor: Factor, steps: Floats) -> None:
        self._in_order = np.argsort(steps)
        bound = np.full(len(steps) - 1, np.arctanh(LARGEST_RHO))
        super().__init__(factor, -bound, bound, "first-order antedependence")

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "Antedependent":
        return cls(factor, steps_of(factor, setting.complete))

    @classmethod
    def holds(cls, other: type[CovarianceStructure]) -> bool:
        return other is cls or HeterogeneousAutoregressive.holds(other)

    def first_correlations(self, table: Floats) -> Floats:
        return np.arctanh(sample_correlations(table)[self._in_order[:-1], self._in_order[1:]])

    def _chained(self, steps: Floats) -> Floats:
        """The upper triangle, in the order of time: each entry is the product of the steps between its two levels."""
        is_later = ~np.tri(self.size, dtype=bool)
        return np.asarray(np.cumprod(np.where(is_later, np.append(1, steps), 1), axis=1) * is_later)

    def _symmetric(self, triangle: Floats) -> Floats:
        places = np.argsort(self._in_order)
        return np.asarray((triangle + triangle.T)[np.ix_(places, places)])

    def correlations(self, parameters: Floats) -> Floats:
        return np.eye(self.size) + self._symmetric(self._chained(np.tanh(parameters)))

    def change_in_correlations(self, parameters: Floats, direction: Floats) -> Floats:
        """An entry that spans a step is the chain up to it, times that step, times the chain from it."""
        steps = np.tanh(parameters)
        chains = np.eye(self.size) + self._chained(steps)
        return self._symmetric((chains[:, :-1] * direction * (1 - steps**2)) @ chains[1:])

    def reported_correlations(self, parameters: Floats) -> dict[str, float]:
        pairs = zip(pairwise(self._in_order), np.tanh(parameters), strict=True)
        return {f"rho{self.label(*pair)}": correlation for pair, correlation in pairs}
