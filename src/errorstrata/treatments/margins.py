"""Which cells a table of means has, and how each of its means averages the model's terms."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from errorstrata import limits, tolerances
from errorstrata.arrays import Codes, Floats, Matrix, sparse
from errorstrata.errors import DesignError
from errorstrata.formula.terms import Term, factors_of, term_name
from errorstrata.strata.layout import Layout, bits_of
from errorstrata.strata.partition import Partition, cross

WEIGHTINGS = ("marginal", "replication", "equal")
# So many random numbers stand in for the effect of an empty cell.
MARKS = 3


class _Cells(NamedTuple):
    """Combinations of levels, by each factor's bit, with a weight for each."""

    levels: dict[int, Codes]
    weights: Floats

    def take(self, rows: Codes, weights: Floats) -> "_Cells":
        return _Cells({bit: codes[rows] for bit, codes in self.levels.items()}, weights)


def _keys(mask: int, *tables: _Cells) -> list[Codes]:
    """A number for each cell, the same in every table for the same levels of some factors."""
    lengths = [len(table.weights) for table in tables]
    columns = [np.concatenate([table.levels[bit] for table in tables]) for bit in bits_of(mask)]
    keys = cross([Partition(codes, int(codes.max()) + 1) for codes in columns], sum(lengths)).codes
    return np.split(keys, np.cumsum(lengths)[:-1])


def _places(wanted: Codes, among: Codes) -> Codes:
    """Where each key stands among others, or -1."""
    places = np.full(max(wanted.max(), among.max()) + 1, -1)
    places[among] = np.arange(len(among))
    return places[wanted]


class Margin(NamedTuple):
    """A table of means. `codes` has a row of levels for each mean; `rows` is each unit's mean."""

    factors: Term
    codes: Codes
    rows: Codes


