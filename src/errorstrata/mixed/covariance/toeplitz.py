"""Toeplitz correlations: one for each lag, where a lag is the number of steps between two levels in their order."""

from typing import Any

import numpy as np

from errorstrata.arrays import Floats
from errorstrata.data.factor import Factor
from errorstrata.errors import DesignError
from errorstrata.mixed.covariance.heterogeneous import sample_correlations
from errorstrata.mixed.covariance.serial import LARGEST_RHO, Autoregressive, steps_of
from errorstrata.mixed.covariance.structure import CovarianceStructure, Setting

# A derivative is the imaginary part of the function at this imaginary step, over the step. Nothing cancels, so it is
# exact.
_IMAGINARY_STEP = 1e-20


class Toeplitz(CovarianceStructure):
    """The parameters are atanh of the partial autocorrelations, any values of which give a valid matrix."""

    keyword, over_time = "toep", "any pattern in the distance"
    is_serial = may_take_order = counts_steps = takes_in_margin = True
    has_scale = False

    def __init__(self, factor: Factor, steps: Floats, lags: int, bound: float) -> None:
        self._lags = np.abs(steps[:, None] - steps).astype(np.intp)
        if not 0 < lags <= self._lags.max():
            raise DesignError(
                f"The levels of {factor.name} are at most {self._lags.max()} steps apart, so toep cannot have "
                f"{max(lags, 1)}. Use a smaller lag."
            )
        if absent := sorted(set(range(1, lags + 1)) - set(self._lags.ravel())):
            raise DesignError(f"No two levels of {factor.name} that have data are {absent[0]} steps apart. Use ar1.")
        super().__init__(factor, lags)
        self.lower[:], self.upper[:] = -bound, bound
        self.words = f"a correlation for each lag in {self.name}, up to {lags} (Toeplitz)"

    @classmethod
    def variant(cls, factors: int, has_order: bool) -> type[CovarianceStructure]:
        return Banded if has_order else cls

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "Toeplitz":
        steps = steps_of(factor, setting.complete)
        return cls(factor, steps, int(np.ptp(steps)), float(np.arctanh(LARGEST_RHO)))

    @classmethod
    def holds(cls, other: type[CovarianceStructure]) -> bool:
        return issubclass(other, Toeplitz | Autoregressive)

    def start(self, variances: Floats, table: Floats) -> Floats:
        """A first-order autoregression."""
        first = sample_correlations(table)[self._lags == 1].mean()
        return np.append(np.arctanh(first), np.zeros(len(self.lower) - 1))

    def by_lag(self, parameters: Any) -> Any:
        """The correlations from lag 1, by the recursion of Durbin (1960) and Levinson. The parameters may be
        complex."""
        correlations = coefficients = parameters[:0]
        for partial in np.tanh(parameters):
            unexplained = 1 - coefficients @ correlations
            correlations = np.append(correlations, coefficients @ correlations[::-1] + partial * unexplained)
            coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        return correlations

    def _filled(self, diagonal: float, by_lag: Floats) -> Floats:
        return np.asarray(np.concatenate([[diagonal], by_lag, np.zeros(self._lags.max())])[self._lags])

    def matrix(self, parameters: Floats) -> Floats:
        return self._filled(1, self.by_lag(parameters))

    def derivative(self, parameters: Floats, direction: Floats) -> Floats:
        return self._filled(0, self.by_lag(parameters + 1j * _IMAGINARY_STEP * direction).imag / _IMAGINARY_STEP)

    def reported(self, parameters: Floats, scale: float) -> dict[str, float]:
        return {f"rho[{self.name}, lag {lag}]": value for lag, value in enumerate(self.by_lag(parameters), 1)}

    def doubts(self, parameters: Floats) -> list[str]:
        is_singular = (np.abs(parameters) >= self.upper).any()
        return [f"the correlations over {self.name} are estimated as singular"] if is_singular else []


class Banded(Toeplitz):
    """No correlation beyond some lag. The parameters are the correlations, and the search avoids those that are not
    valid."""

    takes_order, takes_in_margin = True, False
    # Any correlation at lag 1 below a half is valid.
    _MOST_AT_START = 0.4

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "Banded":
        return cls(factor, steps_of(factor, setting.complete), setting.order, LARGEST_RHO)

    @classmethod
    def holds(cls, other: type[CovarianceStructure]) -> bool:
        return other is cls

    def start(self, variances: Floats, table: Floats) -> Floats:
        return np.minimum(super().start(variances, table), self._MOST_AT_START)

    def by_lag(self, parameters: Any) -> Any:
        return parameters
