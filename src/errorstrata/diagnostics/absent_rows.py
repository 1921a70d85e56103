"""Finds the rows that a layout lacks, where the layout itself shows which they are.

Two signs are read. Where the finest block terms cross, every crossing should hold a unit. Where
there is one finest block term, its classes should hold the same treatments as the other classes
that share treatments with them. Classes of equal size never count as lacking anything, so an
incomplete block design is left as it is.
"""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from errorstrata.arrays import Codes, storage
from errorstrata.data.factor import Factor
from errorstrata.formula.structure import Structure
from errorstrata.strata.crossings import Slots, slots_of
from errorstrata.strata.layout import Layout
from errorstrata.strata.partition import Partition

# The largest share of the restored layout that may be absent rows, given how plain the evidence is.
_WITH_A_COMPLETE_CLASS = 1 / 3
_WITHOUT_ONE = 1 / 10
_OF_CROSSINGS = 1 / 2
# A numeric treatment counts as set if its values repeat within so many rows.
_HEAD = 1_000


def restore(layout: Layout, structure: Structure) -> Layout:
    """The layout with its absent units appended, or the layout itself if it shows none."""
    if structure.variables:
        return _restored_with_settings(layout, structure)
    masks = [layout.mask(term) for term in structure.groupings]
    if layout.in_grid(layout.mask(structure.factors)):
        return layout
    coarse = sorted({mask for mask in masks if 1 < layout.size(mask) < layout.units}, key=layout.size)
    holders = [m for at, m in enumerate(coarse) if not any(layout.nests(m, f) for f in coarse[at + 1 :])]
    if not holders:
        return layout
    treatments = layout.mask(structure.treatment_factors)
    holder = holders.pop()
    while holders and layout.size(holder | holders[-1]) < layout.units:
        holder |= holders.pop()
    if holders:
        others = layout.mask(name for mask in holders for name in layout.names(mask))
        sources = _at_crossings(layout, holder, holders[-1], treatments | others)
    else:
        sources = _within_classes(layout, holder, treatments)
    return layout if sources is None else _extended(layout, sources)


def _restored_with_settings(layout: Layout, structure: Structure) -> Layout:
    """The values at which a numeric treatment was set show an absent row just as a factor's levels do."""
    variables, names = layout.variables, structure.set_variables
    are_few = all(2 * len(np.unique(head := variables.values[name][:_HEAD])) <= len(head) for name in names)
    if not are_few or all(layout.is_uniform(layout.mask(term)) for term in structure.groupings):
        return layout
    settings = layout.as_factors(names)
    restored = restore(settings, structure.as_factors())
    added, values = restored.units - layout.units, {}
    if not added or any(len(restored.factors[name].levels) > len(settings.factors[name].levels) for name in names):
        return layout
    for name, column in variables.values.items():
        if name in names:
            values[name] = column[settings.partition(settings.bits[name]).members][restored.factors[name].codes]
        else:
            values[name] = np.pad(column, (0, added), constant_values=variables.means[name])
    factors = {name: restored.factors[name] for name in layout.factors}
    return Layout(factors, restored.units, layout.likely_grids, replace(variables, values=values))


def _within_classes(layout: Layout, holder: int, treatments: int) -> dict[int, Codes] | None:
    """For each of some masks, the units from which the absent ones copy its factors."""
    classes = layout.partition(holder)
    if classes.is_uniform:
        return None
    varying = treatments & ~layout.closure(holder)
    patterns = layout.partition(varying)
    slots = slots_of(classes, patterns)
    lacking = None if slots is None else _lacking(slots)
    if slots is None or lacking is None or not lacking.any():
        return None
    absent = np.flatnonzero(lacking)
    absent = np.repeat(absent, lacking[absent])
    short = np.bincount(slots.first[absent], minlength=classes.size)
    of_short = np.flatnonzero((short > 0)[slots.first])
    proportional = (
        slots.counts[of_short] * short[slots.first[of_short]]
        == lacking[of_short] * classes.counts[slots.first[of_short]]
    )
    if patterns.size > 1 and proportional.all():
        return None
    if patterns.size > 1 and (short == 0).any():
        most = _WITH_A_COMPLETE_CLASS
    else:
        seen = np.bincount(slots.second, slots.counts > 0) / np.bincount(slots.second)
        most = _WITHOUT_ONE if seen.min() >= 0.5 else 0.0
    if len(absent) > most * (layout.units + len(absent)):
        return None
    return {holder: classes.members[slots.first[absent]], varying: patterns.members[slots.second[absent]]}


