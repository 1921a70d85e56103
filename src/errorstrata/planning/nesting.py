"""The block factors as coordinates: where each unit lies within the larger units that hold it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Codes
from errorstrata.formula.terms import Term, factors_of
from errorstrata.strata.layout import Layout


class Step(NamedTuple):
    """Block factors that always go together, and the mask of the factors that hold them."""

    factors: Term
    holder: int


def steps_of(layout: Layout, terms: Sequence[Term]) -> list[Step]:
    """Coarse to fine."""
    named = layout.mask(factors_of(terms))
    sets: dict[int, list[str]] = {}
    for name in factors_of(terms):
        always = layout.mask(set.intersection(*(set(term) for term in terms if name in term)))
        fixed = layout.closure(layout.bits[name]) & named
        # A label that is unique in the trial lies within every coarser factor, whatever the formula says.
        sets.setdefault(always | fixed, []).append(name)
    return [Step(tuple(sets[mask]), mask & ~layout.mask(sets[mask])) for mask in sorted(sets, key=int.bit_count)]


def combined(columns: Sequence[Codes], units: int) -> Codes:
    """A number from 0 for each combination that occurs, in lexicographic order."""
    codes = np.zeros(units, np.intp)
    for column in columns:
        codes = np.unique(codes * (int(column.max()) + 1) + column, return_inverse=True)[1]
    return codes


def members_of(codes: Codes) -> Codes:
    """The first unit of each class."""
    return np.unique(codes, return_index=True)[1]


def ranks_within(groups: Codes, *keys: Codes) -> Codes:
    """Each item's place from 0 in its group: by the keys, the first of them foremost, and then as they stand."""
    order = np.lexsort((*reversed(keys), groups))
    ranks = np.empty(len(groups), np.intp)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def classes_of(layout: Layout, step: Step) -> tuple[Codes, Codes]:
    """Each unit's class, and each class's holder."""
    classes = layout.table(layout.names(step.holder) + step.factors)
    return classes.codes, layout.partition(step.holder).codes[classes.members]


def coordinates(layout: Layout, steps: Sequence[Step]) -> list[Codes]:
    """Each unit's place at each step, in the order of the labels, and last among the units that no step parts."""
    places = []
    for step in steps:
        classes, holders = classes_of(layout, step)
        places.append(ranks_within(holders)[classes])
    return [*places, ranks_within(combined(places, layout.units))]
