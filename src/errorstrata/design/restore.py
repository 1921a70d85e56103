"""Finds the rows that a layout lacks, where the layout itself shows which they are.

Two signs are read. Where the finest block terms cross, every crossing should hold a unit. Where
there is one finest block term, its classes should hold the same treatments as the other classes
that share treatments with them. Classes of equal size never count as lacking anything, so an
incomplete block design is left as it is.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Codes, components, storage
from errorstrata.data.factor import Factor
from errorstrata.design.layout import Layout
from errorstrata.design.partition import Partition, cross
from errorstrata.formula.model import Structure
from errorstrata.formula.terms import factors_of

# The largest share of the restored layout that may be absent rows, given how plain the evidence is.
_WITH_A_COMPLETE_CLASS = 1 / 3
_WITHOUT_ONE = 1 / 10
_OF_CROSSINGS = 1 / 2


class _Slots(NamedTuple):
    """Every pair of classes within a connected set of two partitions, and the units in it."""

    first: Codes
    second: Codes
    counts: Codes


def restore(layout: Layout, structure: Structure) -> Layout:
    """The layout with its absent units appended, or the layout itself if it shows none."""
    masks = [layout.mask(term) for term in structure.groupings]
    if layout.in_grid(layout.mask(structure.factors)):
        return layout
    coarse = sorted({mask for mask in masks if 1 < layout.size(mask) < layout.units}, key=layout.size)
    holders = [m for at, m in enumerate(coarse) if not any(layout.nests(m, f) for f in coarse[at + 1 :])]
    if not holders:
        return layout
    treatments = layout.mask(factors_of(structure.treatments + structure.random))
    holder = holders.pop()
    while holders and layout.size(holder | holders[-1]) < layout.units:
        holder |= holders.pop()
    if holders:
        others = layout.mask(name for mask in holders for name in layout.names(mask))
        sources = _at_crossings(layout, holder, holders[-1], treatments | others)
    else:
        sources = _within_classes(layout, holder, treatments)
    return layout if sources is None else _extended(layout, sources)


def empty_crossings(first: Partition, second: Partition) -> list[tuple[int, int]]:
    """For the first few crossings that hold no unit, a unit from each of the two classes."""
    slots = _slots(first, second)
    if slots is None:
        return []
    empty = np.flatnonzero(slots.counts == 0)[:10]
    return list(zip(first.members[slots.first[empty]], second.members[slots.second[empty]], strict=True))


def _within_classes(layout: Layout, holder: int, treatments: int) -> dict[int, Codes] | None:
    """For each of some masks, the units from which the absent ones copy its factors."""
    classes = layout.partition(holder)
    if classes.is_uniform:
        return None
    varying = treatments & ~layout.closure(holder)
    patterns = layout.partition(varying)
    slots = _slots(classes, patterns)
    lacking = None if slots is None else _lacking(slots)
    if slots is None or lacking is None or not lacking.any():
        return None
    absent = np.flatnonzero(lacking)
    absent = np.repeat(absent, lacking[absent])
    short = np.bincount(slots.first[absent], minlength=classes.size)
    own = np.flatnonzero((short > 0)[slots.first])
    proportional = slots.counts[own] * short[slots.first[own]] == lacking[own] * classes.counts[slots.first[own]]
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
    slots = _slots(*sides)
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
    found = [(own, absent) for side, absent in zip(sides, classes, strict=True) if (own := _slots(side, patterns))]
    # A class that holds each treatment once shows plainly what it lacks. Larger counts may be unequal by design.
    plain = [(slots, absent) for slots, absent in found if slots.counts.max() == 1]
    chosen = _eliminate(found, len(classes[0]))
    return _eliminate(plain, len(classes[0])) if chosen is None else chosen


def _eliminate(sides: list[tuple[_Slots, Codes]], units: int) -> Codes | None:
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
            clues.append([wanted[own] for own in absent])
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


def _slots(first: Partition, second: Partition) -> _Slots | None:
    """None where most slots would be empty."""
    most = 3 * len(first.stored)
    if (span := first.size * second.size) <= most:
        counts = cross([first, second], len(first.stored), span).counts
        if counts.reshape(first.size, second.size).all(axis=1).any():
            places = np.indices((first.size, second.size), np.intp).reshape(2, -1)
            return _Slots(places[0], places[1], counts)
    first_set, second_set = components(first.codes, second.codes, (first.size, second.size))
    widths = np.bincount(second_set)
    own_widths = widths[first_set]
    if own_widths.sum() > most:
        return None
    order = np.argsort(second_set, kind="stable")
    starts, own_starts = np.cumsum(widths) - widths, np.cumsum(own_widths) - own_widths
    rank = np.empty(second.size, np.intp)
    rank[order] = np.arange(second.size) - starts[second_set[order]]
    firsts = np.repeat(np.arange(first.size), own_widths)
    seconds = order[np.arange(len(firsts)) + (starts[first_set] - own_starts)[firsts]]
    counts = np.bincount(own_starts[first.codes] + rank[second.codes], minlength=len(firsts))
    return _Slots(firsts, seconds, counts)


def _lacking(slots: _Slots) -> Codes | None:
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
    return Layout(factors, layout.units + added)
