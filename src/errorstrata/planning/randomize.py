"""Field plans: each size of unit is permuted within the units that hold it."""

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes
from errorstrata.data.names import free_name
from errorstrata.formula.model import Structure
from errorstrata.formula.terms import Term, factors_of
from errorstrata.strata.layout import Layout


def randomized_plan(layout: Layout, structure: Structure, seed: int) -> pd.DataFrame:
    """The units in field order, with their factors."""
    # numpy keeps a bit generator's raw stream the same in every release; it promises less for shuffles.
    draw = np.random.PCG64(int(seed)).random_raw
    treatments = factors_of(structure.treatments + structure.random)
    codes = {name: factor.codes for name, factor in layout.factors.items()}
    steps = _steps(layout, structure.blocks)
    positions: dict[Term, Codes] = {}
    for own, holder in steps:
        classes, holders = layout.table(layout.names(holder) + own), layout.partition(holder)
        holder_of = holders.codes[classes.members]
        shuffled = np.lexsort((draw(classes.size), holder_of))
        in_order = np.argsort(holder_of, kind="stable")
        place = np.empty(classes.size, np.intp)
        place[shuffled] = np.arange(classes.size)
        positions[own] = (place - np.searchsorted(holder_of[in_order], holder_of))[classes.codes]
        if not set(own) & set(treatments):
            for name in own:
                codes[name] = layout.factors[name].codes[classes.members[in_order[place]]][classes.codes]
    order = np.lexsort([draw(layout.units), *reversed(positions.values())])
    codes = {name: column[order] for name, column in codes.items()}
    columns = {free_name("unit", codes): np.arange(1, layout.units + 1)}
    for own, holder in steps:
        if set(own) & set(treatments):
            columns[free_name(f"{'_'.join(own)}_position", codes)] = positions[own][order] + 1
        elif len(own) == 1 and layout.nests(holder, layout.mask(own)):
            # Labels that run through the whole trial are given out again in field order.
            codes[own[0]] = pd.factorize(codes[own[0]])[0]
        columns |= {name: layout.factors[name].levels[codes[name]] for name in own}
    columns |= {name: factor.levels[codes[name]] for name, factor in layout.factors.items() if name not in columns}
    return pd.DataFrame(columns)


def _steps(layout: Layout, terms: tuple[Term, ...]) -> list[tuple[Term, int]]:
    """Each set of block factors that always go together, with the factors that hold it, coarse to fine."""
    named = layout.mask(factors_of(terms))
    sets: dict[int, list[str]] = {}
    for name in factors_of(terms):
        always = layout.mask(set.intersection(*(set(term) for term in terms if name in term)))
        fixed = layout.closure(layout.bits[name]) & named
        # A label that is unique in the trial lies within every coarser factor, whatever the formula says.
        sets.setdefault(always | fixed, []).append(name)
    return [(tuple(sets[mask]), mask & ~layout.mask(sets[mask])) for mask in sorted(sets, key=int.bit_count)]
