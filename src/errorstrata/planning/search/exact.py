"""Linear algebra that gives the same bits on every machine.

A search compares millions of nearly equal numbers, and one different last bit would send it another way. BLAS and
LAPACK add in an order that depends on the processor and the number of threads. Single operations, though, are
rounded alike everywhere (IEEE 754), and a sum that needs no rounding is the same in any order. So a matrix goes to
BLAS only after it is `shortened` to so few bits that its products are exact, and other sums are taken in sequence.
"""

import math
from collections.abc import Sequence

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats

_MANTISSA = 52


def shortened(values: Floats, terms: int) -> Floats:
    """The values on a grid so coarse that a sum of `terms` products of two such values is exact."""
    bits = (_MANTISSA - terms.bit_length()) // 2
    largest = max(values.max(initial=0.0), -values.min(initial=0.0))
    # Adding a number this large pushes the unwanted bits off the end.
    large = math.ldexp(1.5, math.frexp(largest)[1] + _MANTISSA - bits)
    result = values + large
    result -= large
    return result


def product(left: Floats, right: Floats) -> Floats:
    """left @ right, to about twelve digits."""
    terms = len(right)
    left_high, right_high = shortened(left, terms), shortened(right, terms)
    left_low, right_low = shortened(left - left_high, terms), shortened(right - right_high, terms)
    return np.asarray(left_high @ right_high + (left_high @ right_low + left_low @ right_high))


def column_sums(values: Floats) -> Floats:
    return np.asarray(np.add.accumulate(values, axis=0)[-1])


def inverse_factor(matrix: Floats) -> tuple[Floats, Codes]:
    """Rows F with F matrix F' = I, and the column from which each comes. Dependent columns give none.

    This is Gram and Schmidt's method on a matrix of inner products, so a row involves no later column.
    """
    size = len(matrix)
    rest, rows, kept = matrix.copy(), np.eye(size), []
    for at in range(size):
        pivot = rest[at, at]
        if pivot <= tolerances.NEGLIGIBLE * matrix[at, at]:
            continue
        shares = rest[at + 1 :, at, None] / pivot
        rest[at + 1 :, at + 1 :] -= shares * rest[at, at + 1 :]
        rows[at + 1 :, : at + 1] -= shares * rows[at, : at + 1]
        kept.append(at)
    places = np.array(kept, np.intp)
    return rows[places] / np.sqrt(rest.diagonal()[places, None]), places


def inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix."""
    factor = inverse_factor(matrix)[0]
    return product(factor.T, factor)


def orthonormal(groupings: Sequence[Codes]) -> tuple[Floats, Codes]:
    """Orthonormal contrasts among the units that span the groupings' classes, and the grouping that each is from.

    A unit with the code -1 is in none of a grouping's classes.
    """
    groupings = [np.zeros(len(groupings[0]), np.intp), *groupings]
    sizes = [int(codes.max()) + 1 for codes in groupings]
    width = sum(sizes)
    # Units that are in no class go to a spare column at the end.
    starts = np.cumsum(sizes) - sizes
    columns = np.where(np.array(groupings) < 0, width, np.array(groupings) + starts[:, None])
    shared = np.zeros((width + 1, width + 1))
    for first in columns:
        inside = first < width
        np.add.at(shared, (first[inside], columns[:, inside]), 1.0)
    factor, kept = inverse_factor(shared[:width, :width])
    by_class = factor[1:].T.copy()
    contrasts = by_class[columns[0]]
    for column in columns[1:]:
        inside = column < width
        contrasts[inside] += by_class[column[inside]]
    return contrasts, np.repeat(np.arange(len(sizes)), sizes)[kept[1:]] - 1
