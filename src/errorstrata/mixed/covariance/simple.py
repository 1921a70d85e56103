"""Structures with a sparse or a fixed inverse: separate variances, an autoregression, and a known matrix."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from errorstrata import limits, tolerances
from errorstrata.arrays import Codes, Floats, ratio
from errorstrata.data.factor import Factor
from errorstrata.errors import DataError, DesignError
from errorstrata.mixed.covariance.structure import Covariances

# The largest correlation between typical neighbours.
_LARGEST_RHO = 0.9999
# Added to the eigenvalues of a singular known matrix, as a share of their mean, so that it has an inverse.
_RIDGE = 1e-8


class Variances(Covariances):
    """A variance for each level. With no factor it is a term's one variance."""

    is_diagonal = is_linear = True

    def __init__(self, factor: Factor | None = None) -> None:
        factor = factor or Factor("", np.zeros(1, np.intp), np.array([""]))
        super().__init__(factor, len(factor.levels))
        self.lower[:] = 0
        self.words = f"a variance for each {self.name}" if self.name else ""

    def start(self, variances: Floats, table: Floats) -> Floats:
        return variances

    def matrix(self, parameters: Floats) -> Floats:
        return parameters

    def derivative(self, parameters: Floats, direction: Floats) -> Floats:
        return direction

    def reported(self, parameters: Floats, scale: float) -> dict[str, float]:
        return {f"variance{self.label(at) if self.name else ''}": scale * value for at, value in enumerate(parameters)}

    def at_levels(self, parameters: Floats) -> Floats:
        return np.diag(parameters)

    def mean_variance(self, parameters: Floats) -> float:
        return float(parameters.mean())

    def inverse(self, parameters: Floats) -> tuple[Floats, Floats]:
        return 1 / parameters, np.log(parameters)

    def gradient(self, parameters: Floats, copies: Any, squares: Floats) -> tuple[Floats, Floats]:
        return (copies - squares / parameters) / parameters, np.zeros((self.size, self.size))


class Autoregressive(Covariances):
    """Correlation rho to the power of the distance between `positions`. The parameter is atanh(rho)."""

    has_scale = False

    def __init__(self, factor: Factor, positions: Floats, may_be_negative: bool = True) -> None:
        super().__init__(factor, 1)
        if self.size < 2:
            raise DesignError(f"{self.name} has only one level, so ar1 has nothing to correlate.")
        if self.size**2 > 2 * limits.COVARIANCE_ENTRIES:
            raise DesignError(f"{self.name} has too many levels for ar1. Analyse fewer, or means over periods.")
        is_whole = np.allclose(positions, np.rint(positions), rtol=0, atol=tolerances.COARSE)
        self._positions = np.rint(positions) if is_whole else positions
        self._order = np.argsort(positions)
        self._gaps = np.diff(self._positions[self._order])
        self._typical = float(np.median(self._gaps))
        self.upper[:] = np.arctanh(_LARGEST_RHO ** (1 / self._typical))
        self.lower[:] = -self.upper if is_whole and may_be_negative else tolerances.NEGLIGIBLE
        self.words = f"a first-order autoregression over {self.name}"

    @cached_property
    def _distances(self) -> tuple[Floats, Codes]:
        """The distinct distances, and which of them each pair of levels has."""
        distinct, places = np.unique(np.abs(self._positions[:, None] - self._positions), return_inverse=True)
        return distinct, places.reshape(self.size, self.size)

    def start(self, variances: Floats, table: Floats) -> Floats:
        earlier, later = table[:, self._order[:-1]], table[:, self._order[1:]]
        both = (earlier != 0) & (later != 0)
        correlation = np.nan_to_num(ratio(2 * (earlier * later).sum(), ((earlier**2 + later**2) * both).sum()))
        return np.arctanh([np.clip(correlation + 0.1, 0.2, 0.8) ** (1 / self._typical)])

    def matrix(self, parameters: Floats) -> Floats:
        distances, places = self._distances
        return np.asarray((np.tanh(parameters[0]) ** distances)[places])

    def derivative(self, parameters: Floats, direction: Floats) -> Floats:
        distances, places = self._distances
        return np.asarray(direction[0] * _slope_of_power(parameters[0], distances)[places])

    def reported(self, parameters: Floats, scale: float) -> dict[str, float]:
        return {f"rho[{self.name}]": float(np.tanh(parameters[0]))}

    def mean_variance(self, parameters: Floats) -> float:
        return 1.0

    def doubts(self, parameters: Floats) -> list[str]:
        if abs(parameters[0]) < self.upper[0]:
            return []
        return [f"the correlation over {self.name} is at its bound, so the levels of {self.name} act as one"]

    @cached_property
    def pattern(self) -> tuple[Codes, Codes]:
        order = self._order
        return np.concatenate([order, order[:-1], order[1:]]), np.concatenate([order, order[1:], order[:-1]])

    def inverse(self, parameters: Floats) -> tuple[Floats, float]:
        carried = np.tanh(parameters[0]) ** self._gaps
        fresh = 1 - carried**2
        return _tridiagonal(1, carried**2 / fresh, -carried / fresh), float(np.log(fresh).sum())

    def gradient(self, parameters: Floats, copies: Any, squares: Floats) -> tuple[Floats, Floats]:
        carried, change = np.tanh(parameters[0]) ** self._gaps, _slope_of_power(parameters[0], self._gaps)
        fresh = 1 - carried**2
        entries = _tridiagonal(0, 2 * carried * change / fresh**2, -(1 + carried**2) * change / fresh**2)
        return np.array([entries @ squares - copies * (2 * carried * change / fresh).sum()]), np.zeros((1, 1))


