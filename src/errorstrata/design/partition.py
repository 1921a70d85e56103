"""A partition of the units into classes. Its projector replaces each value by its class's mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes, Floats, Matrix, indicator, sparse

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
        members = np.empty(self.size, np.intp)
        members[self.codes] = np.arange(len(self.codes))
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
            values -= means[self.codes]
        else:
            for column in range(values.shape[1]):
                values[:, column] -= means[:, column].take(self.codes)

    def holds_constant(self, codes: Codes) -> bool:
        """Whether `codes` is the same throughout each class."""
        seen = np.empty(self.size, codes.dtype)
        # Most candidates fail within the first few thousand units.
        for part in (slice(4096), slice(None))[len(codes) <= 4096 :]:
            seen[self.codes[part]] = codes[part]
            if (seen[self.codes[part]] != codes[part]).any():
                return False
        return True


def cross(parts: Sequence[Partition], units: int, size: int | None = None) -> Partition:
    """The combinations that occur, in lexicographic order. Give their number, `size`, if it is known."""
    if not parts:
        return Partition(np.zeros(units, np.intp), 1)
    if len(parts) == 1:
        return parts[0]
    codes, span = parts[0].codes, parts[0].size
    for part in parts[1:]:
        if span * part.size >= 2**62:
            codes, span = _renumber(codes, span)
        if codes is parts[0].codes:
            codes = codes * part.size
        else:
            codes *= part.size
        codes += part.codes
        span *= part.size
    if size == prod(part.size for part in parts):
        return Partition(codes, span)
    return Partition(*_renumber(codes, span))


def _renumber(codes: Codes, span: int) -> tuple[Codes, int]:
    if span > 4 * len(codes) + 4096:
        codes, found = pd.factorize(codes, sort=True)
        return codes, len(found)
    used = np.zeros(span, bool)
    used[codes] = True
    size = int(np.count_nonzero(used))
    return (codes if size == span else (np.cumsum(used) - 1)[codes]), size