def _at_crossings(layout: Layout, first: int, second: int, needed: int) -> dict[int, Codes] | None:
    sides = layout.partition(first), layout.partition(second)
    slots = slots_of(*sides)
    if slots is None or slots.counts.all() or (slots.counts == 0).mean() > _OF_CROSSINGS:
        return None
    absent = slots.counts == 0
    classes = slots.first[absent], slots.second[absent]
    sources = {first: sides[0].members[classes[0]], second: sides[1].members[classes[1]]}
    free = needed & ~layout.closure(first) & ~layout.closure(second)
    if free:
        patterns = layout.partition(free)
        chosen = _by_elimination(sides, classes, patterns)
        if chosen is None:
            return None
        sources[free] = patterns.members[chosen]
    return sources


def _by_elimination(sides: tuple[Partition, ...], classes: tuple[Codes, ...], patterns: Partition) -> Codes | None:
    """Each absent unit's treatment: the only one that, say, both its row and its column lack."""
    found = [
        (slots, absent) for side, absent in zip(sides, classes, strict=True) if (slots := slots_of(side, patterns))
    ]
    # A class that holds each treatment once shows plainly what it lacks. Larger counts may be unequal by design.
    plain = [(slots, absent) for slots, absent in found if slots.counts.max() == 1]
    chosen = _eliminate(found, len(classes[0]))
    return _eliminate(plain, len(classes[0])) if chosen is None else chosen


def _eliminate(sides: list[tuple[Slots, Codes]], units: int) -> Codes | None:
    """Each side gives its classes' treatments, and the class of each absent unit."""
    clues = []
    for slots, absent in sides:
        lacking, size = _lacking(slots), int(slots.first.max()) + 1
        if lacking is None:
            continue
        if (np.bincount(slots.first, lacking, size) == np.bincount(absent, minlength=size)).all():
            wanted: defaultdict[int, Counter[int]] = defaultdict(Counter)
            for slot in np.flatnonzero(lacking):
                wanted[slots.first[slot]][slots.second[slot]] = int(lacking[slot])
            clues.append([wanted[holder] for holder in absent])
    chosen = np.full(units, -1)
    while clues and (waiting := np.flatnonzero(chosen < 0)).size:
        for unit in waiting:
            options = set.intersection(*(set(+clue[unit]) for clue in clues))
            if len(options) == 1:
                chosen[unit] = options.pop()
                for clue in clues:
                    clue[unit][chosen[unit]] -= 1
        if (chosen[waiting] < 0).all():
            break
    return chosen if (chosen >= 0).all() else None


def _lacking(slots: Slots) -> Codes | None:
    """How far each slot falls short of its treatment's usual count; None if one exceeds it."""
    top = int(slots.counts.max())
    if top == 1:
        return 1 - slots.counts
    keys, votes = np.unique((slots.second * (top + 1) + slots.counts)[slots.counts > 0], return_counts=True)
    patterns, counts = np.divmod(keys, top + 1)
    order = np.lexsort((counts, votes, patterns))
    winners = order[np.append(np.diff(patterns[order]) > 0, True)]
    lacking = counts[winners][slots.second] - slots.counts
    return lacking if lacking.min() >= 0 else None


def _extended(layout: Layout, sources: dict[int, Codes]) -> Layout:
    added = len(next(iter(sources.values())))
    factors = {}
    for name, factor in layout.factors.items():
        source = next((units for mask, units in sources.items() if layout.nests(layout.bits[name], mask)), None)
        if source is None:
            # A plot number: the layout does not show it, and any new one will do.
            levels = np.concatenate([np.asarray(factor.levels, dtype=object), np.full(added, None)])
            codes = len(factor.levels) + np.arange(added)
        else:
            levels, codes = factor.levels, factor.at(source)
        stored = storage(layout.units + added, len(levels))
        stored[: layout.units], stored[layout.units :] = factor.stored, codes
        factors[name] = Factor(name, stored, levels)
    return Layout(factors, layout.units + added, layout.likely_grids)
