"""The order in which sparse equations are eliminated.

Equations with the same neighbours are merged into one *front*. Each round takes fronts that have few neighbours
and are not neighbours of each other, so that numpy can eliminate them all at once. Rounds stop when LAPACK would do
better on what is left, the dense *root*. This is the multiple minimum degree ordering of Liu (1985), with Luby's (1986)
way of finding many independent nodes at once.

`graph` is (fronts, fronts) and marks neighbours. `members` is (fronts, equations) and marks each front's equations.
A front's *degree* is the number of other equations that it touches; eliminating it updates degree**2 / 2 entries.
"""

from typing import NamedTuple

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Codes, Flags, Matrix, indicator
from errorstrata.errors import DesignError

# So few equations are quicker to factor as one dense matrix than to sort.
_SMALL_ROOT = 300
# One scattered update costs as much as this many dense multiplications.
SCATTER_COST = 400
# A round takes fronts up to twice the least degree and this many more, so that it is not too small to be worth a pass.
_DEGREE_SLACK = 8
# A round that takes less than the first share of the equations is tried with any degree; less than the second ends it.
_THIN_ROUND, _LAST_ROUND = 1 / 500, 1 / 200
# Three passes of Luby's method find nearly all the independent nodes that more would.
_PASSES = 3


class Round(NamedTuple):
    """Sparse rows, one for each front: its own equations, and the later ones that they touch."""

    pivots: Matrix
    boundaries: Matrix


def is_small(equations: int) -> bool:
    return equations <= _SMALL_ROOT


def elimination_rounds(graph: Matrix, together: Codes | None = None) -> tuple[list[Round], Codes]:
    """The rounds and the root, for a symmetric boolean pattern that includes its diagonal.

    Equations that have the same number in `together` start as one front.
    """
    size = graph.shape[0]
    rounds: list[Round] = []
    if is_small(size):
        return rounds, np.arange(size)
    random, updates = np.random.default_rng(0), 0.0
    members = indicator(np.arange(size), size)
    if together is not None and together.max() + 1 < size:
        members = indicator(together, together.max() + 1).T.tocsr()
        graph = (members @ graph @ members.T).astype(bool)
    while members.nnz > _SMALL_ROOT:
        graph, members = _merged(graph, members, random)
        sizes, left = np.diff(members.indptr), members.nnz
        degrees = np.add.reduceat(sizes[graph.indices], graph.indptr[:-1]) - sizes
        cheaper_than_dense = degrees < left * np.sqrt(sizes / SCATTER_COST)
        worthwhile = cheaper_than_dense & (sizes <= left / 3)  # A larger front is as good as a root.
        if not worthwhile.any():
            break
        chosen = _apart(graph, worthwhile & (degrees <= 2 * degrees[worthwhile].min() + _DEGREE_SLACK), degrees, random)
        if sizes[chosen].sum() < left * _THIN_ROUND and left <= limits.DENSE_EQUATIONS:
            chosen = _apart(graph, worthwhile, degrees, random)
            if sizes[chosen].sum() < left * _LAST_ROUND:
                break
        updates += (degrees[chosen] ** 2.0).sum() / 2
        if updates > limits.FACTOR_ENTRIES:
            break
        touched = graph[chosen][:, ~chosen]
        rounds.append(Round(members[chosen], touched @ members[~chosen]))
        graph, members = (graph[~chosen][:, ~chosen] + touched.T @ touched).tocsr(), members[~chosen]
    if members.nnz > limits.DENSE_EQUATIONS:
        raise DesignError(
            f"The model leaves {members.nnz:,} equations that all depend on each other, and the limit is "
            f"{limits.DENSE_EQUATIONS:,}. Leave out one of the largest crossed terms, or analyse the trials in groups."
        )
    return rounds, members.indices.astype(np.intp)


def _merged(graph: Matrix, members: Matrix, random: np.random.Generator) -> tuple[Matrix, Matrix]:
    """One node for each set of nodes with the same neighbours, which sums of random 64-bit numbers tell."""
    marks = random.integers(2**63, size=graph.shape[0], dtype=np.uint64)
    _, first, groups = np.unique(np.add.reduceat(marks[graph.indices], graph.indptr[:-1]), True, True)
    if len(first) == graph.shape[0]:
        return graph, members
    return graph[first][:, first], (indicator(groups, len(first)).T @ members).tocsr()


def _apart(graph: Matrix, candidates: Flags, degrees: Codes, random: np.random.Generator) -> Flags:
    """Candidates of which no two are neighbours, those of least degree first."""
    nodes = np.flatnonzero(candidates)
    among = graph[nodes][:, nodes]
    ranks, chosen = degrees[nodes] + random.random(len(nodes)), np.zeros(len(candidates), bool)
    for _ in range(_PASSES):
        winners = np.isfinite(ranks) & (ranks == np.minimum.reduceat(ranks[among.indices], among.indptr[:-1]))
        chosen[nodes[winners]] = True
        ranks[np.logical_or.reduceat(winners[among.indices], among.indptr[:-1])] = np.inf
    return chosen
