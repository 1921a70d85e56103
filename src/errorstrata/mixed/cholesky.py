"""The inverse Cholesky factor of the random effects' equations, kept as sparse as the blocks allow.

Terms are eliminated finest first. A nested term's block is then diagonal, and a row of the inverse
reaches only the classes within its own; crossed terms leave a dense block for each connected set.
"""

from collections.abc import Sequence

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Matrix, indicator, sparse
from errorstrata.errors import DesignError


def inverse_factor(matrix: Matrix, blocks: Sequence[slice]) -> tuple[Matrix, float]:
    """W with W.T @ W the inverse of a positive definite matrix, and the matrix's log determinant."""
    from scipy.sparse import block_array

    if isinstance(matrix, np.ndarray):
        return _dense(matrix)
    inverse, log_determinant = _block_diagonal(matrix[blocks[0], blocks[0]])
    for block in blocks[1:]:
        overlap = matrix[block, : block.start] @ inverse.T
        own, more = _block_diagonal(matrix[block, block] - overlap @ overlap.T)
        reach = overlap @ inverse
        if np.diff(own.tocsc().indptr).astype(float) @ np.diff(reach.tocsr().indptr) > limits.DENSE_VALUES:
            raise _too_crossed()
        inverse = block_array([[inverse, None], [-(own @ reach), own]], format="csr")
        log_determinant += more
    return inverse, log_determinant


def _dense(matrix: Matrix) -> tuple[Matrix, float]:
    factor = np.linalg.cholesky(matrix)
    log_determinant = 2 * float(np.log(factor.diagonal()).sum())
    if len(factor):
        _invert_lower(factor)
    return factor, log_determinant


def _invert_lower(factor: Matrix) -> None:
    """In place, by halves. scipy could do it whole, but its BLAS threads would then compete with numpy's."""
    from scipy.linalg import lapack

    if len(factor) <= 64:
        factor[:] = lapack.dtrtri(factor, lower=1)[0]
        return
    first, second = slice(len(factor) // 2), slice(len(factor) // 2, None)
    _invert_lower(factor[first, first])
    _invert_lower(factor[second, second])
    factor[second, first] = -factor[second, second] @ (factor[second, first] @ factor[first, first])


def _block_diagonal(matrix: Matrix) -> tuple[Matrix, float]:
    from scipy.sparse.csgraph import connected_components

    size, diagonal = matrix.shape[0], matrix.diagonal()
    if not (diagonal > 0).all():
        raise np.linalg.LinAlgError
    if matrix.count_nonzero() == size:
        return indicator(np.arange(size), size, diagonal**-0.5), float(np.log(diagonal).sum())
    entries = matrix.tocoo()
    pattern = sparse(1.0, entries.row.astype(np.int32), entries.col.astype(np.int32), matrix.shape)
    labels = connected_components(pattern, directed=False)[1]
    widths = np.bincount(labels)
    if (widths.astype(float) ** 2).sum() > limits.CELLS**2:
        raise _too_crossed()
    order = np.argsort(labels, kind="stable")
    values, rows, columns, log_determinant = [], [], [], 0.0
    for width in np.unique(widths):
        members = order[widths[labels[order]] == width].reshape(-1, width)
        stack_of, place = np.full(size, -1), np.zeros(size, np.intp)
        stack_of[members], place[members] = np.arange(len(members))[:, None], np.arange(width)
        here = stack_of[entries.row] >= 0
        row, column = entries.row[here], entries.col[here]
        stack = np.zeros((len(members), width, width))
        stack[stack_of[row], place[row], place[column]] = entries.data[here]
        factor = np.linalg.cholesky(stack)
        log_determinant += 2 * float(np.log(np.diagonal(factor, axis1=1, axis2=2)).sum())
        below, across = np.tril_indices(width)
        values.append(np.linalg.inv(factor)[:, below, across].ravel())
        rows.append(members[:, below].ravel())
        columns.append(members[:, across].ravel())
    return sparse(np.concatenate(values), np.concatenate(rows), np.concatenate(columns), matrix.shape), log_determinant


def _too_crossed() -> DesignError:
    return DesignError(
        "The crossed random terms have too many levels to fit in memory. Make the term with the fewest "
        "levels fixed, or leave out a term."
    )
