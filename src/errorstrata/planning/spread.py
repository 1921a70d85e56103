"""Moves an entry's plots, and the checks, apart on the field.

It uses only the exchanges that a randomization could make: of two plots in a block, or of two like blocks, rows or
columns. So the efficiency stays as it is. Plots that should lie apart repel each other by the inverse cube of their
distance, in whole numbers so that every machine agrees.
"""

from collections.abc import Sequence

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Codes, Flags
from errorstrata.errors import DesignError
from errorstrata.planning.draws import Draws
from errorstrata.planning.search.stage import units_by_class
from errorstrata.progress import progress

_NEIGHBOURS = 2.0**40
_STEPS_A_UNIT, _MOST_STEPS = 60, 150_000


def spread_out(entries: Codes, is_check: Flags, places: Codes, exchangeable: Sequence[Codes], draws: Draws) -> Codes:
    """The unit whose treatments each plot should get.

    `places` is (units, 2). Each of `exchangeable` is (classes, their units): any two of its rows may change places.
    """
    sets = [units for units in (*units_by_class(entries), np.flatnonzero(is_check)) if len(units) > 1]
    if sum(len(units) ** 2 for units in sets) > limits.SEARCHED_VALUES:
        raise DesignError("The treatments have too many plots each to be spread. Use blocks, and leave out spread.")
    sources, units = np.arange(len(entries)), len(entries)
    if not sets or not exchangeable:
        return sources
    pairs = np.hstack(
        [
            np.array([own[first], own[second]])
            for own in sets
            for first, second in [np.nonzero(~np.eye(len(own), dtype=bool))]
        ]
    )
    pairs = pairs[:, np.argsort(pairs[0], kind="stable")]
    partners = np.split(pairs[1], np.cumsum(np.bincount(pairs[0], minlength=units))[:-1])
    counts, lying = np.array(list(map(len, partners))), places.astype(float)

    def repulsion(moved: Codes) -> int:
        """A pair of which both have moved counts once."""
        others = np.concatenate([partners[unit] for unit in moved])
        squares = ((np.repeat(lying[moved], counts[moved], axis=0) - lying[others]) ** 2).sum(axis=1)
        is_moved[moved] = True
        total = int(((_NEIGHBOURS / (squares * np.sqrt(squares))).astype(np.int64) * (2 - is_moved[others])).sum())
        is_moved[moved] = False
        return total

    is_moved, steps = np.zeros(units, bool), min(_STEPS_A_UNIT * units, _MOST_STEPS)
    choices = [(classes, at) for classes in exchangeable for at in range(len(classes))]
    with progress("Spreading the plots", "steps", steps) as advance:
        for _ in range(steps):
            classes, at = choices[draws.below(len(choices))]
            one, other = classes[at], classes[(at + 1 + draws.below(len(classes) - 1)) % len(classes)]
            here, there = np.concatenate([one, other]), np.concatenate([other, one])
            moved = sources[here]
            before, lying[moved] = repulsion(moved), places[there]
            if repulsion(moved) <= before:
                sources[there] = moved
            else:
                lying[moved] = places[here]
            advance(1)
    return sources
