"""The fixed part of a mixed model: the mean, the treatment terms and the covariates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Codes, Floats, Matrix, dense
from errorstrata.strata.layout import UNITS
from errorstrata.strata.partition import Partition
from errorstrata.strata.strata import Strata
from errorstrata.treatments.algebra import in_sequence, inverse_root, null_space
from errorstrata.treatments.coding import Coding
from errorstrata.treatments.margins import Margin


class Slope(NamedTuple):
    """A covariate's column, as a unit vector and its length. `stratum` is None for a common slope."""

    stratum: int | None
    covariate: int
    direction: Floats
    length: float


class Treatments:
    """The mean and the coding's columns, which are numbered from 1 here.

    `free[s]` is the df of stratum s that the fixed terms leave for its variance: its residual df, if
    the design is orthogonal. `spanned[s]` says that they fit every class of the stratum exactly.
    """

    def __init__(self, coding: Coding, strata: Strata) -> None:
        self.coding, self.units = coding, coding.layout.units
        self.gram = self._gram(coding.layout.partition(UNITS))
        self.blocks = [block + 1 for block in coding.blocks]
        self._stages = in_sequence(self.gram, [np.array([0]), *self.blocks])
        self.kept = np.concatenate([np.sort(stage.kept) for stage in self._stages])
        self.df = [len(stage.kept) for stage in self._stages[1:]]
        self.free, self.spanned = np.zeros(len(strata), np.intp), np.zeros(len(strata), bool)
        for stratum in range(len(strata)):
            classes = strata.partition(stratum)
            within = 0 if stratum == strata.lowest else len(inverse_root(self.gram - self._gram(classes))[0])
            left = classes.size - (len(self.kept) - within)
            self.free[stratum] = left - self.free[strata.nests[:, stratum]].sum()
            self.spanned[stratum] = left == 0

    def _gram(self, classes: Partition) -> Floats:
        gram = np.ones((self.coding.width + 1,) * 2)
        gram[0, 1:] = gram[1:, 0] = self.coding.column_means * np.sqrt(self.units)
        gram[1:, 1:] = self.coding.reduce_twice(self.coding.gram(classes))
        return gram

    def constant_on(self, classes: Partition) -> Floats:
        """Coefficients that span the functions of the treatments that are constant on each class."""
        within = self.gram - self._gram(classes)
        return null_space(within, in_sequence(within, [np.arange(len(within))]))

    def totals(self, values: Floats) -> Floats:
        return np.vstack([values.sum(axis=0) / np.sqrt(self.units), self.coding.totals(values)])

    def times(self, coefficients: Floats) -> Floats:
        return np.asarray(coefficients[0] / np.sqrt(self.units) + self.coding.expand(coefficients[1:]))

    def residuals(self, values: Floats) -> Floats:
        """By ordinary least squares, taken twice so that an exact fit leaves only rounding."""
        for _ in range(2):
            totals = self.totals(values)
            fits = [stage.basis.T @ (stage.basis @ totals) for stage in self._stages]
            values = values - self.times(np.sum(fits, axis=0))
        return values

    def functions(self, margin: Margin, equal: bool) -> tuple[Floats, Floats, Codes]:
        """Means as multiples of the kept columns' coefficients; their parts that the data do not hold;
        and the means that need an empty cell."""
        functions, empty = self.coding.functions(margin, equal)
        functions = np.column_stack([np.full(len(functions), self.units**-0.5), functions])
        return functions[:, self.kept], functions @ null_space(self.gram, self._stages), empty


class Fixed:
    """X, of full rank: the treatments' kept columns, then the slopes'. It is `raw`, a sparse matrix,
    times a matrix of contrasts whose transpose `reduce` applies."""

    def __init__(self, treatments: Treatments, slopes: Sequence[Slope]) -> None:
        from scipy.sparse import csr_array, hstack

        self.treatments, self.slopes = treatments, slopes
        coding, units = treatments.coding, treatments.units
        self.covariates = np.array([slope.direction for slope in slopes]).reshape(-1, units).T
        self.width = len(treatments.kept) + len(slopes)
        parts = [csr_array(np.full((units, 1), units**-0.5)), coding.classes[coding.cells.codes]]
        self.raw: Matrix = csr_array(hstack([*parts, csr_array(self.covariates)], format="csr"))

    def reduce(self, by_raw: Matrix) -> Floats:
        rows, end = dense(by_raw), self.raw.shape[1] - len(self.slopes)
        terms = np.vstack([rows[:1], self.treatments.coding.reduce(rows[1:end])])
        return np.vstack([terms[self.treatments.kept], rows[end:]])

    def times(self, coefficients: Floats) -> Floats:
        kept = self.treatments.kept
        terms = np.zeros((len(self.treatments.gram), coefficients.shape[1]))
        terms[kept] = coefficients[: len(kept)]
        return self.treatments.times(terms) + self.covariates @ coefficients[len(kept) :]

    def hypothesis(self, term: int, ss_type: int) -> Floats:
        """Rows L such that Lb = 0 says that the term adds nothing to its companions and the covariates."""
        treatments = self.treatments
        gram, size = treatments.gram, len(treatments.gram)
        slopes = size + np.arange(len(self.slopes))
        if len(slopes):
            crossed = treatments.totals(self.covariates)
            gram = np.block([[gram, crossed], [crossed.T, self.covariates.T @ self.covariates]])
        before = np.concatenate(
            [[0], treatments.coding.columns(treatments.coding.companions(term, ss_type)) + 1, slopes]
        )
        basis = in_sequence(gram, [before, treatments.blocks[term]])[1].basis
        return basis @ gram[:, np.concatenate([treatments.kept, slopes])]
