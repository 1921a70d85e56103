"""A sparse Cholesky factor in blocks, its solutions, and its inverse on its own pattern (Takahashi's equations).

The upper triangle of a matrix, its factor and its inverse each fill one flat array in the same way. A front's rows
stand together: its own columns, then its boundary's. Fronts of one shape form a batch, which is one array
operation. The dense root comes last.

Write a front's rows as [D B]: D among its own equations, and B with its boundary. With M = -inverse(D) B,

    factoring  adds B'M to the boundary's block, and log |D| to the log determinant;
    solving    goes forward with x[boundary] += M' x[own], and back with x[own] = inverse(D) x[own] + M x[boundary];
    inverting  goes back from the root: with S the inverse on the boundary, the front's rows of the inverse are
               [inverse(D) + M S M',  M S]  (Takahashi, Fagan and Chen 1973).
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Codes, Floats, Matrix
from errorstrata.mixed.solver.ordering import SCATTER_COST, Round, elimination_rounds


class _Batch(NamedTuple):
    """Fronts of `shape` (count, own equations, own and boundary). `updates` locates each boundary's `triangle`."""

    place: slice
    shape: tuple[int, int, int]
    triangle: tuple[Codes, Codes]
    updates: Codes


class _Rows(NamedTuple):
    """A round's equations as compressed sparse rows, with columns counted from its `first` equation."""

    first: int
    place: slice
    columns: Codes
    starts: Codes


class Pattern:
    """Where each entry of a symmetric matrix, or of its factor, is stored. `graph` marks the matrix's entries.

    `equations` lists the equations in their order of elimination, and `ranks` gives each one's place in that list.
    """

    def __init__(self, graph: Matrix, together: Codes | None = None) -> None:
        self.order = graph.shape[0]
        rounds, root = elimination_rounds(graph, together)
        rounds = [_by_shape(step) for step in rounds]
        self.equations = np.concatenate([*(step.pivots.indices for step in rounds), root]).astype(np.intp)
        self.ranks = np.argsort(self.equations)
        self.root_size, self.root_start = len(root), self.order - len(root)
        self.rounds: list[_Rows] = []
        fronts, keys, stored, first = [], [np.empty(0, np.intp)], 0, 0
        for step in rounds:
            sizes, widths = np.diff(step.pivots.indptr), np.diff(step.boundaries.indptr)
            edges = np.flatnonzero(np.diff(sizes, prepend=-1, append=-1) | np.diff(widths, prepend=-1, append=-1))
            start, columns = stored, []
            for low, high in pairwise(edges.tolist()):
                pivots = first + np.arange(*step.pivots.indptr[[low, high]]).reshape(high - low, -1)
                boundary = self.ranks[step.boundaries.indices[slice(*step.boundaries.indptr[[low, high]])]]
                boundary = np.sort(boundary.reshape(high - low, widths[low]), axis=1)
                panel = np.repeat(np.hstack([pivots, boundary])[:, None], sizes[low], axis=1)
                keys.append((pivots[:, :, None] * self.order + panel).ravel())
                columns.append(panel.ravel() - first)
                fronts.append((slice(stored, stored + panel.size), panel.shape, boundary))
                stored += panel.size
            starts = np.append(0, np.cumsum(np.repeat(sizes + widths, sizes)))
            self.rounds.append(_Rows(first, slice(start, stored), np.concatenate(columns), starts))
            first += step.pivots.nnz
        self._keys, self.size = np.concatenate(keys), stored + len(root) ** 2
        self.root = slice(stored, self.size)
        self.batches = []
        for place, shape, boundary in fronts:
            rows, later = np.triu_indices(boundary.shape[1])
            self.batches.append(
                _Batch(place, shape, (rows, later), self._places(boundary[:, rows], boundary[:, later]))
            )
        # About how many multiplications one solution takes, and one factor with its inverse.
        self.solving_cost = 10 * stored + len(root) ** 2
        self.factoring_cost = SCATTER_COST * sum(batch.updates.size for batch in self.batches) + len(root) ** 3 // 2

    def locate(self, rows: Codes, columns: Codes) -> Codes:
        """The places of entries, which must be in the pattern."""
        first, second = self.ranks[rows], self.ranks[columns]
        return self._places(np.minimum(first, second), np.maximum(first, second))

    def look_up(self, entries: Floats, rows: Codes, columns: Codes) -> Floats:
        """Entries of a matrix that is stored in this way. Those outside the pattern are NaN."""
        first, second = np.sort([self.ranks[rows], self.ranks[columns]], axis=0)
        places, early = self._places(first, second), first < self.root_start
        found = entries.take(places, mode="clip")
        is_absent = self._keys.take(places[early], mode="clip") != first[early] * self.order + second[early]
        found[np.flatnonzero(early)[is_absent]] = np.nan
        return np.asarray(found)

    def _places(self, rows: Codes, columns: Codes) -> Codes:
        places = self.root.start + (rows - self.root_start) * self.root_size + (columns - self.root_start)
        early = rows < self.root_start
        places[early] = np.searchsorted(self._keys, rows[early] * self.order + columns[early])
        return np.asarray(places)

    def root_of(self, entries: Floats) -> Floats:
        """A view of the dense block, whose lower triangle is filled, in LAPACK's order."""
        return entries[self.root].reshape(self.root_size, self.root_size).T


