"""The expected information where a trial falls apart into many small sets of units, such as its subjects.

Call the fixed effects, and those of any small term that crosses the subjects, the *border*. Without it the subjects are
independent, so Z'PZ = S - FF', where S has a block for each subject and F has a column for each effect of the border.
Then, with G_i a derivative of the effects' covariance,

    tr(P V_i P V_j) = tr(S G_i S G_j) - 2 tr(F'G_i S G_j F) + tr(F'G_i F F'G_j F).

A matrix of blocks is found whole by multiplying it into a few probes, the k-th of which marks the k-th cell of every
subject. Blocks are held as (subjects, cells, cells), with zeros where a subject has fewer cells than the largest.
"""

from math import prod
from typing import TYPE_CHECKING

import numpy as np

from errorstrata.arrays import Codes, Floats, dense, indicator, sparse
from errorstrata.mixed.solver.equations import Equations

if TYPE_CHECKING:
    from errorstrata.mixed.inference.information import Derivatives

# The most effects in a random term of the border, and the most numbers in one array of blocks.
_BORDER, _MOST_VALUES = 300, 20_000_000


def subjects_of(derivatives: "Derivatives") -> "Subjects | None":
    """None if the trial has no such sets, or they would not pay."""
    equations = derivatives.solution.equations
    small = [at for at, term in enumerate(equations.random) if term.cells <= _BORDER]
    for border in dict.fromkeys([(), tuple(small)]):
        within = [term for term in derivatives.terms if term not in border]
        if not within:
            break
        unknowns = np.concatenate([np.arange(equations.fixed_count), *(_indices(equations.cells[at]) for at in border)])
        subjects = _linked(equations, unknowns)[np.concatenate([_indices(equations.cells[at]) for at in within])]
        _, subjects, sizes = np.unique(subjects, return_inverse=True, return_counts=True)
        width, count = int(sizes.max()) + len(unknowns), sum(equations.terms[at].count for at in within)
        if 2 * width < len(subjects) and count * len(sizes) * sizes.max() * width <= _MOST_VALUES:
            return Subjects(derivatives, within, unknowns, subjects)
    return None


def _indices(cells: slice) -> Codes:
    return np.arange(cells.start, cells.stop)


def _linked(equations: Equations, border: Codes) -> Codes:
    """A number for each unknown and then each row, the same for those that are linked other than through the border."""
    from scipy.sparse.csgraph import connected_components

    entries, size = equations.matrix.tocoo(), equations.order + equations.matrix.shape[0]
    first = np.concatenate([equations.order + entries.row, equations.entries[0]])
    second = np.concatenate([entries.col, equations.entries[1]])
    is_inside = np.ones(size, bool)
    is_inside[border] = False
    links = sparse(1.0, first[is_inside[second]], second[is_inside[second]], (size, size))
    return np.asarray(connected_components(links, directed=False)[1], np.intp)


class Subjects:
    """`terms` are those that lie within subjects. `numbers` has the subject of each of their cells."""

    def __init__(self, derivatives: "Derivatives", terms: list[int], border: Codes, numbers: Codes) -> None:
        self.terms, self._derivatives, solution = terms, derivatives, derivatives.solution
        cells = np.concatenate([_indices(derivatives.cells[term]) for term in terms])
        sizes = np.bincount(numbers)
        positions = np.argsort(np.argsort(numbers, kind="stable")) - (np.cumsum(sizes) - sizes)[numbers]
        self._shape, self._slots = (len(sizes), int(sizes.max())), numbers * sizes.max() + positions
        self._cells = np.zeros(prod(self._shape), np.intp)
        self._cells[self._slots] = cells
        self._unused = np.setdiff1d(np.arange(len(self._cells)), self._slots, assume_unique=True)
        self._probes = np.zeros((derivatives.size, self._shape[1]))
        self._probes[cells, positions] = 1
        solved = solution.solve(dense(indicator(border, solution.equations.order)).T)
        # F, as (cells, border); and S.
        self._shared = derivatives.crossed @ (solved @ np.linalg.inv(np.linalg.cholesky(solved[border])).T)
        self._own = self._in_blocks(
            derivatives.solved_for(self._probes) + self._shared @ (self._shared.T @ self._probes)
        )

    def _in_blocks(self, columns: Floats) -> Floats:
        blocks = columns.take(self._cells, axis=0)
        blocks[self._unused] = 0
        return blocks.reshape(*self._shape, columns.shape[1])

    def project(self, columns: Floats) -> Floats:
        """Z'PZ times columns, if every term lies within the subjects."""
        within = (self._own @ self._in_blocks(columns)).reshape(len(self._cells), -1).take(self._slots, axis=0)
        return np.asarray(within - self._shared @ (self._shared.T @ columns))

    def traces(self) -> Floats:
        """tr(P V_i P V_j) for the terms' parameters."""
        derivatives, solution = self._derivatives, self._derivatives.solution
        count, shared = len(solution.parameters), self._in_blocks(self._shared)
        directions = np.vstack([np.eye(count)[solution.equations.parameters[term]] for term in self.terms])
        changes = np.empty((len(directions), *self._own.shape))
        for change, direction in zip(changes, directions, strict=True):
            change[:] = self._in_blocks(derivatives.times(direction, self._probes))
        # The first two traces are both linear in G_j, with these blocks as their multiples.
        multiples = self._own @ changes @ (self._own - 2 * shared @ shared.swapaxes(1, 2))
        pairs = multiples.reshape(len(directions), -1) @ changes.reshape(len(directions), -1).T
        outer = np.array([(self._shared.T @ derivatives.times(one, self._shared)).ravel() for one in directions])
        return np.asarray((pairs + pairs.T) / 2 + outer @ outer.T)
