"""The treatment terms as columns of a model matrix X, which is never formed.

X = C T K: C puts each unit in its treatment cell, T puts each cell in its class of each term, and
K turns a term's classes into contrasts that sum to zero over its marginal terms. That coding is
what defines sums of squares of type 3; every other result is free of it.

With numeric terms, C has a column for each of their columns in each cell (`cells.py`).
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Codes, Floats, Matrix, dense, indicator, ratio, sparse
from errorstrata.errors import DesignError
from errorstrata.formula.regressors import divides
from errorstrata.strata.partition import Partition
from errorstrata.treatments.algebra import outer
from errorstrata.treatments.cells import Cells
from errorstrata.treatments.effects import TreatmentEffects
from errorstrata.treatments.weights import Weights


class Coding:
    """`blocks[j]` is term j's columns. Each column has about unit length; none is centred."""

    def __init__(self, effects: TreatmentEffects) -> None:
        self.effects, self.layout, self.masks = effects, effects.layout, effects.masks
        layout, sizes = self.layout, [place.stop - place.start for place in effects.places]
        if max(sizes, default=0) > limits.CELLS:
            raise _too_large(max(sizes))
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
        self.cells, self.classes = self._cells_and_classes()
        self._cell_gram = self.cells.gram()
        self._on_covariates = self._take_out_covariates()
        squares = self._split(np.asarray((self.classes * (self._cell_gram @ self.classes)).sum(axis=0)))
        lengths = [c if k is None else c @ k**2 for c, k in zip(squares, self._contrasts, strict=True)]
        self._scale = np.nan_to_num(ratio(1, np.sqrt(np.concatenate([np.empty(0), *lengths]))), nan=1)
        self._sums = self.classes.T @ self._cell_gram[:, : self.cells.partition.size].sum(axis=1)
        self.column_means = self.reduce(self._sums[:, None])[:, 0] / layout.units

    def _cells_and_classes(self) -> tuple[Cells, Matrix]:
        """C, and T of shape (C's columns, effects). Terms that have the same numeric columns share them in C."""
        effects, layout = self.effects, self.layout
        cells, numeric = layout.partition(layout.mask(effects.margins.factors)), list[Floats]()
        firsts: dict[int, int] = {}
        rows, columns = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
        for at, (term, mask) in enumerate(zip(effects.terms, self.masks, strict=True)):
            own, classes = effects.columns_on_units(at), layout.partition_of(mask, cells.members).codes
            if term.powers and id(own) not in firsts:
                firsts[id(own)] = 1 + len(numeric)
                numeric += list(np.ascontiguousarray(own.T))
            for column in range(term.width):
                rows.append((firsts[id(own)] + column if term.powers else 0) * cells.size + np.arange(cells.size))
                columns.append(effects.places[at].start + term.width * classes + column)
        numeric += [effects.covariate_on_units(covariate) for _, covariate in effects.structure.crossed]
        if cells.size * (1 + len(numeric)) ** 2 > limits.DENSE_VALUES:
            raise _too_large(cells.size * len(numeric))
        shape = cells.size * (1 + len(numeric)), effects.count
        return Cells(cells, numeric), sparse(1.0, np.concatenate(rows), np.concatenate(columns), shape)

    def _take_out_covariates(self) -> dict[int, Floats]:
        """Makes the columns of a covariate's separate slopes orthogonal to it, and returns the multiples that they
        lost.

        Otherwise a baseline times the week would, between subjects, be the baseline itself, and take its slope there.
        The covariates are the last of C's numeric columns.
        """
        from scipy.sparse import csr_array

        effects, count, found = self.effects, self.cells.partition.size, {}
        for back, (place, covariate) in enumerate(reversed(effects.structure.crossed), 1):
            column, taken = np.zeros(self.cells.size), np.zeros(effects.count)
            column[self.cells.size - back * count :][:count] = 1
            products = self._cell_gram @ column
            for term, own in zip(effects.terms, effects.places, strict=True):
                if divides(covariate.powers, term.powers):
                    taken[own] = np.nan_to_num(ratio(self.classes[:, own].T @ products, column @ products))
            self.classes, found[place] = self.classes - csr_array(column[:, None]) @ csr_array(taken[None]), taken
        return found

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
        return self.cells.times(self.classes @ np.vstack([scaled[:0], *parts]))

    def totals(self, values: Floats) -> Floats:
        """X' times dense columns."""
        return self.reduce(self.classes.T @ self.cells.totals(values))

    def by_class(self, columns: Matrix) -> Matrix:
        """(CT)' times sparse columns; `reduce` turns it into X' times them."""
        return self.classes.T @ self.cells.crossed(columns)

    def gram(self, classes: Partition) -> Floats:
        """(CT)' P (CT) for the projector P of a partition; `reduce_twice` turns it into X'PX."""
        if classes.size == 1:
            return np.outer(self._sums, self._sums / self.layout.units)
        if classes.size == self.layout.units:
            return outer(self.classes.T @ self._cell_gram, self.classes.T)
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
        on_effects = dense(weights.on_effects.T)
        for covariate, taken in self._on_covariates.items():
            on_effects -= np.outer(taken, weights.shifts[:, covariate])
        return self.reduce(on_effects).T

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
