"""The space that some terms' classes span, as sparse columns of full rank.

The largest term's columns are orthogonal, so it is fitted by its class means at any size. Only what the other terms
add to it needs a dense matrix.
"""

from collections.abc import Sequence

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Floats, components, dense, indicator
from errorstrata.errors import DesignError
from errorstrata.strata.layout import MEAN, Layout
from errorstrata.treatments.algebra import inverse_root, outer


def finest_of(layout: Layout, masks: Sequence[int]) -> list[int]:
    """The places of the partitions that no other one refines, the largest first."""
    kept: list[int] = []
    for place in sorted(range(len(masks)), key=lambda place: -layout.size(masks[place])):
        if not any(layout.nests(masks[place], masks[other]) for other in kept):
            kept.append(place)
    return kept


class Span:
    """`matrix` is the indicators of the largest partition, then those of the `finest` others that add to it."""

    def __init__(self, layout: Layout, masks: Sequence[int]) -> None:
        from scipy.sparse import hstack

        masks = [*masks, MEAN]
        self.finest = finest_of(layout, masks)
        self.largest, *others = (layout.partition(masks[place]) for place in self.finest)
        self.matrix, self.log_determinant = self.largest.indicator(), float(np.log(self.largest.counts).sum())
        self.kept, self._others, self._inverse = np.arange(self.largest.size), None, np.empty((0, 0))
        if (width := sum(classes.size for classes in others)) > limits.CELLS:
            raise DesignError(
                f"Beside the largest, the fixed terms have {width:,} cells, and the limit is {limits.CELLS:,}. Make "
                "one of the large terms random, or check that no measurement or plot number is among the treatments."
            )
        if others:
            columns = hstack([classes.indicator() for classes in others], format="csr")
            scales = np.concatenate([classes.counts for classes in others]) ** -0.5
            shared = columns.T @ indicator(
                self.largest.codes, self.largest.size, self.largest.counts[self.largest.codes] ** -0.5
            )
            pivots, inverse = inverse_root(
                (dense(columns.T @ columns) - outer(shared, shared)) * np.outer(scales, scales)
            )
            self._others, self._inverse = columns[:, pivots], inverse * scales[pivots]
            self.matrix = hstack([self.matrix, self._others], format="csr")
            self.kept = np.concatenate([self.kept, self.largest.size + pivots])
            self.log_determinant -= 2 * float(np.log(self._inverse.diagonal()).sum())
        self.rank = len(self.kept)

    def coefficients(self, values: Floats) -> Floats:
        """By ordinary least squares."""
        means = self.largest.means(values)
        if self._others is None:
            return means
        added = self._inverse.T @ (self._inverse @ (self._others.T @ (values - means[self.largest.codes])))
        return np.vstack([means - self.largest.means(self._others @ added), added])

    def residuals(self, values: Floats) -> Floats:
        """Taken twice, so that an exact fit leaves only rounding."""
        for _ in range(2):
            values = values - self.matrix @ self.coefficients(values)
        return values


def rank_of(layout: Layout, masks: Sequence[int]) -> int:
    """The dimension of the span. Where more than one large term crosses the largest, it is an upper bound."""
    masks = [*masks, MEAN]
    largest, *others = (masks[place] for place in finest_of(layout, masks))
    if len(others) > 1 and sum(map(layout.size, others)) <= limits.CELLS // 2:
        return Span(layout, masks).rank
    rank = layout.size(largest)
    for other in others:
        if layout.in_grid(largest | other):
            rank += layout.size(other) - layout.size(largest & other)
        else:
            # Two partitions have one combination in common for each connected set of their classes.
            first, second = layout.partition(largest), layout.partition(other)
            rank += second.size - int(components(first.codes, second.codes, (first.size, second.size))[0].max()) - 1
    return min(rank, layout.units)
