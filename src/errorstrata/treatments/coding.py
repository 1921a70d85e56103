"""The treatment terms as columns of a model matrix X, which is never formed.

X = C T K: C puts each unit in its treatment cell, T puts each cell in its class of each term, and
K turns a term's classes into contrasts that sum to zero over its marginal terms. That coding is
what defines sums of squares of type 3; every other result is free of it.
"""

from collections.abc import Sequence

import numpy as np

from errorstrata import limits, tolerances
from errorstrata.arrays import Codes, Floats, Matrix, dense, indicator, sparse
from errorstrata.errors import DesignError
from errorstrata.formula.terms import Term, factors_of
from errorstrata.strata.layout import Layout
from errorstrata.strata.partition import Partition
from errorstrata.treatments.algebra import outer
from errorstrata.treatments.margins import Margin, Margins


class Coding:
    """`blocks[j]` is term j's columns. Each column has unit length; none is centred."""

    def __init__(self, layout: Layout, terms: Sequence[Term]) -> None:
        self.layout = layout
        self.margins = Margins(layout, terms)
        self.masks = [layout.mask(term) for term in terms]
        sizes = [layout.size(mask) for mask in self.masks]
        if max(sizes, default=0) > limits.CELLS:
            raise _too_large(max(sizes))
        self.cells = layout.partition(layout.mask(factors_of(terms)))
        self._starts = np.cumsum([0, *sizes])
        self._contrasts: list[Floats | None] = []
        for place, term in enumerate(terms):
            self._contrasts.append(self._contrasts_of(place, term))
            widths = [n if k is None else k.shape[1] for n, k in zip(sizes, self._contrasts, strict=False)]
            if sum(widths) > limits.CELLS or self._starts[place + 1] > 3 * limits.CELLS:
                raise _too_large(sum(sizes))
        ends = np.cumsum([0, *(widths if terms else [])])
        self.blocks = [np.arange(start, end) for start, end in zip(ends, ends[1:], strict=False)]
        self.width = int(ends[-1])
        self.df = [len(block) - (k is None) for block, k in zip(self.blocks, self._contrasts, strict=True)]

        members = self.cells.members
        classes = np.array([layout.partition_of(mask, members).codes for mask in self.masks], dtype=np.intp)
        columns = (classes.reshape(len(terms), len(members)) + self._starts[:-1, None]).ravel()
        rows = np.tile(np.arange(len(members)), len(terms))
        self.classes: Matrix = sparse(1.0, rows, columns, (len(members), int(self._starts[-1])))
        counts = self.classes.T @ self.cells.counts
        lengths = [c if k is None else c @ k**2 for c, k in zip(self._split(counts), self._contrasts, strict=True)]
        self._scale = 1 / np.sqrt(np.concatenate([np.empty(0), *lengths]))
        self.column_means = self.reduce(counts[:, None])[:, 0] / layout.units

    def _contrasts_of(self, place: int, term: Term) -> Floats | None:
        """None stands for the identity, which serves where only the grand mean is marginal."""
        from scipy.linalg import qr

        layout, mask = self.layout, self.masks[place]
        classes = layout.partition(mask)
        if classes.size == 1 or any(layout.nests(mask, earlier) for earlier in self.masks[:place]):
            return np.empty((classes.size, 0))
        marginal = [earlier for earlier in self.masks[:place] if layout.nests(earlier, mask)]
        if not marginal:
            return None
        finest = [m for m in marginal if not any(m != other and m & other == m for other in marginal)]
        spanned = np.hstack([dense(layout.partition_of(m, classes.members).indicator()) for m in finest])
        q, r, _ = qr(spanned * self.margins.equal_weights(term)[:, None], pivoting=True)
        sizes = np.abs(r.diagonal())
        return np.ascontiguousarray(q[:, np.count_nonzero(sizes > tolerances.NEGLIGIBLE * sizes[0]) :])

    def _split(self, by_class: Floats) -> list[Floats]:
        return [by_class[start:end] for start, end in zip(self._starts, self._starts[1:], strict=False)]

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

    def functions(self, margin: Margin, weighting: str) -> tuple[Floats, Floats]:
        """Each mean as a row of multiples of X's coefficients, and the marks of the empty cells that it needs."""
        if len(margin.codes) * self._starts[-1] > limits.DENSE_VALUES:
            raise DesignError(
                f"A table of {len(margin.codes):,} means is too large for a design that is not orthogonal. "
                "Ask for fewer factors."
            )
        weights, marks = self.margins.weights(margin, weighting)
        return self.reduce(np.vstack([dense(matrix.T) for matrix in weights])).T, marks

    def companions(self, term: int, ss_type: int | None) -> list[int]:
        """The terms that are already in the model when `term` is tested."""
        others = [other for other in range(len(self.masks)) if other != term]
        if ss_type == 2:
            return [other for other in others if not self.layout.nests(self.masks[term], self.masks[other])]
        return others if ss_type == 3 else others[:term]

    def columns(self, terms: Sequence[int]) -> Codes:
        return np.concatenate([np.empty(0, np.intp), *(self.blocks[term] for term in terms)])


def _too_large(cells: int) -> DesignError:
    return DesignError(
        f"The treatment terms have {cells:,} cells, and the limit is {limits.CELLS:,} for designs "
        "that are not orthogonal. Leave out high-order terms, make a large factor random in reml, or "
        "check that no measurement or plot number is among the treatments."
    )