def _slope_of_power(parameter: float, distances: Floats) -> Floats:
    return np.asarray(distances * np.tanh(parameter) ** np.maximum(distances - 1, 0) / np.cosh(parameter) ** 2)


def _tridiagonal(constant: float, from_gaps: Floats, beside: Floats) -> Floats:
    """Each gap adds to the diagonal at both its ends."""
    return np.concatenate([constant + np.append(from_gaps, 0) + np.append(0, from_gaps), beside, beside])


class Known(Covariances):
    """A matrix that the user gives. Its levels are the factor's, and then those that have no data."""

    has_scale, is_linear = False, True

    def __init__(self, factor: Factor, levels: Any, matrix: Floats) -> None:
        from scipy.linalg import LinAlgError, cholesky, lapack

        super().__init__(replace(factor, levels=levels), 0)
        self.unit = float(matrix.diagonal()[: len(factor.levels)].mean())
        self.words = f"a known covariance between the levels of {self.name}"
        # A matrix that was rounded when it was saved may have eigenvalues a little below zero.
        for ridge in (0, _RIDGE, tolerances.COARSE, 100 * tolerances.COARSE) if self.unit > 0 else ():
            self._matrix = matrix / self.unit + ridge * np.eye(self.size)
            try:
                root = cholesky(self._matrix, lower=True)
            except LinAlgError:
                continue
            inverse = np.tril(lapack.dpotri(root, lower=1)[0])
            if ridge or inverse.diagonal().max() < 1 / _RIDGE:
                break
        else:
            raise DataError(
                f"The known matrix for {self.name} is not positive semidefinite: its least eigenvalue is "
                f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Give the covariance or kinship itself, with all its digits."
            )
        self.ridge, inverse = ridge, inverse + np.tril(inverse, -1).T
        # The inverse of a pedigree's matrix is sparse.
        sizes = np.sqrt(inverse.diagonal())
        rows, columns = np.nonzero(np.abs(inverse) > tolerances.CANCELLATION * np.outer(sizes, sizes) * (ridge == 0))
        self.pattern = rows, columns
        self._inverse = inverse[rows, columns], 2 * np.log(root.diagonal()).sum()

    def start(self, variances: Floats, table: Floats) -> Floats:
        return np.empty(0)

    def matrix(self, parameters: Floats) -> Floats:
        return np.asarray(self._matrix)

    def derivative(self, parameters: Floats, direction: Floats) -> Floats:
        return np.zeros_like(self._matrix)

    def reported(self, parameters: Floats, scale: float) -> dict[str, float]:
        return {}

    def mean_variance(self, parameters: Floats) -> float:
        return 1.0

    def doubts(self, parameters: Floats) -> list[str]:
        if self.ridge <= tolerances.COARSE:
            return []
        return [
            f"the known matrix is slightly indefinite, so {self.ridge:g} of its mean variance is added to its diagonal"
        ]

    def inverse(self, parameters: Floats) -> tuple[Floats, float]:
        return self._inverse

    def gradient(self, parameters: Floats, copies: Any, squares: Floats) -> tuple[Floats, Floats]:
        return np.empty(0), np.empty((0, 0))
