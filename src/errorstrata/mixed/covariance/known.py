"""A covariance matrix that the user gives, such as a kinship."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from errorstrata import limits, tolerances
from errorstrata.arrays import Floats
from errorstrata.data.factor import Factor, label_text
from errorstrata.errors import DataError, InputError, listing
from errorstrata.mixed.covariance.structure import CovarianceStructure, Setting

# Added to the eigenvalues of a singular known matrix, as a share of their mean, so that it has an inverse.
_RIDGE = 1e-8


class Known(CovarianceStructure):
    """A matrix that the user gives. Its levels are the factor's, and then those that have no data."""

    keyword = "known"
    takes_matrix, has_scale, is_linear = True, False, True

    def __init__(self, factor: Factor, levels: Any, matrix: Floats) -> None:
        from scipy.linalg import LinAlgError, cholesky, lapack

        super().__init__(replace(factor, levels=levels), 0)
        self.unit = float(matrix.diagonal()[: len(factor.levels)].mean())
        self.words = f"a known covariance between the levels of {self.name}"
        # A matrix that was rounded when it was saved may have eigenvalues a little below zero.
        for ridge in (0, _RIDGE, tolerances.COARSE, 100 * tolerances.COARSE) if self.unit > 0 else ():
            self._matrix = matrix / self.unit + ridge * np.eye(self.size)
            try:
                root = cholesky(self._matrix, lower=True)
            except LinAlgError:
                continue
            inverse = np.tril(lapack.dpotri(root, lower=1)[0])
            if ridge or inverse.diagonal().max() < 1 / _RIDGE:
                break
        else:
            raise DataError(
                f"The known matrix for {self.name} is not positive semidefinite: its least eigenvalue is "
                f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Give the covariance or kinship itself, with all its digits."
            )
        self.ridge, inverse = ridge, inverse + np.tril(inverse, -1).T
        # The inverse of a pedigree's matrix is sparse.
        sizes = np.sqrt(inverse.diagonal())
        rows, columns = np.nonzero(np.abs(inverse) > tolerances.CANCELLATION * np.outer(sizes, sizes) * (ridge == 0))
        self.pattern = rows, columns
        self._inverse = inverse[rows, columns], 2 * np.log(root.diagonal()).sum()

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "Known":
        return cls(factor, *_known_matrix(factor, setting.matrix))

    def start(self, variances: Floats, table: Floats) -> Floats:
        return np.empty(0)

    def matrix(self, parameters: Floats) -> Floats:
        return np.asarray(self._matrix)

    def derivative(self, parameters: Floats, direction: Floats) -> Floats:
        return np.zeros_like(self._matrix)

    def reported(self, parameters: Floats, scale: float) -> dict[str, float]:
        return {}

    def mean_variance(self, parameters: Floats) -> float:
        return 1.0

    def doubts(self, parameters: Floats) -> list[str]:
        if self.ridge <= tolerances.COARSE:
            return []
        return [
            f"the known matrix is slightly indefinite, so {self.ridge:g} of its mean variance is added to its diagonal"
        ]

    def inverse(self, parameters: Floats) -> tuple[Floats, float]:
        return self._inverse

    def gradient(self, parameters: Floats, copies: Any, quadratic_forms: Floats) -> tuple[Floats, Floats]:
        return np.empty(0), np.empty((0, 0))


def _known_matrix(factor: Factor, frame: Any) -> tuple[Any, Floats]:
    """The levels, those with data first, and the matrix in that order."""
    name = factor.name
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"known({name}) needs known={{{name!r}: matrix}}: a DataFrame with the levels as its index and columns."
        )
    if frame.size > limits.COVARIANCE_ENTRIES:
        raise DataError(
            f"The known matrix for {name} passes the limit of {limits.COVARIANCE_ENTRIES:,} entries. Keep the "
            "levels that you need."
        )
    rows, columns, wanted = (
        [label_text(level) for level in levels] for levels in (frame.index, frame.columns, factor.levels)
    )
    if len(set(rows)) < len(rows) or sorted(rows) != sorted(columns):
        raise DataError(
            f"The known matrix for {name} must have each level once as a row label, and once as a column label."
        )
    if absent := sorted(set(wanted) - set(rows)):
        raise DataError(
            f"The known matrix for {name} lacks {listing(map(repr, absent))}. Add each, or leave out its rows of data."
        )
    extra = np.flatnonzero(~pd.Index(rows).isin(wanted))
    order = wanted + [rows[at] for at in extra]
    try:
        matrix = frame.to_numpy(float)[np.ix_(pd.Index(rows).get_indexer(order), pd.Index(columns).get_indexer(order))]
    except (TypeError, ValueError):
        matrix = np.full((1, 1), np.nan)
    if not np.isfinite(matrix).all() or np.abs(matrix - matrix.T).max() > tolerances.COARSE * np.abs(matrix).max():
        raise DataError(
            f"The known matrix for {name} must be symmetric, with a number in every cell. Fill in both triangles."
        )
    levels = pd.Index([*factor.levels, *frame.index[extra]]).to_numpy() if len(extra) else factor.levels
    return levels, (matrix + matrix.T) / 2
