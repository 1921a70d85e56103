"""A correlation that falls with the straight distance between two positions: exp(-distance / range).

The positions may be irregular, and must all be in the same units. The inverse is dense. The parameter is the logarithm
of the range, in units of the typical distance to a nearest neighbour.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Floats
from errorstrata.data.factor import Factor, label_text
from errorstrata.errors import DesignError, listing
from errorstrata.mixed.covariance.serial import LARGEST_RHO
from errorstrata.mixed.covariance.structure import CovarianceStructure, Setting, values_of
from errorstrata.strata.partition import Partition, cross

# The correlation between typical neighbours: the least, that at the start of the search, and those at its other starts.
_LEAST, _START, _OTHER_STARTS = 1e-4, 0.6, (0.94, 0.2)


def _parameter_for(correlation: float) -> Floats:
    return np.log([-1 / np.log(correlation)])


class Exponential(CovarianceStructure):
    """Its rows are the combinations of its factors' levels that occur."""

    keyword, factor_counts = "exp", (1, 3)
    is_serial, has_scale = True, False

    def __init__(self, axes: Sequence[tuple[Factor, Factor]]) -> None:
        """`axes` has each factor, and that factor as it was when complete."""
        from scipy.spatial.distance import pdist, squareform

        factors = [factor for factor, _ in axes]
        places = cross([Partition(axis.stored, len(axis.levels)) for axis in factors], len(factors[0].codes))
        self._row_levels = {axis.name: axis.levels[axis.at(places.members)] for axis in factors}
        labels = [", ".join(map(label_text, row)) for row in zip(*self._row_levels.values(), strict=True)]
        name = ", ".join(self._row_levels)
        super().__init__(replace(factors[0], name=name, stored=places.stored, levels=np.array(labels, object)), 1)
        if self.size < 2:
            raise DesignError(f"There is only one position of {name}, so exp has nothing to correlate.")
        if self.size**2 > limits.COVARIANCE_ENTRIES:
            raise DesignError(f"{self.size:,} positions are too many for exp. Use ar1 on a grid, or a spline.")
        values = [values_of(self.keyword, axis, complete)[axis.at(places.members)] for axis, complete in axes]
        distances = squareform(pdist(np.column_stack(values)))
        self._typical = float(np.median(np.partition(distances, 1, axis=1)[:, 1]))
        self._distances = distances / self._typical
        self.lower[:], self.upper[:] = _parameter_for(_LEAST), _parameter_for(LARGEST_RHO)
        self.words = f"a correlation that falls exponentially with the distance in {listing(self._row_levels)}"

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "Exponential":
        return cls([(factor, setting.complete), *setting.partners])

    @property
    def row_levels(self) -> dict[str, Any]:
        return self._row_levels

    def start(self, variances: Floats, table: Floats) -> Floats:
        return _parameter_for(_START)

    def other_starts(self) -> list[Floats]:
        return list(map(_parameter_for, _OTHER_STARTS))

    def matrix(self, parameters: Floats) -> Floats:
        return np.asarray(np.exp(-self._distances * np.exp(-parameters[0])))

    def derivative(self, parameters: Floats, direction: Floats) -> Floats:
        return np.asarray(self.matrix(parameters) * self._distances * (direction[0] * np.exp(-parameters[0])))

    def reported(self, parameters: Floats, scale: float) -> dict[str, float]:
        return {f"range[{self.name}]": self._typical * np.exp(parameters[0])}

    def mean_variance(self, parameters: Floats) -> float:
        return 1.0

    def doubts(self, parameters: Floats) -> list[str]:
        if parameters[0] < self.upper[0]:
            return []
        return [
            f"the range in {self.name} is at its bound, so the data show a trend or a random walk over the whole area"
        ]

    def remarks(self, parameters: Floats) -> list[str]:
        if parameters[0] > self.lower[0]:
            return []
        return [f"The range in {self.name} is at its least, so that even neighbours are uncorrelated."]
