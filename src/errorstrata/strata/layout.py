"""The units and their factors.

A set of factors is a bit mask, and stands for the partition into their combinations. Its closure
adds every factor that is constant on those classes. Two masks are the same partition exactly when
their closures are equal, and one is coarser than another when its closure is a subset, so most
questions about partitions become questions about bits.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes
from errorstrata.data.factor import Factor
from errorstrata.errors import DataError
from errorstrata.formula.variables import Variables
from errorstrata.strata.partition import Partition, count_combinations, cross

MEAN = 0
UNITS = 1


def bits_of(mask: int) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest
        mask ^= lowest


class Layout:
    """The units, and the partition that any set of their factors makes. Answers are cached, and never change.

    Each set of factors in `likely_grids` is checked for complete and even crossing. Questions about a subset of
    such a grid are then answered from counts of levels, with no pass over the data. `variables` are the
    numeric treatments, which make no partitions.
    """

    def __init__(
        self,
        factors: Mapping[str, Factor],
        units: int,
        likely_grids: Sequence[Sequence[str]] = (),
        variables: Variables | None = None,
    ) -> None:
        if units < 2:
            raise DataError("An analysis needs at least two rows with data.")
        self.factors, self.units, self.likely_grids = dict(factors), units, likely_grids
        self.variables = variables or Variables()
        self.bits = {name: 2 << place for place, name in enumerate(factors)}
        self._columns = {self.bits[name]: Partition(f.stored, len(f.levels)) for name, f in factors.items()}
        self._constant = sum(bit for bit, column in self._columns.items() if column.size == 1)
        self._sizes = {MEAN: 1, UNITS: units}
        self._masks: dict[tuple[str, ...], int] = {}
        self._closures: dict[int, int] = {}
        self._holds: dict[tuple[int, int], bool] = {}
        self._recent: dict[int, Partition] = {}
        self._grids: tuple[int, ...] = ()
        for mask in map(self.mask, likely_grids):
            if not self.in_grid(mask) and self._is_evenly_crossed(mask):
                self._grids += (mask,)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_recent": {}}

    def take(self, rows: Codes) -> "Layout":
        factors = {name: factor.take(rows) for name, factor in self.factors.items()}
        return Layout(factors, len(rows), self.likely_grids, self.variables.take(rows))

    def with_factors(self, more: Mapping[str, Factor]) -> "Layout":
        return Layout({**self.factors, **more}, self.units, self.likely_grids, self.variables) if more else self

    def as_factors(self, variables: Iterable[str]) -> "Layout":
        """With these numeric variables as factors too, unless they already are."""
        found = {}
        for name in (name for name in variables if name not in self.factors):
            codes, levels = pd.factorize(self.variables.values[name], sort=True)
            are_whole = (levels == np.rint(levels)).all() and np.abs(levels).max() < 2**53
            found[name] = Factor(name, codes, levels.astype(np.int64) if are_whole else levels)
        return self.with_factors(found)

    def mask(self, names: Iterable[str]) -> int:
        names = tuple(names)
        if names not in self._masks:
            self._masks[names] = sum({self.bits[name] for name in names})
        return self._masks[names]

    def names(self, mask: int) -> tuple[str, ...]:
        return tuple(name for name, bit in self.bits.items() if mask & bit)

    def describe(self, unit: int, names: Iterable[str]) -> str:
        return ", ".join(f"{name} {self.factors[name].label(unit)}" for name in names)

    def add_pseudo_factor(self, partition: Partition) -> int:
        """Give a bit to a grouping that no set of factors describes."""
        bit = 2 << len(self._columns)
        self._columns[bit] = partition
        self._closures.clear()
        return bit

    def partition(self, mask: int) -> Partition:
        found = self._recent.pop(mask, None)
        if found is None:
            if mask & UNITS:
                found = Partition(np.arange(self.units), self.units)
            else:
                found = cross([self._columns[bit] for bit in bits_of(mask)], self.units, self._known(mask))
            self._sizes[mask] = found.size
        # Keep the most recently used: all of them for a small trial, a few for a large one.
        if len(self._recent) >= max(3, 400_000 // self.units):
            self._recent.pop(next(iter(self._recent)), None)
        self._recent[mask] = found
        return found

    def margin_of(self, mask: int, finer: int, members: Codes) -> Partition:
        """The partition of the classes of `finer`, whose `members` are given."""
        other = finer ^ mask
        if mask & finer == mask and other.bit_count() == 1 and self.in_grid(finer):
            # The classes are the cells of an array, and one of its axes is left out.
            before, after = self.size(finer & (other - 1)), self.size(finer & -(other << 1))
            codes = np.arange(before * after).reshape(before, after).repeat(self._columns[other].size, axis=0)
            return Partition(codes.ravel(), before * after)
        return self.partition_of(mask, members)

    def partition_of(self, mask: int, members: Codes) -> Partition:
        """The partition of some units among which every class of `mask` occurs."""
        columns = [self._columns[bit] for bit in bits_of(mask)]
        parts = [Partition(column.at(members), column.size) for column in columns]
        return cross(parts, len(members), self.size(mask))

    def table(self, names: Iterable[str]) -> Partition:
        """The partition with its classes sorted by the factors in the order given."""
        return cross([self._columns[self.bits[name]] for name in names], self.units)

    def size(self, mask: int) -> int:
        if mask in self._sizes:
            return self._sizes[mask]
        if not self._known(mask) and self.units <= self.span(mask) <= 2 * self.units:
            # About a class for each unit: such codes are seldom needed.
            self._sizes[mask] = count_combinations([self._columns[bit] for bit in bits_of(mask)], self.units)
        return self._known(mask) or self.partition(mask).size

    def _known(self, mask: int) -> int | None:
        if mask not in self._sizes and self.in_grid(mask):
            self._sizes[mask] = self.span(mask)
        return self.units if mask & UNITS else self._sizes.get(mask)

    def span(self, mask: int) -> int:
        """The number of combinations that the factors' levels allow."""
        return prod([column.size for bit, column in self._columns.items() if mask & bit])

    def _is_evenly_crossed(self, mask: int) -> bool:
        span = self.span(mask)
        if self.units % span or self.size(mask) != span:
            return False
        return span == self.units or self.partition(mask).is_uniform

    def in_grid(self, mask: int) -> bool:
        """Whether these factors are part of a grid: a set in which every combination occurs equally often."""
        # The first grid is all that a regular trial needs, and this is asked very often.
        grids = self._grids
        return bool(grids) and (mask & grids[0] == mask or any(mask & grid == mask for grid in grids))

    def is_uniform(self, mask: int) -> bool:
        return self.size(mask) == self.units or self.in_grid(mask) or self.partition(mask).is_uniform

    def closure(self, mask: int) -> int:
        if mask not in self._closures:
            everything = (2 << len(self._columns)) - 1
            if self.size(mask) == self.units:
                closed = everything
            else:
                closed = mask | self._constant
                if not self.in_grid(everything - UNITS):
                    closed |= sum(b for b in bits_of(everything - UNITS - closed) if self._fixes(mask, b))
            self._closures[mask] = closed
        return self._closures[mask]

    def _fixes(self, mask: int, bit: int) -> bool:
        column = self._columns[bit]
        if self.in_grid(mask | bit) or column.size > self.size(mask):
            return False
        if (mask, bit) not in self._holds:
            self._holds[mask, bit] = self.partition(mask).holds_constant(column.stored)
        return self._holds[mask, bit]

    def nests(self, coarse: int, fine: int) -> bool:
        """Whether each class of `fine` lies within one class of `coarse`."""
        return coarse & fine == coarse or coarse & self.closure(fine) == coarse

    def are_alike(self, first: int, second: int) -> bool:
        """Whether two sets of factors group the units in the same way."""
        return self.closure(first) == self.closure(second)
