"""Independent levels with separate variances."""

from typing import Any

import numpy as np

from errorstrata.arrays import Floats
from errorstrata.data.factor import Factor
from errorstrata.mixed.covariance.structure import CovarianceStructure, Setting


class Diagonal(CovarianceStructure):
    """A variance for each level."""

    keyword = "diag"
    is_diagonal = is_linear = True

    def __init__(self, factor: Factor) -> None:
        super().__init__(factor, len(factor.levels))
        self.lower[:] = 0
        self.words = f"a variance for each {self.name}" if self.name else ""

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "Diagonal":
        return cls(factor)

    @classmethod
    def single(cls, units: int) -> "Diagonal":
        """The one variance of a term that has no other."""
        return cls(Factor("", np.zeros(units, np.intp), np.array([""])))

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

    def gradient(self, parameters: Floats, copies: Any, quadratic_forms: Floats) -> tuple[Floats, Floats]:
        return (copies - quadratic_forms / parameters) / parameters, np.zeros((self.size, self.size))


class Separate(Diagonal):
    """at(site): each level has its own copy of the rest of the term, with all its parameters."""

    keyword = "at"
    splits_term = True

    @classmethod
    def holds(cls, other: type[CovarianceStructure]) -> bool:
        return other.is_diagonal
