"""Which classes of two partitions meet, and which do not."""

from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Codes, components
from errorstrata.strata.partition import Partition, cross


class Slots(NamedTuple):
    """Every pair of classes within a connected set of two partitions, and the units in it."""

    first: Codes
    second: Codes
    counts: Codes


def slots_of(first: Partition, second: Partition) -> Slots | None:
    """None where most slots would be empty."""
    most = 3 * len(first.stored)
    if (span := first.size * second.size) <= most:
        counts = cross([first, second], len(first.stored), span).counts
        if counts.reshape(first.size, second.size).all(axis=1).any():
            places = np.indices((first.size, second.size), np.intp).reshape(2, -1)
            return Slots(places[0], places[1], counts)
    first_set, second_set = components(first.codes, second.codes, (first.size, second.size))
    widths = np.bincount(second_set)
    first_widths = widths[first_set]
    if first_widths.sum() > most:
        return None
    order = np.argsort(second_set, kind="stable")
    starts, first_starts = np.cumsum(widths) - widths, np.cumsum(first_widths) - first_widths
    rank = np.empty(second.size, np.intp)
    rank[order] = np.arange(second.size) - starts[second_set[order]]
    firsts = np.repeat(np.arange(first.size), first_widths)
    seconds = order[np.arange(len(firsts)) + (starts[first_set] - first_starts)[firsts]]
    counts = np.bincount(first_starts[first.codes] + rank[second.codes], minlength=len(firsts))
    return Slots(firsts, seconds, counts)


def empty_crossings(first: Partition, second: Partition) -> list[tuple[int, int]]:
    """For the first few crossings that hold no unit, a unit from each of the two classes."""
    slots = slots_of(first, second)
    if slots is None:
        return []
    empty = np.flatnonzero(slots.counts == 0)[:10]
    return list(zip(first.members[slots.first[empty]], second.members[slots.second[empty]], strict=True))
