"""The treatment terms as columns of a model matrix X, which is never formed.

X = C T K: C puts each unit in its treatment cell, T puts each cell in its class of each term, and
K turns a term's classes into contrasts that sum to zero over its marginal terms. That coding is
what defines sums of squares of type 3; every other result is free of it.

With numeric terms each unit is a cell of its own, and T holds their values.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Codes, Floats, Matrix, dense, indicator, ratio
from errorstrata.errors import DesignError
from errorstrata.strata.layout import UNITS
from errorstrata.strata.partition import Partition
from errorstrata.treatments.algebra import outer
from errorstrata.treatments.effects import TreatmentEffects, Weights


class Coding:
    """`blocks[j]` is term j's columns. Each column has unit length; none is centred."""

    def __init__(self, effects: TreatmentEffects) -> None:
        self.effects, self.layout, self.masks = effects, effects.layout, effects.masks
        layout, sizes = self.layout, [place.stop - place.start for place in effects.places]
        if max(sizes, default=0) > limits.CELLS:
            raise _too_large(max(sizes))
        self.cells = layout.partition(UNITS if effects.numeric else layout.mask(effects.margins.factors))
        self._contrasts: list[Floats | None] = []
        widths: list[int] = []
        for term, size in enumerate(sizes):
            self._contrasts.append(contrasts := effects.contrasts(term))
            widths.append(size if contrasts is None else contrasts.shape[1])
            if sum(widths) > limits.CELLS or effects.places[term].stop > 3 * limits.CELLS:
                raise _too_large(sum(sizes))
        ends = np.cumsum([0, *widths])
        self.blocks = [np.arange(start, end) for start, end in pairwise(ends)]
        self.width = int(ends[-1])
        # The columns of a factor that has no contrasts add up to the constant.
        self.df = [n - (self._contrasts[at] is None and at not in effects.numeric) for at, n in enumerate(widths)]
        self.classes = self._classes()
        counts = self.cells.counts.astype(float)
        squares = self._split(self.classes.power(2).T @ counts if effects.numeric else self.classes.T @ counts)
        lengths = [c if k is None else c @ k**2 for c, k in zip(squares, self._contrasts, strict=True)]
        self._scale = np.nan_to_num(ratio(1, np.sqrt(np.concatenate([np.empty(0), *lengths]))), nan=1)
        self.column_means = self.reduce((self.classes.T @ counts)[:, None])[:, 0] / layout.units

    def _classes(self) -> Matrix:
        """T, of shape (cells, effects). Each row has the same number of entries."""
        from scipy.sparse import csr_array

        effects, layout, count = self.effects, self.layout, self.cells.size
        width = sum(term.width for term in effects.terms)
        columns, values, first = np.empty((count, width), np.int32), np.empty((count, width)), 0
        for at, (term, mask) in enumerate(zip(effects.terms, self.masks, strict=True)):
            classes = layout.partition(mask) if effects.numeric else layout.partition_of(mask, self.cells.members)
            own = slice(first, first + term.width)
            columns[:, own] = (effects.places[at].start + term.width * classes.codes)[:, None] + np.arange(term.width)
            values[:, own], first = effects.columns_on_units(at), own.stop
        starts = np.arange(count + 1, dtype=np.int32) * width
        return csr_array((values.ravel(), columns.ravel(), starts), shape=(count, effects.count))

    def _split(self, by_class: Floats) -> list[Floats]:
        return [by_class[place] for place in self.effects.places]

    def reduce(self, by_class: Floats) -> Floats:
        """K' times a matrix with a row for each class of each term."""
        if any(k is not None for k in self._contrasts):
            parts = zip(self._split(by_class), self._contrasts, strict=True)
            by_class = np.vstack([part if k is None else k.T @ part for part, k in parts])
        return np.asarray(by_class * self._scale[:, None])

    def expand(self, coefficients: Floats) -> Floats:
        """X times the coefficients."""
        scaled = coefficients * self._scale[:, None]
        parts = [scaled[b] if k is None else k @ scaled[b] for b, k in zip(self.blocks, self._contrasts, strict=True)]
        return np.asarray(self.classes @ np.vstack([scaled[:0], *parts]))[self.cells.codes]

    def totals(self, values: Floats) -> Floats:
        """X' times dense columns."""
        return self.reduce(self.classes.T @ self.cells.totals(values))

    def by_class(self, columns: Matrix) -> Matrix:
        """(CT)' times sparse columns; `reduce` turns it into X' times them."""
        return self.classes.T @ (self.cells.indicator().T @ columns)

    def gram(self, classes: Partition) -> Floats:
        """(CT)' P (CT) for the projector P of a partition; `reduce_twice` turns it into X'PX."""
        if classes.size == self.layout.units:
            counts, weights = self.classes.T, self.cells.counts.astype(float)
        else:
            counts, weights = self.classes.T @ self.cells.incidence(classes), 1 / classes.counts
        return outer(counts @ indicator(np.arange(len(weights)), len(weights), weights), counts)

    def reduce_twice(self, gram: Floats) -> Floats:
        return self.reduce(self.reduce(gram).T).T

    def functions(self, weights: Weights) -> Floats:
        """Linear functions as rows of multiples of X's coefficients."""
        if len(weights) * weights.count > limits.DENSE_VALUES:
            raise DesignError(
                f"A table of {len(weights):,} means is too large for a design that is not orthogonal. "
                "Ask for fewer factors."
            )
        return self.reduce(dense(weights.on_effects.T)).T

    def companions(self, term: int, ss_type: int | None) -> list[int]:
        """The terms that are already in the model when `term` is tested."""
        others = [other for other in range(len(self.masks)) if other != term]
        if ss_type == 2:
            return [other for other in others if not self.effects.holds(other, term)]
        return others if ss_type == 3 else others[:term]

    def columns(self, terms: Sequence[int]) -> Codes:
        return np.concatenate([np.empty(0, np.intp), *(self.blocks[term] for term in terms)])


def _too_large(cells: int) -> DesignError:
    return DesignError(
        f"The treatment terms have {cells:,} cells, and the limit is {limits.CELLS:,} for designs "
        "that are not orthogonal. Leave out high-order terms, make a large factor random in reml, or "
        "check that no measurement or plot number is among the treatments."
    )
