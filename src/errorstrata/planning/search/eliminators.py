"""Projectors that take blocks, or treatments, out of values on the units."""

from typing import Protocol

import numpy as np

from errorstrata.arrays import Codes, Floats
from errorstrata.planning.search.exact import column_sums, product, shortened


class Eliminator(Protocol):
    """The projector Q that takes some effects out of the data."""

    def apply(self, values: Floats) -> Floats:
        """Q values."""

    def taken(self, values: Floats) -> Floats:
        """K, such that K'K is values' (I - Q) values. Its last bits may depend on the machine."""

    def among(self, rows: Codes) -> Floats:
        """Some rows of Q, and the same columns."""

    def of_difference(self, first: int, second: int) -> Floats:
        """Column `first` of Q, less column `second`."""


class WithinClasses:
    """Takes out the mean of each class of one grouping."""

    def __init__(self, codes: Codes) -> None:
        self.codes, self.counts = codes.copy(), np.bincount(codes)
        self.shares = 1 / self.counts[codes]

    def apply(self, values: Floats) -> Floats:
        return np.asarray(values - self._totals(values)[self.codes] * self.shares[:, None])

    def taken(self, values: Floats) -> Floats:
        return np.asarray(self._totals(values) / np.sqrt(self.counts)[:, None])

    def _totals(self, values: Floats) -> Floats:
        width = values.shape[1]
        places = self.codes[:, None] * width + np.arange(width)
        return np.asarray(np.bincount(places.ravel(), values.ravel()).reshape(-1, width), float)

    def among(self, rows: Codes) -> Floats:
        codes = self.codes[rows]
        block = (codes[:, None] == codes) * -self.shares[rows]
        block.flat[:: len(rows) + 1] += 1
        return np.asarray(block)

    def of_difference(self, first: int, second: int) -> Floats:
        column = (self.codes == self.codes[second]) * self.shares
        column -= (self.codes == self.codes[first]) * self.shares
        column[first] += 1
        column[second] -= 1
        return np.asarray(column)


class WithinSpan:
    """Takes out any orthonormal contrasts, such as those of crossed rows and columns."""

    def __init__(self, contrasts: Floats) -> None:
        self.contrasts, self.short = contrasts, shortened(contrasts, contrasts.shape[1])
        self.transposed = contrasts.T.copy()

    def apply(self, values: Floats) -> Floats:
        return values - product(self.contrasts, product(self.transposed, values))

    def taken(self, values: Floats) -> Floats:
        return self.transposed @ values

    def among(self, rows: Codes) -> Floats:
        part = self.short[rows]
        return np.asarray(np.eye(len(rows)) - part @ part.T)

    def of_difference(self, first: int, second: int) -> Floats:
        column = column_sums(self.transposed * (self.contrasts[second] - self.contrasts[first])[:, None])
        column[first] += 1
        column[second] -= 1
        return column
