"""The permutations of a stratum's units that its block structure allows.

Units that are nested in one grouping are permuted within it. Units that are crossings, such as the plots of a
strip-plot design, move only as whole rows and whole columns (Bailey 2008).
"""

from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from errorstrata.arrays import Codes
from errorstrata.errors import DesignError
from errorstrata.strata.strata import Strata


class _Movable(NamedTuple):
    """Classes that are permuted within `parents`. `classes` has the class of each of the stratum's units.

    Classes of one parent that have the same `labels` give the same allocation when they change places.
    """

    classes: Codes
    parents: Codes
    labels: Codes

    @property
    def families(self) -> list[Codes]:
        order = np.argsort(self.parents, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.parents[order])) + 1)


class Exchanges:
    """`labels` tells the stratum's units apart as far as the analysis does. Those `lost` stay where they are."""

    def __init__(self, strata: Strata, stratum: int, labels: Codes, lost: Codes) -> None:
        lattice, self.name = strata.lattice, strata.names[stratum]
        units = strata.partition(stratum)
        if not units.is_uniform:
            raise self._refusal("they differ in size")
        strictly = lattice.nests & ~np.eye(len(lattice.masks), dtype=bool)

        def nearest(members: Codes) -> Codes:
            return np.asarray(members[~strictly[np.ix_(members, members)].any(axis=1)])

        parents = {m: nearest(np.flatnonzero(strictly[:, m])) for m in np.flatnonzero(lattice.nests[:, stratum + 1])}
        moved = nearest(np.array([member for member, above in parents.items() if len(above) == 1], np.intp))
        if len(moved) > 1 and len(lost):
            raise self._refusal("they are crossings of rows and columns, and some are missing")
        self._movables = []
        for member in moved:
            classes = lattice.partition(member)
            above = lattice.partition(parents[member][0]).at(classes.members)
            above[classes.at(lost)] = -1 - np.arange(len(lost))
            distinct = labels if member == stratum + 1 else np.arange(classes.size)
            self._movables.append(_Movable(classes.at(units.members), above, distinct))
        self._shape = [len(movable.parents) for movable in self._movables]
        keys = np.ravel_multi_index([movable.classes for movable in self._movables], self._shape)
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def _refusal(self, reason: str) -> DesignError:
        return DesignError(f"The units of {self.name} cannot be exchanged, because {reason}. Use the F tests of reml.")

    def count(self, most: int) -> int | None:
        """The number of allocations; None if there are more than `most`."""
        logarithm = 0.0
        for movable in self._movables:
            sizes = np.unique(movable.parents, return_counts=True)[1]
            repeats = np.unique(movable.parents * (movable.labels.max() + 1) + movable.labels, return_counts=True)[1]
            logarithm += special.gammaln(sizes + 1).sum() - special.gammaln(repeats + 1).sum()
        return round(np.exp(logarithm)) if logarithm < np.log(most + 0.5) else None

    def drawn(self, random: np.random.Generator, count: int) -> Codes:
        """A row for each random permutation: the unit whose value comes to each place."""
        # One draw for all, so that the permutations do not depend on how many are asked for at a time.
        draws = np.split(random.random((count, sum(self._shape))), np.cumsum(self._shape)[:-1], axis=1)
        moves = []
        for movable, keys in zip(self._movables, draws, strict=True):
            moves.append(np.empty(keys.shape, np.intp))
            moves[-1][:, np.argsort(movable.parents, kind="stable")] = np.argsort(movable.parents + keys / 2, axis=1)
        return self._of_units(moves)

    def listed(self, numbers: Codes) -> Codes:
        """The allocations with these numbers, in the form of `drawn`."""
        moves = []
        for arrangements, size in zip(self._arrangements, self._shape, strict=True):
            moves.append(np.tile(np.arange(size), (len(numbers), 1)))
            for family, options in arrangements:
                numbers, chosen = np.divmod(numbers, len(options))
                moves[-1][:, family] = family[options[chosen]]
        return self._of_units(moves)

    @cached_property
    def _arrangements(self) -> list[list[tuple[Codes, Codes]]]:
        return [[(f, _distinct_orders(m.labels[f])) for f in m.families if len(f) > 1] for m in self._movables]

    def _of_units(self, moves: list[Codes]) -> Codes:
        if len(moves) == 1 and len(self._keys) == self._shape[0]:
            return np.asarray(self._order[moves[0][:, self._movables[0].classes]])
        keys = np.ravel_multi_index(
            [move[:, m.classes] for move, m in zip(moves, self._movables, strict=True)], self._shape
        )
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        if (self._keys[places] != keys).any():
            raise self._refusal("more block terms cross there than can be permuted freely")
        return np.asarray(self._order[places])


def _distinct_orders(labels: Codes) -> Codes:
    """A row for each way of sharing the members among the labels."""
    orders: list[tuple[int, ...]] = [()]
    for count in np.unique(labels, return_counts=True)[1]:
        orders = [
            taken + more
            for taken in orders
            for more in combinations([member for member in range(len(labels)) if member not in taken], count)
        ]
    return np.array(orders, np.intp)[:, np.argsort(np.argsort(labels, kind="stable"))]