def _by_shape(step: Round) -> Round:
    order = np.lexsort((np.diff(step.boundaries.indptr), np.diff(step.pivots.indptr)))
    return Round(step.pivots[order], step.boundaries[order])


class Cholesky:
    """Factors `entries` in place; raises `LinAlgError` unless the matrix is positive definite.

    A front with rows [D B] ends as [inverse(D), -inverse(D) B].
    """

    def __init__(self, pattern: Pattern, entries: Floats) -> None:
        from scipy.linalg import lapack

        self.pattern, self.entries, self.log_determinant = pattern, entries, 0.0
        for batch in pattern.batches:
            panel, size = entries[batch.place].reshape(batch.shape), batch.shape[1]
            rows, columns = batch.triangle
            if size == 1:
                pivots = panel[:, 0, :1].copy()
                if not pivots.min() > 0:
                    raise np.linalg.LinAlgError
                multipliers = panel[:, 0, 1:] / -pivots
                update = multipliers[:, rows] * panel[:, 0, 1:][:, columns]
                panel[:, 0, :1], panel[:, 0, 1:] = 1 / pivots, multipliers
                self.log_determinant += np.log(pivots).sum()
            else:
                root = np.linalg.cholesky(panel[:, :, :size].swapaxes(1, 2))
                inverse = np.linalg.inv(root)
                half = inverse @ panel[:, :, size:]
                update = -(half.swapaxes(1, 2) @ half)[:, rows, columns]
                panel[:] = inverse.swapaxes(1, 2) @ np.concatenate([inverse, -half], axis=2)
                self.log_determinant += 2 * np.log(np.einsum("kii->ki", root)).sum()
            np.add.at(entries, batch.updates.ravel(), update.ravel())
        if pattern.root_size:
            root, failed = lapack.dpotrf(pattern.root_of(entries), lower=1, overwrite_a=1, clean=0)
            if failed:
                raise np.linalg.LinAlgError
            self.log_determinant += 2 * np.log(root.diagonal()).sum()

    @cached_property
    def _rounds(self) -> list[tuple[slice, Matrix]]:
        from scipy.sparse import csr_array

        found = []
        for first, place, columns, starts in self.pattern.rounds:
            shape = len(starts) - 1, self.pattern.order - first
            found.append(
                (slice(first, first + shape[0]), csr_array((self.entries[place], columns, starts), shape=shape))
            )
        return found

    def solve(self, columns: Floats) -> Floats:
        """The inverse of the matrix times `columns`, which is (equations, any number)."""
        from scipy.linalg import lapack

        pattern = self.pattern
        values = np.ascontiguousarray(columns[pattern.equations])
        for rows, matrix in self._rounds:
            values[rows.stop :] += (matrix.T @ values[rows])[matrix.shape[0] :]
        if pattern.root_size and values.size:
            values[pattern.root_start :] = lapack.dpotrs(
                pattern.root_of(self.entries), values[pattern.root_start :], lower=1
            )[0]
        for rows, matrix in reversed(self._rounds):
            values[rows] = matrix @ values[rows.start :]
        return np.asarray(values[pattern.ranks])

    def inverse(self) -> Floats:
        """The entries of the inverse that lie in the pattern."""
        from scipy.linalg import lapack

        found = self.entries.copy()
        if self.pattern.root_size:
            lapack.dpotri(self.pattern.root_of(found), lower=1, overwrite_c=1)
        for batch in reversed(self.pattern.batches):
            panel, (_, size, width) = found[batch.place].reshape(batch.shape), batch.shape
            in_triangle = np.empty((width - size, width - size), np.intp)
            in_triangle[batch.triangle] = in_triangle[batch.triangle[::-1]] = np.arange(len(batch.triangle[0]))
            crossed = panel[:, :, size:] @ found[batch.updates].take(in_triangle, axis=1)
            panel[:, :, :size] += crossed @ panel[:, :, size:].swapaxes(1, 2)
            panel[:, :, size:] = crossed
        return found