class Margins:
    """A factor is nested in another if the formula or the data never give it without that one.
    Nested factors keep the combinations that occur; all others are crossed in full.

    `terms` are the fixed terms that hold only factors. `parts` has the factors of every fixed term, numeric or not.
    """

    def __init__(self, layout: Layout, terms: Sequence[Term], parts: Sequence[Term] | None = None) -> None:
        self.layout, self.terms, self.parts = layout, terms, terms if parts is None else parts

    @property
    def factors(self) -> Term:
        return factors_of(self.parts)

    @cached_property
    def _parents(self) -> dict[int, list[int]]:
        """Each factor's bit and those it is nested in, parents first."""
        layout = self.layout
        everything = layout.mask(self.factors)
        masks = [layout.mask(term) for term in self.parts]
        holders = {}
        for bit in (layout.bits[name] for name in self.factors):
            always = int(np.bitwise_and.reduce(np.array([m for m in masks if m & bit], dtype=object)))
            holders[bit] = layout.closure(always) & everything
        order = sorted(holders, key=lambda bit: holders[bit].bit_count())
        return {bit: [other for other in order[:at] if holders[bit] & other] for at, bit in enumerate(order)}

    def _observed(self, mask: int) -> _Cells:
        """The combinations that occur, in the order of the partition's classes, weighted by replication."""
        layout, classes = self.layout, self.layout.partition(mask)
        levels = {layout.bits[name]: layout.factors[name].at(classes.members) for name in layout.names(mask)}
        return _Cells(levels, classes.counts.astype(float))

    def _with_parents(self, mask: int) -> int:
        for bit in reversed(self._parents):
            mask |= sum(self._parents[bit]) if mask & bit else 0
        return mask

    def _grid(self, mask: int) -> _Cells:
        """Every cell of some factors, with a weight that is shared equally at each step of nesting."""
        needed = self._with_parents(mask)
        return self._crossed(mask, [(bit, sum(above)) for bit, above in self._parents.items() if needed & bit], True)

    def _in_overall_shares(self, mask: int, given: int) -> _Cells:
        """Each observed cell of `given`, crossed with the other factors in the shares that they have overall."""
        held = self._with_parents(given)
        others = self._with_parents(mask) & ~held
        by_parents: defaultdict[int, int] = defaultdict(int)
        for bit in (bit for bit in self._parents if others & bit):
            by_parents[sum(self._parents[bit])] |= bit
        return self._crossed(mask, [(held, 0), *((bits, parents) for parents, bits in by_parents.items())], False)

    def _crossed(self, mask: int, steps: list[tuple[int, int]], equally: bool) -> _Cells:
        """Each step brings in some factors, and shares a cell's weight among their levels within their parents."""
        grid = _Cells({}, np.ones(1))
        for bits, parents in steps:
            children = self._observed(parents | bits)
            of_grid, theirs = _keys(parents, grid, children)
            order = np.argsort(theirs, kind="stable")
            first, last = (np.searchsorted(theirs[order], of_grid, side) for side in ("left", "right"))
            counts = last - first
            if counts.sum() > 20 * limits.MEANS:
                raise self._too_many(self.layout.names(mask))
            rows = np.repeat(np.arange(len(of_grid)), counts)
            chosen = order[np.arange(len(rows)) + (last - np.cumsum(counts))[rows]]
            shares = np.ones(len(rows)) if equally else children.weights[chosen]
            grid = grid.take(rows, grid.weights[rows] * shares / np.bincount(rows, shares)[rows])
            grid.levels.update({bit: children.levels[bit][chosen] for bit in bits_of(bits)})
        _, rows, cells = np.unique(_keys(mask, grid)[0], return_index=True, return_inverse=True)
        return grid.take(rows, np.bincount(cells, grid.weights).astype(float))

    def _too_many(self, factors: Term) -> DesignError:
        return DesignError(
            f"The table {term_name(factors)} needs more than {limits.MEANS:,} cells. Ask for fewer factors."
        )

    def margin(self, factors: Term) -> Margin:
        layout, mask = self.layout, self.layout.mask(factors)
        classes = layout.table(factors)
        codes = np.array([layout.factors[name].at(classes.members) for name in factors], np.intp)
        codes = codes.reshape(len(factors), classes.size).T
        if classes.size == layout.span(mask):
            return Margin(factors, codes, classes.codes)
        grid = self._grid(mask)
        cells = np.column_stack([grid.levels[layout.bits[name]] for name in factors])
        if len(cells) > limits.MEANS:
            raise self._too_many(factors)
        cells, place = np.unique(np.vstack([codes, cells]), axis=0, return_inverse=True)
        return Margin(factors, cells, place.ravel()[classes.codes])

    def empty_cells(self, term: Term) -> Codes:
        """The levels of the cells of a term that the formula implies and the data lack."""
        mask = self.layout.mask(term)
        if not self.layout.in_grid(mask) and self.layout.size(mask) < self.layout.span(mask):
            margin = self.margin(term)
            return np.delete(margin.codes, margin.rows, axis=0)
        return np.empty((0, len(term)), np.intp)

    def equal_weights(self, term: Term) -> Floats:
        """The weight of each class of a term when replication is ignored."""
        mask = self.layout.mask(term)
        if self.layout.size(mask) == self.layout.span(mask):
            return np.ones(self.layout.size(mask))
        grid = self._grid(mask)
        weights = grid.weights[_places(*_keys(mask, self._observed(mask), grid))]
        return np.asarray(weights / weights.max())

    def resolve(self, margin: Margin, weighting: str) -> tuple[str, bool]:
        """The weighting to use, and whether its means then hold different mixtures of other factors' levels.

        Overall shares cannot be used if they need an empty cell, and replication takes their place.
        """
        layout = self.layout
        everything, mask = layout.mask(self.factors), layout.mask(margin.factors)
        if weighting == "equal" or layout.in_grid(everything) or not mask or layout.nests(self._linked(mask), mask):
            return weighting, False
        observed, absent = self.weights(margin, "replication")
        try:
            overall, unknown = self.weights(margin, "marginal")
        except DesignError:
            return "replication", True
        if (unknown.any(axis=1) & ~absent.any(axis=1)).any():
            return "replication", True
        differ = any(abs(a - b).max() > tolerances.NEGLIGIBLE for a, b in zip(observed, overall, strict=True))
        return weighting, differ and weighting == "replication"

    def weights(self, margin: Margin, weighting: str) -> tuple[list[Matrix], Floats]:
        """For each term, the weight of its classes in each mean; and a row of marks for each mean.

        The marks are random stand-ins for the effects of the empty cells that a mean needs, and zero if it needs none.
        They cancel between means that need the same cells.

        A term is averaged within the levels of the margin's factors that it is linked to. Terms that
        only add to the margin's own are averaged in the same way for every mean.
        """
        layout = self.layout
        bits = [layout.bits[name] for name in margin.factors]
        means = _Cells(dict(zip(bits, margin.codes.T, strict=True)), np.ones(len(margin.codes)))
        marks, random = np.zeros((len(margin.codes), MARKS)), None
        matrices = []
        for term in map(layout.mask, self.parts):
            given = sum(bits) & self._linked(term)
            if weighting == "marginal" and given and term & ~given:
                cells = self._in_overall_shares(term | given, given)
            else:
                cells = self._grid(term | given) if weighting == "equal" else self._observed(term | given)
            rows, owners = _keys(given, means, cells)
            totals = np.bincount(owners, cells.weights, rows.max() + 1)
            keys, observed = _keys(term, cells, self._observed(term))
            classes = _places(keys, observed)
            known = classes >= 0
            shares = cells.weights / totals[owners]
            if not (known.all() and totals[rows].all()):
                random = random or np.random.default_rng(0)
                needed = (totals == 0)[:, None] * (1 + random.random((len(totals), MARKS)))
                stand_ins = 1 + random.random((keys.max() + 1, MARKS))
                np.add.at(needed, owners[~known], shares[~known, None] * stand_ins[keys[~known]])
                marks += needed[rows]
            shape = (len(totals), layout.size(term))
            matrices.append(sparse(shares[known], owners[known], classes[known], shape)[rows])
        return matrices, marks

    def _linked(self, mask: int) -> int:
        """The factors joined to these by a chain of interactions or nestings."""
        links = [self.layout.mask(term) for term in self.parts]
        links += [bit | sum(parents) for bit, parents in self._parents.items()]
        while reached := [link for link in links if link & mask and link & ~mask]:
            for link in reached:
                mask |= link
        return mask
