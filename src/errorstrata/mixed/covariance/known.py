"""A covariance matrix that the user gives, such as a kinship."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from math import isqrt
from typing import Any

import numpy as np
import pandas as pd

from errorstrata import limits, tolerances
from errorstrata.arrays import Codes, Floats
from errorstrata.data.factor import Factor, label_text
from errorstrata.errors import DataError, DesignError, InputError, listing
from errorstrata.mixed.covariance.structure import CovarianceStructure, Setting, dense_inverse

# Added to the eigenvalues of a singular known matrix, as a share of their mean, so that it has an inverse.
_RIDGE = 1e-8
# A matrix that was rounded when it was saved may have eigenvalues as far as this below zero.
_MOST_ADDED = 1e-3
# Up to so many levels there is memory for LAPACK's faster way to eigenvectors, which needs one matrix more.
_ROOM_TO_SPARE = 6_000
# Rows at a time, so that checking a large matrix takes no second one.
_BAND = 128


class Known(CovarianceStructure):
    """A matrix that the user gives. Its levels are the factor's, and then those that have no data."""

    keyword = "known"
    takes_matrix, has_scale, is_linear = True, False, True

    def __init__(self, factor: Factor, levels: Any, matrix: Floats) -> None:
        """`matrix` becomes its own, and is changed."""
        super().__init__(replace(factor, levels=levels), 0)
        self.with_data, self.unit = len(factor.levels), float(matrix.diagonal()[: len(factor.levels)].mean())
        if not self.unit > 0:
            raise self._indefinite(self.unit)
        matrix /= self.unit
        # What was added to the diagonal, or to the least eigenvalue, to make the matrix valid.
        self._matrix, self._added = matrix, 0.0
        self.words = f"a known covariance between the levels of {self.name}"

    def _indefinite(self, eigenvalue: float) -> DataError:
        return DataError(
            f"The known matrix for {self.name} is not positive semidefinite: its least eigenvalue is {eigenvalue:.3g}. "
            "Give the covariance or kinship itself, with all its digits."
        )

    @cached_property
    def _factored(self) -> tuple[Codes, Codes, Floats, float]:
        """The rows, columns and values of the inverse's entries, and the log determinant."""
        if self.size**2 > limits.COVARIANCE_ENTRIES:
            raise DesignError(
                f"The known matrix for {self.name} has {self.size:,} levels. Beyond "
                f"{isqrt(limits.COVARIANCE_ENTRIES):,}, it "
                f"must be a term by itself in reml, with independent errors of one variance and few other effects."
            )
        for ridge in (0, _RIDGE, tolerances.COARSE, _MOST_ADDED):
            matrix = self._matrix + ridge * np.eye(self.size)
            with suppress(np.linalg.LinAlgError):
                inverse, log_determinant = dense_inverse(matrix)
                if ridge or inverse.diagonal().max() < 1 / _RIDGE:
                    break
        else:
            raise self._indefinite(self.unit * np.linalg.eigvalsh(self._matrix)[0])
        self._matrix, self._added = matrix, ridge
        # The inverse of a pedigree's matrix is sparse.
        sizes = np.sqrt(inverse.diagonal())
        rows, columns = np.nonzero(np.abs(inverse) > tolerances.CANCELLATION * np.outer(sizes, sizes) * (ridge == 0))
        return rows, columns, inverse[rows, columns], log_determinant

    @cached_property
    def pattern(self) -> tuple[Codes, Codes]:
        return self._factored[:2]

    def spectrum(self, sizes: Floats) -> tuple[Floats, Floats]:
        """The eigenvalues and vectors for the levels that have data, with each row and column multiplied by `sizes`."""
        from scipy.linalg import eigh

        scaled = self._matrix[: self.with_data, : self.with_data] * sizes
        scaled *= sizes[:, None]
        driver = "evd" if self.with_data <= _ROOM_TO_SPARE else "evr"
        values, vectors = eigh(scaled.T, overwrite_a=True, check_finite=False, driver=driver)
        self._added = max(-values[0] / np.mean(sizes**2), 0)
        if self._added > _MOST_ADDED:
            raise self._indefinite(-self.unit * self._added)
        return np.where(values > tolerances.ROUNDING * values[-1], values, 0), vectors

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
        if self._added <= tolerances.COARSE:
            return []
        return [
            f"the known matrix is slightly indefinite, so up to {self._added:.2g} of its mean variance is added to it"
        ]

    def inverse(self, parameters: Floats) -> tuple[Floats, float]:
        return self._factored[2:]

    def gradient(self, parameters: Floats, copies: Any, quadratic_forms: Floats) -> tuple[Floats, Floats]:
        return np.empty(0), np.empty((0, 0))


def _known_matrix(factor: Factor, frame: Any) -> tuple[Any, Floats]:
    """The levels, those with data first, and the matrix in that order."""
    name = factor.name
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"known({name}) needs known={{{name!r}: matrix}}: a DataFrame with the levels as its index and columns."
        )
    if max(frame.shape) > limits.KNOWN_LEVELS:
        raise DataError(
            f"The known matrix for {name} passes the limit of {limits.KNOWN_LEVELS:,} levels. Keep the "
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
        matrix = _reordered(frame.to_numpy(float), *(pd.Index(labels).get_indexer(order) for labels in (rows, columns)))
    except (TypeError, ValueError):
        matrix = np.full((1, 1), np.nan)
    if not _made_symmetric(matrix):
        raise DataError(
            f"The known matrix for {name} must be symmetric, with a number in every cell. Fill in both triangles."
        )
    levels = pd.Index([*factor.levels, *frame.index[extra]]).to_numpy() if len(extra) else factor.levels
    return levels, matrix


def _reordered(matrix: Floats, rows: Codes, columns: Codes) -> Floats:
    """A new array, or its transpose if that is quicker. It should be symmetric."""
    if matrix.flags.f_contiguous:
        matrix, rows, columns = matrix.T, columns, rows
    found = np.empty(matrix.shape)
    for start in range(0, len(rows), _BAND):
        found[start : start + _BAND] = matrix[rows[start : start + _BAND]].take(columns, axis=1)
    return found


def _made_symmetric(matrix: Floats) -> bool:
    """Averages the two triangles in place, and says whether they agreed and were finite."""
    allowed = tolerances.COARSE * max(matrix.max(), -matrix.min())
    if not np.isfinite(allowed):
        return False
    for start in range(0, len(matrix), _BAND):
        upper, lower = matrix[start : start + _BAND, start:], matrix[start:, start : start + _BAND].T
        if np.abs(upper - lower).max() > allowed:
            return False
        upper[:] = lower[:] = (upper + lower) / 2
    return True
