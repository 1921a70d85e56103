"""The treatment cells of the units, and their numeric columns, as one matrix C that is never dense.

C has a column for each numeric column in each cell; the constant is the first of those. Every product with it is a few
sums by class, so its cost is linear in the units.
"""

from collections.abc import Sequence

import numpy as np

from errorstrata.arrays import Floats, Matrix, sparse
from errorstrata.strata.partition import Partition


class Cells:
    """C is (units, size). Numeric column a in cell c is its column a * `partition.size` + c."""

    def __init__(self, partition: Partition, numeric: Sequence[Floats]) -> None:
        self.partition, self.numeric = partition, numeric
        self.size = partition.size * (1 + len(numeric))

    def totals(self, values: Floats) -> Floats:
        """C' times dense columns."""
        weighted = (self.partition.totals(values * column[:, None]) for column in self.numeric)
        return np.vstack([self.partition.totals(values), *weighted])

    def times(self, coefficients: Floats) -> Floats:
        first, *others = np.split(coefficients, 1 + len(self.numeric))
        total = first.take(self.partition.codes, axis=0)
        for column, part in zip(self.numeric, others, strict=True):
            total += column[:, None] * part.take(self.partition.codes, axis=0)
        return total

    def crossed(self, columns: Matrix) -> Matrix:
        """C' times sparse columns."""
        from scipy.sparse import csc_array

        codes, count = self.partition.codes, 1 + len(self.numeric)
        values = np.column_stack([np.ones(len(codes)), *self.numeric]).ravel()
        rows = (codes[:, None] + self.partition.size * np.arange(count)).ravel()
        transposed = csc_array((values, rows, count * np.arange(len(codes) + 1)), (self.size, len(codes)))
        return (transposed @ columns).tocsr()

    def incidence(self, classes: Partition) -> Matrix:
        """C' times the indicators of other classes."""
        from scipy.sparse import csr_array

        cells = self.partition
        if not self.numeric:
            return cells.incidence(classes)
        if cells.size * classes.size > len(cells.stored):
            return self.crossed(classes.indicator())
        pairs = cells.codes * classes.size + classes.stored
        sums = [np.bincount(pairs, column, cells.size * classes.size) for column in (None, *self.numeric)]
        return csr_array(np.reshape(sums, (self.size, classes.size)).astype(float))

    def gram(self) -> Matrix:
        """C'C, which is sparse, since no unit is in two cells."""
        cells, count = self.partition, 1 + len(self.numeric)
        sums = np.empty((count, count, cells.size))
        sums[0, 0] = cells.counts
        for a, column in enumerate(self.numeric, 1):
            sums[a, 0] = sums[0, a] = np.bincount(cells.codes, column, cells.size)
            for b, other in enumerate(self.numeric[:a], 1):
                products = column @ other if cells.size == 1 else np.bincount(cells.codes, column * other, cells.size)
                sums[a, b] = sums[b, a] = products
        first, second, cell = np.indices(sums.shape).reshape(3, -1)
        return sparse(sums.ravel(), first * cells.size + cell, second * cells.size + cell, (self.size, self.size))
