"""A partition of the units into classes. Its projector replaces each value by its class's mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
import pandas as pd

from errorstrata.arrays import CHUNK, Codes, Floats, Matrix, chunks, indicator, sparse

# With more columns than this, one sparse product beats a bincount for each.
_NARROW = 6


@dataclass(frozen=True, eq=False)
class Partition:
    """`codes` numbers the classes from 0 to `size` - 1, and no class is empty."""

    codes: Codes
    size: int

    @cached_property
    def counts(self) -> Codes:
        return np.bincount(self.codes, minlength=self.size)

    @cached_property
    def members(self) -> Codes:
        """One unit from each class."""
        members = np.full(self.size, -1, np.intp)
        for rows in chunks(len(self.codes)):
            members[self.codes[rows]] = np.arange(rows.start, rows.stop)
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
            totals[:, column] = np.bincount(self.codes, values[:, column], self.size)
        return totals

    def means(self, values: Floats) -> Floats:
        return self.totals(values) / self.counts[:, None]

    def subtract(self, values: Floats, means: Floats) -> None:
        """Take each class's row of `means` from its units' rows of `values`, in place."""
        if values.shape[1] > _NARROW:
            step = 1 + CHUNK // values.shape[1]
            for start in range(0, len(values), step):
                values[start : start + step] -= means.take(self.codes[start : start + step], axis=0)
            return
        for column in range(values.shape[1]):
            own = np.ascontiguousarray(means[:, column])
            for rows in chunks(len(values)):
                values[rows, column] -= own.take(self.codes[rows])

    def holds_constant(self, codes: Codes) -> bool:
        """Whether `codes` is the same throughout each class."""
        seen = np.empty(self.size, codes.dtype)
        # Most candidates fail within the first few thousand units.
        seen[self.codes[:4096]] = codes[:4096]
        if (seen[self.codes[:4096]] != codes[:4096]).any():
            return False
        seen = codes[self.members]
        return all((seen[self.codes[rows]] == codes[rows]).all() for rows in chunks(len(codes)))


def cross(parts: Sequence[Partition], units: int, size: int | None = None) -> Partition:
    """The combinations that occur, in lexicographic order. Give their number, `size`, if it is known."""
    if not parts:
        return Partition(np.zeros(units, np.intp), 1)
    if len(parts) == 1:
        return parts[0]
    span = prod(part.size for part in parts)
    if span >= 2**62:
        return cross([cross(parts[:2], units), *parts[2:]], units)
    codes = np.empty(units, np.intp)
    for rows in chunks(units):
        _combine(parts, rows, codes[rows])
    return Partition(codes, span) if size == span else Partition(*_renumber(codes, span))


def count_combinations(parts: Sequence[Partition], units: int) -> int:
    """The size of `cross`, without its codes, for parts that allow not many more combinations than units."""
    used, codes = np.zeros(prod(part.size for part in parts), bool), np.empty(min(units, CHUNK), np.intp)
    for rows in chunks(units):
        used[_combine(parts, rows, codes[: rows.stop - rows.start])] = True
    return int(np.count_nonzero(used))


def _combine(parts: Sequence[Partition], rows: slice, codes: Codes) -> Codes:
    codes[:] = parts[0].codes[rows]
    for part in parts[1:]:
        codes *= part.size
        codes += part.codes[rows]
    return codes


def _renumber(codes: Codes, span: int) -> tuple[Codes, int]:
    if span > 4 * len(codes) + 4096:
        codes, found = pd.factorize(codes, sort=True)
        return codes, len(found)
    used = np.zeros(span, bool)
    used[codes] = True
    size = int(np.count_nonzero(used))
    return (codes if size == span else (np.cumsum(used) - 1)[codes]), size
