"""The strata of a block structure, and their names."""

from collections.abc import Sequence

import numpy as np

from errorstrata.arrays import Floats
from errorstrata.errors import DesignError
from errorstrata.formula.terms import Term, term_name
from errorstrata.strata.crossings import empty_crossings
from errorstrata.strata.lattice import Lattice, NotOrthogonal
from errorstrata.strata.layout import UNITS, Layout
from errorstrata.strata.partition import Partition


class Strata:
    """Stratum s is atom s + 1 of the block lattice, whose atom 0 is the grand mean.

    Without `must_commute` any terms are accepted, and only the names and the nesting mean anything.
    """

    def __init__(self, layout: Layout, terms: Sequence[Term], must_commute: bool = True) -> None:
        written = [layout.mask(term) for term in terms]
        try:
            self.lattice = Lattice(layout, written, must_commute)
        except NotOrthogonal as error:
            raise _crossing_error(layout, *error.masks) from None
        self.masks = self.lattice.masks[1:]
        self.df = self.lattice.df[1:]
        self.nests = self.lattice.nests[1:, 1:]
        self.declared = [mask in written or mask == UNITS for mask in self.masks]
        self.terms = grouping_terms(layout, self.masks, terms)
        self.names = grouping_names(layout, self.masks, terms)
        self.lowest = len(self.masks) - 1

    def __len__(self) -> int:
        return len(self.masks)

    def project(self, stratum: int, values: Floats) -> Floats:
        return self.lattice.project(stratum + 1, values)

    def expansion(self, stratum: int) -> dict[int, float]:
        return self.lattice.expansion([stratum + 1])

    def partition(self, stratum: int) -> Partition:
        return self.lattice.partition(stratum + 1)

    def just_above(self, stratum: int) -> list[int]:
        """The strata whose units hold this one's, with none between."""
        coarser = np.flatnonzero(self.nests[:stratum, stratum])
        return [int(s) for s in coarser[self.nests[coarser][:, coarser].sum(axis=1) == 1]]


def grouping_terms(layout: Layout, masks: Sequence[int], terms: Sequence[Term]) -> list[Term]:
    """The factors that label each grouping's classes."""
    written = {layout.mask(term): term for term in reversed(terms)}
    named = layout.mask(name for term in terms for name in term)
    found = []
    for mask in masks:
        simpler = mask & named if mask != UNITS and layout.nests(mask, mask & named) else mask
        found.append(written.get(mask) or layout.names(simpler))
    return found


def grouping_names(layout: Layout, masks: Sequence[int], terms: Sequence[Term]) -> list[str]:
    names: list[str] = []
    for mask, term in zip(masks, grouping_terms(layout, masks, terms), strict=True):
        if mask == UNITS:
            name = "Units"
        elif layout.nests(mask, layout.mask(term)):
            name = term_name(term)
        else:
            holders = [term_name(t) for t in terms if layout.nests(mask, layout.mask(t))]
            name = " & ".join(holders[:2])
        while name in names:
            name = f"*{name}*"
        names.append(name)
    return names


def _crossing_error(layout: Layout, first: int, second: int) -> DesignError:
    one, other = layout.names(first), layout.names(second)
    lost = ""
    for at_one, at_other in empty_crossings(layout.partition(first), layout.partition(second))[:1]:
        rest = [name for name in other if name not in one]
        lost = f" There are no data for {layout.describe(at_one, one)}, {layout.describe(at_other, rest)}."
    return DesignError(
        f"The block terms {term_name(one)} and {term_name(other)} are neither nested nor evenly crossed, "
        f"so they give no orthogonal strata.{lost} If single plots were lost and have no row, give each a row "
        "with an empty response and its treatments, which the layout may not show. For a lost whole plot or "
        "treatment, or any other pattern, use reml.",
        {"method": "reml"},
        code="not-orthogonal",
    )
