"""Random draws that are the same for a seed on any machine and in any release of numpy."""

from typing import Any

import numpy as np

from errorstrata.arrays import Codes


class Draws:
    """numpy keeps a bit generator's raw stream the same in every release; it promises less for shuffles."""

    def __init__(self, seed: int, stream: int = 0) -> None:
        self._bits = np.random.PCG64(int(seed)).jumped(stream)

    def keys(self, count: int) -> Any:
        """Sorting by these gives a random order."""
        return self._bits.random_raw(count)

    def order(self, count: int) -> Codes:
        return np.argsort(self.keys(count), kind="stable")

    def below(self, limit: int) -> int:
        return int(self._bits.random_raw()) % limit

    def several_below(self, limit: int, count: int) -> Codes:
        return np.asarray(self.keys(count) % np.uint64(limit), np.intp)

    def within(self, groups: Codes) -> Codes:
        """A random permutation that sends each item to a place in its own group."""
        places = np.empty(len(groups), np.intp)
        places[np.lexsort((self.keys(len(groups)), groups))] = np.argsort(groups, kind="stable")
        return places
