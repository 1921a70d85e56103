"""Orthonormal bases, block by block, from a Gram matrix whose columns have about unit length."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats, Matrix, dense


class Stage(NamedTuple):
    """What a block of columns adds to those before it.

    If G = X'X, the columns of X @ basis.T are orthonormal. `kept` is the block's independent
    columns, and `remainder` its Gram matrix once the earlier blocks are taken out.
    """

    basis: Floats
    kept: Codes
    remainder: Floats


def in_sequence(gram: Floats, blocks: Sequence[Codes]) -> list[Stage]:
    stages: list[Stage] = []
    earlier = np.empty((0, len(gram)))
    for number, columns in enumerate(blocks, 1):
        crossed = gram if len(columns) == len(gram) and (np.diff(columns) > 0).all() else gram[:, columns]
        remainder = crossed if crossed is gram else crossed[columns]
        overlap = earlier @ crossed
        if len(earlier):
            remainder = remainder - overlap.T @ overlap
        pivots, inverse = inverse_root(remainder)
        basis = np.zeros((len(pivots), len(gram)))
        basis[:, columns[pivots]] = inverse
        if len(earlier):
            basis -= (inverse @ overlap[:, pivots].T) @ earlier
        stages.append(Stage(basis, columns[pivots], remainder))
        if number < len(blocks):
            earlier = np.vstack([earlier, basis])
    return stages


def inverse_root(gram: Floats) -> tuple[Codes, Floats]:
    """Independent columns, and the inverse of the Cholesky factor of their Gram matrix."""
    from scipy.linalg import lapack

    if not len(gram) or gram.diagonal().max() <= tolerances.NEGLIGIBLE:
        return np.empty(0, np.intp), np.empty((0, 0))
    factor, pivots, rank, _ = lapack.dpstrf(gram.T, tol=tolerances.NEGLIGIBLE, lower=1)
    inverse, _ = lapack.dtrtri(factor[:rank, :rank], lower=1, overwrite_c=1)
    return pivots[:rank].astype(np.intp) - 1, np.tril(inverse)


def null_space(gram: Floats, stages: Sequence[Stage]) -> Floats:
    """Orthonormal columns that span what `gram` holds nothing on."""
    if not stages:
        return np.eye(len(gram))
    basis = np.vstack([stage.basis for stage in stages])
    spare = np.setdiff1d(np.arange(len(gram)), np.concatenate([stage.kept for stage in stages]))
    directions = -basis.T @ (basis @ gram[:, spare])
    directions[spare, np.arange(len(spare))] += 1
    return np.linalg.qr(directions)[0] if len(spare) else directions


def outer(left: Matrix, right: Matrix) -> Floats:
    """left @ right.T as a dense array, by whichever of sparse and dense arithmetic is quicker."""
    left, right = (
        dense(side) if isinstance(side, np.ndarray) or 12 * side.nnz > np.prod(side.shape) else side
        for side in (left, right)
    )
    return dense(left @ right.T)
