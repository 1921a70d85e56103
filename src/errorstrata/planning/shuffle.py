"""A random permutation of the units that leaves the block structure exactly as it is, however irregular.

Two blocks may change places only if they have the same shape: the same set of places at every other step.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Codes
from errorstrata.planning.draws import Draws
from errorstrata.planning.nesting import Step, classes_of, combined, ranks_within
from errorstrata.strata.layout import Layout


class Shuffle(NamedTuple):
    """The unit whose treatments each place gets; the steps at which shapes limited the choice; if any was left; and
    a number for each set of units that could take each other's treatments."""

    sources: Codes
    limited: list[Step]
    had_choice: bool
    exchangeable: Codes


def shuffle(layout: Layout, steps: Sequence[Step], draws: Draws, keep: Collection[str] = ()) -> Shuffle:
    """Steps with a factor in `keep` stay in order."""
    units = layout.units
    groupings = [classes_of(layout, step) for step in steps]
    kept = [any(name in keep for name in step.factors) for step in steps]
    # Places go by size, so that two blocks match even if their unequal parts are in another order.
    places = [
        ranks_within(holders) if stays else ranks_within(holders, np.bincount(classes))
        for (classes, holders), stays in zip(groupings, kept, strict=True)
    ]
    before = [place[classes] for place, (classes, _) in zip(places, groupings, strict=True)]
    after, limited, kinds = list(before), [], []
    had_choice = bool(combined(before, units).max() + 1 < units)
    for at, (step, (classes, holders)) in enumerate(zip(steps, groupings, strict=True)):
        if not kept[at]:
            shapes = shapes_of(classes, combined(before[:at] + before[at + 1 :], units))
            kinds.append(shapes[classes])
            alike = combined([holders, shapes], len(holders))
            after[at] = places[at][draws.within(alike)][classes]
            had_choice |= bool(alike.max() + 1 < len(alike))
            if alike.max() > holders.max():
                limited.append(step)
    sources = np.empty(units, np.intp)
    sources[np.argsort(combined(before, units), kind="stable")] = np.lexsort(
        (draws.keys(units), combined(after, units))
    )
    return Shuffle(sources, limited, had_choice, combined(kinds, units))


def shapes_of(classes: Codes, contents: Codes) -> Codes:
    """A number for each class, which two classes share if they hold the same contents equally often."""
    ordered = contents[np.lexsort((contents, classes))]
    seen: dict[bytes, int] = {}
    parts = np.split(ordered, np.cumsum(np.bincount(classes))[:-1])
    return np.array([seen.setdefault(part.tobytes(), len(seen)) for part in parts], np.intp)


def exchangeable_classes(layout: Layout, steps: Sequence[Step], keep: Collection[str] = ()) -> list[Codes]:
    """Each is (classes, their units), where any two rows can change places, unit for unit, in a randomization."""
    units, found = layout.units, []
    groupings = [classes_of(layout, step) for step in steps]
    places = [ranks_within(holders, np.bincount(classes))[classes] for classes, holders in groupings]
    # Last come the units that no block factor tells apart.
    cells = combined(places, units)
    levels = [
        (classes, holders, combined(places[:at] + places[at + 1 :], units))
        for at, (classes, holders) in enumerate(groupings)
        if set(steps[at].factors).isdisjoint(keep)
    ]
    for classes, holders, others in [*levels, (np.arange(units), cells, 0 * cells)]:
        members = np.split(np.lexsort((others, classes)), np.cumsum(np.bincount(classes))[:-1])
        alike = combined([holders, shapes_of(classes, others)], len(holders))
        sets = np.split(np.argsort(alike, kind="stable"), np.cumsum(np.bincount(alike))[:-1])
        found += [np.array([members[at] for at in own]) for own in sets if len(own) > 1]
    return found
