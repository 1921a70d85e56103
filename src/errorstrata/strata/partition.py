"""A partition of the units into classes. Its projector replaces each value by its class's mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.arrays import (
    CHUNK,
    Coded,
    Codes,
    Floats,
    Matrix,
    Stored,
    chunks,
    indicator,
    sparse,
    storage,
    without_unused,
)

# With more columns than this, one sparse product beats a bincount for each.
_NARROW = 6


@dataclass(frozen=True, eq=False)
class Partition(Coded):
    """`codes` numbers the classes from 0 to `size` - 1, and no class is empty."""

    stored: Stored
    size: int

    @cached_property
    def counts(self) -> Codes:
        return np.asarray(self._tally(None))

    @cached_property
    def members(self) -> Codes:
        """One unit from each class."""
        if len(self.stored) <= CHUNK:
            members = np.empty(self.size, np.intp)
            members[self.stored] = np.arange(len(self.stored))
            return members
        members = np.full(self.size, -1, np.intp)
        for rows in chunks(len(self.stored)):
            members[self.at(rows)] = np.arange(rows.start, rows.stop)
            if self.size < CHUNK and members.min() >= 0:
                break
        return members

    @property
    def is_uniform(self) -> bool:
        return bool(self.counts.min() == self.counts.max())

    def indicator(self) -> Matrix:
        return indicator(self.codes, self.size)

    def incidence(self, other: "Partition") -> Matrix:
        """How many units each of its classes shares with each of the other's."""
        return sparse(1.0, self.codes, other.codes, (self.size, other.size))

    def totals(self, values: Floats) -> Floats:
        if values.shape[1] > _NARROW:
            return np.asarray(self.indicator().T @ values)
        totals = np.empty((self.size, values.shape[1]), order="F")
        for column in range(values.shape[1]):
            totals[:, column] = self._tally(values[:, column])
        return totals

    def _tally(self, column: Floats | None) -> Any:
        """Each class's total of a column, or its count."""
        if self.stored.dtype == np.intp:
            return np.bincount(self.stored, column, self.size)
        totals = np.zeros(self.size, np.intp if column is None else float)
        for rows in chunks(len(self.stored)):
            if self.size < CHUNK // 8:
                totals += np.bincount(self.at(rows), None if column is None else column[rows], self.size)
            else:
                np.add.at(totals, self.at(rows), 1 if column is None else column[rows])
        return totals

    def means(self, values: Floats) -> Floats:
        return self.totals(values) / self.counts[:, None]

    def subtract(self, values: Floats, means: Floats) -> None:
        """Take each class's row of `means` from its units' rows of `values`, in place."""
        if values.size <= CHUNK:
            # Both sides run the same way through memory, which is several times as quick.
            if values.flags.f_contiguous:
                values -= means.T.take(self.codes, axis=1).T
            else:
                values -= means.take(self.codes, axis=0)
            return
        if values.shape[1] > _NARROW:
            step = 1 + CHUNK // values.shape[1]
            for start in range(0, len(values), step):
                values[start : start + step] -= means.take(self.codes[start : start + step], axis=0)
            return
        for column in range(values.shape[1]):
            of_column = np.ascontiguousarray(means[:, column])
            for rows in chunks(len(values)):
                values[rows, column] -= of_column.take(self.at(rows))

    def holds_constant(self, codes: Stored | Floats) -> bool:
        """Whether `codes` is the same throughout each class."""
        seen = np.empty(self.size, codes.dtype)
        # Most candidates fail within the first few thousand units.
        first = self.at(slice(4096))
        seen[first] = codes[:4096]
        if (seen[first] != codes[:4096]).any():
            return False
        seen = codes[self.members]
        return all((seen[self.at(rows)] == codes[rows]).all() for rows in chunks(len(codes)))


def cross(parts: Sequence[Partition], units: int, size: int | None = None) -> Partition:
    """The combinations that occur, in lexicographic order. Give their number, `size`, if it is known."""
    if not parts:
        return Partition(np.zeros(units, np.intp), 1)
    if len(parts) == 1:
        return parts[0]
    span = prod(part.size for part in parts)
    if span >= 2**62:
        return cross([cross(parts[:2], units), *parts[2:]], units)
    if units <= CHUNK:
        combined = Partition(_combine(parts, slice(None)), span)
    else:
        combined = Partition(storage(units, span), span)
        for rows in chunks(units):
            combined.stored[rows] = _combine(parts, rows)
    return combined if size == span else _renumbered(combined)


def count_combinations(parts: Sequence[Partition], units: int) -> int:
    """The size of `cross`, without its codes, for parts that allow not many more combinations than units."""
    used = np.zeros(prod(part.size for part in parts), bool)
    for rows in chunks(units):
        used[_combine(parts, rows)] = True
    return int(np.count_nonzero(used))


def _combine(parts: Sequence[Partition], rows: slice) -> Codes:
    codes = parts[0].stored[rows].astype(np.intp)
    for part in parts[1:]:
        codes *= part.size
        codes += part.stored[rows]
    return codes


def _renumbered(combined: Partition) -> Partition:
    """Without the classes that are empty."""
    units = len(combined.stored)
    if combined.size > 4 * units + 4096:
        codes, found = pd.factorize(combined.stored, sort=True)
        return Partition(codes, len(found))
    stored, used = without_unused(combined.stored, combined.size)
    return Partition(stored, len(used))
