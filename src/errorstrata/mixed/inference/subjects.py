"""The expected information where a trial falls apart into many small sets of units, such as its subjects.

Call the fixed effects, and those of any small term that crosses the subjects, the *border*. Without it the subjects are
independent, so Z'PZ = S - FF', where S has a block for each subject and F has a column for each effect of the border.
Then, with G_i a derivative of the effects' covariance,

    tr(P V_i P V_j) = tr(S G_i S G_j) - 2 tr(F'G_i S G_j F) + tr(F'G_i F F'G_j F).

A matrix of blocks is found whole by multiplying it into a few probes, the k-th of which marks the k-th cell of every
subject. Blocks are held as (subjects, cells, cells), with zeros where a subject has fewer cells than the largest.
"""

from typing import TYPE_CHECKING

import numpy as np

from errorstrata.arrays import Codes, Floats, dense, indicator, sparse
from errorstrata.mixed.solver.equations import Equations

if TYPE_CHECKING:
    from errorstrata.mixed.inference.information import Derivatives

# The most effects in a random term of the border, and the most numbers in one array of blocks.
_BORDER, _MOST_VALUES = 300, 20_000_000


def information_by_subjects(derivatives: "Derivatives") -> tuple[list[int], Floats]:
    """The terms that lie within subjects, and tr(P V_i P V_j) for their parameters. There are none if it would not
    pay."""
    equations = derivatives.solution.equations
    small = [at for at, term in enumerate(equations.random) if term.cells <= _BORDER]
    for border in dict.fromkeys([(), tuple(small)]):
        within = [term for term in derivatives.terms if term not in border]
        if not within:
            break
        unknowns = np.concatenate([np.arange(equations.fixed_count), *(_indices(equations.cells[at]) for at in border)])
        subjects = _subjects(equations, unknowns)[np.concatenate([_indices(equations.cells[at]) for at in within])]
        _, subjects, sizes = np.unique(subjects, return_inverse=True, return_counts=True)
        width, count = int(sizes.max()) + len(unknowns), sum(equations.terms[at].count for at in within)
        if 2 * width < len(subjects) and count * len(sizes) * sizes.max() * width <= _MOST_VALUES:
            return within, _traces(derivatives, within, unknowns, subjects)
    return [], np.empty((0, 0))


def _indices(cells: slice) -> Codes:
    return np.arange(cells.start, cells.stop)


def _subjects(equations: Equations, border: Codes) -> Codes:
    """A number for each unknown and then each row, the same for those that are linked other than through the border."""
    from scipy.sparse.csgraph import connected_components

    entries, size = equations.matrix.tocoo(), equations.order + equations.matrix.shape[0]
    first = np.concatenate([equations.order + entries.row, equations.entries[0]])
    second = np.concatenate([entries.col, equations.entries[1]])
    is_inside = np.ones(size, bool)
    is_inside[border] = False
    links = sparse(1.0, first[is_inside[second]], second[is_inside[second]], (size, size))
    return np.asarray(connected_components(links, directed=False)[1], np.intp)


def _traces(derivatives: "Derivatives", within: list[int], border: Codes, subjects: Codes) -> Floats:
    solution, equations = derivatives.solution, derivatives.solution.equations
    cells = np.concatenate([_indices(derivatives.cells[term]) for term in within])
    sizes = np.bincount(subjects)
    positions = np.argsort(np.argsort(subjects, kind="stable")) - (np.cumsum(sizes) - sizes)[subjects]
    probes = np.zeros((derivatives.size, sizes.max()))
    probes[cells, positions] = 1

    def in_blocks(columns: Floats) -> Floats:
        blocks = np.zeros((len(sizes), sizes.max(), columns.shape[1]))
        blocks[subjects, positions] = columns[cells]
        return blocks

    solved = solution.solve(dense(indicator(border, equations.order)).T)
    shared = np.linalg.solve(np.linalg.cholesky(solved[border]), (derivatives.crossed @ solved).T).T
    own, shared_blocks = in_blocks(derivatives.project(probes) + shared @ (shared.T @ probes)), in_blocks(shared)
    directions = np.vstack([np.eye(len(solution.parameters))[equations.parameters[term]] for term in within])
    changes = np.array([in_blocks(derivatives.times(direction, probes)) for direction in directions])
    products, moved = own @ changes, changes @ shared_blocks
    rows = len(sizes) * sizes.max()
    outer = shared_blocks.reshape(rows, len(border)).T @ moved.reshape(len(directions), rows, len(border))

    def all_pairs(left: Floats, right: Floats) -> Floats:
        return left.reshape(len(directions), -1) @ right.reshape(len(directions), -1).T

    return all_pairs(products, products.swapaxes(2, 3)) - 2 * all_pairs(moved, own @ moved) + all_pairs(outer, outer)
