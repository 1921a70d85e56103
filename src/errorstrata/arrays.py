"""Array types, and the few operations that several packages share."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Codes: TypeAlias = NDArray[np.intp]
Stored: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]
# A numpy array or a scipy sparse array. scipy.sparse is slow to import, so it is not named here.
Matrix: TypeAlias = Any


# Rows at a time in a long pass. Temporaries of this size stay in the cache and need no fresh memory.
CHUNK = 32_768
# The most pairs of entries to hold at a time.
_CHUNK_PAIRS = 2_000_000


def chunks(length: int) -> Iterator[slice]:
    return (slice(start, min(start + CHUNK, length)) for start in range(0, length, CHUNK))


class Coded:
    """A class number for each unit.

    In a large trial, getting fresh memory costs more than the arithmetic, so the numbers are `stored` in few
    bytes. Never compute on those, since they overflow in silence: `at` and `codes` give them at full width.
    """

    stored: Stored

    def at(self, units: Any) -> Codes:
        return np.asarray(self.stored[units], np.intp)

    @cached_property
    def codes(self) -> Codes:
        return np.asarray(self.stored, np.intp)


def storage(units: int, size: int) -> Stored:
    """Room for codes from 0 to `size` - 1."""
    return np.empty(units, np.intp if units <= CHUNK else np.min_scalar_type(-size))


def recoded(codes: Stored, new: Codes, size: int) -> Stored:
    """new[codes], which are below `size`."""
    stored = storage(len(codes), size)
    for rows in chunks(len(codes)):
        stored[rows] = new.take(codes[rows])
    return stored


def without_unused(codes: Stored, size: int) -> tuple[Stored, Codes]:
    """Codes with no gaps, and the old code for which each stands."""
    used = np.zeros(size, bool)
    for rows in chunks(len(codes)):
        used[codes[rows].astype(np.intp, copy=False)] = True
        if size < CHUNK and used.all():
            break
    kept = np.flatnonzero(used)
    return (codes if len(kept) == size else recoded(codes, np.cumsum(used) - 1, len(kept))), kept


def sparse(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Matrix:
    """A sparse array; entries at the same place are added."""
    from scipy.sparse import csr_array

    return csr_array((np.broadcast_to(values, np.shape(rows)).astype(float), (rows, columns)), shape=shape)


def indicator(codes: Codes, size: int, values: Any = 1.0) -> Matrix:
    """A sparse array with one entry in each row, in the column that `codes` gives."""
    from scipy.sparse import csr_array

    entries = np.broadcast_to(values, codes.shape).astype(float)
    return csr_array((entries, codes, np.arange(len(codes) + 1)), shape=(len(codes), size))


def dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


def ratio(top: Any, bottom: Any) -> Floats:
    """top / bottom where bottom is positive, and NaN elsewhere."""
    return np.asarray(top / np.where(np.greater(bottom, 0), bottom, np.nan))


def components(first: Codes, second: Codes, sizes: tuple[int, int]) -> tuple[Codes, Codes]:
    """The connected set of each class of two groupings, where a unit links its two classes."""
    from scipy.sparse.csgraph import connected_components

    links = sparse(1.0, first, second + sizes[0], (sum(sizes), sum(sizes)))
    labels = connected_components(links, directed=False)[1].astype(np.intp)
    return labels[: sizes[0]], labels[sizes[0] :]


def quadratic_forms_of(rows: Matrix, entries: Callable[[Codes, Codes], Floats]) -> Floats:
    """The diagonal of rows @ M @ rows.T, from only those `entries` of M that it needs."""
    rows, found = rows.tocsr(), []
    step = max(1, _CHUNK_PAIRS // max(int(np.diff(rows.indptr).max(initial=0)), 1) ** 2)
    for start in range(0, rows.shape[0], step):
        chunk = rows[start : start + step]
        owners = np.repeat(np.arange(chunk.shape[0]), np.diff(chunk.indptr))
        in_row = indicator(owners, chunk.shape[0])
        first, second = (in_row @ in_row.T).nonzero()
        columns = chunk.indices.astype(np.intp)
        products = chunk.data[first] * chunk.data[second] * entries(columns[first], columns[second])
        found.append(np.bincount(owners[first], products, chunk.shape[0]))
    return np.concatenate(found)
