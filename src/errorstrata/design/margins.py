"""Which cells a table of means has, and how each of its means averages the model's terms."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from errorstrata import limits
from errorstrata.arrays import Codes, Flags, Floats, Matrix, sparse
from errorstrata.design.layout import Layout
from errorstrata.errors import DesignError
from errorstrata.formula.terms import Term, factors_of, term_name

# Columns of the working frames. The others are the factors' bits, as text: pandas can take a whole
# number that names a grouping column for its position.
_WEIGHT, _CLASS, _ROW = "weight", "class", "row"


class Margin(NamedTuple):
    """A table of means. `codes` has a row of levels for each mean; `rows` is each unit's mean."""

    factors: Term
    codes: Codes
    rows: Codes


class Margins:
    """A factor is nested in another if the formula or the data never give it without that one.
    Nested factors keep the combinations that occur; all others are crossed in full."""

    def __init__(self, layout: Layout, terms: Sequence[Term]) -> None:
        self.layout, self.terms = layout, terms

    @cached_property
    def _parents(self) -> dict[int, list[int]]:
        """Each factor's bit and those it is nested in, parents first."""
        layout = self.layout
        everything = layout.mask(factors_of(self.terms))
        masks = [layout.mask(term) for term in self.terms]
        holders = {}
        for bit in (layout.bits[name] for name in factors_of(self.terms)):
            always = int(np.bitwise_and.reduce(np.array([m for m in masks if m & bit], dtype=object)))
            holders[bit] = layout.closure(always) & everything
        order = sorted(holders, key=lambda bit: holders[bit].bit_count())
        return {bit: [other for other in order[:at] if holders[bit] & other] for at, bit in enumerate(order)}

    def _observed(self, bits: Iterable[int]) -> pd.DataFrame:
        """The combinations that occur, in the order of the partition's classes."""
        layout, mask = self.layout, sum(bits)
        members = layout.partition(mask).members
        columns = {str(layout.bits[name]): layout.factors[name].codes[members] for name in layout.names(mask)}
        return pd.DataFrame({**columns, _CLASS: np.arange(len(members))})

    def _grid(self, mask: int) -> pd.DataFrame:
        """Every cell of some factors, with a weight that is shared equally at each step of nesting."""
        needed = mask
        for bit in reversed(self._parents):
            needed |= sum(self._parents[bit]) if needed & bit else 0
        grid = pd.DataFrame({_WEIGHT: [1.0], _ROW: [0]})
        for bit in (bit for bit in self._parents if needed & bit):
            keys = [_ROW, *map(str, self._parents[bit])]
            levels = self._observed([*self._parents[bit], bit]).drop(columns=_CLASS)
            levels[_ROW] = 0
            levels[_CLASS] = levels.groupby(keys)[str(bit)].transform("size")
            if len(grid) * levels[_CLASS].mean() > 20 * limits.MEANS:
                raise self._too_many(self.layout.names(mask))
            grid = grid.merge(levels, on=keys)
            grid[_WEIGHT] /= grid.pop(_CLASS)
        bits = [str(bit) for bit in self._parents if mask & bit]
        return grid.groupby(bits, as_index=False)[_WEIGHT].sum()

    def _too_many(self, factors: Term) -> DesignError:
        return DesignError(
            f"The table {term_name(factors)} needs more than {limits.MEANS:,} cells. Ask for fewer factors."
        )

    def margin(self, factors: Term) -> Margin:
        layout, mask = self.layout, self.layout.mask(factors)
        classes = layout.table(factors)
        codes = np.column_stack([layout.factors[name].codes[classes.members] for name in factors])
        if classes.size == layout.span(mask):
            return Margin(factors, codes, classes.codes)
        cells = self._grid(mask)[[str(layout.bits[name]) for name in factors]].to_numpy()
        if len(cells) > limits.MEANS:
            raise self._too_many(factors)
        cells, place = np.unique(np.vstack([codes, cells]), axis=0, return_inverse=True)
        return Margin(factors, cells, place.ravel()[classes.codes])

    def empty_cells(self, term: Term) -> Codes:
        """The levels of the cells of a term that the formula implies and the data lack."""
        mask = self.layout.mask(term)
        if self.layout.size(mask) < self.layout.span(mask):
            margin = self.margin(term)
            return np.delete(margin.codes, margin.rows, axis=0)
        return np.empty((0, len(term)), np.intp)

    def equal_weights(self, term: Term) -> Floats:
        """The weight of each class of a term when replication is ignored."""
        mask = self.layout.mask(term)
        if self.layout.size(mask) == self.layout.span(mask):
            return np.ones(self.layout.size(mask))
        cells = self._observed(self.layout.bits[name] for name in term).merge(self._grid(mask), how="left")
        return np.asarray(cells[_WEIGHT] / cells[_WEIGHT].max())

    def weights(self, margin: Margin, equal: bool) -> tuple[list[Matrix], Flags]:
        """For each term, the weight of its classes in each mean; and the means that need an empty cell.

        A term is averaged within the levels of the margin's factors that it is linked to. Terms that
        only add to the margin's own are averaged in the same way for every mean.
        """
        layout = self.layout
        levels = pd.DataFrame(margin.codes, columns=[str(layout.bits[name]) for name in margin.factors])
        unknown = np.zeros(len(levels), bool)
        matrices = []
        for term in self.terms:
            own = layout.mask(term)
            given = [bit for bit in levels.columns if int(bit) & self._linked(own)]
            cells = self._cells(own | sum(map(int, given)), equal)
            cells[_ROW] = cells.groupby(given).ngroup() if given else 0
            cells[_WEIGHT] /= cells.groupby(_ROW)[_WEIGHT].transform("sum")
            classes = self._observed(layout.bits[name] for name in term)
            cells = cells.merge(classes, how="left")
            rows = np.zeros(len(levels), np.intp)
            count = int(cells[_ROW].max()) + 1
            if given:
                keys = cells[[*given, _ROW]].drop_duplicates()
                rows = levels[given].merge(keys, how="left")[_ROW].fillna(count).to_numpy(np.intp)
            known = cells[_CLASS].notna()
            unknown |= np.isin(rows, [count, *cells[_ROW][~known].unique()])
            cells = cells[known]
            places = cells[_ROW].to_numpy(), cells[_CLASS].to_numpy(np.intp)
            matrices.append(sparse(cells[_WEIGHT].to_numpy(), *places, (count + 1, len(classes)))[rows])
        return matrices, unknown

    def _cells(self, mask: int, equal: bool) -> pd.DataFrame:
        if equal:
            return self._grid(mask)
        cells = self._observed([mask]).drop(columns=_CLASS)
        cells[_WEIGHT] = self.layout.partition(mask).counts.astype(float)
        return cells

    def _linked(self, mask: int) -> int:
        """The factors joined to these by a chain of interactions or nestings."""
        links = [self.layout.mask(term) for term in self.terms]
        links += [bit | sum(parents) for bit, parents in self._parents.items()]
        while reached := [link for link in links if link & mask and link & ~mask]:
            for link in reached:
                mask |= link
        return mask
