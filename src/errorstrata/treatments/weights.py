"""Linear functions of the treatment effects.

A mean, a prediction, a slope and a coefficient are all `Weights` on those effects, which every kind of fit can
estimate. A `Point` says at which values of the numeric variables they are taken.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Flags, Floats, Matrix, dense
from errorstrata.treatments.margins import MARKS


class Point(NamedTuple):
    """What multiplies the effects: the `constant`, and each term's numeric `columns`, of shape (rows, width).

    `shifts` is (rows, covariates): their distances from their means. One row serves for all. At a setting of the
    variables the constant is 1; in a slope it is 0. After the terms' columns there may be those of each `CurveTerm`,
    and then a column for each curve, which is 1 where it is averaged over its plots.
    """

    constant: Floats
    columns: Sequence[Floats]
    shifts: Floats

    def _arrays(self) -> list[Floats]:
        return [self.constant[:, None], *self.columns, self.shifts]

    @classmethod
    def _of(cls, arrays: Iterable[Floats]) -> "Point":
        constant, *columns, shifts = arrays
        return cls(constant[:, 0], columns, shifts)

    @classmethod
    def stacked(cls, points: Sequence["Point"]) -> "Point":
        return cls._of(map(np.vstack, zip(*(point._arrays() for point in points), strict=True)))

    def row(self, at: int) -> "Point":
        return self._of(array[at : at + 1] for array in self._arrays())

    def combined(self, weights: Floats) -> "Point":
        return self._of(weights @ array for array in self._arrays())

    def less(self, other: "Point", distances: Floats) -> "Point":
        """The difference in each row, over its distance."""
        with np.errstate(all="ignore"):
            return self._of(
                [(a - b) / distances[:, None] for a, b in zip(self._arrays(), other._arrays(), strict=True)]
            )

    def without_rounding(self) -> "Point":
        """With zeros for what is tiny beside the rest of its column."""
        return self._of(a * (np.abs(a) > tolerances.NEGLIGIBLE * np.abs(a).max(axis=0)) for a in self._arrays())

    def made_finite(self) -> "Point":
        return self._of(np.where(self.is_finite[:, None], array, 0) for array in self._arrays())

    def at_unit_size(self) -> "Point":
        sizes = self.sizes[:, None]
        return self._of(array / sizes for array in self._arrays())

    @property
    def sizes(self) -> Floats:
        """Each row's largest number, or 1 if it has only zeros. Shifts do not count unless they stand alone."""
        *others, shifts = (np.abs(array).max(axis=1, initial=0) for array in self._arrays())
        largest = np.max(others, axis=0)
        return np.asarray(np.where(largest > 0, largest, np.where(shifts > 0, shifts, 1)))

    @property
    def is_finite(self) -> Flags:
        """For each row. A value that could not be squared counts as infinite."""
        return np.asarray(np.all([(np.abs(array) < 1e100).all(axis=1) for array in self._arrays()], axis=0))

    @property
    def is_constant(self) -> bool:
        return all(np.allclose(array, array[:1], rtol=tolerances.OVERLAP, atol=0) for array in self._arrays())


@dataclass(frozen=True)
class Weights:
    """Linear functions, a row each, in a sparse `matrix`.

    Its columns are the constant, the `count` effects, the marks of empty cells, and the covariates' shifts. Last
    come as many effects of splines as `curves` says.
    """

    matrix: Matrix
    count: int
    curves: int = 0

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def constant(self) -> Floats:
        return dense(self.matrix[:, :1])[:, 0]

    @property
    def on_effects(self) -> Matrix:
        return self.matrix[:, 1 : 1 + self.count]

    @property
    def marks(self) -> Floats:
        return dense(self.matrix[:, 1 + self.count : 1 + self.count + MARKS])

    @property
    def shifts(self) -> Floats:
        return dense(self.matrix[:, 1 + self.count + MARKS : self.matrix.shape[1] - self.curves])

    @property
    def on_curves(self) -> Matrix:
        return self.matrix[:, self.matrix.shape[1] - self.curves :]

    @classmethod
    def stacked(cls, several: Sequence["Weights"]) -> "Weights":
        from scipy.sparse import vstack

        return cls(vstack([weights.matrix for weights in several], format="csr"), several[0].count, several[0].curves)
