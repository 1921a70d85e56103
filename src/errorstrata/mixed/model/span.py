"""The space that some terms' classes span, as sparse columns of full rank.

The largest term's columns are orthogonal, so it is fitted by its class means at any size. Only what the other terms
add to it needs a dense matrix.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Codes, Floats, Matrix, components, dense, indicator, ratio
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
    """`matrix` is the indicators of the largest partition, then those of the `finest` others and the sparse `numeric`
    columns that add to it. `kept` is their places among all of those.

    Without `has_constant` there are only the numeric columns.
    """

    def __init__(
        self, layout: Layout, masks: Sequence[int], numeric: Sequence[Matrix] = (), has_constant: bool = True
    ) -> None:
        from scipy.sparse import csr_array, hstack

        masks = [*masks, MEAN] if has_constant else masks
        self.finest = finest_of(layout, masks)
        partitions = [layout.partition(masks[place]) for place in self.finest]
        self.largest = partitions[0] if partitions else None
        self._first = self.largest.indicator() if self.largest else csr_array((layout.units, 0))
        self._counts = self.largest.counts if self.largest else np.empty(0, np.intp)
        self.matrix, self.log_determinant = self._first, float(np.log(self._counts).sum())
        self.kept, self._others, self._inverse = np.arange(len(self._counts)), None, np.empty((0, 0))
        if others := [*(classes.indicator() for classes in partitions[1:]), *numeric]:
            columns = hstack(others, format="csr").tocsc()
            chosen = np.empty(0, np.intp)
            for first, last in pairwise(np.cumsum([0, *(block.shape[1] for block in others)])):
                # Many small terms overlap much, so there may be room once the spare columns are dropped.
                if len(chosen) + last - first > limits.CELLS and len(chosen):
                    chosen = chosen[self._independent(columns[:, chosen])[0]]
                if len(chosen) + last - first > limits.CELLS:
                    raise DesignError(
                        f"Beside the largest, the fixed terms have more than the limit of {limits.CELLS:,} cells. Make "
                        "one of the large terms random, or check that no measurement or plot number is among "
                        "the treatments."
                    )
                chosen = np.append(chosen, np.arange(first, last))
            pivots, self._inverse = self._independent(columns[:, chosen])
            self._others = columns[:, chosen[pivots]].tocsr()
            self.matrix = hstack([self.matrix, self._others], format="csr")
            self.kept = np.concatenate([self.kept, len(self._counts) + chosen[pivots]])
            self.log_determinant -= 2 * float(np.log(self._inverse.diagonal()).sum())
        self.rank = len(self.kept)

    def _independent(self, columns: Matrix) -> tuple[Codes, Floats]:
        """The columns that add to the largest partition, and the inverse root of their products after it."""
        gram = dense(columns.T @ columns)
        scales = np.nan_to_num(ratio(1, np.sqrt(gram.diagonal())))
        if self.largest:
            largest = self.largest
            shared = columns.T @ indicator(largest.codes, largest.size, largest.counts[largest.codes] ** -0.5)
            gram = gram - outer(shared, shared)
        pivots, inverse = inverse_root(gram * np.outer(scales, scales))
        return pivots, inverse * scales[pivots]

    def _means(self, values: Floats) -> Floats:
        return self.largest.means(values) if self.largest else values[:0]

    def coefficients(self, values: Floats) -> Floats:
        """By ordinary least squares."""
        means = self._means(values)
        if self._others is None:
            return means
        added = self._inverse.T @ (self._inverse @ (self._others.T @ (values - self._first @ means)))
        return np.vstack([means - self._means(self._others @ added), added])

    def residuals(self, values: Floats) -> Floats:
        """Taken twice, so that an exact fit leaves only rounding."""
        for _ in range(2):
            values = values - self.matrix @ self.coefficients(values)
        return values


def rank_of(layout: Layout, masks: Sequence[int], numeric: Sequence[Matrix] = ()) -> int:
    """The dimension of the span. Where more than one large term crosses the largest, it is an upper bound."""
    if numeric:
        return Span(layout, masks, numeric).rank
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
